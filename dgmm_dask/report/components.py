"""The picture of rows and components."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from dgmm_dask.blocks import Array, Block
from dgmm_dask.kinds.columns import Column, Number
from dgmm_dask.mixture import Mixture, feature_noise
from dgmm_dask.mixture.seen import log_density
from dgmm_dask.report.examination import ROWS_SHOWN
from dgmm_dask.report.projection import best_plane, projected
from dgmm_dask.report.style import (
    INK,
    PALE,
    colour,
    component_legend,
    numbered,
    plain_ticks,
    prepared,
)
from dgmm_dask.result import summary, traits
from dgmm_dask.result.clustering import Clustering, view_of
from dgmm_dask.result.fit_result import FitResult
from dgmm_dask.result.view import View

RADIUS = 2.0  # of an ellipse, in standard deviations
STRAY_SHARE = 1e-3  # of the rows at each edge may fall outside, so that outliers set no scale
BINS = 80
CROWDED = 1000  # rows, past which the dots are smaller
NAMED_FEATURES, AXIS_LENGTH = 3, 70  # a longer name would run off its axis
MOST_DRAWN = 32  # of the groups; more would hide each other


def plot_components(
    result: FitResult | Clustering, source: Any = None, ax: Axes | None = None
) -> Axes:
    """Draw each component's ellipse at two standard deviations, over a sample of the rows.

    The plane is the one in which the components, or the clusters, overlap least. Two features are
    drawn as they are, and one as a histogram under the components' densities.

    Parameters
    ----------
    result : what `fit`, `find_clusters` or `load` returned.
    source : anything that `fit` takes. One pass draws up to 5,000 rows from all of it, each
        coloured by its most probable component or cluster. None: the components alone.
    ax : where to draw. None: a new pyplot figure.
    """
    view = view_of(result)
    rows = None if source is None else view.sampled(view.rows_of(source), ROWS_SHOWN)
    return draw_components(view, rows, ax)


def draw_components(view: View, rows: Block | None, ax: Axes | None) -> Axes:
    if not view.schema.has_numbers:
        raise ValueError("a model of categories alone has no plane to draw; see its report")
    model, predictor, title = view.fit.model, view.predictor, f"{view.unit.capitalize()}s"
    groups, plane = view.description.members, best_plane(model, view.description.members)
    rows = rows or Block.of(np.zeros((0, len(view.labels))))
    points = view.table.scorer.imputed(view.schema.encoded(rows, dequantised=True)) @ plane
    means, covariances = projected(model, plane)
    ax = prepared(ax, f"{title} and {len(rows):,} rows" if rows else title)
    if plane.shape[1] == 1:
        _draw_densities(ax, model, groups, covariances[:, 0, 0] ** 0.5, points[:, 0], rows.counts)
    else:
        colours = [colour(j) for j in predictor.labels(rows.rows)] if rows else []
        areas = (5 if len(rows) > CROWDED else 14) * rows.counts
        ax.scatter(points[:, 0], points[:, 1], areas, colours, alpha=0.5, linewidths=0)
        drawn = groups < MOST_DRAWN
        outlines = np.vstack(_draw_ellipses(ax, means[drawn], covariances[drawn], groups[drawn]))
        ax.set_xlim(_limits(outlines[:, 0], points[:, 0]))
        ax.set_ylim(_limits(outlines[:, 1], points[:, 1]))
    for axis, name in zip((ax.xaxis, ax.yaxis), _axis_names(view, plane), strict=False):
        axis.set_label_text(name, parse_math=False, usetex=False)
    plain_ticks(ax)
    transformed = any(column.features and not _is_plain(column) for column in view.schema.columns)
    if transformed or (len(plane) > 2 and not summary.has_one_unit(view)):  # it cannot be read
        ax.set(xticks=[], yticks=[])
    component_legend(ax, np.bincount(groups, model.weights))
    return ax


def _is_plain(column: Column) -> bool:
    return isinstance(column, Number) and column.is_linear


def _draw_ellipses(ax: Axes, means: Array, covariances: Array, groups: Array) -> list[Array]:
    """Draw them and number each group, given means (K, 2) and covariances (K, 2, 2).

    Returns the outlines.
    """
    angles = np.linspace(0, 2 * np.pi, 121)
    circle = RADIUS * np.array([np.sin(angles), np.cos(angles)])
    halo, outlines = withStroke(linewidth=2.8, foreground="white"), []
    for j, (mean, covariance, group) in enumerate(zip(means, covariances, groups, strict=True)):
        variances, axes = np.linalg.eigh(covariance)
        outline = mean + (axes * np.sqrt(variances.clip(0)) @ circle).T
        alone = np.count_nonzero(groups == group) == 1
        width, effects = (1.5, [halo]) if alone else (0.7, [])
        ax.plot(*outline.T, color=colour(group), linewidth=width, path_effects=effects)
        if group not in groups[:j]:  # at the tip of the long axis, as groups may share their centre
            numbered(ax, outline[0, 0], outline[0, 1], group)
        outlines.append(outline)
    return outlines


def _draw_densities(
    ax: Axes, model: Mixture, groups: Array, deviations: Array, points: Array, counts: Array
) -> None:
    """For one feature: components of shape (K,), over points with their counts (n,)."""
    means, reach = model.means[:, 0], 2 * RADIUS * deviations
    span = _limits(np.concatenate([means - reach, means + reach]), points)
    grid, total = np.linspace(*span, 10 * BINS), np.zeros(10 * BINS)
    if len(points):
        ax.hist(points, BINS, range=span, weights=counts, density=True, color=PALE)
    # A component that is a single value is drawn as a spike that the grid can catch.
    for j, deviation in enumerate(deviations.clip(grid[1] - grid[0])):
        distances = ((grid - means[j]) / deviation) ** 2
        density = model.weights[j] / deviation * np.exp(log_density(model.dof[j], distances, 1))
        ax.plot(grid, density, color=colour(groups[j]))
        total += density
    ax.plot(grid, total, color=INK, linewidth=1, linestyle=":")
    ax.set(xlim=span, ylabel="density")


def _limits(outlines: Array, points: Array) -> tuple[float, float]:
    bulk = np.quantile(points, [STRAY_SHARE, 1 - STRAY_SHARE]) if len(points) else points
    shown = np.concatenate([outlines, bulk])
    margin = 0.05 * np.ptp(shown) or 1.0
    return shown.min() - margin, shown.max() + margin


def _axis_names(view: View, plane: Array) -> list[str]:
    """Past two features: those that each axis is most correlated with, each with its sign."""
    model, names = view.fit.model, view.description.names
    if view.schema.has_kinds:
        names = list(map(traits.printable, view.schema.feature_names))
    if len(names) <= 2:
        return names
    mean, spread = traits.overall(model)
    offsets = model.means - mean
    within = model.factors @ (model.factors.mT @ plane) + feature_noise(model)[:, :, None] * plane
    between = offsets[:, :, None] * (offsets @ plane)[:, None]
    pulls = np.tensordot(model.weights, within + between, 1).T / np.where(spread, spread, np.inf)
    kind, labels = "separating" if len(offsets) > 1 else "principal", []
    for place, pull in zip(("first", "second"), pulls, strict=True):
        leading = np.argsort(-np.abs(pull), kind="stable")[:NAMED_FEATURES]
        terms = [f"{'higher' if pull[i] > 0 else 'lower'} {names[i]}" for i in leading]
        while len(", ".join(terms)) > AXIS_LENGTH:
            terms.pop()
        labels.append(f"{place} {kind} axis, towards\n{', '.join(terms)}")
    return labels
