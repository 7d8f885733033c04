"""One mixture in other forms and units, and the paper's random ones."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dgmm_dask.mixture.model import Mixture, feature_noise
from dgmm_dask.mixture.product import selected

# The paper draws every eigenvalue uniformly from this range, and means from the unit sphere.
PAPER_EIGENVALUES = (25.0, 100.0)


def random_mixture(
    weights: ArrayLike,
    ranks: ArrayLike,
    n_features: int,
    rng: np.random.Generator,
    noise: ArrayLike = 0.0,
    eigenvalues: tuple[float, float] = PAPER_EIGENVALUES,
) -> Mixture:
    """The paper's model: means on the unit sphere, random subspaces, uniform eigenvalues."""
    ranks = np.asarray(ranks)
    means = rng.standard_normal((len(ranks), n_features))
    means /= np.linalg.norm(means, axis=1, keepdims=True)
    axes, _ = np.linalg.qr(rng.standard_normal((len(ranks), n_features, ranks.max())))
    lengths = np.sqrt(rng.uniform(*eigenvalues, size=(len(ranks), ranks.max())))
    lengths[np.arange(ranks.max()) >= ranks[:, None]] = 0
    return Mixture(weights, means, axes * lengths[:, None, :], noise)


def rescaled(model: Mixture, scale: ArrayLike, shift: ArrayLike) -> Mixture:
    """The distribution of ``scale * y + shift``. A `scale` (d,) makes isotropic noise diagonal."""
    scale = np.asarray(scale)
    isotropic = model.noise.ndim == 1 and not (scale.ndim and model.noise.any())
    noise = scale.max() ** 2 * model.noise if isotropic else scale**2 * feature_noise(model)
    means = scale * model.means + np.asarray(shift)
    return replace(model, means=means, factors=scale[..., None] * model.factors, noise=noise)


def with_columns(model: Mixture, rank: int) -> Mixture:
    """With zero columns added to the factors, or the last ones dropped, to make `rank`."""
    if rank == model.factors.shape[2]:
        return model
    factors = np.zeros((*model.means.shape, rank))
    factors[:, :, : model.factors.shape[2]] = model.factors[:, :, :rank]
    return replace(model, factors=factors)


def with_noise_in_factors(model: Mixture) -> Mixture:
    """The same distribution, in the same order, with factors of full rank and no noise."""
    roots = np.sqrt(feature_noise(model))[:, None] * np.eye(model.means.shape[1])
    # By QR, since forming the covariances would square their condition numbers.
    triangles = np.linalg.qr(np.concatenate([model.factors.mT, roots], axis=1), mode="r")
    full = replace(model, factors=np.asarray(triangles).mT, noise=np.zeros(len(roots)))
    return canonical(full, keep_order=True)


def canonical(model: Mixture, keep_order: bool = False) -> Mixture:
    """The same distribution in the one form that fits return.

    Components are sorted by decreasing weight, unless `keep_order`. Each factor's columns are
    orthogonal, of decreasing length, and have their largest entry positive.
    Columns past the rank are exactly zero.
    """
    order = np.argsort(-model.weights * (not keep_order), kind="stable")
    factors = np.zeros_like(model.factors)
    for turned, j, rank in zip(factors, order, model.ranks[order], strict=True):
        # Rotating keeps each feature's own digits, which an SVD's left vectors would not.
        factor = model.factors[j]
        largest_first = np.argsort(-np.vecdot(factor, factor), kind="stable")
        columns = factor @ np.linalg.svd(factor[largest_first], full_matrices=False)[2][:rank].T
        turned[:, :rank] = columns * np.sign(columns[np.abs(columns).argmax(axis=0), range(rank)])
    return replace(selected(model, order), factors=factors)
