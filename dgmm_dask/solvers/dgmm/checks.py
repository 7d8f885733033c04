"""What can go wrong with moments. A check gives its evidence and a remedy, or None.

Models are in the data's own units, and are held against the likelihood fit to the sample.
"""

from math import comb

import numpy as np

from dgmm_dask.arguments import argument
from dgmm_dask.blocks import run_on
from dgmm_dask.mixture import Mixture, feature_variances, matched, n_parameters
from dgmm_dask.moments.alpha import alpha
from dgmm_dask.moments.beta import MeanBeta
from dgmm_dask.moments.parameters import Parameters
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.initialise.start import Start
from dgmm_dask.solvers.standardiser import Standardiser
from dgmm_dask.solvers.stopping import collapse, distance
from dgmm_dask.solvers.tuning import HARMLESS_GAP

# On data that the model does not fit, a moment fit that trails by this many nats per row after so
# many passes gets only worse with more. Any other would creep on, and is stopped after the third.
HOPELESS_GAP, HOPELESS_AFTER, MISFIT_PASSES = 2.0, 5, 25
OTHER_BASIN = 15.0  # standard errors of the sample; a moment fit's own error is a few
# Outside these, some orders of raw moments drown in the rounding of others, and the solver cannot
# tell that it is not yet at the minimum. The offset is in units of the scale.
RAW_SCALES, RAW_OFFSET = (0.1, 300.0), 5.0


def hopeless(
    data: Data, start: Start, units: Standardiser, model: Mixture, passes: int
) -> str | None:
    """A reason to spend no more passes on data that misfit. Here `model` is in `units`."""
    if passes < HOPELESS_AFTER:
        return None
    if passes >= MISFIT_PASSES or start.lead_over(units.out_of(model)) > HOPELESS_GAP:
        return (
            f"stopped early, as the model does not fit these data; use {argument('method', 'em')}"
        )
    lost = collapse(model.weights, data.size, start.model.weights.min())
    return lost or outgrown(data, units.out_of(model))


def outgrown(data: Data, model: Mixture) -> str | None:
    mean, farthest = data.survey.mean, data.survey.farthest.rows
    size = np.sum((model.means - mean) ** 2 + feature_variances(model), axis=1).max()
    if size <= 4 * np.sum((farthest - mean) ** 2, axis=1).max():
        return None
    return (
        f"a component collapsed: its mean square distance from the centre is "
        f"{size / data.survey.scale**2:.2g} times the data's. Use {argument('init', 'auto')} or a "
        f"smaller {argument('n_components')}"
    )


def misfit(data: Data, start: Start, model: Mixture) -> str | None:
    """The data are not of the model's kind, and the moment fit suffers.

    The gap alone proves nothing: with little noise, mere sampling error in a flat costs many nats.
    So the sample must also fail a test that sampling error cannot make it fail.
    """
    if not start.gaussian and (gap := start.lead_over(model)) >= HARMLESS_GAP:
        return (
            f"the data are not a mixture of {len(model.weights)} Gaussians of rank {start.rank}: "
            "the spread of the rows' distances from their components is "
            f"{start.kurtosis.deviate:.0f} standard errors from what that implies. Matching "
            f"moments suffers from this: on the sample, its log-likelihood is {gap:.3g} per row "
            f"below that of a likelihood fit. Use {argument('method', 'em')}, best "
            "with the rank left out"
        )
    _, noise = start.model.covariance.factors_and_noise()
    share = start.model.n_features * start.model.weights @ noise
    if (
        not start.plan.noiseless
        or start.rank == len(model.means[0])
        or share < data.survey.n_rows**-0.5
    ):
        return None
    return (
        f"the rows do not lie on flats of rank {start.rank}: {share:.1%} of their variance is "
        f"noise, which biases a fit without it. Use {argument('noise', 'auto')}, or "
        f"{argument('method', 'em')}"
    )


def raw_units(data: Data) -> str | None:
    scale, offset = data.survey.scale, float(np.linalg.norm(data.survey.mean))
    tame = RAW_SCALES[0] <= scale <= RAW_SCALES[1] and offset <= RAW_OFFSET * scale
    if tame or data.settings.standardize:
        return None
    return (
        f"raw moments of rows with a spread of {scale:.3g}, centred {offset:.3g} from the "
        "origin, are too ill-conditioned to find their minimum. "
        f"Use {argument('standardize', True)}"
    )


def local_minimum(start: Start, model: Mixture) -> str | None:
    """The likelihood fit is far away, is likelier, and matches the sample's moments better."""
    if start.plan.own_start:
        return None
    sample, ones = start.standardiser.block(start.raw), np.ones(start.plan.settings.order)
    ours, rival = map(start.standardiser.into, (model, start.mixture()))
    paired = Mixture(*(part[matched(ours, rival)] for part in vars(ours).values()))
    powers = np.vecdot(sample.rows, sample.rows) ** np.cumsum(ones)[:, None]

    def residual(mixture: Mixture) -> float:
        at = Parameters.of(mixture)
        terms = alpha(at, ones)[0] - 2 * run_on(sample)(MeanBeta(at, ones))[0]
        return float(np.sum(terms / (powers @ sample.counts)))

    if (
        distance(rival, paired, sample.counts.sum()) < OTHER_BASIN
        or residual(ours) < residual(rival)
        or start.lead_over(model) < HARMLESS_GAP
    ):
        return None
    return (
        "it ended in a local minimum, and a likelihood fit to the sample matches the moments "
        f"better. Use {argument('init', 'auto')}"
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
        f"Raise {argument('order')}, or use {argument('method', 'em')}"
    )
