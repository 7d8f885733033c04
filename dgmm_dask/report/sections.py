"""What the report says, and in which order."""

from base64 import b64encode
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dgmm_dask.data.rows.source import Source
from dgmm_dask.report import left_out, tables
from dgmm_dask.report.charts import plot_convergence, plot_selection, plot_spectra
from dgmm_dask.report.components import MOST_DRAWN, draw_components
from dgmm_dask.report.distributions import MOST_GROUPS, distributions_size, draw_distributions
from dgmm_dask.report.examination import FEATURES_SHOWN, Sample, examined, groups_of, telling
from dgmm_dask.report.tree import draw_tree, n_leaves
from dgmm_dask.result import side_columns, summary
from dgmm_dask.result.clustering import Clustering, fit_of
from dgmm_dask.result.fit_result import FitResult
from dgmm_dask.result.portrait import Portrait
from dgmm_dask.result.traits import printable

LARGE, WIDE, HALF = (9.6, 6.0), (9.6, 4.2), (4.8, 3.4)  # inches
DOTS_PER_INCH = 160  # sharp on a dense screen
MOST_LEFT_OUT = 30  # columns


def sections(found: FitResult | Clustering, source: Any) -> Iterator[str]:
    """As HTML."""
    fit, groups = fit_of(found), groups_of(found)
    unit, drawn, portrait = groups._unit, None, groups._portrait
    if source is not None:
        rows = fit._open(source)
        drawn, portrait, sample = examined(found, rows)
        portrait = portrait.with_ids(rows)
    if isinstance(found, Clustering):
        yield f"<h1>Clusters</h1>{summary.html_headlines(found._headlines())}"
    else:
        yield f"<h1>Gaussian mixture</h1>{summary.html_headlines(summary.headlines(fit))}"
    yield summary.html_notes(summary.notes(fit))
    yield _heading(
        f"What each {unit} is",
        f"Each row is labelled with its most probable {unit}, and the mean probability says how "
        f"clear that choice is. sd: how far the {unit}'s mean is from that of all rows, in their "
        "standard deviations.",
        "Give the report the rows (--data) to see distributions, typical rows, and the columns "
        "that were left out." * (source is None),
    )
    yield tables.folded(summary.clusters(groups, portrait))
    wide = fit.model.means.shape[1] > FEATURES_SHOWN
    yield _heading(
        "Means",
        f"These are the {FEATURES_SHOWN} features that best tell the {unit}s apart." * wide,
        "Orange is above the mean of all rows, and blue below.",
    )
    yield tables.means_table(groups)
    if portrait and drawn:
        yield from _of_rows(groups, rows, sample, portrait.counts)
    yield _heading(f"Where the {unit}s lie", *_view(fit, groups, bool(drawn)))
    yield _image(lambda on: draw_components(found, drawn, on.add_subplot()), LARGE, "Components")
    if isinstance(found, Clustering) and n_leaves(found) > 1:
        yield _heading(
            "The tree",
            "It shows which groups are closest. An upright line at n crosses a branch for each "
            "cluster that Clustering.cut(n) would give. Each tip has its weight, and what it "
            "stands out in.",
        )
        yield _image(partial(draw_tree, found), (LARGE[0], 0.8 + 0.26 * n_leaves(found)), "Tree")
    if portrait:
        yield _oddest(groups, portrait, bool(drawn))
    if not isinstance(found, Clustering):
        yield from _of_fit(fit)


def _of_rows(groups: FitResult, rows: Source, sample: Sample, counts: list[int]) -> Iterator[str]:
    unit, names, most = groups._unit, telling(groups)[1], np.bincount(sample.labels).max()
    sampled = f"This is from a random sample of up to {most:,} rows of each {unit}."
    sampled *= len(sample.rows) < sum(counts)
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
    ) + tables.typical_table(groups, sample, rows)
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


def _view(fit: FitResult, groups: FitResult, with_rows: bool) -> Iterator[str]:
    (k, d), unit = groups.model.means.shape, groups._unit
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


def _oddest(groups: FitResult, portrait: Portrait, of_source: bool) -> str:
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
    table = summary.html_table(summary.oddest(groups, portrait))
    return f'{heading}<div class="scrolls">{table}</div>'


def _of_fit(fit: FitResult) -> Iterator[str]:
    """Only what has something to show."""
    if summary.has_one_unit(fit):
        yield _heading(
            "Shapes",
            "The variance along each component's own axes. Past its rank, only its noise is left.",
        )
        yield tables.folded(summary.shapes(fit))
        yield _image(lambda on: plot_spectra(fit, on.add_subplot()), WIDE, "Spectra")
    elif np.isfinite(fit.model.dof).any():
        yield _heading("Tails", "The fewer the degrees of freedom, the heavier the tails.")
        yield tables.folded([row[:2] for row in summary.shapes(fit)])
    captions, images = [], []
    if len(fit.history) > 1:
        captions.append("Convergence is the solver's progress on all rows, after the start.")
        images.append(
            _image(lambda on: plot_convergence(fit, on.add_subplot()), HALF, "Convergence")
        )
    if len(fit._candidates) > 1 or len(fit._size_scores) > 1:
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
