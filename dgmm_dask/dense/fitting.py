"""The multi-step fit: choose a weighting, minimise, and repeat until the two agree."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dgmm_dask.blocks import Array, Run
from dgmm_dask.dense.criterion import (
    Criterion,
    diagonal_criterion,
    diagonal_weights,
    full_criterion,
    uncentred_covariance,
)
from dgmm_dask.dense.inference import gmm_diagnostics, is_identified
from dgmm_dask.dense.lbfgs import minimise_lbfgs
from dgmm_dask.dense.limits import check_size
from dgmm_dask.dense.newton import Minimum, minimise
from dgmm_dask.dense.optimal import LOOSE_RIDGE, RIDGE, model_criterion, model_holds, sample_ridges
from dgmm_dask.dense.parameters import Freedom, pack, unpack
from dgmm_dask.dense.sample import MomentPass, SampleMoments
from dgmm_dask.dense.search import search
from dgmm_dask.errors import check_choice, check_count
from dgmm_dask.mixture import Mixture

# The paper's limit on each minimisation.
DEFAULT_ITERATIONS = 200
# A criterion that only prepares the next needs the basin, not the minimum, which it may not have.
WARM_UP_ITERATIONS = 25
# The paper's test that the weight steps have settled, on the norm of the change in theta.
PAPER_TOLERANCE = 1e-4
# Ours have no units. New diagonal weights may gain this share of Q's sampling level, which they
# reach in two or three steps.
SETTLED_SHARE = 1e-7
# GMM's settle more slowly. Its N Q is in squared standard errors, so this is a move of 0.03 of one.
SETTLED_CHI_SQUARED = 1e-3
# At the true parameters Q averages its sampling level, and a fit can only lower it. GMM absorbs
# little of that and a diagonal weighting most. Above these ratios, other starts are tried.
SUSPECT_RATIO = {"mm": 0.5, "dgmm": 0.5, "gmm": 2.0}
# Five standard deviations, even if a single direction carries all the sampling error.
MISFIT_RATIO = 25.0


class DenseFit(NamedTuple):
    """A fit in the units of the rows it was given."""

    model: Mixture
    converged: bool
    stop_reason: str
    moment_weights: Array  # (L,)
    history: list[dict[str, float]]  # "objective" and "iterations" of each weight step
    diagnostics: dict[str, float]


class _Steps(NamedTuple):
    """How the weight steps went."""

    minima: list[Minimum]
    criterion: Criterion  # the last one minimised
    failure: str = ""
    remark: str = ""


def fit_moments(
    run: Run,
    start: Mixture,
    free_noise: Array,
    *,
    method: str,
    order: int,
    max_steps: int = 10,
    max_iterations: int | None = None,
    temperature: float = 1.0,
    solver: str = "auto",
    seed: int = 0,
) -> DenseFit:
    """Match the moments of orders 1 to `order`, in one pass over the rows.

    Zero columns of `start.factors` stay zero, and noise outside `free_noise` (K,) stays as it is.
    `max_iterations` bounds each minimisation. `seed` draws the further starts that are tried if
    `start` leads to a poor minimum. Every method reports ``diagnostics["misfit_ratio"]``: Q over
    what sampling error alone would make it.
    """
    check_choice("method", method, ("mm", "gmm", "dgmm"))
    check_choice("solver", solver, ("auto", "lbfgs"))
    check_count("max_steps", max_steps)
    n_components, d, rank = start.factors.shape
    check_size(d, order, method, n_components, rank)

    sample = run(MomentPass(d, order, products=method != "mm"))
    freedom = Freedom.of(start, free_noise, sample.scale)
    iterations = DEFAULT_ITERATIONS if max_iterations is None else max_iterations
    problem = _Problem(sample, freedom, method, max_steps, iterations, seed)
    steps = (
        problem.by_newton(pack(start))
        if solver == "auto"
        else problem.by_lbfgs(pack(start), temperature)
    )

    theta = freedom.aligned(steps.minima[-1].theta)
    failure = _degeneracy(sample, freedom, theta) or steps.failure
    ratio = steps.minima[-1].value / steps.criterion.sampling_level
    diagnostics = {"misfit_ratio": ratio}
    if method == "gmm":
        ridge = RIDGE if solver == "auto" else LOOSE_RIDGE
        diagnostics |= gmm_diagnostics(sample, freedom, theta, ridge)
    if failure:  # the J test assumes a regular minimum
        diagnostics = {name: x for name, x in diagnostics.items() if not name.startswith("j_")}
    reason = failure or f"the objective is at its minimum after {len(steps.minima)} weight step(s)"
    reason += steps.remark
    if ratio > MISFIT_RATIO and not failure:
        reason += f"; it is {ratio:.3g} times what sampling error explains, so the model misfits"
    history = [{"objective": step.value, "iterations": step.iterations} for step in steps.minima]
    model = Mixture(*unpack(theta, d))
    weights = steps.criterion.moment_weights
    return DenseFit(model, not failure, reason, weights, history, diagnostics)


def _degeneracy(sample: SampleMoments, freedom: Freedom, theta: Array) -> str:
    """Why `theta` is no estimate, however low its Q; empty if it is one."""
    if theta[:, 0].min() * sample.count < 1:
        return "a component's weight fell below that of one row; try another start or a smaller K"
    if not is_identified(sample, freedom, theta):
        return (
            f"moments up to order {sample.basis.order} do not determine all the parameters; "
            "raise the order, or lower the rank or the number of components"
        )
    return ""


@dataclass(frozen=True)
class _Problem:
    """What stays fixed through the weight steps."""

    sample: SampleMoments
    freedom: Freedom
    method: str
    max_steps: int
    max_iterations: int
    seed: int

    def by_newton(self, theta: Array) -> _Steps:
        """Find the basin under weights that need no good estimate, then refine the weights."""
        ladder = self._ladder(theta)
        criterion = ladder[-1]
        descend = partial(self._descend, ladder, self.max_iterations)
        from_start = descend(theta)
        first = self._search(descend, from_start, criterion)
        remark = "" if first is from_start else "; a random start did better than the given one"
        minima = [first]
        if self.method == "mm" or not first.converged:
            return _Steps(minima, criterion, self._unfinished(first), remark)

        reweigh = model_criterion if self.method == "gmm" else _dgmm_criterion
        while len(minima) < self.max_steps:
            theta = minima[-1].theta
            criterion = reweigh(self.sample, theta)
            found = minimise(criterion, self.freedom, theta, self.max_iterations)
            if self.method == "gmm" and not model_holds(self.sample, found.value):
                remark += "; the rows' own S was kept, as the model does not describe them"
                return _Steps([first], ladder[-1], "", remark)
            minima.append(found)
            gain = criterion.value(theta) - found.value - criterion.rounding(found.value)
            if not found.converged or gain <= self._negligible(criterion):
                return _Steps(minima, criterion, self._unfinished(found), remark)
        return _Steps(minima, criterion, self._unsettled(), remark)

    def by_lbfgs(self, theta: Array, temperature: float) -> _Steps:
        """The paper's recipe. A trust-region search only judges its answer."""
        minima = []
        for _ in range(self.max_steps):
            if self.method == "gmm":
                s = uncentred_covariance(self.sample, theta)
                criterion = full_criterion(self.sample, s, LOOSE_RIDGE)
            else:
                criterion = self._diagonal(theta)
            found = minimise_lbfgs(criterion, self.freedom, theta, self.max_iterations, temperature)
            minima.append(found)
            moved, theta = np.linalg.norm(found.theta - theta), found.theta
            if moved < PAPER_TOLERANCE:
                break
        else:
            return _Steps(minima, criterion, self._unsettled())
        if not found.converged:
            return _Steps(minima, criterion, "L-BFGS stalled short of a minimum; try solver='auto'")
        ladder = [self._diagonal(theta), criterion] if self.method == "gmm" else [criterion]
        descend = partial(self._descend, ladder, DEFAULT_ITERATIONS)
        if self._search(descend, found, criterion) is not found:
            return _Steps(minima, criterion, "L-BFGS ended in a local minimum; try solver='auto'")
        return _Steps(minima, criterion)

    def _diagonal(self, theta: Array) -> Criterion:
        if self.method == "mm":
            return diagonal_criterion(self.sample, np.ones(self.sample.basis.order))
        return _dgmm_criterion(self.sample, theta)

    def _ladder(self, theta: Array) -> list[Criterion]:
        """The criteria that the first step minimises in turn. GMM's begin with DGMM's."""
        ridges = sample_ridges(self.sample) if self.method == "gmm" else ()
        full = [full_criterion(self.sample, self.sample.covariance, ridge) for ridge in ridges]
        return [self._diagonal(theta), *full]

    def _descend(self, ladder: list[Criterion], max_iterations: int, theta: Array) -> Minimum:
        iterations = 0
        for criterion in ladder:
            limit = max_iterations if criterion is ladder[-1] else WARM_UP_ITERATIONS
            found = minimise(criterion, self.freedom, theta, min(limit, max_iterations))
            theta, iterations = found.theta, iterations + found.iterations
        return found._replace(iterations=iterations)

    def _search(
        self, descend: Callable[[Array], Minimum], incumbent: Minimum, criterion: Criterion
    ) -> Minimum:
        enough = SUSPECT_RATIO[self.method] * criterion.sampling_level
        return search(descend, incumbent, enough, self.sample, self.freedom, self.seed)

    def _negligible(self, criterion: Criterion) -> float:
        if self.method == "gmm":
            return SETTLED_CHI_SQUARED / self.sample.count
        return SETTLED_SHARE * criterion.sampling_level

    def _unfinished(self, found: Minimum) -> str:
        if found.converged:
            return ""
        return f"no minimum was reached within max_iterations={self.max_iterations}"

    def _unsettled(self) -> str:
        return f"the estimate was still moving after max_steps={self.max_steps} weight steps"


def _dgmm_criterion(sample: SampleMoments, theta: Array) -> Criterion:
    return diagonal_criterion(sample, diagonal_weights(sample, theta))
