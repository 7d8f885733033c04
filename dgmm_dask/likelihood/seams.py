"""Directions along which the rows of one component may fall into two."""

import numpy as np

from dgmm_dask.blocks import Array

STEPS = 6  # of either iteration: a direction only has to show where to cut
TAIL = 3.0  # rows past this many times the mean square length are drawn in
FAINT = 0.1  # of the largest variance: whitened rows have less only where a column is constant


def leading_axis(centred: Array, counts: Array) -> Array:
    """Roughly the direction (d,) in which rows (n, d) vary most, without a d x d matrix."""
    shares = (counts / counts.sum()).astype(centred.dtype)
    axis = centred[np.argmax(shares * np.vecdot(centred, centred))]
    for _ in range(STEPS):
        axis = (shares * (centred @ _unit(axis))) @ centred
    return _unit(axis)


def least_kurtosis(whitened: Array, counts: Array) -> Array:
    """The direction (d,) in which nearly white rows (n, d) have the lightest tails.

    Clusters that lie side by side have light tails across, however long they are. Cardoso's (1989)
    fourth-order matrix gives a first guess, and Hyvarinen's (1999) fixed point sharpens it.
    """
    shares, squares = (counts / counts.sum()).astype(whitened.dtype), np.vecdot(whitened, whitened)
    if not (cap := TAIL * (shares @ squares)):
        return np.zeros(whitened.shape[1])
    shares *= (cap / np.maximum(squares, cap)) ** 2  # or tails would hide the shape of the bulk
    variances, axes = np.linalg.eigh((whitened.T * shares) @ whitened)
    seen = variances > FAINT * variances[-1]
    sphere = axes[:, seen] / np.sqrt(variances[seen])
    z = whitened @ sphere
    seam = np.linalg.eigh((z.T * (shares * np.vecdot(z, z))) @ z)[1][:, 0]
    for _ in range(STEPS):
        squashed = np.tanh(z @ seam)
        seam = _unit((shares * squashed) @ z - shares @ (1 - squashed**2) * seam)
    # An eigenvector's sign is rounding's choice, so take that of the skew.
    return sphere @ seam * np.copysign(1, shares @ (z @ seam) ** 3)


def _unit(vector: Array) -> Array:
    return vector / (np.linalg.norm(vector) or 1)
