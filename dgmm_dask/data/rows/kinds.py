"""The argument `kinds`, checked."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

KINDS = ("auto", "number", "category", "skewed", "count")


def named_kinds(kinds: Any) -> dict[str, Any] | None:
    """By the names of the columns that are given one. An angle's is ("angle", period)."""
    if kinds is None:
        return None
    if isinstance(kinds, str) and kinds == "auto":
        return {}
    if not isinstance(kinds, Mapping):
        raise ValueError(
            f"kinds must be 'auto', or a dict such as {{'region': 'category'}}; got {kinds!r:.60}"
        )
    return {str(name): _checked(name, kind) for name, kind in kinds.items()}


def _checked(name: Any, kind: Any) -> Any:
    if isinstance(kind, str) and kind in KINDS:
        return kind
    match kind:
        case ["angle", Real() as period] if 0 < float(period) < math.inf:
            return "angle", period if isinstance(period, int) else float(period)
    raise ValueError(
        f"the kind of {name!r} must be {', '.join(map(repr, KINDS))} or ('angle', period), with a "
        f"positive period such as 360; got {kind!r:.60}"
    )
