"""Full moment tensors by quadrature and brute force: slow, plain, and independent of `dense`."""

from itertools import product

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from dgmm_dask.blocks import Block, run_on


def run_over(rows, weights=None):
    return run_on(Block(np.arange(len(rows)), rows, weights))


def quadrature(weights, means, factors, noise, degree):
    """Points (n, d) and masses (n,) that integrate polynomials up to `degree` exactly."""
    d = means.shape[1]
    nodes, masses = hermegauss(degree // 2 + 1)
    grid = np.array(list(product(nodes, repeat=d)))
    mass = np.prod(list(product(masses / masses.sum(), repeat=d)), axis=1)
    points = []
    for mean, factor, variance in zip(means, factors, noise, strict=True):
        values, axes = np.linalg.eigh(factor @ factor.T + variance * np.eye(d))
        points.append(mean + (grid * np.sqrt(np.maximum(values, 0))) @ axes.T)
    return np.vstack(points), np.outer(weights, mass).ravel()


def powers(rows, order):
    """Each row's flattened tensor powers 1 to `order`: a list of arrays (n, d^k)."""
    result = [rows]
    for _ in range(order - 1):
        result.append((result[-1][:, :, None] * rows[:, None, :]).reshape(len(rows), -1))
    return result


def moment_conditions(parameters, rows, order):
    """The paper's g(theta, y_n) for each order: a list of arrays (n, d^k)."""
    points, masses = quadrature(*parameters, order)
    pairs = zip(powers(points, order), powers(rows, order), strict=True)
    return [masses @ model - data for model, data in pairs]


def central_differences(function, point, step=1e-5):
    """The derivative by each entry of `point`, along the last axis."""
    shifts = step * np.eye(point.size).reshape(-1, *point.shape)
    slopes = [(function(point + h) - function(point - h)) / (2 * step) for h in shifts]
    return np.stack(slopes, axis=-1)
