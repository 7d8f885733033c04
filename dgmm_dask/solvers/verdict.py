"""Check a fit against the sample, at no further pass: collapse, a wrong basin, misfit."""

from dataclasses import dataclass
from math import comb
from typing import NamedTuple

import numpy as np

from dgmm_dask.blocks import Array, run_on
from dgmm_dask.errors import ConvergenceWarning, MisfitWarning
from dgmm_dask.likelihood.checks import with_scoring_noise
from dgmm_dask.likelihood.em import MeanLogDensity
from dgmm_dask.likelihood.spectral import NOISE_FLOOR, Spectral
from dgmm_dask.mixture import Mixture, matched, n_parameters
from dgmm_dask.moments.alpha import alpha
from dgmm_dask.moments.beta import MeanBeta
from dgmm_dask.moments.parameters import Parameters
from dgmm_dask.settings import Settings
from dgmm_dask.solvers.start.sizes import RARE_WEIGHT, Start
from dgmm_dask.solvers.start.survey import Survey
from dgmm_dask.solvers.stopping import Outcome, distance

CHECK_ROWS = 5000  # of the sample: plenty for a mean log-density
# A moment fit that trails the likelihood fit by less, in nats per row, is as good in practice.
HARMLESS_GAP = 0.1
# On data that the model does not fit, a moment fit that trails by this much gets only worse with
# more passes. It is stopped after a few.
HOPELESS_GAP = 2.0
HOPELESS_AFTER = 5
MISFIT_PASSES = 25  # and any other, which would creep on, after this many
OTHER_BASIN = 15.0  # standard errors of the sample; a moment fit's own error is a few
SHRUNKEN_SHARE = 1e-3  # of the start's smallest weight: a component this small is on its way out
SCANT_ROWS = 20  # of the sample, in one component: too few to trust its basin and rank
# Outside these, some orders of raw moments drown in the rounding of others, and the solver cannot
# tell that it is not yet at the minimum. The offset is in units of the scale.
RAW_SCALES = (0.1, 300.0)
RAW_OFFSET = 5.0


class Verdict(NamedTuple):
    converged: bool
    stop_reason: str
    warnings: list[Warning]


@dataclass(frozen=True)
class Judge:
    """Compares models, given in the data's own units, with the likelihood fit to the sample.

    Each check returns its evidence and a remedy, or None if it finds nothing.
    """

    settings: Settings
    survey: Survey
    start: Start
    method: str  # the one that ran

    def verdict(self, model: Mixture, outcome: Outcome[Mixture]) -> Verdict:
        """Whether the solver's `outcome`, which gave `model`, can be trusted."""
        unfinished = None if outcome.converged else outcome.stop_reason
        fault = self._collapse(model) or self._raw_units() or self._stunted() or unfinished
        doubts, misfit = [self._scant_sample(), self._unresolved()], None
        if self.method == "em":
            fault = fault or self._local_maximum(model)
        else:
            fault = fault or self._local_minimum(model)
            misfit = self._misfit(model) or self._denied_noise()
            doubts.append(unidentified(model, self.settings.order))
        doubts.append(fault and f"the fit did not converge: {fault}")
        warnings: list[Warning] = [MisfitWarning(misfit)] if misfit else []
        warnings += [ConvergenceWarning(doubt) for doubt in doubts if doubt]
        return Verdict(not fault, fault or outcome.stop_reason, warnings)

    def scoring_noise(self, model: Mixture) -> Array:
        """The noise variances (K,) to take densities with; see `with_scoring_noise`."""
        own = Spectral.of(self.start.frame.into(model))
        if self.method == "em" and self.start.crowded and not own.flat.any():
            return model.noise  # the sample has too few rows to know better
        noise = with_scoring_noise(own, self.start.sample).noise
        kept = (noise == own.noise) & ~own.flat
        return np.where(kept, model.noise, noise * self.start.frame.scale**2)

    def hopeless(self, model: Mixture, passes: int) -> str | None:
        """A reason to spend no more passes on a moment fit to data that misfit."""
        if passes < HOPELESS_AFTER:
            return None
        if passes >= MISFIT_PASSES or self._likelihood_gap(model) > HOPELESS_GAP:
            return "stopped early, as the model does not fit these data; use method='em'"
        return self._collapse(model)

    def _likelihood_gap(self, model: Mixture) -> float:
        """How far `model` trails the likelihood fit on the sample, in nats per row."""
        rows = self.start.sample[:: len(self.start.sample) // CHECK_ROWS + 1]
        scored = with_scoring_noise(Spectral.of(self.start.frame.into(model)), rows)
        run = run_on(rows)
        return run(MeanLogDensity(self.start.model))[0] - run(MeanLogDensity(scored))[0]

    def _misfit(self, model: Mixture) -> str | None:
        """The data are not of the model's kind, and the moment fit suffers.

        The gap alone proves nothing: with little noise, mere sampling error in a flat costs many
        nats. So the sample must also fail a test that sampling error cannot make it fail.
        """
        if not self.start.misfit or (gap := self._likelihood_gap(model)) < HARMLESS_GAP:
            return None
        return (
            f"the data are not a mixture of {len(model.weights)} Gaussians of rank "
            f"{self.start.rank}: the spread of the rows' distances from their components is "
            f"{abs(self.start.kurtosis.overall):.0f} standard errors from what that implies. "
            f"Matching moments suffers from this: on the sample, its log-likelihood is {gap:.3g} "
            "per row below that of a likelihood fit. Use method='em', best with the rank left out"
        )

    def _denied_noise(self) -> str | None:
        """The model has no noise, but the rows have more than sampling error would hide."""
        fit = self.start.model
        share = fit.weights @ (fit.noise * self.start.free_noise("auto")) * fit.means.shape[1]
        if self.settings.noise != "none" or share < self.survey.n_rows**-0.5:
            return None
        return (
            f"the rows do not lie on flats of rank {self.start.rank}: {share:.1%} of their "
            "variance is noise, which biases a fit without it. Use noise='auto', or method='em'"
        )

    def _collapse(self, model: Mixture) -> str | None:
        """A component has lost its rows, or outgrown the data."""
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

    def _raw_units(self) -> str | None:
        scale, offset = self.survey.scale, float(np.linalg.norm(self.survey.mean))
        tame = RAW_SCALES[0] <= scale <= RAW_SCALES[1] and offset <= RAW_OFFSET * scale
        if tame or self.settings.standardize or self.method == "em":
            return None
        return (
            f"raw moments of rows with a spread of {scale:.3g}, centred {offset:.3g} from the "
            "origin, are too ill-conditioned to find their minimum. Use standardize=True"
        )

    def _stunted(self) -> str | None:
        init = self.settings.init
        if not isinstance(init, Mixture) or self.start.misfit:
            return None
        if init.ranks.sum() >= self.start.model.ranks.sum():
            return None
        return (
            f"init has ranks {init.ranks.tolist()}, and a zero column stays zero, but the sample "
            f"shows ranks {self.start.model.ranks.tolist()}. Use init='auto', or a fuller start"
        )

    def _local_minimum(self, model: Mixture) -> str | None:
        """The likelihood fit is far away, is likelier, and matches the sample's moments better."""
        if self.settings.init == "auto":
            return None
        sample, ones = self.start.sample, np.ones(self.settings.order)
        ours, rival = self.start.frame.into(model), self.start.model.mixture(model.noise > 0)
        paired = Mixture(*(part[matched(ours, rival)] for part in vars(ours).values()))
        powers = np.vecdot(sample.rows, sample.rows) ** np.cumsum(ones)[:, None]

        def residual(mixture: Mixture) -> float:
            at = Parameters.of(mixture)
            terms = alpha(at, ones)[0] - 2 * run_on(sample)(MeanBeta(at, ones))[0]
            return float(np.sum(terms / (powers @ sample.counts)))

        if (
            distance(rival, paired, sample.counts.sum()) < OTHER_BASIN
            or residual(ours) < residual(rival)
            or self._likelihood_gap(model) < HARMLESS_GAP
        ):
            return None
        return (
            "it ended in a local minimum, and a likelihood fit to the sample matches the moments "
            "better. Use init='auto'"
        )

    def _local_maximum(self, model: Mixture) -> str | None:
        """EM ended far below a fit to the sample that has no flaw."""
        if self.settings.init == "auto" or self.start.misfit:
            return None
        # A fit flatters its own rows by about half a nat for each parameter.
        flattery = n_parameters(model) / self.start.sample.counts.sum()
        if (gap := self._likelihood_gap(model)) < HARMLESS_GAP + flattery:
            return None
        return (
            f"it ended in a local maximum, {gap:.3g} per row below the log-likelihood of a fit to "
            "the sample. Use init='auto'"
        )

    def _scant_sample(self) -> str | None:
        """Rare components are no matter: all rows have settled them."""
        n, weights = len(self.survey.sample), self.start.model.weights
        common = (weights >= RARE_WEIGHT) | self.start.misfit | (self.settings.init != "auto")
        fewest = n * weights[common].min(initial=1)
        if n == self.survey.n_rows or self.start.crowded or fewest >= SCANT_ROWS:
            return None
        return (
            f"a component has only {fewest:.0f} of the {n:,} sampled rows, too few to start it "
            "reliably. Raise Options.sample_rows, or lower n_components"
        )

    def _unresolved(self) -> str | None:
        fit = self.start.model
        if np.column_stack([fit.eigenvalues, fit.noise])[:, 0].min() > 100 * NOISE_FLOOR:
            return None
        return (
            "a component's spread is under 1e-4 of the data's, and cannot be resolved. Unless its "
            "rows are all the same, fit clusters that lie so far apart one at a time"
        )


def unidentified(model: Mixture, order: int) -> str | None:
    """Moments up to `order` cannot determine the model."""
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
