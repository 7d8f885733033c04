"""Rare components: births among the strays of all rows, each with a merge if K may not grow."""

from typing import NamedTuple

import numpy as np

from dgmm_dask.likelihood.estep import posterior
from dgmm_dask.likelihood.model import Model
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.initialise.searched import with_one_less
from dgmm_dask.solvers.initialise.start import Start
from dgmm_dask.solvers.proposals.strays import Strays
from dgmm_dask.solvers.search import tuning
from dgmm_dask.solvers.search.births import Birth, Births


class Rare(NamedTuple):
    model: Model
    added: list[Birth]
    refused: list[Birth]  # for want of room
    merged: bool  # whether other components have moved to make room


def with_rare(data: Data, start: Start, model: Model, strays: Strays) -> Rare:
    plan, survey = start.plan, data.survey
    births = Births(
        strays, start.sample, survey.n_rows, survey.weight, plan.most_axes, start.gaussian
    )
    added, refused, merged = [], [], False
    for birth in list(births.found(model)):
        # A few rows may take the place of a needless component, but of no other.
        large = len(birth.rows) >= tuning.FEW_ROWS
        if len(model) >= plan.most_components:
            fewer = _with_room(start, model, birth.gain / survey.n_rows if large else 0)
            if fewer is None:
                refused += [birth] if large else []
                continue
            model, merged = fewer, True
        model = birth.added_to(model)
        added.append(birth)
    return Rare(model, added, refused, merged)


def _with_room(start: Start, model: Model, most_loss: float) -> Model | None:
    """With two components made one, if the criterion falls by at most so much for each row."""
    if not start.plan.may_rearrange:
        return None
    # Other rare components have too few rows in the sample to speak for themselves.
    common = model.weights >= min(tuning.FEW_ROWS / start.sample.counts.sum(), model.weights.max())
    inner = posterior(model.take(np.flatnonzero(common)), model.means).distances
    common |= inner < model.n_features
    if common.sum() < 2:
        return None
    model = model.with_axes(min(start.plan.most_axes, model.n_features))
    fewer, loss = with_one_less(start, model.take(np.flatnonzero(common)))
    if loss > most_loss:
        return None
    if common.all():
        return fewer
    share = model.weights[common].sum()
    return Model.joined([fewer, model.take(np.flatnonzero(~common))], [share, 1 - share])
