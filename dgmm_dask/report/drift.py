"""The picture of the fitted rows against new ones, in the columns that have drifted."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dgmm_dask.blocks import Array, Block
from dgmm_dask.kinds.columns import Category
from dgmm_dask.kinds.schema import Place
from dgmm_dask.report.distributions import scale_for
from dgmm_dask.report.style import GREY, panel, plain_ticks
from dgmm_dask.result.description import OfKinds
from dgmm_dask.result.marginals import EDGE
from dgmm_dask.result.view import View

MOST_DRIFTED, ACROSS, MOST_LEVELS = 12, 3, 6
NEW = "#de6e30"


def drift_size(count: int) -> tuple[float, float]:
    """In inches."""
    return 9.6, 2.4 * -(-count // ACROSS)


def draw_drift(view: View, rows: Block, distances: dict[int, float], figure: Figure) -> None:
    """For the columns at the places that have these `distances`."""
    described = view.description
    for number, (i, distance) in enumerate(distances.items(), 1):
        title = f"{described.names[i]}: {distance:.2f}"
        ax = panel(figure, (-(-len(distances) // ACROSS), ACROSS, number), title)
        place = view.schema.places[i]
        if isinstance(place.column, Category) and isinstance(described, OfKinds):
            _draw_shares(ax, view, place, described.levels(place.column), rows)
        else:
            _draw_cumulative(ax, view, i, rows.rows[:, i])
        if number == 1:
            ax.legend(frameon=False, fontsize="small")


def _draw_cumulative(ax: Axes, view: View, i: int, values: Array) -> None:
    own, levels = view.marginals, np.linspace(EDGE, 1 - EDGE, 200)
    knots, firsts = np.unique(own.knots[i], return_index=True)
    below, up_to = own.below[i, firsts], own.up_to[i, firsts]
    inside = (up_to > 0) & (below < 1)  # zero is a knot wherever the values lie
    old = knots[inside].repeat(2), np.column_stack([below, up_to])[inside].ravel()
    new = np.nanquantile(values, levels, method="nearest")
    plain_ticks(ax)
    ax.plot(*old, color=GREY, label="fitted rows")
    ax.plot(new, levels, color=NEW, label="these rows")
    both = np.append(old[0], new)
    scale_for(ax, both.min(), float(np.median(both)), both.max(), bool(own.whole[i]))
    ax.set(ylim=(0, 1.02), yticks=[0, 0.5, 1], yticklabels=["0", "half", "all"])


def _draw_shares(ax: Axes, view: View, place: Place, levels: list[str], rows: Block) -> None:
    old, new = view.drift.fitted_shares(place), view.drift.new_shares(place, rows)
    moved = np.argsort(-np.abs(new - old), kind="stable")[:MOST_LEVELS]
    moved = moved[np.maximum(old, new)[moved] > 0.005]
    lines = np.arange(len(moved))
    ax.barh(lines - 0.2, old[moved], 0.4, color=GREY, label="fitted rows")
    ax.barh(lines + 0.2, new[moved], 0.4, color=NEW, label="these rows")
    ax.set_yticks(lines, [levels[at][:22] for at in moved], parse_math=False, usetex=False)
    ax.xaxis.set_major_formatter("{x:.0%}")
    ax.invert_yaxis()
