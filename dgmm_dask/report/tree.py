"""The picture of the tree: how the clusters would join, or divide further."""

import numpy as np
from matplotlib.figure import Figure

from dgmm_dask.blocks import Array
from dgmm_dask.report.style import GREY, INK, colour, count_along, numbered, prepared
from dgmm_dask.result.clustering import Clustering, view_of

FURTHER_CUTS, MOST_LEAVES = 6, 40
LONG_NAME = 20  # characters; two such names would leave the branches no room


def n_leaves(found: Clustering) -> int:
    return min(found.n_clusters + FURTHER_CUTS, MOST_LEAVES, len(found.component_labels))


def draw_tree(found: Clustering, figure: Figure) -> None:
    """A line at n crosses one branch for each cluster of ``found.cut(n)``."""
    ax, last, clusters = prepared(figure.add_subplot(), ""), n_leaves(found), found.component_labels
    cuts = {n: found.cut(n).component_labels for n in range(1, last + 1)}
    finest, leaves = view_of(found.cut(last)).description, list[str]()
    features, told = finest.traits(), 1 + (max(map(len, finest.names)) < LONG_NAME)

    def branch(members: Array, start: int) -> float:
        """Draw that of these components and all beyond it, and return its height."""
        end = next((n for n in range(start, last + 1) if np.ptp(cuts[n][members])), last + 1)
        shade = GREY if np.ptp(clusters[members]) else colour(clusters[members[0]])
        if end > last:
            height, leaf = float(len(leaves)), cuts[last][members[0]]
            apart = ", ".join(features[leaf][:told])
            leaves.append(f"{100 * finest.weights[leaf]:.3g}%: {apart}")
        else:
            sides = cuts[end][members]
            ends = [branch(members[sides == side], end) for side in np.unique(sides)]
            ax.vlines(end - 0.5, min(ends), max(ends), shade, linewidth=2, capstyle="round")
            height = float(np.mean(ends))
        ax.hlines(height, start - 0.5, end - 0.5, shade, linewidth=2)
        if start <= found.n_clusters < end:
            numbered(ax, found.n_clusters, height, clusters[members[0]])
        return height

    branch(np.arange(len(clusters)), 1)
    ax.axvline(found.n_clusters, color=INK, linestyle=":", linewidth=1, zorder=0)
    ax.set_yticks(range(last), leaves, parse_math=False, usetex=False, size="small")
    ax.tick_params(left=False, labelleft=False, labelright=True)
    ax.spines["left"].set_visible(False)
    count_along(ax, 1, last)
    ax.set(xlabel="number of clusters", xlim=(0.5, last + 0.5), ylim=(last - 0.5, -0.5))
