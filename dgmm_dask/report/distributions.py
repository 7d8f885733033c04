"""The picture of each telling feature's distribution in each group, against that in all rows."""

from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from dgmm_dask.blocks import Array
from dgmm_dask.report.examination import Sample
from dgmm_dask.report.style import PALE, colour, plain_ticks

MOST_GROUPS, ACROSS = 20, 4
TITLE_WIDTH = 24  # characters, as many as fit over a panel
BINS = (12, 48)  # least and most
STRAY_SHARE = 0.005  # of a group at each edge may fall outside, so that outliers set no scale
# An axis is logarithmic if its ends differ by the first factor, and it is longer above the median
# than below by the second.
WIDE, SKEWED = 30, 10


def distributions_size(n_groups: int, n_features: int) -> tuple[float, float]:
    """In inches."""
    return 9.6, _grid(n_features)[0] * (0.75 + max(1.2, 0.3 * min(n_groups, MOST_GROUPS)))


def draw_distributions(sample: Sample, counts: list[int], names: list[str], figure: Figure) -> None:
    weights, shown = sample.weights(counts), range(min(len(counts), MOST_GROUPS))
    for i, name in enumerate(names):
        ax, seen = figure.add_subplot(*_grid(len(names)), i + 1), ~np.isnan(sample.values[:, i])
        plain_ticks(ax)
        ax.set_title(
            fill(name, TITLE_WIDTH), weight="bold", size="small", parse_math=False, usetex=False
        )
        ax.set(yticks=[0.4 - j for j in shown], yticklabels=shown, ylim=(1 - len(shown), 1.1))
        ax.spines[["top", "right", "left"]].set_visible(False)
        ax.tick_params(left=False, labelsize="small")
        if not seen.any():
            continue
        values, labels = sample.values[seen, i].astype(float), sample.labels[seen]
        edges = _binned(ax, values, labels)
        everyone = np.histogram(values, edges, weights=weights[seen])[0]
        for j in shown:
            own = np.histogram(values[labels == j], edges)[0]
            for heights, shade, alpha in ((everyone, PALE, 1), (own, colour(j), 0.7)):
                tops = 0.88 * heights / max(heights.max(), 1) - j
                ax.stairs(tops, edges, baseline=-j, fill=True, color=shade, alpha=alpha)


def _grid(n_features: int) -> tuple[int, int]:
    down = -(-n_features // ACROSS)
    return down, -(-n_features // down)


def _binned(ax: Axes, values: Array, labels: Array) -> Array:
    """The edges of bins that span every group, after giving `ax` the scale to show them."""
    shares, count = [STRAY_SHARE, 1 - STRAY_SHARE], int(np.clip(len(values) ** 0.5, *BINS))
    ends = [np.quantile(values[labels == j], shares, method="nearest") for j in np.unique(labels)]
    low, middle, high = np.min(ends), np.median(values), np.max(ends)
    whole = bool(np.all(values == values.round()))
    if 0 < WIDE * low <= high and high - middle > SKEWED * (middle - low):
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(
            LogLocator(subs=(1, 3) if high < 100 * low else (1,), numticks=4)
        )
        ax.xaxis.set_major_formatter("{x:,.7g}")
        ax.xaxis.set_minor_formatter(NullFormatter())
        return np.geomspace(low, high, count + 1)
    ax.xaxis.set_major_locator(
        MaxNLocator(
            5 if max(-low, high) < 1e4 else 3, integer=whole, min_n_ticks=1, steps=[1, 2, 5, 10]
        )
    )
    if whole or low == high:  # each bin must hold as many whole numbers as the next
        step = (high - low) // count + 1
        return low - 0.5 + step * np.arange((high - low) // step + 2)
    return np.linspace(low, high, count + 1)
