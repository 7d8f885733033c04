"""The steps of every fit, in their order."""

from typing import cast

from dgmm_dask.mixture import Mixture
from dgmm_dask.settings import Settings
from dgmm_dask.solvers.data import Data, Rows
from dgmm_dask.solvers.dgmm.estimator import Matcher
from dgmm_dask.solvers.diagnostics import Solution, diagnose
from dgmm_dask.solvers.initialise.gaps import check_seen
from dgmm_dask.solvers.initialise.given import from_given, from_past, random_start
from dgmm_dask.solvers.initialise.searched import from_search
from dgmm_dask.solvers.initialise.start import Start
from dgmm_dask.solvers.plan import Past, Plan, planned
from dgmm_dask.solvers.proposals.rounds import propose
from dgmm_dask.solvers.refine import refine
from dgmm_dask.solvers.survey import check_variety
from dgmm_dask.threads import suited_to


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
        plan = planned(data.settings, data.rows.shape[1], data.survey.n_gappy, past)  # 2. plan
        start = _initialise(data, plan)  # 3. initialise
        if proposal := propose(data, start):  # 4. propose
            break
        data = cast(Data, data.corrected)  # a pilot sample stood in for the survey, and was wrong
    del start
    fitted = refine(data, proposal, matcher)  # 5. refine
    return diagnose(data, fitted)  # 6. diagnose


def _initialise(data: Data, plan: Plan) -> Start:
    init = data.settings.init
    if plan.past:
        return from_past(data, plan, cast(Mixture, init), plan.past)
    check_variety(data.survey, plan.least_components)
    check_seen(data)
    if plan.needs_search:
        searched = from_search(data)
        plan = searched.plan
        if plan.own_start or plan.by_moments:
            return searched
        if not isinstance(init, Mixture):
            init = searched.standardiser.out_of(random_start(searched))
    return from_given(data, plan, cast(Mixture, init))
