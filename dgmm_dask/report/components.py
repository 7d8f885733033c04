"""The picture of rows and components."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from dgmm_dask.blocks import Array, Block
from dgmm_dask.engine.passes import Passes
from dgmm_dask.options import Options
from dgmm_dask.report.projection import best_plane, projected
from dgmm_dask.report.style import INK, colour, component_legend, prepared
from dgmm_dask.result.fit_result import FitResult
from dgmm_dask.solvers.start.survey import SurveyPass, take_survey

ROWS_SHOWN = 5000  # more would only hide each other
RADIUS = 2.0  # of an ellipse, in standard deviations
STRAY_SHARE = 1e-3  # of the rows at each edge may fall outside, so that outliers set no scale
BINS = 80
NAME_LENGTH = 50  # a longer one would run off its axis


def plot_components(result: FitResult, source: Any = None, ax: Axes | None = None) -> Axes:
    """Draw each component's ellipse at two standard deviations, over a sample of the rows.

    The plane is the one in which the components overlap least. Two features are drawn as they
    are, and one as a histogram under the components' densities.

    Parameters
    ----------
    result : what `fit` or `load` returned.
    source : anything that `fit` takes. One pass draws up to 5,000 rows from all of it, each
        coloured by its most probable component. None: the components alone.
    ax : where to draw. None: a new pyplot figure.
    """
    model, plane = result.model, best_plane(result.model)
    rows = _sample(result, source)
    points, labels = rows.rows @ plane, result._scorer().labels(rows.rows)
    means, covariances = projected(model, plane)
    ax = prepared(ax, f"Components and {len(rows):,} rows" if len(rows) else "Components")
    if plane.shape[1] == 1:
        deviations = np.sqrt(covariances[:, 0, 0])
        _draw_densities(ax, model.weights, means[:, 0], deviations, points[:, 0], rows.counts)
    else:
        colours = [colour(j) for j in labels]
        areas = (5 if len(rows) > ROWS_SHOWN / 5 else 14) * rows.counts
        ax.scatter(points[:, 0], points[:, 1], areas, colours, alpha=0.5, linewidths=0)
        outlines = np.vstack(_draw_ellipses(ax, means, covariances))
        ax.set_xlim(_limits(outlines[:, 0], points[:, 0]))
        ax.set_ylim(_limits(outlines[:, 1], points[:, 1]))
    for axis, name in zip((ax.xaxis, ax.yaxis), _axis_names(result), strict=False):
        axis.set_label_text(name, parse_math=False, usetex=False)
    component_legend(ax, model.weights)
    return ax


def _sample(result: FitResult, source: Any) -> Block:
    d = result.model.means.shape[1]
    if source is None:
        return Block(np.arange(0), np.empty((0, d)))
    rows = result._open(source)
    with Passes(rows, Options(cache=False)) as passes:
        first = SurveyPass.over((rows.n_rows, d), ROWS_SHOWN, rows.missing, seed=0)
        return take_survey(passes, first).sample


def _draw_ellipses(ax: Axes, means: Array, covariances: Array) -> list[Array]:
    """Draw and number them, given means (K, 2) and covariances (K, 2, 2); return the outlines."""
    angles = np.linspace(0, 2 * np.pi, 121)
    circle = RADIUS * np.array([np.sin(angles), np.cos(angles)])
    halo, outlines = withStroke(linewidth=2.8, foreground="white"), []
    for j, (mean, covariance) in enumerate(zip(means, covariances, strict=True)):
        variances, axes = np.linalg.eigh(covariance)
        outline = mean + (axes * np.sqrt(variances.clip(0)) @ circle).T
        ax.plot(*outline.T, color=colour(j), linewidth=1.5, path_effects=[halo])
        # At the tip of the long axis, since components may share their centre.
        tag = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "edgecolor": colour(j)}
        x, y = outline[0]
        ax.text(x, y, str(j), color=INK, size="x-small", ha="center", va="center", bbox=tag)
        outlines.append(outline)
    return outlines


def _draw_densities(
    ax: Axes, weights: Array, means: Array, deviations: Array, points: Array, counts: Array
) -> None:
    """For one feature: components of shape (K,), over points with their counts (n,)."""
    reach = 2 * RADIUS * deviations
    span = _limits(np.concatenate([means - reach, means + reach]), points)
    grid, total = np.linspace(*span, 10 * BINS), np.zeros(10 * BINS)
    if len(points):
        ax.hist(points, BINS, range=span, weights=counts, density=True, color="#d9dde2")
    # A component that is a single value is drawn as a spike that the grid can catch.
    for j, deviation in enumerate(deviations.clip(grid[1] - grid[0])):
        density = weights[j] * np.exp(-(((grid - means[j]) / deviation) ** 2) / 2)
        density /= deviation * np.sqrt(2 * np.pi)
        ax.plot(grid, density, color=colour(j))
        total += density
    ax.plot(grid, total, color=INK, linewidth=1, linestyle=":")
    ax.set(xlim=span, ylabel="density")


def _limits(outlines: Array, points: Array) -> tuple[float, float]:
    bulk = np.quantile(points, [STRAY_SHARE, 1 - STRAY_SHARE]) if len(points) else points
    shown = np.concatenate([outlines, bulk])
    margin = 0.05 * np.ptp(shown) or 1.0
    return shown.min() - margin, shown.max() + margin


def _axis_names(result: FitResult) -> list[str]:
    n_components, d = result.model.means.shape
    if d > 2:
        kind = "separating" if n_components > 1 else "principal"
        return [f"first {kind} axis", f"second {kind} axis"]
    names = result.feature_names or [f"feature {i}" for i in range(d)]
    return [name if len(name) <= NAME_LENGTH else f"{name[:NAME_LENGTH]}..." for name in names]
