"""What the report says, and in which order."""

from base64 import b64encode
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dgmm_dask.blocks import Block
from dgmm_dask.data.rows.source import Source
from dgmm_dask.errors import listed
from dgmm_dask.report import categories, drift, left_out, tables
from dgmm_dask.report.charts import plot_convergence, plot_selection, plot_spectra
from dgmm_dask.report.components import MOST_DRAWN, draw_components
from dgmm_dask.report.distributions import MOST_GROUPS, distributions_size, draw_distributions
from dgmm_dask.report.examination import (
    FEATURES_SHOWN,
    Examination,
    Sample,
    examined,
    some_to_draw,
    telling_numbers,
)
from dgmm_dask.report.tree import draw_tree, n_leaves
from dgmm_dask.result import side_columns, stability, summary
from dgmm_dask.result.clustering import Clustering, view_of
from dgmm_dask.result.description import OfKinds
from dgmm_dask.result.fit_result import FitResult
from dgmm_dask.result.portrait import Portrait
from dgmm_dask.result.traits import printable
from dgmm_dask.result.view import View

LARGE, WIDE, HALF = (9.6, 6.0), (9.6, 4.2), (4.8, 3.4)  # inches
DOTS_PER_INCH = 160  # sharp on a dense screen
MOST_LEFT_OUT = 30  # columns


def sections(found: FitResult | Clustering, source: Any) -> Iterator[str]:
    """As HTML."""
    view, rows, seen = view_of(found), None, None
    if source is not None:
        seen = examined(view, rows := view.rows_of(source))
    unit, described, portrait = (
        view.unit,
        view.description,
        seen.portrait if seen else view.portrait,
    )
    title = "Clusters" if isinstance(found, Clustering) else "Gaussian mixture"
    yield f"<h1>{title}</h1>{summary.html_headlines(summary.headlines(view))}"
    yield summary.html_notes(summary.notes(view))
    if seen:
        yield from _drift(view, seen.random)
    yield from _groups(view, portrait, seen)
    wide = len(view.labels) > FEATURES_SHOWN
    yield _heading(
        f"{described.centre.capitalize()}s",
        f"These are the {FEATURES_SHOWN} columns that best tell the {unit}s apart." * wide,
        "A category shows its commonest level." if view.schema.coded else "",
        "Orange is more than in all rows, and blue less.",
    )
    yield tables.centres_table(view)
    if isinstance(described, OfKinds) and (count := len(categories.categories_of(described))):
        yield _heading(
            "Categories",
            f"Each bar divides one {unit} among the levels of a column, the most telling first.",
            f"Only the first {MOST_GROUPS} {unit}s are drawn."
            * (view.predictor.size > MOST_GROUPS),
        )
        size = categories.categories_size(view.predictor.size, count)
        yield _image(partial(categories.draw_categories, described), size, "Categories")
    if rows and seen:
        yield from _of_rows(view, rows, seen.sample, seen.portrait.counts)
    if view.schema.has_numbers:
        drawn = seen and some_to_draw(seen.random)
        yield _heading(f"Where the {unit}s lie", *_plane(view, bool(seen)))
        yield _image(lambda on: draw_components(view, drawn, on.add_subplot()), LARGE, "Components")
    if isinstance(found, Clustering) and n_leaves(found) > 1:
        yield _heading(
            "The tree",
            "It shows which groups are closest. An upright line at n crosses a branch for each "
            "cluster that Clustering.cut(n) would give. Each tip has its weight, and what it "
            "stands out in.",
        )
        yield _image(partial(draw_tree, found), (LARGE[0], 0.8 + 0.26 * n_leaves(found)), "Tree")
    if portrait:
        yield _oddest(view, portrait, bool(seen))
    if not isinstance(found, Clustering):
        yield from _of_fit(found)


def _groups(view: View, portrait: Portrait | None, seen: Examination | None) -> Iterator[str]:
    unit, indices = view.unit, None
    caption = "The mean probability of that label says how little the components overlap."
    if view.clusters is not None:
        caption = ""
        if seen and 1 < view.predictor.size <= len(seen.random) / stability.ROWS_EACH:
            indices = stability.stability(view, seen.random, stability.REPEATS // 2, seed=0)
            caption = (
                "Its stability is how well it comes back when the rows are resampled and clustered "
                "again: over 0.85 it is stable, and under 0.6 it is not."
            )
    further = "distributions, typical rows, drift" + ", stability" * (view.clusters is not None)
    yield _heading(
        f"What each {unit} is",
        f"Each row is labelled with its most probable {unit}.",
        caption,
        view.description.legend,
        f"Give the report the rows (--data) to see {further} and the columns that were left out."
        * (seen is None),
    )
    yield tables.folded(summary.clusters(view, portrait, None, indices))


def _drift(view: View, rows: Block) -> Iterator[str]:
    found = view.drift.measured(rows)
    moved = np.flatnonzero(view.drift.drifted(found))
    if not len(moved):
        return
    moved = moved[np.argsort(-found.distances[moved], kind="stable")]
    names = listed([view.description.names[i] for i in moved], str)
    yield _heading(
        "Drift",
        f"These rows are unlike the fitted ones in {names}.",
        "Each title has the distance, from 0 to 1. A curve is the share of rows up to each value.",
    )
    shown = {int(i): float(found.distances[i]) for i in moved[: drift.MOST_DRIFTED]}
    yield _image(
        partial(drift.draw_drift, view, rows, shown), drift.drift_size(len(shown)), "Drift"
    )


def _of_rows(view: View, rows: Source, sample: Sample, counts: list[int]) -> Iterator[str]:
    unit, most = view.unit, np.bincount(sample.labels).max()
    names = [view.description.names[i] for i in telling_numbers(view)]
    sampled = f"This is from a random sample of up to {most:,} rows of each {unit}."
    sampled *= len(sample.rows) < sum(counts)
    if names:
        yield _heading(
            "Distributions",
            f"Each {unit} is in colour over all rows in grey, and each is scaled to its own peak.",
            f"Only the first {MOST_GROUPS} {unit}s are drawn." * (len(counts) > MOST_GROUPS),
            sampled,
        )
        size = distributions_size(len(counts), len(names))
        yield _image(partial(draw_distributions, sample, counts, names), size, "Distributions")
    yield _heading(
        "Typical rows", f"These lie where each {unit} is densest. Rows count from 0.", sampled
    ) + tables.typical_table(view, sample, rows)
    if not (others := side_columns.side_names(rows)):
        return
    texts = side_columns.beside(rows, others[:MOST_LEFT_OUT], sample.rows)
    weights = sample.weights(counts)
    shares = {name: left_out.shares(texts[name], sample.labels, weights) for name in texts}
    shown = {name: table for name, table in shares.items() if table is not None}
    skipped = ", ".join(printable(name) for name in shares if name not in shown)
    if shown:
        yield _heading(
            "Columns that were left out",
            f"These had no part in the fit. Each line divides the rows of one {unit} among a "
            "column's values. Orange is more than among all rows, and blue less.",
            sampled,
            f"Not shown, as they are empty or seldom repeat a value: {skipped}." * bool(skipped),
            f"Only the first {MOST_LEFT_OUT} were read." * (len(others) > MOST_LEFT_OUT),
        )
        each = "".join(map(tables.shares_table, shown, shown.values()))
        yield f'<div class="shares">{each}</div>'


def _plane(view: View, with_rows: bool) -> Iterator[str]:
    fit, k, unit = view.fit, view.predictor.size, view.unit
    d = fit.model.means.shape[1]
    if view.schema.has_kinds:
        yield "This shows the numbers alone, after any transforms."
    if d == 1:
        yield "Each curve is a component's density times its weight. The dotted line is their sum."
        return
    yield "Ellipses lie two standard deviations from each component's mean."
    if d > 2 and k > 1:
        yield f"Of all {d:,} dimensions, this is the plane found to separate the {unit}s best."
    if d > 2 and not fit.model.noise.all() and fit.model.ranks.min() < d:
        yield "A component without noise may be seen edge on, as a line."
    if k > MOST_DRAWN:
        yield f"Only the first {MOST_DRAWN} {unit}s are outlined, and colours repeat."
    if with_rows:
        yield f"Rows are drawn at random, and coloured by their most probable {unit}."


def _oddest(view: View, portrait: Portrait, of_source: bool) -> str:
    if not portrait.oddest:
        return _heading(
            "Least likely rows",
            f"Among {portrait.n_rows:,} rows that the fit sampled. Their mean log-density is "
            f"{portrait.typical:.1f}; a row that is 2.3 below another is ten times less likely.",
        ) + tables.worst_table(portrait)
    among = f"the {portrait.n_rows:,} rows given" if of_source else "the fitted rows"
    heading = _heading(
        "Oddest rows",
        f"Among {among}, counted from 0. At an outlier score of 2, one fitted row in a hundred is "
        "as odd, and at 3 one in a thousand. The column is the one most at fault, with the value "
        "that the rest of the row would lead one to expect.",
    )
    table = summary.html_table(summary.oddest(view, portrait))
    return f'{heading}<div class="scrolls">{table}</div>'


def _of_fit(fit: FitResult) -> Iterator[str]:
    """Only what has something to show."""
    view = view_of(fit)
    if summary.has_one_unit(view):
        yield _heading(
            "Shapes",
            "The variance along each component's own axes. Past its rank, only its noise is left.",
        )
        yield tables.folded(summary.shapes(view))
        yield _image(lambda on: plot_spectra(fit, on.add_subplot()), WIDE, "Spectra")
    elif np.isfinite(fit.model.dof).any():
        yield _heading("Tails", "The fewer the degrees of freedom, the heavier the tails.")
        yield tables.folded([row[:2] for row in summary.shapes(view)])
    captions, images = [], []
    if len(fit.history) > 1:
        captions.append("Convergence is the solver's progress on all rows, after the start.")
        images.append(
            _image(lambda on: plot_convergence(fit, on.add_subplot()), HALF, "Convergence")
        )
    if len(view.candidates) > 1 or len(view.size_scores) > 1:
        captions.append(
            "The criterion is a penalised log-likelihood of the rows that the search held. Each "
            "point is the best model that it met with that K and structure, and higher is better."
        )
        images.append(_image(lambda on: plot_selection(fit, on.add_subplot()), HALF, "Choice of K"))
    if images:
        yield f'{_heading("How it was fitted", *captions)}<div class="pair">{"".join(images)}</div>'


def _heading(title: str, *sentences: str) -> str:
    return f'<h2>{title}</h2>\n<p class="caption">{escape(" ".join(filter(None, sentences)))}</p>'


def _image(draw: Callable[[Figure], object], size: tuple[float, float], name: str) -> str:
    figure, image = Figure(size, layout="constrained"), BytesIO()
    draw(figure)
    figure.savefig(image, format="png", dpi=DOTS_PER_INCH, metadata={"Software": None})
    data = b64encode(image.getvalue()).decode()
    return f'<figure><img alt="{name}" src="data:image/png;base64,{data}"></figure>'
