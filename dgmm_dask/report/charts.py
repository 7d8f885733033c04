"""The pictures that need no rows: spectra, convergence, and the choice of K."""

import numpy as np
from matplotlib.axes import Axes

from dgmm_dask.report.style import GREY, INK, colour, component_legend, count_along, prepared
from dgmm_dask.result.clustering import Clustering, fit_of, view_of
from dgmm_dask.result.fit_result import FitResult

FLOOR_AXES = 2  # drawn past the largest rank: enough to show that the floor is level
SHORTEST_STEP = 1e-9  # standard errors. A step of zero has no place on a logarithmic axis.
LINEAR_NATS = 10.0  # the criterion's axis is linear within this margin, and logarithmic beyond
KINDS = ("full", "factors", "diagonal", "ppca", "spherical")  # in the order of their colours
MARKED_POINTS = 40  # more markers would merge into a thick line


def plot_spectra(result: FitResult | Clustering, ax: Axes | None = None) -> Axes:
    """Draw each component's variances along its own axes, falling to its noise floor (dashed).

    `ax` is where to draw. None: a new pyplot figure.
    """
    model, ax = fit_of(result).model, prepared(ax, "Spectra")
    d, diagonal = model.means.shape[1], model.noise.ndim == 2
    noisy = model.noise.any() or model.ranks.min() == d
    last = d if diagonal else min(d, model.ranks.max() + FLOOR_AXES)
    places, line = np.arange(1, last + 1), "o-" if last <= MARKED_POINTS else "-"
    for j, (rank, eigenvalues) in enumerate(zip(model.ranks, model.eigenvalues, strict=True)):
        noise = model.noise[j]
        if diagonal:  # the noise has a spectrum of its own
            variances, floor, first = eigenvalues, np.sort(noise)[::-1], 0
        else:
            variances = floor = np.concatenate([eigenvalues[:rank], np.zeros(last - rank)]) + noise
            first = max(rank - 1, 0)
        ax.plot(places[:rank], variances[:rank], line, color=colour(j), markersize=4)
        if noise.any() or not noisy:  # a logarithmic axis has no zero
            ax.plot(places[first:], floor[first:], "--", color=colour(j), linewidth=1)
    dashes = "each feature's noise" if diagonal else "noise floor"
    ax.set_xlabel("axis of the component" + f" (dashed: {dashes})" * int(model.ranks.min() < d))
    ax.set_ylabel("variance")
    if noisy:
        ax.set_yscale("log")
    else:
        ax.axhline(0, color=GREY, linewidth=0.5, zorder=1)
    count_along(ax, 1, last)
    component_legend(ax, model.weights)
    return ax


def plot_convergence(result: FitResult | Clustering, ax: Axes | None = None) -> Axes:
    """Draw the length of each step in standard errors, and for EM the log-likelihood too.

    For `fit_dense`, draw the iterations that each update of the moment weights took.
    `ax` is where to draw. None: a new pyplot figure.
    """
    result = fit_of(result)
    history = result.history
    ax = prepared(ax, "Convergence" if result.converged else "Convergence: not reached")
    if not history:
        ax.text(0.5, 0.5, "The solver took no step.", color=GREY, ha="center")
        ax.set(xticks=[], yticks=[])
        return ax
    places = np.arange(1, len(history) + 1)
    objectives = np.array([entry["objective"] for entry in history])
    line = "o-" if len(history) <= MARKED_POINTS else "-"
    count_along(ax, 1, len(history))
    if "step" not in history[0]:
        # Each objective has its own moment weights, so a curve through them would mean nothing.
        ax.bar(places, [entry["iterations"] for entry in history], 0.6, color="#c5d8ea")
        for place, value in enumerate(objectives, 1):
            ax.text(place, 0, f" objective {value:.5g}", rotation=90, ha="center", va="bottom")
        ax.set(xlabel="update of the moment weights", ylabel="iterations")
        return ax
    steps = np.maximum([entry["step"] for entry in history], SHORTEST_STEP)
    ax.semilogy(places, steps, line, color=INK, markersize=4)
    ax.axhline(1, color=GREY, linestyle=":")
    ax.text(0.5, 1, "sampling error", color=GREY, va="bottom", transform=ax.get_yaxis_transform())
    ax.margins(y=0.1)
    ax.set(xlabel="iteration", ylabel="step, in standard errors")
    if result.method == "em":
        # The solver worked on rescaled rows; this gives the units of `result.score`.
        log_volume = view_of(result).log_volume
        right = ax.twinx()
        right.plot(places, objectives - log_volume, line, color=colour(0), markersize=3)
        right.set_ylabel("log-likelihood per row", color=colour(0))
        right.ticklabel_format(axis="y", useOffset=False)
        right.tick_params(axis="y", colors=colour(0))
        right.spines["top"].set_visible(False)
    return ax


def plot_selection(result: FitResult | Clustering, ax: Axes | None = None) -> Axes:
    """Draw the criterion against the number of components, with a line for each structure.

    The points are `FitResult.candidates`, each less the chosen model's criterion. `ax` is where to
    draw. None: a new pyplot figure.
    """
    result = fit_of(result)
    ax, final = prepared(ax, "Choice of K and structure"), len(result.model.weights)
    lines = criterion_lines(result)
    for name, points in lines.items():
        kind = name.removeprefix("tied ")
        style = "o-" if kind == name else "s--"
        shade = colour(KINDS.index(kind)) if kind in KINDS else INK
        ax.plot(*np.transpose(points), style, color=shade, markersize=4, linewidth=1, label=name)
    how = "chosen" if "n_components" in view_of(result).chosen else "given"
    mark = ax.axvline(final, color=GREY, linestyle=":", zorder=1, label=f"K = {final}, {how}")
    others = [line for line in ax.lines if line is not mark]
    ax.legend(handles=[mark, *others], frameon=False, fontsize="x-small")
    if view_of(result).size_scores:
        ax.set_ylabel("criterion per row, less the best")
    else:  # near rivals differ by a few nats, and far ones by thousands
        ax.set_yscale("symlog", linthresh=LINEAR_NATS)
        ax.set_ylim(top=LINEAR_NATS / 3)
        ax.set_ylabel("criterion, less the chosen one's")
    ax.set_xlabel("components, K")
    sizes = [final, *(size for points in lines.values() for size, _ in points)]
    count_along(ax, min(sizes), max(sizes))
    return ax


def criterion_lines(fit: FitResult) -> dict[str, list[tuple[int, float]]]:
    """For each structure, its points by rising K. Formats 1 to 3 kept one line, for each row."""
    view = view_of(fit)
    if scores := view.size_scores:
        best = max(scores.values())
        return {"the start": [(size, score - best) for size, score in sorted(scores.items())]}
    lines: dict[str, list[tuple[int, float]]] = {}
    for each in sorted(view.candidates):
        gap = each.criterion - view.candidates[0].criterion
        lines.setdefault(each.structure, []).append((each.n_components, gap))
    return lines
