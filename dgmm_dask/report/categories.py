"""The picture of how each group divides among the levels of each category."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from dgmm_dask.kinds.columns import Category
from dgmm_dask.kinds.schema import Place
from dgmm_dask.report.distributions import MOST_GROUPS
from dgmm_dask.report.style import INK, PALE, panel
from dgmm_dask.result.description import OfKinds

MOST_CATEGORIES, ACROSS = 24, 3
NAMED_LEVELS, LEVEL_LENGTH = 7, 18  # the others share one bar
NAMED_SHARE = 0.14  # a narrower bar has no room for its figure
_SHADES = [colormaps["Set3"](i) for i in (4, 5, 6, 3, 2, 0, 11)]  # none is a group's colour


def categories_of(described: OfKinds) -> list[Place]:
    """The most telling first."""
    places = [each for each in described.table.schema.coded if isinstance(each.column, Category)]
    telling = described.weights @ described.departures**2
    return sorted(places, key=lambda place: -telling[place.position])


def categories_size(n_groups: int, count: int) -> tuple[float, float]:
    """In inches."""
    down = -(-min(count, MOST_CATEGORIES) // ACROSS)
    return 9.6, down * (1.1 + 0.24 * (1 + min(n_groups, MOST_GROUPS)))


def draw_categories(described: OfKinds, figure: Figure) -> None:
    places, n_groups = categories_of(described)[:MOST_CATEGORIES], len(described.weights)
    lines = [n_groups, *range(min(n_groups, MOST_GROUPS))]
    for i, place in enumerate(places):
        ax = panel(
            figure, (-(-len(places) // ACROSS), ACROSS, i + 1), described.names[place.position]
        )
        shares, levels = described.shares(place)[lines], described.levels(place.column)
        named = np.argsort(-shares[0, :-1], kind="stable")[:NAMED_LEVELS]
        bars: list[tuple[str, Any, Any]] = [
            (levels[at], shares[:, at], shade) for at, shade in zip(named, _SHADES, strict=False)
        ]
        if (rest := 1 - shares[:, named].sum(axis=1)).max() > 0.01:
            bars.append(("others", rest, PALE))
        lefts, drawn = np.zeros(len(lines)), []
        for _, widths, shade in bars:
            drawn.append(ax.barh(range(len(lines)), widths, 0.85, lefts, color=shade))
            figures = [f"{width:.0%}" if width >= NAMED_SHARE else "" for width in widths]
            ax.bar_label(drawn[-1], figures, label_type="center", size="x-small", color=INK)
            lefts = lefts + widths
        ax.set(xlim=(0, 1), xticks=[], ylim=(len(lines) - 0.5, -0.5))
        ax.set_yticks(range(len(lines)), ["all", *map(str, lines[1:])])
        ax.spines["bottom"].set_visible(False)
        # A leading space keeps a level that begins with an underscore in the legend.
        names = [f" {name[:LEVEL_LENGTH]}" for name, *_ in bars]
        legend = ax.legend(
            drawn,
            names,
            loc="upper left",
            bbox_to_anchor=(0, 0),
            ncols=2 if max(map(len, names)) > 9 else 3,
            frameon=False,
            fontsize="x-small",
            handlelength=1,
            handletextpad=0.1,
            columnspacing=0.8,
            borderaxespad=0,
        )
        for text in legend.get_texts():
            text.set(parse_math=False, usetex=False)
