"""A step of EM on other terms: rows with gaps, one covariance, held components, earlier rows.

Each kind's sums are linear in the rows' first two moments. So whatever is known only by those,
such as a gap or a batch of rows that is gone, enters as a few points that have the same moments.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Generic

import numpy as np

from dgmm_dask.blocks import Array, Block, Sums, added
from dgmm_dask.likelihood.em import EMStep, Model
from dgmm_dask.likelihood.gaussians import Gaussians, posterior
from dgmm_dask.mixture import Mixture, feature_noise, partly_seen
from dgmm_dask.mixture.seen import Seen

LEAST_SHARE = 1e-6  # a row with less is left out of a component's sums
GRAM_FEATURES = 256  # up to this many, spreads are summed as a matrix, which then gives d points


@dataclass(frozen=True)
class Terms:
    gaps: bool = False
    tied: bool = False
    held: tuple[int, ...] = ()  # components whose means and covariances stay
    past: Mixture | None = None  # earlier rows, as the model that they gave
    past_weight: float = 0.0


@dataclass(frozen=True)
class StepOnTerms(EMStep[Model], Generic[Model]):
    """With tied covariances all rows go to the first component, each less its own one's mean."""

    terms: Terms = Terms()

    def block(self, block: Block) -> Sums:
        counted = {"weight": block.counts.sum()}
        if not (self.terms.gaps or self.terms.tied):
            return super().block(block) | counted
        joint = self._joint(block.rows) if self.terms.gaps else self.model.joint(block.rows)
        shares, log_densities = posterior(joint.astype(float))
        parts = (self._of_members(j, block, own) for j, own in enumerate(shares))
        return self._gathered(parts) | counted | {"log_density": block.counts @ log_densities}

    def tile_rows(self) -> int | None:
        return self._seen.tile_rows if self.terms.gaps else super().tile_rows()

    def finish(self, total: Sums) -> tuple[float, Model]:
        model, terms = self.model, self.terms
        if terms.past is not None:
            total = added(total, self._of_past(terms.past))
        likelihood = float(total["log_density"] / (total["weight"] + terms.past_weight))
        if terms.tied:
            one = model.take([0]).maximise(total, None if self.ranks is None else self.ranks[:1])
            counts = np.maximum(total["counts"], np.finfo(float).eps * total["counts"].max())
            means = model.means + total["moves"] / counts[:, None]
            return likelihood, replace(one.take([0] * len(model)), means=means).reweighted(counts)
        after = model.maximise(total, self.ranks)
        return likelihood, after.holding(model, list(terms.held))

    @cached_property
    def _seen(self) -> Seen:
        return partly_seen(self.model.mixture())

    def _joint(self, rows: Array) -> Array:
        """With the price of any blur, as for whole rows."""
        return self._seen.joint(rows) + self._prices[:, None]

    @cached_property
    def _prices(self) -> Array:
        seen = self._seen
        each = [Seen(seen.weights[[j]], seen.means[[j]], [s]) for j, s in enumerate(seen.shapes)]  # type: ignore[arg-type]
        return self.model.peaks - [one.joint(one.means).item() for one in each]

    def _of_members(self, j: int, block: Block, shares: Array) -> Sums:
        members = np.flatnonzero(shares >= min(LEAST_SHARE, shares.max()))
        rows, weights = block.rows[members], shares[members] * block.counts[members]
        spreads: Iterable[Array] = ()
        if self.terms.gaps:
            rows, spreads = self._seen.completed(j, rows, weights)
        return self._of_points(j, rows, weights, spreads)

    def _of_past(self, past: Mixture) -> Sums:
        counts, noise = self.terms.past_weight * past.weights, feature_noise(past)
        parts, log_density = [], 0.0
        for j, (count, mean) in enumerate(zip(counts, past.means, strict=True)):
            root = np.vstack([past.factors[j].T, np.diag(np.sqrt(noise[j]))[noise[j] > 0]])
            parts.append(self._of_points(j, mean[None], counts[[j]], [np.sqrt(count) * root]))
            joint = self.model.take([j]).joint(np.vstack([mean, mean + root, mean - root]))[0]
            expected = joint[0] + np.sum(joint[1:] - joint[0]) / 2 + np.log(self.model.weights[j])
            log_density += count * expected
        return self._gathered(parts) | {"log_density": log_density}

    def _of_points(self, j: int, rows: Array, weights: Array, spreads: Iterable[Array]) -> Sums:
        """Component j's sums of weighted rows, with C^T C added to their scatter for each C."""
        one, offsets = self.model.take([0 if self.terms.tied else j]), rows - self.model.means[j]
        sums, count = _sums(one, offsets, weights), max(weights.sum(), np.finfo(float).tiny)
        for spread in _fewest(spreads, rows.shape[1]):
            # Points on both sides of the mean, less as much weight at the mean itself.
            size, both = len(spread), np.vstack([spread, -spread]) / np.sqrt(count)
            around = _sums(one, both, np.full(2 * size, count / 2))
            centre = _sums(one, np.zeros((1, rows.shape[1])), np.array([count * size]))
            sums = {name: part + (around[name] - centre[name]) for name, part in sums.items()}
        return sums | {"counts": np.array([count]), "moves": (weights @ offsets)[None]}

    def _gathered(self, parts: Iterable[Sums]) -> Sums:
        each = list(parts)
        stacked = {name: np.concatenate([part[name] for part in each]) for name in each[0]}
        own = {name: stacked.pop(name) for name in ("counts", "moves")}
        if not self.terms.tied:
            return stacked
        return own | {name: part.sum(axis=0, keepdims=True) for name, part in stacked.items()}


def _sums(one: Gaussians, offsets: Array, weights: Array) -> Sums:
    points = Block(np.arange(len(offsets)), one.means + offsets, weights)
    return one.sums(points, np.ones((1, len(points))))


def _fewest(spreads: Iterable[Array], d: int) -> Iterator[Array]:
    """Arrays with the same sum of C^T C."""
    if d > GRAM_FEATURES:
        yield from filter(len, spreads)
        return
    gram = reduce(np.add, (spread.T @ spread for spread in spreads), np.zeros((d, d)))
    if gram.any():
        scales = np.sqrt(gram.diagonal().clip(np.finfo(float).tiny))
        variances, axes = np.linalg.eigh(gram / scales / scales[:, None])
        yield (axes * np.sqrt(variances.clip(0))).T * scales
