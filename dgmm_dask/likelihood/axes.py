"""A component's leading axes, without a d x d scatter matrix.

The exact M-step for a low-rank covariance (Tipping and Bishop, 1999) takes the top eigenvectors of
the component's scatter matrix S. We gather only U S, for the present axes U, and S's diagonal or
trace. The Nystrom approximation

    S~ = (U S)^T (U S U^T)^-1 (U S)

lies below S and agrees with it on U. Putting it in the place of S, with the diagonal kept, gives a
lower bound on the expected log-likelihood that is tight at the present model. We maximise that
bound, so the likelihood never falls. The axes converge as in subspace iteration, by a factor
noise / eigenvalue each step: the smaller the noise, the faster, where the usual EM over latent
coordinates stalls.
"""

import numpy as np

from dgmm_dask.blocks import Array, Sums

# Makes U S U^T safely positive definite, relative to the sums that S was formed from.
NYSTROM_SHIFT = 1e-13
# With fewer rows than this for each axis, a component would fit its rows exactly.
ROWS_PER_AXIS = 3
# Fitting an axis to pure noise gains at most about one nat for each of its d numbers (the
# Marchenko-Pastur edge), so an axis must earn a little more.
NATS_PER_NUMBER = 1.25
CROSS_VALUES = 2**18  # of the products between all components' axes are held at once


def axis_sums(rows: Array, along: Array, shares: Array) -> Sums:
    """Sums of (1, z) and of (1, z) y^T, for rows y (n, d) at z (K, R, n) with shares (K, n)."""
    n_components, rank, n = along.shape
    loadings = np.empty((n_components, 1 + rank, n), along.dtype)
    loadings[:, 0] = shares
    np.multiply(along, shares[:, None], out=loadings[:, 1:])
    products = (loadings.reshape(-1, n) @ rows).reshape(n_components, 1 + rank, -1)
    return {"loadings": loadings.sum(axis=2).astype(float), "products": products.astype(float)}


def means_and_sketch(sums: Sums) -> tuple[Array, Array, Array]:
    """From `axis_sums`: the counts (K,), the means (K, d), and the covariances of z and y."""
    counts = sums["loadings"][:, 0]
    products = sums["products"] / counts[:, None, None]
    means, mean_along = products[:, 0], sums["loadings"][:, 1:] / counts[:, None]
    return counts, means, products[:, 1:] - mean_along[:, :, None] * means[:, None]


def nystrom(sketch: Array, axes: Array, shift: Array) -> tuple[Array, Array]:
    """The eigenvalues (K, R) and axes (K, R, d) of S~, from U S and U; `shift` is (K,)."""
    sketch = sketch + shift[:, None, None] * axes
    root = np.linalg.solve(np.linalg.cholesky(sketch @ axes.mT), sketch)
    _, lengths, axes = np.linalg.svd(root, full_matrices=False)
    return lengths**2 - shift[:, None], axes


def axis_costs(ranks: Array, d: int, n_rows: float) -> Array:
    """The log-likelihood that the axes of a component of each rank must earn."""
    return ranks * (NATS_PER_NUMBER * (d - (ranks - 1) / 2) + np.log1p(n_rows))


def factor_sizes(ranks: Array, d: int) -> Array:
    """The free parameters in a factor of each rank: its rotations do not count."""
    return d * ranks - ranks * (ranks - 1) // 2


def divergences(gap: Array, noise: Array, factors: Array, axes: Array, variances: Array) -> Array:
    """Twice KL(a, b), less log(|b| / |a|), in units of b's noise: shape (K,).

    The means differ by `gap` (K, d). a has `noise` (K, d) and `factors` (K, R, d), and b has
    `variances` (K, R) along its `axes` (K, R, d).
    """
    columns = np.concatenate([gap[:, None], factors], axis=1)
    along = np.sum((axes @ columns.mT) ** 2, axis=2) + np.matvec(axes**2, noise)
    whole = np.sum(columns**2, axis=(1, 2)) + np.sum(noise - 1, axis=1)
    return whole + np.vecdot(along, 1 / variances - 1)


def cross_squares(means: Array, noise: Array, axes: Array, variances: Array) -> Array:
    """The mean square distance of component i's rows from component j, shape (K, K).

    In units of its `noise` (K, d), each has `variances` (K, R) along its `axes` (K, R, d).
    """
    k, rank, d = axes.shape
    factors = np.sqrt((variances - 1)[:, :, None] * noise[:, None]) * axes
    probes = np.sqrt((1 - 1 / variances)[:, :, None] / noise[:, None]) * axes
    seconds, pulls = noise + np.sum(factors**2, axis=1) + means**2, means / noise
    squares = seconds @ (1 / noise).T - 2 * means @ pulls.T + np.vecdot(pulls, means)
    squares -= noise @ np.sum(probes**2, axis=1).T
    centres, step = np.matvec(probes, means).ravel(), CROSS_VALUES // (k * (1 + rank) ** 2) + 1
    for start in range(0, k if rank else 0, step):
        own = slice(start, start + step)
        columns = np.concatenate([means[own, None], factors[own]], axis=1)
        along = (columns.reshape(-1, d) @ probes.reshape(-1, d).T).reshape(-1, 1 + rank, k * rank)
        along[:, 0] -= centres
        squares[own] -= np.einsum("icr,icr->ir", along, along).reshape(-1, k, rank).sum(axis=2)
    return squares


def turned_to(factors: Array, near: Array) -> Array:
    """Factors (K, R, d) after the rotation that brings them closest to `near`."""
    left, _, right = np.linalg.svd(near @ factors.mT)
    return left @ right @ factors


def orthonormal(probe: Array) -> Array:
    """Axes (K, R, d) that span the rows of `probe`."""
    return np.linalg.qr(probe.mT)[0].mT
