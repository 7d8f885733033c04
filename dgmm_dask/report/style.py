"""What the pictures share: their axes, and each component's colour and legend entry."""

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D

from dgmm_dask.blocks import Array

INK, GREY = "#24303c", "#77808a"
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
