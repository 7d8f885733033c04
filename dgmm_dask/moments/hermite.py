"""A few directions' moments up to order four, and the mixtures that match them.

With x = (1, z), the one tensor E x^(x)4 holds the moments of z of every order up to four. Whiten z,
and pass from powers to Hermite polynomials. For rows near a Gaussian, those of order k are then
uncorrelated, with variance k! / n. So the weighted misfit is a chi-squared, and nearly twice the
log-likelihood that a model loses: it sees all that n rows show, at a cost that is free of n.

A Gaussian's Hermite moments are its moments with I taken from its covariance. With m = (1, mu),
B = m m^T + (0 (+) Sigma - I), and [.] the sum over the three pairings of four indices, they are

    [B (x) B] - 2 m^(x)4.
"""

from dataclasses import dataclass
from math import comb, factorial
from typing import Self

import numpy as np
from scipy.special import softmax

from dgmm_dask.blocks import Array, tile_rows
from dgmm_dask.mixture import Mixture

ORDER = 4
ITERATIONS = 500
SETTLED = 1e-6  # of the misfit: an iteration that gains less ends a fit
LEAST_NOISE = 1e-3  # of the least variance in any direction


def power_sums(z: Array, counts: Array) -> Array:
    """The distinct products of pairs in (1, z), summed against each other. z is (q, n)."""
    size = comb(len(z) + 2, 2)
    total, step = np.zeros((size, size)), tile_rows(size * z.itemsize)
    for at in (slice(start, start + step) for start in range(0, len(counts), step)):
        x = np.vstack([np.ones_like(counts[at], z.dtype), z[:, at]])
        pairs, top = np.empty((size, x.shape[1]), z.dtype), 0
        for i, row in enumerate(x * np.sqrt(counts[at], dtype=z.dtype)):
            np.multiply(x[i:], row, out=pairs[top : (top := top + len(x) - i)])
        total += pairs @ pairs.T
    return total


@dataclass(frozen=True)
class Sketch:
    """Hermite moments of z = (y - centre) @ turn / spreads, where y has q features."""

    centre: Array  # (q,)
    turn: Array  # (q, q), orthogonal
    spreads: Array  # (q,)
    moments: Array  # ((q + 1)^2, (q + 1)^2)
    weights: Array  # the same shape: of each entry's square error in the chi-squared

    @classmethod
    def of(cls, sums: Array, n_rows: float) -> Self:
        """From the `power_sums` of that many rows."""
        n = int(np.sqrt(2 * len(sums)))
        place = np.zeros((n, n), int)
        place[np.triu_indices(n)] = place.T[np.triu_indices(n)] = np.arange(len(sums))
        powers = sums[np.ix_(place.ravel(), place.ravel())] / sums[0, 0]
        second = powers[0].reshape(n, n)
        centre = second[0, 1:]
        variances, turn = np.linalg.eigh(second[1:, 1:] - np.outer(centre, centre))
        whitener = np.eye(n)
        whitener[1:] = (turn / np.sqrt(variances)).T @ np.column_stack([-centre, np.eye(n - 1)])
        both = np.kron(whitener, whitener)
        whole, unit = np.eye(n).ravel(), _padded(np.eye(n - 1)).ravel()
        lower = np.outer(unit, unit) - np.outer(unit, whole) - np.outer(whole, unit)
        shares = np.array([1 / (factorial(k) * comb(ORDER, k)) for k in range(ORDER + 1)])
        moments = both @ powers @ both.T + _pairings(lower)
        return cls(centre, turn, np.sqrt(variances), moments, n_rows * shares[_orders(n)])

    def tempered(self, rows: Array, counts: Array) -> Self:
        """With each order weighed by its variance over `rows` (n, q), which may be far from
        Gaussian. |He_k(z)|^2 depends on |z|^2 alone."""
        q, r = len(self.centre), np.sum(((rows - self.centre) @ self.turn / self.spreads) ** 2, 1)
        third = r**3 - 6 * r**2 + 3 * (q + 2) * r
        fourth = r**4 - 12 * r**3 + 6 * (q + 6) * r**2 - 12 * (q + 2) * r + 3 * q * (q + 2)
        norms = np.average([r**0, r, r**2 - 2 * r + q, third, fourth], axis=1, weights=counts)
        gaussian = np.cumprod([1, max(q, 1), q + 1, q + 2, q + 3], dtype=float)
        weights = self.weights / np.maximum(norms / gaussian, 1)[_orders(q + 1)]
        return type(self)(self.centre, self.turn, self.spreads, self.moments, weights)

    @property
    def freedom(self) -> int:
        """The number of distinct moments."""
        return comb(len(self.centre) + ORDER, ORDER) - 1

    def departure(self) -> tuple[float, int]:
        """The chi-squared of the best single Gaussian, and its degrees of freedom."""
        n = len(self.centre) + 1
        return float(np.sum((self.weights * self.moments**2)[_orders(n) > 0])), (
            self.freedom + 1 - comb(n + 1, 2)
        )

    def matched(self, start: Mixture) -> tuple[float, Mixture]:
        """The least chi-squared near `start`, and the mixture of y that has it.

        A zero column of a factor stays zero.
        """
        from scipy.optimize import minimize  # slow to import, and workers never need it

        k, q, rank = start.factors.shape
        into, unit = self.turn / self.spreads, self.spreads.min() ** 2
        roots = np.sqrt(start.weights)[:, None]  # a heavier component is stiffer by its weight
        free = np.column_stack(
            [
                np.log(start.weights),
                np.log(np.maximum(start.noise / unit, LEAST_NOISE)),
                (start.means - self.centre) @ into,
                (into.T @ start.factors).reshape(k, -1),
            ]
        )

        def parts(x: Array) -> tuple[Array, Array, Array, Array]:
            logits, logs, means, factors = np.split(x.reshape(k, -1) / roots, [1, 2, 2 + q], 1)
            noise = unit * np.exp(np.clip(logs[:, 0], -20, 20))
            return softmax(logits[:, 0]), noise, means, factors.reshape(k, q, rank)

        def objective(x: Array) -> tuple[float, Array]:
            value, slopes = self._misfit(*parts(x))
            return value, (slopes / roots).ravel()

        limits = {"maxiter": ITERATIONS, "ftol": SETTLED, "maxcor": 30}
        found = minimize(
            objective, (free * roots).ravel(), jac=True, method="L-BFGS-B", options=limits
        )
        weights, noise, means, factors = parts(found.x)
        out_of, weights = self.turn * self.spreads, np.maximum(weights, np.finfo(float).eps)
        model = Mixture(weights, means @ out_of.T + self.centre, out_of @ factors, noise)
        return float(found.fun), model

    def _misfit(
        self, weights: Array, noise: Array, means: Array, factors: Array
    ) -> tuple[float, Array]:
        """The chi-squared, and its slopes by each component's logit, log noise, mean and factor."""
        (k, q), floor = means.shape, self.spreads**-2
        m = np.column_stack([np.ones(k), means])
        outer = m[:, :, None] * m[:, None]
        excess = factors @ factors.mT + (noise[:, None] * floor - 1)[:, None] * np.eye(q)
        b, outer = (outer + _padded(excess)).reshape(k, -1), outer.reshape(k, -1)
        error = _pairings(b.T * weights @ b) - 2 * outer.T * weights @ outer - self.moments
        pull = self.weights * error
        on_b, on_outer = 6 * b @ pull, 4 * outer @ pull
        by_weights = np.vecdot(on_b, b) - np.vecdot(on_outer, outer)
        by_b, by_outer = (2 * weights[:, None] * on for on in (on_b, on_b - on_outer))
        by_excess = by_b.reshape(k, q + 1, q + 1)[:, 1:, 1:]
        slopes = [
            weights * (by_weights - weights @ by_weights),
            noise * np.einsum("kii,i->k", by_excess, floor),
            2 * np.matvec(by_outer.reshape(k, q + 1, q + 1), m)[:, 1:],
            2 * (by_excess @ factors).reshape(k, -1),
        ]
        return float(np.vdot(pull, error)), np.column_stack(slopes)


def _pairings(product: Array) -> Array:
    """For the matrix of P[ab, cd], that of P[ab, cd] + P[ac, bd] + P[ad, bc]."""
    n = int(np.sqrt(len(product)))
    p = product.reshape(n, n, n, n)
    return (p + p.transpose(0, 2, 1, 3) + p.transpose(0, 2, 3, 1)).reshape(product.shape)


def _padded(matrices: Array) -> Array:
    """With a first row and column of zeros."""
    padded = np.zeros((*matrices.shape[:-2], *np.add(matrices.shape[-2:], 1)))
    padded[..., 1:, 1:] = matrices
    return padded


def _orders(n: int) -> Array:
    """The order of the moment in each entry of the tensor, as a matrix (n^2, n^2)."""
    in_pair = np.add.outer(*2 * [np.sign(np.arange(n))]).ravel()
    return np.add.outer(in_pair, in_pair)
