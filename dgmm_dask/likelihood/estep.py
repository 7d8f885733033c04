"""The one E-step: rows to responsibilities, and those to sums. NaN is marginalised.

The sums of a model are the "counts" (K,) of the responsibilities, and any of `Family.terms`. With
the family's row weights, they are also the zeroth moments, "weights" (K,), and the "first" (K, d)
and "second" (K, ...) moments that `Covariance.moments` defines. Categories add the table
"levels" (K, L). Functions take a `Block`, or only its numbers, which marginalises the categories.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.sparse import csr_array

from dgmm_dask.blocks import TILE_ROWS, Array, Block, Statistic, Sums, added
from dgmm_dask.likelihood.backends import Backend
from dgmm_dask.likelihood.backends.kernel import FIRST_ROOM
from dgmm_dask.likelihood.backends.numpy import NumPy
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.observation import Observation, WithGaps, has_gaps
from dgmm_dask.likelihood.sparse import Candidates, Cutoff, Posterior, Sets, entries, with_values
from dgmm_dask.mixture import feature_noise

# A tile of the kernel's has enough rows for each component to fill its blocks, within the bounds on
# its values and, unless it is pruned, on its pairs of a row and a component.
ROWS_PER_COMPONENT, MOST_ROWS, MOST_VALUES, MOST_PAIRS = 128, 65536, 2**22, 2**22
SWEPT_BYTES = 12_000_000  # or more rows, if they take no more than this, to spread the calls' cost
# As measured: the model as sent, as loaded and as packed; and a listed responsibility's arrays.
MODEL_COPIES, PAIR_BYTES = 6, 64


def posterior(
    model: Model,
    rows: Block | Array,
    cutoff: Cutoff = "densities",
    candidates: Candidates | None = None,
) -> Posterior:
    """The labels, log-densities and responsibilities of `rows` (n, d).

    Parameters
    ----------
    cutoff : the least responsibility to list; see `sparse.Cutoff`.
    candidates : the components to evaluate for each row. None: all.
    """
    rows, codes = _numbers_and_codes(model, rows)
    if not has_gaps(rows):
        return _for_complete_rows(model).posterior(rows, cutoff, candidates, codes)
    places, parts = [], []
    for backend, which in _by_observation(model, rows):
        places.append(at := np.flatnonzero(which))
        own = None if codes is None else codes[at]
        parts.append(backend.posterior(rows[at], cutoff, candidates and candidates.of(at), own))
    return Posterior.assembled(places, parts)


def distances(model: Model, rows: Array, pairs: csr_array) -> Array:
    """The distance of what was seen, at each entry of `pairs` (K, n), in the order of its data."""
    if not has_gaps(rows):
        return _for_complete_rows(model).distances(rows, pairs)
    found = np.empty(pairs.nnz)
    for backend, which in _by_observation(model, rows):
        own = which[pairs.indices]
        found[own] = backend.distances(rows, entries(pairs, own))
    return found


def sums(model: Model, rows: Block | Array, responsibilities: csr_array) -> Sums:
    """What the M-step needs of `rows` (n, d). The `responsibilities` (K, n) hold their weights."""
    counts = totals(responsibilities, responsibilities.data)
    own, weighted = {"counts": counts, "weights": counts}, responsibilities
    rows, codes = _numbers_and_codes(model, rows)
    if model.categories and codes is not None:
        own["levels"] = model.categories.table(codes, responsibilities)
    if model.family.size:
        which, values = Sets.of_matrix(weighted).labels(), weighted.data
        gaps = np.isnan(rows).sum(axis=1)[weighted.indices] if has_gaps(rows) else 0
        floored = distances(model, rows, weighted) + model.covariance.floor_penalties[which]
        pairs = which, floored, model.n_features - gaps
        weighted = with_values(weighted, values * model.family.row_weights(*pairs))
        for name, part in model.family.terms(*pairs).items():
            own[name] = totals(weighted, values * part)
        own["weights"] = totals(weighted, weighted.data)
    parts = [(_for_complete_rows(model), weighted)]
    if has_gaps(rows):
        parts = [
            (backend, entries(weighted, which[weighted.indices]))
            for backend, which in _by_observation(model, rows)
        ]
    moments = (backend.moments(rows, pairs) for backend, pairs in parts)
    total = reduce(added, ({"first": first, "second": second} for first, second in moments))
    return total | own


def totals(pairs: csr_array, values: Array) -> Array:
    """Each component's sum of `values`, one for each entry of `pairs` (K, n), in float64."""
    found, starts = np.zeros(pairs.shape[0]), pairs.indptr
    some = starts[1:] > starts[:-1]
    found[some] = np.add.reduceat(values, starts[:-1][some], dtype=float)
    return found


def expected_sums(model: Model, source: Model, weight: float) -> Sums:
    """The sums of rows of this total `weight` that follow `source`, each in its own component."""
    counts, mixture, covariance = weight * source.weights, source.mixture(), model.covariance
    first, second = [], []
    for j, noise in enumerate(feature_noise(mixture)):
        root = np.vstack([mixture.factors[j].T, np.diag(np.sqrt(noise))[noise > 0]])
        of_mean = covariance.moments(j, (source.means - model.means)[[j]], counts[[j]])
        first.append(of_mean[0])
        second.append(of_mean[1] + covariance.moments(j, root, np.full(len(root), counts[j]))[1])
    own = source.log_joint(np.arange(len(source)), np.full(len(source), source.n_features))
    joint = own + np.log(model.weights / source.weights) - source.divergences(model)
    terms = model.family.expected_terms(source.family, model.n_features)
    found = {name: counts * part for name, part in terms.items()}
    found |= dict.fromkeys(("counts", "weights", "squares"), counts)
    if model.categories and source.categories:
        shares = source.categories.shares
        found["levels"] = counts[:, None] * shares
        joint += np.vecdot(shares, np.log(shares))
    moments = {"first": np.array(first), "second": np.array(second)}
    return found | moments | {"log_likelihood": counts @ joint}


def _numbers_and_codes(model: Model, rows: Block | Array) -> tuple[Array, Array | None]:
    if not isinstance(rows, Block):
        return rows, None
    return rows.rows, rows.codes if model.categories else None


def _for_complete_rows(model: Model) -> Backend:
    return model.kernel or NumPy(Observation(model))


def _by_observation(model: Model, rows: Array) -> Iterator[tuple[Backend, Array]]:
    """Each backend, with the mask (n,) of the rows that are its to take."""
    gappy = np.asarray(np.isnan(rows).any(axis=1))
    yield _for_complete_rows(model), ~gappy
    yield NumPy(WithGaps(model)), gappy


@dataclass(frozen=True)
class Pruning:
    """Candidate lists for rows of which nothing is remembered. See `pruning.learn`."""

    rotation: Array | None  # (d, d)
    stand_in: Model  # of the rotated rows, with diagonal covariances
    lists: Sets  # for each of its labels

    def guesses(self, rows: Array) -> Array:
        """A label for each of the `rows` (n, d), at a small part of the E-step's cost."""
        if self.rotation is not None:
            rows = np.nan_to_num(rows) if has_gaps(rows) else rows
            rows = rows.astype(self.rotation.dtype, copy=False) @ self.rotation
        return posterior(self.stand_in, rows, "labels").labels

    def posterior(self, model: Model, rows: Array, cutoff: Cutoff) -> Posterior:
        """A row that is far from all its candidates is evaluated again, on all components."""
        found = posterior(model, rows, cutoff, Candidates(self.guesses(rows), self.lists))
        far = np.flatnonzero(found.distances > model.n_features + 5 * np.sqrt(2 * model.n_features))
        return found.amended(far, posterior(model, rows[far], cutoff))


@dataclass(frozen=True)
class EStep(Statistic[Sums]):
    """A model's sums over some rows.

    They also hold the "log_likelihood", and the "squares" (K,) of the responsibilities. A row at a
    distance past the `threshold` is a gross outlier, and counts in none of them.
    """

    model: Model
    cutoff: float | Array
    threshold: float = np.inf
    pruning: Pruning | None = None

    def block(self, block: Block) -> Sums:
        return self.expect(block)[0]

    def expect(
        self, block: Block, candidates: Candidates | None = None, summed: bool = True
    ) -> tuple[Sums, Posterior, csr_array]:
        """The sums, the posterior, and the weighted responsibilities (K, n).

        Unless `summed`, the function `sums` is left to the caller.
        """
        model, counts = self.model, block.counts
        rows = block.with_rows(block.rows.astype(model.covariance.dtype, copy=False))
        if self.pruning:
            found = self.pruning.posterior(model, rows.rows, self.cutoff)
        else:
            found = posterior(model, rows, self.cutoff, candidates)
        log_densities = found.log_densities
        if (outliers := found.distances > self.threshold).any():
            found = found.only(~outliers[found.rows])
            log_densities = np.where(outliers, 0, log_densities)
        pairs = found.responsibilities(len(model), block.weights)
        squares = pairs.data**2 / (1 if block.weights is None else counts[pairs.indices])
        extra = {"log_likelihood": counts @ log_densities, "squares": totals(pairs, squares)}
        return (sums(model, rows, pairs) if summed else {}) | extra, found, pairs

    def tile_rows(self, pair_bytes: int = PAIR_BYTES) -> int:
        """If each listed responsibility takes so many bytes."""
        k, d = self.model.means.shape
        if not self.model.kernel:
            return min(TILE_ROWS[1], Observation(self.model).tile_rows)
        swept = SWEPT_BYTES // (16 * d + k * pair_bytes)
        wanted = np.clip(max(ROWS_PER_COMPONENT * k, swept), TILE_ROWS[1], MOST_ROWS)
        most = min(MOST_VALUES // d, MOST_ROWS if self.pruning else MOST_PAIRS // k)
        return int(max(min(wanted, most), TILE_ROWS[0]))

    def result_bytes(self) -> int:
        return 8 * int(self.model.sizes.sum())

    def work_bytes(self) -> int:
        k, d = self.model.means.shape
        row_bytes = 16 * d + PAIR_BYTES * min(k, FIRST_ROOM * (1 if self.pruning else 4))
        return MODEL_COPIES * self.result_bytes() + self.tile_rows() * row_bytes

    def finish(self, total: Sums) -> Sums:
        return total
