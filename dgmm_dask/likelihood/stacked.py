"""Parameters that come one for each component, and the ways to rearrange them."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from dgmm_dask.blocks import Array


@dataclass(frozen=True)
class Stacked:
    """Every array among the fields has the K components along its first axis.

    A field that is itself `Stacked` is rearranged alike. Any other is shared by all components.
    """

    def select(self, which: Array | list[int]) -> Self:
        """The components with these indices, which may repeat."""
        return self._mapped(lambda part: part[which])

    def concatenated(self, *others: Self) -> Self:
        """These components, followed by those of the `others`."""
        return self._mapped(lambda *parts: np.concatenate(parts), *others)

    def where(self, mask: Array, other: Self) -> Self:
        """With the components of `other` where `mask` (K,) is true."""
        if not mask.any():
            return self
        return self._mapped(lambda own, theirs: np.where(mask, theirs.T, own.T).T.copy(), other)

    def _mapped(self, function: Callable[..., Array], *others: Self) -> Self:
        changes: dict[str, Any] = {}
        for field in fields(self):
            own, *theirs = (getattr(each, field.name) for each in (self, *others))
            if isinstance(own, Stacked):
                changes[field.name] = own._mapped(function, *theirs)
            elif isinstance(own, np.ndarray):
                changes[field.name] = function(own, *theirs)
        return replace(self, **changes)

    def __getstate__(self) -> dict[str, Any]:
        """Without cached values, which are large, and which a worker computes for itself."""
        return {field.name: getattr(self, field.name) for field in fields(self)}
