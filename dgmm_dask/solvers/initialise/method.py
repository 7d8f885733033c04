"""Moments or the likelihood: decided once, for the model that the search has chosen.

Moments are matched only where that is the paper's model and the sample passes for it. Elsewhere
high moments are ruled by the tails, in which the model is most wrong.
"""

from dataclasses import replace

import numpy as np

from dgmm_dask.likelihood.goodness import SAMPLE_COMPONENTS, SIGNIFICANT, anisotropy
from dgmm_dask.solvers.column_warnings import noise_shares, some_of
from dgmm_dask.solvers.dgmm.checks import unidentified
from dgmm_dask.solvers.initialise.start import Start
from dgmm_dask.solvers.plan import MAX_COLUMNS, off_the_flats

FEWEST_ROWS = 500  # fewer would pass the test whatever they were
HARMLESS_ANISOTROPY = 0.025  # nats per row: about what three axes too faint to be seen cost
TINY_COLUMN = 1e-4  # of the largest variance: what such a column has to itself, moments miss


def with_method(start: Start) -> Start:
    plan, ppca = start.plan, start.ppca
    if plan.noiseless and ppca and start.rank < start.model.n_features and not ppca.flat.all():
        return replace(start, plan=off_the_flats(plan, start.rank))
    if not (plan.chosen and plan.by_moments):
        return start
    objection = _another_model(start) or _misfit(start) or _unidentified(start)
    return replace(start, plan=plan.by_likelihood(objection)) if objection else start


def _another_model(start: Start) -> str | None:
    if start.plan.papers_model:
        return None
    if not start.gaussian:
        return _misfit(start)
    covariance = start.model.covariance
    if covariance.tied:
        return "the rows support one covariance for all components, and moments cannot tie them"
    if covariance.kind == "full":
        return "the rows call for full covariances"
    return "the noise differs from one feature to another"


def _misfit(start: Start) -> str | None:
    """The test of fit: Gaussian tails, and the same noise in every direction."""
    if not start.gaussian:
        return (
            "the components are not low-rank Gaussians: the sample's kurtosis is "
            f"{start.kurtosis.deviate:.0f} standard errors from theirs"
        )
    model, sample = start.model, start.sample
    if len(sample) < FEWEST_ROWS and not start.flat.all():
        return f"{len(sample):,} rows are too few to show that moments would serve"
    deviate, cost = anisotropy(model, sample)
    if deviate > SIGNIFICANT and cost > HARMLESS_ANISOTROPY:
        return f"the noise differs from one direction to another, by {deviate:.0f} standard errors"
    return None


def _unidentified(start: Start) -> str | None:
    """Why moments would not determine the model."""
    model, some = start.model, some_of(start.sample)
    if len(model) > SAMPLE_COMPONENTS or len(model) * (start.rank + 1) > MAX_COLUMNS:
        return "there are too many components for moments"
    if unidentified(start.mixture(), start.plan.settings.order):
        return "there are too few features for moments to determine the model"
    shares, variances = noise_shares(model, some), some.rows.var(axis=0)
    tiny = (model.weights @ shares > 1 / 2) & (variances < TINY_COLUMN * variances.max())
    if tiny.any() or np.any(shares[start.flat] > TINY_COLUMN):
        return "some columns vary on too small a scale for moments to see"
    return None
