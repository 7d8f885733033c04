"""Directions along which the rows of one component may fall into two."""

from math import sqrt

import numpy as np

from dgmm_dask.blocks import Array

ITERATIONS = 6  # a direction only has to show where to cut
TAIL = 3.0  # rows past this many times the mean square length are drawn in
FAINT = 0.1  # of the largest variance: whitened rows have less only where a column is constant


def leading_axis(centred: Array, counts: Array) -> Array:
    """Roughly the direction (d,) in which rows (n, d) vary most, without a d x d matrix."""
    weights = (counts / counts.sum()).astype(centred.dtype)
    axis = centred[np.argmax(weights * np.vecdot(centred, centred))]
    for _ in range(ITERATIONS):
        axis = (weights * (centred @ _unit(axis))) @ centred
    return _unit(axis)


def least_kurtosis(whitened: Array, counts: Array) -> Array:
    """The direction (d,) in which nearly white rows (n, d) have the lightest tails.

    Clusters that lie side by side have light tails across, however long they are. Cardoso's (1989)
    fourth-order matrix gives a first guess, and Hyvarinen's (1999) fixed point sharpens it.
    """
    weights, squares = (counts / counts.sum()).astype(whitened.dtype), np.vecdot(whitened, whitened)
    if not (cap := TAIL * (weights @ squares)):
        return np.zeros(whitened.shape[1])
    weights *= (cap / np.maximum(squares, cap)) ** 2  # or tails would hide the shape of the bulk
    variances, axes = np.linalg.eigh((whitened.T * weights) @ whitened)
    seen = variances > FAINT * variances[-1]
    sphere = axes[:, seen] / np.sqrt(variances[seen])
    z = whitened @ sphere
    direction = np.linalg.eigh((z.T * (weights * np.vecdot(z, z))) @ z)[1][:, 0]
    for _ in range(ITERATIONS):
        squashed = np.tanh(z @ direction)
        direction = _unit((weights * squashed) @ z - weights @ (1 - squashed**2) * direction)
    # An eigenvector's sign is rounding's choice, so take that of the skew.
    return sphere @ direction * np.copysign(1, weights @ (z @ direction) ** 3)


def most_skewness(whitened: Array, counts: Array) -> Array:
    """The direction (d,) in which nearly white rows (n, d) are most skewed.

    Clusters of unequal weight show in it on far fewer rows than in the kurtosis. It is the power
    method on the third moments, from the vector of Mori, Rohatgi and Szekely (1993).
    """
    squares = np.vecdot(whitened, whitened)
    weights = (counts / counts.sum()).astype(whitened.dtype)
    centred = whitened - weights @ whitened
    for _ in range(ITERATIONS):
        direction = _unit((weights * squares) @ centred)
        squares = (centred @ direction) ** 2
    return direction


def _unit(vector: Array) -> Array:
    return vector / (sqrt(vector @ vector) or 1)
