"""Whole moment tensors, by brute force: the independent yardstick of the moment tests."""

import numpy as np

from dgmm_dask import Mixture


def random_model(rng, k, d, rank, noisy):
    noise = rng.uniform(0.05, 0.3, k) if noisy else None
    weights = rng.dirichlet(np.full(k, 5.0))
    return Mixture(weights, rng.normal(size=(k, d)) / 2, rng.normal(size=(k, d, rank)) / 2, noise)


def tensors(weights, means, factors, noise, order):
    """M_1..M_L by Stein's recursion: E[x_i f(x)] = mu_i E f + sum_j Sigma_ij E[d_j f]."""
    totals = [0] * order
    for weight, mean, factor, variance in zip(weights, means, factors, noise, strict=True):
        covariance = factor @ factor.T + variance * np.eye(len(mean))
        moments = [np.ones(()), mean]
        for k in range(2, order + 1):
            paired = np.multiply.outer(covariance, moments[-2])
            moment = np.multiply.outer(mean, moments[-1])
            moments.append(moment + sum(np.moveaxis(paired, 1, axis) for axis in range(1, k)))
        totals = [total + weight * m for total, m in zip(totals, moments[1:], strict=True)]
    return [total.ravel() for total in totals]


def model_tensors(model, order):
    return tensors(model.weights, model.means, model.factors, model.noise, order)


def row_tensors(rows, order):
    """y^(x)k for k = 1..L, each of shape (n, d^k)."""
    powers = [rows]
    while len(powers) < order:
        powers.append((powers[-1][:, :, None] * rows[:, None]).reshape(len(rows), -1))
    return powers


def weights_from_s(model, rows, order):
    """The paper's definition, from the whole matrix S."""
    pairs = zip(model_tensors(model, order), row_tensors(rows, order), strict=True)
    residuals = [moment - powers for moment, powers in pairs]
    everything = np.hstack(residuals)
    traces = [np.sum(g**2) / len(rows) for g in residuals]
    return np.array(traces) / [np.sum((g.T @ everything / len(rows)) ** 2) for g in residuals]


def finite_differences(function, x, h=1e-5):
    return np.array([(function(x + e) - function(x - e)) / (2 * h) for e in h * np.eye(len(x))])
