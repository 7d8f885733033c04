"""What a fit has found out, in words: notes for the summary, and warnings."""

import re
from typing import NamedTuple

import numpy as np

from dgmm_dask.arguments import argument, opening, option
from dgmm_dask.blocks import Array
from dgmm_dask.errors import ConvergenceWarning, DataWarning, MisfitWarning
from dgmm_dask.likelihood.model import Model
from dgmm_dask.mixture import Mixture
from dgmm_dask.solvers.plan import Plan

ROWS_NAMED = 16
LEFT_OUT = "Left out of the fit"


class Finding(NamedTuple):
    text: str
    category: type[Warning] | None = None  # None for a note


def added(parts: list[str]) -> Finding:
    return Finding(f"All rows added {' and '.join(parts) or 'no structure'} to the sample's answer")


def some(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def bounds_hit(plan: Plan, model: Model) -> list[Finding]:
    """By the search for the sizes that were not given."""
    roomy = plan.settings.n_components or len(model) < plan.most_components
    found = [] if roomy else [no_room(plan)]
    rank = model.covariance.ranks.max()
    bounded = plan.settings.rank is None and len(plan.structures) == 1
    if bounded and rank == plan.most_axes < model.n_features - 1:
        found.append(refused_axes(plan, rank))
    return found


def no_room(plan: Plan) -> Finding:
    return _bound("n_components", "max_components", plan.most_components)


def refused_rare(plan: Plan, weight: float, rows: Array, gaussian: bool) -> Finding:
    """Rows that are not `gaussian` have no true number of components to contradict."""
    what = f"a weight of {weight:.2g}: {_named(rows, len(rows))}"
    if not plan.settings.n_components:
        return no_room(plan)
    if not gaussian:
        return Finding(f"No component could be spared for a group apart from the rest, with {what}")
    if isinstance(plan.settings.init, Mixture):
        remedy = f"Add one to {argument('init')}"
    else:
        remedy = f"Raise {argument('n_components')}, or leave it out"
    return Finding(
        f"the rows hold another component than the {plan.most_components} asked for, with {what}. "
        + remedy,
        MisfitWarning,
    )


def refused_axes(plan: Plan, needed: int) -> Finding:
    if plan.settings.rank is None:
        return _bound("rank", "max_rank", plan.most_axes)
    return Finding(
        f"all rows show a component of rank {needed}, above the {plan.most_axes} asked for. "
        f"Raise {argument('rank')}, or leave it out",
        MisfitWarning,
    )


def refused_hidden(plan: Plan, size: int, rank: int) -> Finding:
    found = f"the moments of all rows call for {some(size, 'component')} of rank up to {rank}"
    if plan.settings.n_components or plan.settings.rank is not None:
        sizes = f"{argument('n_components')} and {argument('rank')}"
        return Finding(f"{found}, unlike what was asked for. Leave out {sizes}", MisfitWarning)
    return Finding(
        f"{found}, past {option('max_components')} or {argument('max_rank')}; raise them",
        ConvergenceWarning,
    )


def outliers(count: int, rows: Array, new: bool) -> tuple[Finding, Finding]:
    """A note and a warning. The `rows` are the farthest, and `new` if they are an update's."""
    what = "new rows that fit no component" if new else "rows that lie far beyond all others"
    remedy = "If they are a new group, fit all rows again. " * new
    return Finding(f"{LEFT_OUT}: {some(count, 'gross outlier')}"), Finding(
        f"{what} were left out of the fit as outliers: {count:,} in all, {_named(rows, count)}. "
        f"{remedy}If they are errors or sentinels, set them to NaN and pass "
        f"{opening('missing', 'drop')}",
        DataWarning,
    )


def unlike_the_past(share: float) -> Finding:
    return Finding(
        f"{share:.0%} of the new rows fit no component: they lie farther out than any earlier row. "
        "They were taken in, but if they are a new group, fit all rows again",
        DataWarning,
    )


def cut_short(passes: int, for_passes: bool) -> Finding:
    return Finding(
        f"the search of all rows was still adding structure after {passes} passes, and stopped at "
        f"that bound; raise {option('max_passes' if for_passes else 'sample_rows')}",
        ConvergenceWarning,
    )


def _bound(name: str, limit: str, bound: int) -> Finding:
    return Finding(
        f"the search for {argument(name)} hit its upper bound, {bound}, so the data may call for "
        f"more. Give {argument(name)}, or raise {option(limit)}",
        ConvergenceWarning,
    )


def without_row_numbers(text: str) -> str:
    """Of a finding that may hold what `_named` gives."""
    return re.sub(r"row\(s\) \d+(, \d+)*( and more)?", "some rows", text)


def _named(rows: Array, count: int) -> str:
    shown = np.sort(rows)[:ROWS_NAMED]
    return f"row(s) {', '.join(map(str, shown))}{' and more' * (count > len(shown))}"
