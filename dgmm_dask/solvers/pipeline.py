"""The six steps of every fit. What differs between fits is data in the plan, not control flow."""

from dataclasses import replace
from typing import cast

from dgmm_dask.mixture import Mixture
from dgmm_dask.settings import Settings
from dgmm_dask.solvers.choice import choose
from dgmm_dask.solvers.data import Data, Rows
from dgmm_dask.solvers.dgmm.estimator import Matcher
from dgmm_dask.solvers.diagnostics import Solution, diagnose
from dgmm_dask.solvers.initialise.given import from_given, from_past, random_start
from dgmm_dask.solvers.initialise.second import second_fit
from dgmm_dask.solvers.initialise.start import Start
from dgmm_dask.solvers.plan import Past, Plan, plans
from dgmm_dask.solvers.proposals.rounds import propose
from dgmm_dask.solvers.refine import refine
from dgmm_dask.solvers.threads import suited_to


def fit(
    rows: Rows, settings: Settings, past: Past | None = None, matcher: Matcher | None = None
) -> Solution:
    """Fit the `rows`. Given the `past`, they are new rows for the model in ``settings.init``."""
    with suited_to(rows.shape[1]):
        data = (Data.new_rows if past else Data.surveyed)(rows, settings)  # 1. survey
        return solve(data, past, matcher)


def solve(data: Data, past: Past | None = None, matcher: Matcher | None = None) -> Solution:
    """The steps after the survey."""
    while True:
        plan, searched = _plan(data, past)  # 2. plan
        start = _initialise(data, plan, searched)  # 3. initialise
        if proposal := propose(data, start):  # 4. propose
            break
        data = cast(Data, data.corrected)  # a pilot sample stood in for the survey, and was wrong
    del searched, start
    fitted = refine(data, proposal, matcher)  # 5. refine
    return diagnose(data, fitted)  # 6. diagnose


def _plan(data: Data, past: Past | None) -> tuple[Plan, Start | None]:
    if not past:
        return choose(data)
    low_rank, general = plans(data.settings, data.rows.shape[1], data.survey.n_gappy)
    return replace(cast(Plan, low_rank or general), past=past), None


def _initialise(data: Data, plan: Plan, searched: Start | None) -> Start:
    init = data.settings.init
    if searched and (plan.own_start or plan.by_moments):
        return second_fit(data, searched)
    if not isinstance(init, Mixture):
        searched = cast(Start, searched)
        init = searched.standardiser.out_of(random_start(searched))
    return from_past(data, plan, init, plan.past) if plan.past else from_given(data, plan, init)
