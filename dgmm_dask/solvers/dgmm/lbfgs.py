"""The paper's solver: update the moment weights, minimise by L-BFGS, and repeat.

Every evaluation is a pass over the rows. SciPy's own tests of convergence know nothing of the
sampling error, so they are switched off. Whenever an iteration hardly moves, the Gauss-Newton step,
which costs no pass, tells how far away the minimiser is; and once that is short, it is taken.
"""

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, minimize

from dgmm_dask.arguments import option
from dgmm_dask.blocks import Array
from dgmm_dask.mixture import Mixture
from dgmm_dask.moments.curvature import Curvature
from dgmm_dask.options import Options
from dgmm_dask.solvers.dgmm.objective import Objective, Point
from dgmm_dask.solvers.stopping import Outcome, distance, out_of_passes

MEMORY = 30  # of past gradients; cheap beside a pass
# Solving for the Gauss-Newton step is not free, so after each check the iterations must grow by
# this factor before the next.
CHECK_SPACING = 1.1
LEAST_MOVE = 1e-4  # the paper's: a step that moves the parameters less is the last


class _OutOfPasses(Exception):
    pass


def lbfgs(objective: Objective, start: Mixture, options: Options) -> Outcome[Mixture]:
    """Minimise from `start`, in at most `options.max_steps` rounds of weights and L-BFGS."""
    chart, weighing = objective.chart, objective.weighing
    descent = _Descent(objective, chart.coordinates(start), options)
    converged, reason = False, f"L-BFGS ran out of iterations; raise {option('max_iterations')}"
    try:
        for _ in range(options.max_steps):
            before = descent.x
            if weighing.due(chart.parameters(before)):
                descent.evaluate(before, reweigh=True)
            converged = descent.run()
            if converged and not weighing.due(chart.parameters(descent.x)):
                break
            if np.linalg.norm(descent.x - before) < LEAST_MOVE:
                reason = f"L-BFGS stalled, about {descent.gap():.2g} standard errors short"
                break
    except _OutOfPasses:
        converged = False
        reason = out_of_passes(descent.history[-1]["step"] if descent.history else np.inf)
    if converged:
        descent.x = descent.minimiser()
        reason = "L-BFGS came far closer to the minimiser than the sampling error"
    return Outcome(
        chart.mixture(descent.x), converged, reason, weighing.weights, descent.history, {}
    )


class _Descent:
    """SciPy's L-BFGS-B at fixed weights, keeping the best point if the passes run out."""

    def __init__(self, objective: Objective, x: Array, options: Options) -> None:
        self.objective, self.x, self.options = objective, x, options
        self.history: list[dict[str, float]] = []
        self._next_check = 0.0
        self._latest: Point
        self._accepted: Point | None = None

    def evaluate(self, x: Array, reweigh: bool = False) -> tuple[float, Array]:
        if not self.objective.passes_left:
            raise _OutOfPasses
        self._latest = self.objective.reweigh(self.objective.evaluate(x.copy(), reweigh=reweigh))
        self._accepted = None if reweigh else self._accepted or self._latest
        return self._latest.value, self._latest.gradient

    def run(self) -> bool:
        """Descend from `x`; whether it ended at the minimiser."""
        lower = np.full_like(self.x, -np.inf)
        self.objective.chart.split(lower).noise[:] = 0
        limits = {"maxiter": self.options.max_iterations or 10**9, "maxfun": 10**9}
        minimize(
            self.evaluate,
            self.x,
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(lower, np.inf) if self.objective.chart.free_noise.any() else None,
            callback=self._iterated,
            options={"ftol": 0, "gtol": 0, "maxcor": MEMORY, **limits},
        )
        return self.gap() < self.options.tolerance

    def minimiser(self) -> Array:
        """Where the Gauss-Newton step from `x` ends."""
        assert self._accepted is not None
        curvature = Curvature(self.objective.chart, self.x, self._accepted.moment_weights)
        return self.x + curvature.step(self._accepted.gradient)

    def gap(self) -> float:
        """How far that is, in standard errors."""
        return self._distance(self.minimiser())

    def _distance(self, x: Array) -> float:
        chart = self.objective.chart
        return distance(chart.mixture(self.x), chart.mixture(x), self.objective.n_rows)

    def _iterated(self, intermediate_result: OptimizeResult) -> None:
        moved = self._distance(self._latest.x)
        self._accepted, self.x = self._latest, self._latest.x
        self.history.append({"objective": float(intermediate_result.fun), "step": moved})
        if moved < self.options.tolerance and len(self.history) > self._next_check:
            self._next_check = CHECK_SPACING * len(self.history)
            if self.gap() < self.options.tolerance:
                raise StopIteration
