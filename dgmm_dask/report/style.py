"""What the pictures share: their axes, and each component's colour and legend entry."""

from textwrap import fill

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from dgmm_dask.blocks import Array

INK, GREY, PALE = "#24303c", "#77808a", "#d9dde2"
TITLE_WIDTH = 24  # characters, as many as fit over a panel
# The ten strong colours first, and then their pale twins.
_PALETTE = [to_hex(colormaps["tab20"](i)) for i in (*range(0, 20, 2), *range(1, 20, 2))]


def colour(component: int) -> str:
    return _PALETTE[component % len(_PALETTE)]


def prepared(ax: Axes | None, title: str) -> Axes:
    """`ax` with its title. Only without one does pyplot come in, to make a figure that shows."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot()
    ax.set_title(title, loc="left", fontweight="bold")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panel(figure: Figure, place: tuple[int, int, int], title: str) -> Axes:
    """One of a grid, under a user's text."""
    ax = figure.add_subplot(*place)
    title = fill(title, TITLE_WIDTH)
    ax.set_title(title, weight="bold", size="small", parse_math=False, usetex=False)
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.tick_params(left=False, labelsize="small")
    return ax


def plain_ticks(ax: Axes) -> None:
    """With no offset to add, and no power of ten unless the numbers would be too long."""
    ax.ticklabel_format(useOffset=False, scilimits=(-5, 9))


def numbered(ax: Axes, x: float, y: float, group: int) -> None:
    tag = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "edgecolor": colour(group)}
    ax.text(x, y, str(group), color=INK, size="x-small", ha="center", va="center", bbox=tag)


def count_along(ax: Axes, first: int, last: int) -> None:
    margin = max(0.4, 0.03 * (last - first))
    ax.set_xlim(first - margin, last + margin)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def component_legend(ax: Axes, weights: Array) -> None:
    """Beside the axes. Past the palette, colours repeat and a legend would mislead."""
    if 1 < len(weights) <= len(_PALETTE):
        handles = [
            Line2D([], [], color=colour(j), linewidth=4, label=f"{j}: {100 * weight:.3g}%")
            for j, weight in enumerate(weights)
        ]
        ax.legend(
            handles=handles,
            title="weights",
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
            fontsize="small",
            handlelength=1,
            labelspacing=0.3,
        )
