"""The one M-step, and what it may move."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dgmm_dask.blocks import Array, Sums
from dgmm_dask.likelihood.model import Model


@dataclass(frozen=True)
class Constraints:
    """`weights`, `means` and `covariances` list the components that keep theirs.

    A component that keeps its mean keeps its shares of any categories too.
    """

    weights: tuple[int, ...] = ()
    means: tuple[int, ...] = ()
    covariances: tuple[int, ...] = ()

    def __bool__(self) -> bool:
        return any(self.fixed.values())

    @property
    def fixed(self) -> dict[str, tuple[int, ...]]:
        return {"weights": self.weights, "means": self.means, "covariances": self.covariances}

    def masks(self, k: int) -> Array:
        """Which of K components keep their weight, their mean and their covariance: (3, K)."""
        masks = np.zeros((3, k), bool)
        for mask, which in zip(masks, self.fixed.values(), strict=True):
            mask[list(which)] = True
        return masks

    def holding(self, which: Array, tied: bool) -> "Constraints":
        """With the components in the mask `which` (K,) held too, as far as a tie allows."""
        masks = self.masks(len(which)) | which
        masks[2] &= not tied
        weights, means, covariances = (tuple(np.flatnonzero(mask).tolist()) for mask in masks)
        return Constraints(weights, means, covariances)

    def imposed(self, model: Model, before: Model) -> Model:
        """`model`, with what is held as it was `before`. Free weights share what is left."""
        if not any(self.fixed.values()):
            return model
        weights, means, covariances = self.masks(len(model))
        left = before.weights[~weights].sum() / (model.weights[~weights].sum() or 1)
        return Model(
            np.where(weights, before.weights, left * model.weights),
            np.where(means[:, None], before.means, model.means),
            model.covariance.where(covariances, before.covariance),
            model.family.where(covariances, before.family),
            model.categories
            and before.categories
            and model.categories.where(means, before.categories),
        )

    def sizes(self, model: Model) -> Array:
        """The number of parameters that each component may move, shape (K,), and at least one."""
        _, means, covariances = ~self.masks(len(model))
        shapes = covariances * (model.covariance.sizes + model.family.size)
        return 1 + means * model.location_size + shapes


FREE = Constraints()


class Averages(NamedTuple):
    """Of each component's rows."""

    empty: Array  # (K,): whether it has none
    counts: Array  # (K,), positive
    weights: Array  # (K,): the same with the family's row weights
    means: Array  # (K, d)
    second: Array  # the mean second moments about those


def averaged(model: Model, sums: Sums, constraints: Constraints = FREE) -> Averages:
    covariance = model.covariance
    empty = sums["counts"] <= np.finfo(float).eps * sums["counts"].max()
    counts = np.where(empty, np.finfo(float).eps * (sums["counts"].max() or 1), sums["counts"])
    # A mean that is held has no first moment, so its covariance is taken about it.
    weights = np.where(empty, counts, sums["weights"])
    first = sums["first"] / weights[:, None] * ~constraints.masks(len(model))[1, :, None]
    second = covariance.centred(first, (sums["second"].T / weights.astype(sums["second"].dtype)).T)
    return Averages(empty, counts, weights, model.means + covariance.unwhitened(first), second)


def maximise(
    model: Model,
    sums: Sums,
    constraints: Constraints = FREE,
    ranks: Array | None = None,
    rough: bool = False,
) -> Model:
    """The model that follows from the `sums` of `model`'s E-step.

    Parameters
    ----------
    sums : as `estep.sums` gives them, with counts that are numbers of rows.
    ranks : (K,) the most axes that each component may have. None lets the rows choose.
    rough : whether something near the M-step will do, if that is quicker.
    """
    covariance, k = model.covariance, len(model)
    empty, counts, weights, means, second = averaged(model, sums, constraints)
    if covariance.tied:  # all components have the same coordinates, so their moments add up
        second = np.tensordot(weights / weights.sum(), second, axes=1)[None]
        limit = None if ranks is None else ranks[:1]
        one = covariance.select([0]).fitted(second, counts.sum(keepdims=True), limit, rough)
        covariance = one.select([0] * k)
    else:
        covariance = covariance.fitted(second, counts, ranks, rough).where(empty, covariance)
    categories = model.categories
    if categories and "levels" in sums:
        categories = categories.fitted(sums["levels"])
    after = Model(counts / counts.sum(), means, covariance, model.family.fitted(sums), categories)
    return constraints.imposed(after, model)
