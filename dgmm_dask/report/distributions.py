"""The picture of each telling feature's distribution in each group, against that in all rows."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from dgmm_dask.blocks import Array
from dgmm_dask.report.examination import Sample
from dgmm_dask.report.style import PALE, colour, panel, plain_ticks

MOST_GROUPS, ACROSS = 20, 4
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
        ax = panel(figure, (*_grid(len(names)), i + 1), name)
        seen = ~np.isnan(sample.values[:, i])
        plain_ticks(ax)
        ax.set(yticks=[0.4 - j for j in shown], yticklabels=shown, ylim=(1 - len(shown), 1.1))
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


def scale_for(
    ax: Axes, low: float, middle: float, high: float, whole: bool
) -> Callable[[int], Array] | None:
    """Suit the x axis to such values. Unless it is linear, give so many even steps along it."""
    skewed = high - middle > SKEWED * (middle - low)
    if skewed and 0 < WIDE * low <= high:
        ax.set_xscale("log")
        subs = (1, 3) if high < 100 * low else (1,)
        ax.xaxis.set_major_locator(LogLocator(subs=subs, numticks=4))
        steps: Callable[[int], Array] = partial(np.geomspace, low, high)
    elif skewed and low == 0 and high > WIDE * whole:  # a heap of zeros beside a long tail
        unit = 10 ** np.floor(np.log10(high) - 1.5)
        ax.set_xscale("asinh", linear_width=unit)
        ax.set_xticks([0, *(tick for tick in unit * np.array([10, 100]) if tick <= high)])
        steps = partial(_along_asinh, unit, high)
    else:
        count = 5 if max(-low, high) < 1e4 else 3
        ax.xaxis.set_major_locator(
            MaxNLocator(count, integer=whole, min_n_ticks=1, steps=[1, 2, 5, 10])
        )
        return None
    ax.xaxis.set_major_formatter("{x:,.7g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    return steps


def _along_asinh(unit: float, high: float, count: int) -> Array:
    return unit * np.sinh(np.linspace(0, np.arcsinh(high / unit), count))


def _binned(ax: Axes, values: Array, labels: Array) -> Array:
    """The edges of bins that span every group, after giving `ax` the scale to show them."""
    shares, count = [STRAY_SHARE, 1 - STRAY_SHARE], int(np.clip(len(values) ** 0.5, *BINS))
    ends = [np.quantile(values[labels == j], shares, method="nearest") for j in np.unique(labels)]
    low, middle, high = np.min(ends), np.median(values), np.max(ends)
    whole = bool(np.all(values == values.round()))
    if (edges := scale_for(ax, low, middle, high, whole)) is not None:
        return edges(count + 1)
    if whole or low == high:  # each bin must hold as many whole numbers as the next
        step = (high - low) // count + 1
        return low - 0.5 + step * np.arange((high - low) // step + 2)
    return np.linspace(low, high, count + 1)
