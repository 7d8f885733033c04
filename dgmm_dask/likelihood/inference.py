"""Standard errors of a likelihood fit, which hold even if the rows are not such a mixture.

They are Huber's: H^-1 J H^-1 / N, with J the covariance of the rows' scores and H minus the mean
Hessian. Let t_j be a row's score under component j alone, in coordinates that make that component's
Fisher information the identity, and r_j its responsibility. Then the score is s = (r_j t_j)_j,
and by Louis's (1982) identity

    H = diag(pi_j I) - diag(E[r_j t_j t_j^T]) + E[s s^T].

The first entry of t_j is one, for log pi_j. The weights need no constraint if the objective is
taken as log(sum_j pi_j N_j) - sum_j pi_j, whose maximum has them add up to one.
"""

from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from dgmm_dask.blocks import Array, Block
from dgmm_dask.likelihood.covariance.base import Regularisation
from dgmm_dask.likelihood.covariance.full import Full
from dgmm_dask.likelihood.estep import posterior
from dgmm_dask.likelihood.model import Model
from dgmm_dask.mixture import Mixture

# Of a Fisher matrix scaled to a unit diagonal: smaller eigenvalues are rotations of the factor.
NULL_EIGENVALUE = 1e-10
LEAST_INFORMATION = 1e-6  # of what known labels would give: with less, a direction is undetermined
UNDETERMINED_SHARE = 1e-2  # of a quantity's gradient in such directions: more is not chance
SCORED_ROWS = 1024  # at once


class _Component(NamedTuple):
    """One Gaussian, with the parameters (log weight, mean, factor, free noise variances).

    The mean and the factor move in units of the covariance, which keeps the Fisher information
    well conditioned however thin the component is.
    """

    mean: Array  # (d,)
    factor: Array  # (d, r)
    whitener: Array  # (d, d)
    noise_groups: Array  # (d, m): the features that each free noise variance belongs to
    basis: Array  # (parameters, coordinates)

    @classmethod
    def of(cls, model: Mixture, whitener: Array, j: int) -> "_Component":
        d, factor = len(whitener), model.factors[j]
        factor = factor[:, factor.any(axis=0)]
        groups = np.eye(d) if model.noise.ndim == 2 else np.ones((d, int(model.noise[j] > 0)))
        white, size = whitener @ factor, factor.size
        by_factor = np.kron(np.eye(d), white.T @ white)
        by_factor += np.einsum("as,br->arbs", white, white).reshape(size, size)
        mixed = np.einsum("ai,ir,im->arm", whitener, whitener.T @ white, groups, optimize=True)
        mixed = mixed.reshape(size, groups.shape[1])
        by_noise = groups.T @ (whitener.T @ whitener) ** 2 @ groups / 2
        rest = _whitening(np.block([[by_factor, mixed], [mixed.T, by_noise]]))
        return cls(model.means[j], factor, whitener, groups, block_diag(np.eye(1 + d), rest))

    def scores(self, rows: Array) -> Array:
        """t for each of the rows (n, d), shape (n, coordinates)."""
        z, white = (rows - self.mean) @ self.whitener.T, self.whitener @ self.factor
        by_factor = (z[:, :, None] * (z @ white)[:, None] - white).reshape(len(rows), white.size)
        by_variances = (z @ self.whitener) ** 2 - np.sum(self.whitener**2, axis=0)
        by_noise = by_variances @ self.noise_groups / 2
        return np.hstack([np.ones((len(rows), 1)), z, by_factor, by_noise]) @ self.basis

    def quantities(self, weight: float, n_columns: int) -> Array:
        """The gradients of the weight, the mean and each eigenvalue |v|^2, by the coordinates."""
        (d, rank), size = self.factor.shape, self.basis.shape[1]
        root = solve_triangular(self.whitener, np.eye(d), lower=True)
        by_factor = self.basis[1 + d : 1 + d + d * rank].reshape(d, rank, size)
        eigenvalues = np.zeros((n_columns, size))
        eigenvalues[:rank] = 2 * np.einsum("ar,arc->rc", root.T @ self.factor, by_factor)
        return np.vstack([weight * self.basis[:1], root @ self.basis[1 : 1 + d], eigenvalues])


def variances(model: Mixture, scored: Mixture, sample: Block) -> Array:
    """N times the variances of each component's weight, mean and eigenvalues: (K, 1 + d + R).

    `scored` is `model` with the noise that densities are taken with. The factors' columns must
    be orthogonal, as in a fit.
    """
    full = Model.of(scored, Full, Regularisation(np.zeros(model.means.shape[1])))
    whiteners = cast(Full, full.covariance).whiteners
    parts = [_Component.of(model, whitener, j) for j, whitener in enumerate(whiteners)]
    sizes = [part.basis.shape[1] for part in parts]
    mean, products = np.zeros(sum(sizes)), np.zeros((sum(sizes), sum(sizes)))
    lost = [np.zeros((size, size)) for size in sizes]
    averaged = Block(sample.index, sample.rows, sample.counts / sample.counts.sum())
    for tile in averaged.pieces(SCORED_ROWS):
        scores, found = [], posterior(full, tile.rows, 0.0).responsibilities(len(full)).toarray()
        for part, responsibilities, total in zip(parts, found, lost, strict=True):
            own = part.scores(tile.rows)
            scores.append(own * responsibilities[:, None])
            total += (scores[-1].T * tile.counts) @ own
        rooted = np.hstack(scores) * np.sqrt(tile.counts)[:, None]
        mean += np.sqrt(tile.counts) @ rooted
        products += rooted.T @ rooted

    units = np.repeat(model.weights**-0.5, sizes)
    hessian = np.eye(len(units)) + units[:, None] * (products - block_diag(*lost)) * units
    values, vectors = np.linalg.eigh(hessian)
    null, n_columns = values < LEAST_INFORMATION, model.factors.shape[2]
    gradients = [p.quantities(w, n_columns) for p, w in zip(parts, model.weights, strict=True)]
    spread = (block_diag(*gradients) * units) @ vectors
    influence = (spread[:, ~null] / values[~null]) @ vectors[:, ~null].T * units
    found = np.maximum(np.vecdot(influence @ products, influence) - (influence @ mean) ** 2, 0)
    unknown = np.linalg.norm(spread[:, null], axis=1)
    found[unknown > UNDETERMINED_SHARE * np.linalg.norm(spread, axis=1)] = np.inf
    return found.reshape(len(parts), -1)


def _whitening(fisher: Array) -> Array:
    """B with B^T F B = I, for the range of F."""
    scales = fisher.diagonal() ** -0.5
    values, vectors = np.linalg.eigh(scales[:, None] * fisher * scales)
    kept = values > NULL_EIGENVALUE * values.max(initial=0)
    return scales[:, None] * vectors[:, kept] / np.sqrt(values[kept])
