"""The Gauss-Newton matrix H = 2 sum_k w_k J_k^T J_k, which needs no rows.

H is twice the mixed second derivative of sum_k w_k <M_k(x), M_k(x')> at x' = x. `inner_products`
gives the derivative by x, and is analytic in x'. So one complex step in x' gives H v to rounding
error, with no second formula to derive.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from dgmm_dask.blocks import Array
from dgmm_dask.moments.alpha import inner_products
from dgmm_dask.moments.parameters import Chart, Parameters

COMPLEX_STEP = 1e-30  # any tiny number will do: nothing is subtracted
# What a solve leaves undone the next pass must mend, and passes cost more than iterations.
EXACT = {"rtol": 1e-5, "maxiter": 300}
# On this many parameters iterations are dear too. They then leave less than the moments' bend.
MANY_PARAMETERS, CLOSE = 20_000, {"rtol": 1e-3, "maxiter": 300}
# Far from the optimum of a model that misfits, H itself is only a rough guide.
ROUGH = {"rtol": 1e-2, "maxiter": 20}
# H is singular along rotations of a factor and a shift of the logits. This much damping, relative
# to each component's own curvature, pins those and slows nothing else.
LEAST_DAMPING = 1e-9


class Curvature:
    """H at the point x."""

    def __init__(self, chart: Chart, x: Array, moment_weights: Array) -> None:
        self._chart, self._x, self._moment_weights = chart, x, moment_weights
        self._at = chart.parameters(x)
        # On steps orthogonal to every mean and factor, H mixes the columns by exactly this matrix.
        # It is near enough on other steps to precondition them.
        self._coupling = 2 * inner_products(self._at, self._at, moment_weights).coupling

    def times(self, v: Array) -> Array:
        """H v."""
        moved = self._chart.parameters(self._x + 1j * COMPLEX_STEP * v)
        gradient = inner_products(self._at, moved, self._moment_weights).gradient
        return 2 / COMPLEX_STEP * self._chart.pull_back(self._at, gradient).imag

    def bend(self, v: Array) -> Array:
        """What H v leaves out of 2 J^T W (M(x + v) - M(x)), with the Jacobian J held at x."""
        there, here = (
            inner_products(self._at, each, self._moment_weights).gradient
            for each in (self._chart.parameters(self._x + v), self._at)
        )
        change = self._chart.pull_back(self._at, there) - self._chart.pull_back(self._at, here)
        return 2 * change - self.times(v)

    def step(self, gradient: Array, damping: float = 0.0, rough: bool = False) -> Array:
        """The Levenberg-Marquardt step that keeps every noise variance non-negative."""
        split, gradient = self._chart.split, self._without_rotations(gradient)
        scales = self._scales()
        effort = ROUGH if rough else EXACT if len(gradient) < MANY_PARAMETERS else CLOSE
        shift = (damping + LEAST_DAMPING) * scales + self._restraint(gradient)
        noise = split(self._x).noise
        held = ~self._chart.free_noise | ((noise == 0) & (split(gradient).noise > 0))
        while True:
            step, free = np.zeros_like(gradient), np.ones_like(gradient)
            split(step).noise[:] = -noise * (held & self._chart.free_noise)
            split(free).noise[held] = 0
            target = -gradient - self.times(step) if step.any() else -gradient
            step += self._solve(target, free, shift, scales, effort)
            crossed = noise + split(step).noise < 0
            if not crossed.any():
                return step
            held = held | crossed

    def _without_rotations(self, gradient: Array) -> Array:
        """Rotating a factor changes nothing, so this removes only rounding, which H^-1 blows up.

        The part of G along V Omega, with Omega skew, has V^T V Omega + Omega V^T V = V^T G - G^T V.
        """
        cleaned, factors = gradient.copy(), self._at.columns[:, 1:]
        by_factors = self._chart.split(cleaned).columns[:, 1:]
        values, vectors = np.linalg.eigh(factors @ factors.mT)
        twist = vectors.mT @ (by_factors @ factors.mT - factors @ by_factors.mT) @ vectors
        sums = values[:, :, None] + values[:, None, :]
        omega = np.divide(
            twist, sums, out=np.zeros_like(twist), where=sums > 1e-12 * sums.max(initial=0)
        )
        by_factors -= factors.any(axis=2, keepdims=True) * (vectors @ omega @ vectors.mT @ factors)
        return cleaned

    def _scales(self) -> Array:
        """Roughly the largest curvature among each component's logit, columns and noise."""
        k, m, d = self._chart.shape
        columns = self._coupling.diagonal().reshape(k, m).max(axis=1)
        columns = np.maximum(columns, np.finfo(float).eps * columns.max())
        square_norms = np.sum(self._at.columns**2, axis=(1, 2)) + d * self._at.noise
        variance = self._at.weights @ square_norms or 1.0
        logits = columns * variance / (m * self._chart.temperature) ** 2
        return Parameters(logits, np.repeat(columns, m * d), columns * m / variance).ravel()

    def _restraint(self, gradient: Array) -> Array:
        """Damping for factor columns that the gradient is about to move by their own length.

        H lacks the curvature of v -> v v^T, which is about |gradient| / |v| and rules when a
        column is nearly zero. The damping fades with the square of a column's relative step.
        """
        k, m, d = self._chart.shape
        lengths = np.linalg.norm(self._at.columns, axis=2)
        pulls = np.linalg.norm(self._chart.split(gradient).columns, axis=2)
        lacking = np.divide(pulls, lengths, out=np.zeros((k, m)), where=lengths > 0)
        lacking[:, 0] = 0
        present = self._coupling.diagonal().reshape(k, m)
        share = np.divide(lacking, lacking + present, out=np.zeros((k, m)), where=lacking > 0)
        return Parameters(np.zeros(k), np.repeat(lacking * share, d), np.zeros(k)).ravel()

    def _solve(
        self, target: Array, free: Array, shift: Array, scales: Array, effort: dict[str, float]
    ) -> Array:
        """(H + diag(shift))^-1 target in the `free` coordinates, by conjugate gradients."""
        split = self._chart.split
        column_shifts = split(shift).columns[:, :, 0].ravel()
        # Not by SciPy, which has a BLAS of its own: the two would wait for each other's threads.
        root = np.linalg.inv(np.linalg.cholesky(self._coupling + np.diag(column_shifts)))

        def precondition(v: Array) -> Array:
            result = v / (scales + shift)
            columns = split(v).columns.reshape(len(column_shifts), -1)
            split(result).columns[:] = (root.T @ (root @ columns)).reshape(self._chart.shape)
            return result

        shape = (len(target), len(target))
        system = LinearOperator(shape, lambda v: free * (self.times(v) + shift * v), dtype=float)
        inverse = LinearOperator(shape, precondition, dtype=float)
        return cg(system, free * target, M=inverse, **effort)[0]
