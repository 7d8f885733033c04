"""Names of features and columns, and how two lists of them are matched."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any


def as_names(labels: Iterable[Any]) -> tuple[str, ...]:
    return tuple(x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in labels)


def positions_of(wanted: Sequence[str], present: Sequence[str]) -> list[int | None]:
    """Where each name is: as it is spelt, or else but for case and spacing, if only one is."""
    exact = {name: i for i, name in reversed(list(enumerate(present)))}
    if all(name in exact for name in wanted):
        return [exact[name] for name in wanted]
    rest = {name: exact[name] for name in exact.keys() - set(wanted)}
    counts = Counter(map(_folded, rest))
    near = {_folded(name): i for name, i in rest.items() if counts[_folded(name)] == 1}
    return [exact.get(name, near.get(_folded(name))) for name in wanted]


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())
