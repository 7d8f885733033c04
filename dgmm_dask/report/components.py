"""The picture of rows and components."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from dgmm_dask.blocks import Array, Block, Fused
from dgmm_dask.engine.passes import Passes
from dgmm_dask.mixture import Mixture, feature_noise
from dgmm_dask.mixture.seen import log_density
from dgmm_dask.options import Options
from dgmm_dask.report.projection import best_plane, projected
from dgmm_dask.report.style import INK, colour, component_legend, prepared
from dgmm_dask.result import traits
from dgmm_dask.result.fit_result import FitResult
from dgmm_dask.result.portrait import Portrait, Portraying
from dgmm_dask.solvers.survey import SurveyPass, take_survey

ROWS_SHOWN = 5000  # more would only hide each other
RADIUS = 2.0  # of an ellipse, in standard deviations
STRAY_SHARE = 1e-3  # of the rows at each edge may fall outside, so that outliers set no scale
BINS = 80
NAMED_FEATURES, AXIS_LENGTH = 3, 70  # a longer name would run off its axis
MOST_DRAWN = 32  # of the components; more would hide each other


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
    return draw_components(result, examined(result, source)[0], ax)


def draw_components(result: FitResult, rows: Block, ax: Axes | None) -> Axes:
    model, plane, scorer = result.model, best_plane(result.model), result._scorer()
    points, labels = scorer.imputed(rows.rows) @ plane, scorer.labels(rows.rows)
    means, covariances = projected(model, plane)
    ax = prepared(ax, f"Components and {len(rows):,} rows" if len(rows) else "Components")
    if plane.shape[1] == 1:
        deviations = np.sqrt(covariances[:, 0, 0])
        _draw_densities(ax, model, means[:, 0], deviations, points[:, 0], rows.counts)
    else:
        colours = [colour(j) for j in labels]
        areas = (5 if len(rows) > ROWS_SHOWN / 5 else 14) * rows.counts
        ax.scatter(points[:, 0], points[:, 1], areas, colours, alpha=0.5, linewidths=0)
        outlines = np.vstack(_draw_ellipses(ax, means[:MOST_DRAWN], covariances[:MOST_DRAWN]))
        ax.set_xlim(_limits(outlines[:, 0], points[:, 0]))
        ax.set_ylim(_limits(outlines[:, 1], points[:, 1]))
    for axis, name in zip((ax.xaxis, ax.yaxis), _axis_names(result, plane), strict=False):
        axis.set_label_text(name, parse_math=False, usetex=False)
    component_legend(ax, model.weights)
    return ax


def examined(result: FitResult, source: Any) -> tuple[Block, Portrait | None]:
    """Some rows to draw, and the portrait of all, in one pass; without a source, the fit's own."""
    d = result.model.means.shape[1]
    if source is None:
        return Block(np.arange(0), np.empty((0, d))), result._portrait
    rows = result._open(source)
    with Passes(rows, Options(cache=False)) as passes:
        first = SurveyPass.over((rows.n_rows, d), ROWS_SHOWN, rows.missing, seed=0)
        survey, portrait = passes(
            Fused(
                first, Portraying(result._scorer(), result._calibrated(quietly=True), rows.missing)
            )
        )
        return take_survey(passes, first, survey).sample, portrait.with_ids(rows)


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
    ax: Axes, model: Mixture, means: Array, deviations: Array, points: Array, counts: Array
) -> None:
    """For one feature: components of shape (K,), over points with their counts (n,)."""
    reach = 2 * RADIUS * deviations
    span = _limits(np.concatenate([means - reach, means + reach]), points)
    grid, total = np.linspace(*span, 10 * BINS), np.zeros(10 * BINS)
    if len(points):
        ax.hist(points, BINS, range=span, weights=counts, density=True, color="#d9dde2")
    # A component that is a single value is drawn as a spike that the grid can catch.
    for j, deviation in enumerate(deviations.clip(grid[1] - grid[0])):
        distances = ((grid - means[j]) / deviation) ** 2
        density = model.weights[j] / deviation * np.exp(log_density(model.dof[j], distances, 1))
        ax.plot(grid, density, color=colour(j))
        total += density
    ax.plot(grid, total, color=INK, linewidth=1, linestyle=":")
    ax.set(xlim=span, ylabel="density")


def _limits(outlines: Array, points: Array) -> tuple[float, float]:
    bulk = np.quantile(points, [STRAY_SHARE, 1 - STRAY_SHARE]) if len(points) else points
    shown = np.concatenate([outlines, bulk])
    margin = 0.05 * np.ptp(shown) or 1.0
    return shown.min() - margin, shown.max() + margin


def _axis_names(result: FitResult, plane: Array) -> list[str]:
    """Past two features: those that each axis is most correlated with, each with its sign."""
    model, names = result.model, traits.feature_labels(result)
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
