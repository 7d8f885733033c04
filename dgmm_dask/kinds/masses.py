"""The density of a table's row in its own units, where it has counts or angles.

A component takes its numbers in turn, each given those before it: first the continuous ones, and
then the others. A count gets the probability of its cell, and an angle that of its ray from the
origin. Each such factor sums or integrates to one, and so does their product.
"""

import numpy as np
from scipy.special import erfcx, log_ndtr, logsumexp, stdtr

from dgmm_dask.blocks import Array, Block
from dgmm_dask.kinds.columns import Angle, Number
from dgmm_dask.kinds.schema import Place, Schema
from dgmm_dask.mixture import Mixture
from dgmm_dask.mixture.product import ProductMixture
from dgmm_dask.mixture.seen import log_density

TILE_VALUES = 2**20
LEAST_LOG_MASS = -1e4  # for a value that its column cannot take, such as a negative count


def in_turn(schema: Schema) -> list[Place]:
    """The columns whose numbers have no density of their own."""
    return [
        place
        for place in schema.places
        if isinstance(place.column, Angle) or place.column.kind == "count"
    ]


def log_densities(schema: Schema, model: Mixture, rows: Array, encoded: Block) -> Array:
    """Shape (n,), without the Jacobians of the continuous numbers."""
    (k, d), covariances = model.means.shape, model.covariances()
    joint = np.tile(np.log(model.weights)[:, None], len(rows))
    if isinstance(model, ProductMixture) and encoded.codes is not None:
        log_shares = np.pad(np.log(model.shares), [(0, 0), (0, 1)])
        joint += sum(log_shares[:, codes] for codes in encoded.codes.T)
    patterns, which = np.unique(
        np.packbits(np.isnan(encoded.rows), axis=1), axis=0, return_inverse=True
    )
    order = np.argsort(which.ravel(), kind="stable")
    for group in np.split(order, np.bincount(which.ravel(), minlength=len(patterns)).cumsum()[:-1]):
        for tile in np.array_split(group, len(group) * k * d // TILE_VALUES + 1):
            if len(tile):
                joint[:, tile] += _alike(schema, model, covariances, rows[tile], encoded.rows[tile])
    return logsumexp(joint, axis=0)


def _alike(
    schema: Schema, model: Mixture, covariances: Array, rows: Array, numbers: Array
) -> Array:
    """Each component's log-density (K, n) of the `numbers` of `rows` that have the same gaps."""
    seen = ~np.isnan(numbers[0])
    later = [place for place in in_turn(schema) if seen[place.numbers].all()]
    last = [i for place in later for i in range(place.numbers.start, place.numbers.stop)]
    order = np.array([i for i in np.flatnonzero(seen) if i not in last] + last, int)
    roots = np.linalg.cholesky(covariances[:, order[:, None], order])
    z = np.linalg.solve(roots, numbers[:, order].T - model.means[:, order, None])  # (K, p, n)

    at, dof = len(order) - len(last), model.dof[:, None]
    distances = np.sum(z[:, :at] ** 2, axis=1)
    log_roots = np.log(np.einsum("kii->ki", roots)[:, :at]).sum(axis=1, keepdims=True)
    found = log_density(dof, distances, at) - log_roots
    for column, position, own, *_ in later:
        span = slice(at, at + own.stop - own.start)
        means = numbers[:, own].T - roots[:, span, span] @ z[:, span]
        scales = np.sqrt((1 + distances / dof) / (1 + at / dof))
        if isinstance(column, Number):
            deviations = roots[:, at, at, None] * scales
            low, high = (
                (end - means[:, 0]) / deviations for end in column.cells(rows[:, position])
            )
            found += _log_mass(low, high, dof + at)
        elif isinstance(column, Angle):
            radians = _log_projected(numbers[:, own].T, means, roots[:, span, span], scales)
            found += radians + np.log(2 * np.pi / column.period)
        at, distances = span.stop, distances + np.sum(z[:, span] ** 2, axis=1)
    return found


def _log_mass(low: Array, high: Array, dof: Array) -> Array:
    """Between standard deviates. It is taken in the lower tail, which keeps its digits."""
    upper = low > 0
    low, high = np.where(upper, -high, low), np.where(upper, -low, high)
    with np.errstate(divide="ignore", invalid="ignore"):
        if np.isinf(dof).all():
            small, large = log_ndtr(low), log_ndtr(high)
        else:
            small, large = np.log(stdtr(dof, low)), np.log(stdtr(dof, high))
        found = large + np.log(-np.expm1(small - large))
    return np.where(
        np.isfinite(found), found, np.fmin(large, 0).clip(LEAST_LOG_MASS) + LEAST_LOG_MASS
    )


def _log_projected(directions: Array, means: Array, roots: Array, scales: Array) -> Array:
    """The projected normal's log-density (K, n) for each radian, at unit `directions` (2, n).

    The Gaussians have `means` (K, 2, n), and the Cholesky factors `roots` (K, 2, 2) times `scales`.
    """
    u = np.linalg.solve(roots, np.broadcast_to(directions, means.shape)) / scales[:, None]
    m = np.linalg.solve(roots, means) / scales[:, None]
    lengths = np.sum(u * u, axis=1)
    along = np.sum(u * m, axis=1) / np.sqrt(lengths)
    # The integral over the radius is phi(along) + along Phi(along), over `lengths`.
    behind = np.minimum(along, 0)
    mills = np.sqrt(np.pi / 2) * erfcx(-behind / np.sqrt(2))
    in_tail = np.log(np.maximum(1 + behind * mills, 1e-300)) - behind**2 / 2
    ahead = np.maximum(along, 0)
    in_bulk = np.log(np.exp(-(ahead**2) / 2) + np.sqrt(2 * np.pi) * ahead * np.exp(log_ndtr(ahead)))
    across = np.sum(m * m, axis=1) - along**2
    areas = (roots[:, 0, 0] * roots[:, 1, 1])[:, None] * scales**2
    return np.where(along < 0, in_tail, in_bulk) - across / 2 - np.log(2 * np.pi * areas * lengths)
