"""Check a fit against the sample, at no further pass: collapse, a wrong basin, misfit."""

from dataclasses import dataclass
from math import comb
from typing import NamedTuple

import numpy as np

from dgmm_dask.blocks import Array, run_on
from dgmm_dask.errors import ConvergenceWarning, MisfitWarning
from dgmm_dask.likelihood.checks import with_scoring_noise
from dgmm_dask.likelihood.density import MeanLogDensity, Spectral
from dgmm_dask.mixture import Mixture, n_parameters
from dgmm_dask.moments.alpha import alpha
from dgmm_dask.moments.beta import MeanBeta
from dgmm_dask.moments.parameters import Parameters
from dgmm_dask.settings import Settings
from dgmm_dask.solvers.start import Start
from dgmm_dask.solvers.stopping import Outcome
from dgmm_dask.solvers.survey import Survey

CHECK_ROWS = 5000  # of the sample: plenty for a mean log-density
# A moment fit that trails the likelihood fit by less, in nats per row, is as good in practice.
HARMLESS_GAP = 0.1
# On data that the model does not fit, a moment fit that trails by this much gets only worse with
# more passes. It is stopped after a few.
HOPELESS_GAP = 2.0
HOPELESS_AFTER = 5
MISFIT_PASSES = 25  # and any other, which would creep on, after this many
# At the true parameters, the sample's squared moment residuals average one unit. A fit that is
# this many units above the likelihood fit is not the global minimiser.
WRONG_BASIN = 8.0
SHRUNKEN_SHARE = 1e-3  # of the start's smallest weight: a component this small is on its way out


class Verdict(NamedTuple):
    converged: bool
    stop_reason: str
    warnings: list[Warning]


@dataclass(frozen=True)
class Judge:
    """Compares models, given in the data's own units, with the likelihood fit to the sample."""

    survey: Survey
    start: Start

    def verdict(self, model: Mixture, outcome: Outcome, settings: Settings) -> Verdict:
        """Whether the solver's `outcome`, which gave `model`, can be trusted."""
        by_moments = settings.method != "em"
        fault = self.collapse(model) or (None if outcome.converged else outcome.stop_reason)
        if not fault and settings.init != "auto":
            fault = self.wrong_basin(model, settings.order) if by_moments else self.outdone(model)
        warnings: list[Warning] = []
        if by_moments and (evidence := self.misfit(model)):
            warnings.append(MisfitWarning(evidence))
        if by_moments and (evidence := unidentified(model, settings.order)):
            warnings.append(ConvergenceWarning(evidence))
        if fault:
            warnings.append(ConvergenceWarning(f"the fit did not converge: {fault}"))
        return Verdict(not fault, fault or outcome.stop_reason, warnings)

    def scoring_noise(self, model: Mixture) -> Array:
        """The noise variances (K,) to take densities with; see `with_scoring_noise`."""
        own = Spectral.of(self.start.frame.into(model))
        noise = with_scoring_noise(own, self.start.sample).noise
        kept = (noise == own.noise) & ~own.flat
        return np.where(kept, model.noise, noise * self.start.frame.scale**2)

    def likelihood_gap(self, model: Mixture) -> float:
        """How far `model` trails the likelihood fit on the sample, in nats per row."""
        rows = self.start.sample[:: len(self.start.sample) // CHECK_ROWS + 1]
        scored = with_scoring_noise(Spectral.of(self.start.frame.into(model)), rows)
        run = run_on(rows)
        return run(MeanLogDensity(self.start.model))[0] - run(MeanLogDensity(scored))[0]

    def hopeless(self, model: Mixture, passes: int) -> str | None:
        """A reason to spend no more passes on a moment fit to data that misfit, if there is one."""
        if passes < HOPELESS_AFTER:
            return None
        if passes >= MISFIT_PASSES or self.likelihood_gap(model) > HOPELESS_GAP:
            return "stopped early, as the model does not fit these data; use method='em'"
        return self.collapse(model)

    def misfit(self, model: Mixture) -> str | None:
        """The evidence, if the data are not of the model's kind and the moment fit suffers.

        The gap alone proves nothing: with little noise, mere sampling error in a flat costs many
        nats. So the sample must also fail a test that sampling error cannot make it fail.
        """
        if not self.start.misfit or (gap := self.likelihood_gap(model)) < HARMLESS_GAP:
            return None
        return (
            f"the data are not a mixture of {len(model.weights)} Gaussians of rank "
            f"{model.factors.shape[2]}: the spread of the rows' distances from their components is "
            f"{abs(self.start.kurtosis.overall):.0f} standard errors from what that model implies. "
            f"Matching moments suffers from this: on the sample, its log-likelihood is {gap:.3g} "
            "per row below that of a likelihood fit. Use method='em', or a larger n_components "
            "or rank"
        )

    def collapse(self, model: Mixture) -> str | None:
        """The evidence, if a component has lost its rows or outgrown the data."""
        reach = np.sum((self.survey.farthest.rows - self.survey.mean) ** 2, axis=1).max()
        sizes = np.sum((model.means - self.survey.mean) ** 2, axis=1)
        sizes += model.eigenvalues.sum(axis=1) + model.means.shape[1] * model.noise
        least = max(1.5 / self.survey.n_rows, SHRUNKEN_SHARE * self.start.model.weights.min())
        lost = (model.weights < least) | (sizes > 4 * reach)
        if not lost.any():
            return None
        j = lost.argmax()
        return (
            f"a component collapsed: it has weight {model.weights[j]:.2g}, and a mean square "
            f"distance from the centre of {sizes[j] / self.survey.scale**2:.2g} times the data's. "
            "Use init='auto' or a smaller n_components, and look for outliers"
        )

    def wrong_basin(self, model: Mixture, order: int) -> str | None:
        """The evidence, if the likelihood fit matches the sample's moments far better."""
        sample, ones = self.start.sample, np.ones(order)
        squares = np.vecdot(sample.rows, sample.rows)
        units = squares ** np.arange(1, order + 1)[:, None] @ sample.counts**2 / len(sample) ** 2

        def residual(mixture: Mixture) -> float:
            at = Parameters.of(mixture)
            terms = alpha(at, ones)[0] - 2 * run_on(sample)(MeanBeta(at, ones))[0]
            return float(np.mean(terms / units))

        rival = self.start.model.mixture(model.noise > 0)
        excess = residual(self.start.frame.into(model)) - residual(rival)
        if excess < WRONG_BASIN or self.likelihood_gap(model) < HARMLESS_GAP:
            return None
        return (
            "it ended in a local minimum, and a likelihood fit to the sample matches the "
            "moments far better. Use init='auto'"
        )

    def outdone(self, model: Mixture) -> str | None:
        """The evidence, if EM ended far below a fit to the sample that has no flaw."""
        # A fit flatters its own rows by about half a nat for each parameter.
        flattery = n_parameters(model) / len(self.start.sample)
        if self.start.misfit or (gap := self.likelihood_gap(model)) < HARMLESS_GAP + flattery:
            return None
        return (
            f"it ended in a local maximum, {gap:.3g} per row below the log-likelihood of a fit to "
            "the sample. Use init='auto'"
        )


def unidentified(model: Mixture, order: int) -> str | None:
    """The evidence, if moments up to `order` cannot determine the model."""
    (n_components, d), ranks = model.means.shape, model.ranks
    moments, unknowns = comb(d + order, order) - 1, n_parameters(model)
    # Two moments fix one Gaussian; any mixture with its mean and covariance matches them too.
    enough = 3 if n_components > 1 else 1 + bool(ranks.any() or model.noise.any())
    if unknowns <= moments and order >= enough:
        return None
    return (
        f"the {moments} moments up to order {order} cannot determine a model of {n_components} "
        f"component(s) and {unknowns} parameters, so the fit is one of many that match them. "
        "Raise order, or use method='em'"
    )
