"""The report: one HTML file that needs nothing else."""

import os
from base64 import b64encode
from collections.abc import Callable
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any
from uuid import uuid4

from matplotlib.figure import Figure

from dgmm_dask._version import __version__
from dgmm_dask.data.address.locations import absolute, is_url, redacted
from dgmm_dask.report import tables
from dgmm_dask.report.charts import plot_convergence, plot_selection, plot_spectra
from dgmm_dask.report.components import MOST_DRAWN, draw_components, examined
from dgmm_dask.result import summary
from dgmm_dask.result.fit_result import FitResult
from dgmm_dask.result.portrait import Portrait

# Every report starts so, which is how an earlier one is told from someone else's file.
OPENING = "<!DOCTYPE html>\n<!-- dgmm-dask report -->\n"
LARGE, WIDE, HALF = (9.6, 6.0), (9.6, 4.2), (4.8, 3.4)  # inches
DOTS_PER_INCH = 160  # sharp on a dense screen

# The empty icon stops a browser from asking for one.
HEAD = """<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>dgmm-dask report</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #24303c; background: white;
  max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { font-size: 1.15rem; margin: 2rem 0 .4rem }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .2rem .5rem; border-bottom: 1px solid #e3e6ea }
.scrolls td:first-child { white-space: nowrap }
.scrolls { overflow-x: auto }
summary { cursor: pointer; color: #5c6670; padding: .2rem .5rem }
figure { margin: 2rem 0 0; flex: 1 1 22rem }
img { width: 100% }
figcaption, small, footer, .caption { color: #5c6670; font-size: .87rem }
footer { margin-top: 2rem }
.pair { display: flex; flex-wrap: wrap; gap: 0 1.5rem }
p:has(> b) { background: #fff7e3; border-left: 4px solid #e3a512; padding: .5rem .8rem }
</style></head>
"""


def write_report(
    result: FitResult, path: str | os.PathLike[str], source: Any = None, *, overwrite: bool = False
) -> None:
    """Write the summary, warnings and pictures of a fit as one HTML page.

    Parameters
    ----------
    result : what `fit` or `load` returned.
    path : a local file. If writing fails, it stays as it was.
    source : rows to count, to search for the least likely, and to draw a sample of, in one pass.
    overwrite : replace any file at `path`. An earlier report is replaced in any case.
    """
    target = _target(path, overwrite)
    page = _page(result, source)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".report-{uuid4().hex}")
    try:
        draft.write_text(page, encoding="utf-8", errors="replace")
        draft.replace(_target(path, overwrite))  # asked again, as the pass may have been long
    finally:
        draft.unlink(missing_ok=True)


def _target(path: str | os.PathLike[str], overwrite: bool) -> Path:
    if is_url(absolute(path)):
        raise ValueError(f"a report is a local file, but {redacted(path)} is a URL; give a path")
    target = Path(absolute(path)).resolve()
    if not target.exists():
        return target
    if not target.is_file():
        raise FileExistsError(f"{path} is not a regular file; give a name such as report.html")
    with target.open(encoding="utf-8", errors="replace") as file:
        if overwrite or file.read(len(OPENING)) == OPENING:
            return target
    raise FileExistsError(
        f"{path} exists and is not an earlier report; choose another path, or replace it with "
        "overwrite=True (--overwrite)"
    )


def _page(result: FitResult, source: Any) -> str:
    rows, portrait = examined(result, source)
    components = _figure(
        partial(draw_components, result, rows), LARGE, "Components", _view(result, source)
    )
    spectra = _figure(
        partial(plot_spectra, result),
        WIDE,
        "Spectra",
        "The variance along each component's own axes. Past its rank, only its noise is left.",
    )
    convergence = _figure(
        partial(plot_convergence, result),
        HALF,
        "Convergence",
        "The solver's progress on all rows, from where the start left it.",
    )
    selection = _figure(
        partial(plot_selection, result),
        HALF,
        "Number of components",
        "The start's penalised log-likelihood on a sketch of the sample. A chosen K is refined on "
        "the whole sample, and may differ from the peak.",
    )
    wide = result.model.means.shape[1] > tables.MEANS_SHOWN
    telling = f", for the {tables.MEANS_SHOWN} features that best tell them apart" * wide
    return f"""{OPENING}{HEAD}<body>
<h1>Gaussian mixture</h1>
{summary.html_headlines(result)}
{summary.html_notes(summary.notes(result))}
<h2>What each component is</h2>
<p class="caption">The mean probability is that of the component, over the rows that are labelled
with it. sd: how far its mean is from that of all rows, in their standard deviations.</p>
{tables.cluster_table(result, portrait)}
<h2>Means</h2>
<p class="caption">In the data's own units{telling}. Orange is above the mean of all rows, and blue
below.</p>
{tables.means_table(result)}
{components}
{_oddest(result, portrait, source is not None)}
<h2>Shapes</h2>
{tables.shapes_table(result)}
{spectra}
<div class="pair">{convergence}{selection * (len(result._size_scores) > 1)}</div>
<footer>Written by dgmm-dask {__version__}</footer>
</body></html>
"""


def _oddest(result: FitResult, portrait: Portrait | None, of_source: bool) -> str:
    if portrait is None:
        return ""
    if not portrait.oddest:
        return f"""<h2>Least likely rows</h2>
<p class="caption">Among {portrait.n_rows:,} rows that the fit sampled. Their mean log-density is
{portrait.typical:.1f}; a row that is 2.3 below another is ten times less likely.</p>
{tables.worst_table(portrait)}"""
    among = f"the {portrait.n_rows:,} rows given" if of_source else "the fitted rows"
    return f"""<h2>Oddest rows</h2>
<p class="caption">Among {among}, counted from 0. At an outlier score of 2, one fitted row in a
hundred is as odd, and at 3 one in a thousand. The column is the one most at fault, with the value
that the rest of the row would lead one to expect.</p>
<div class="scrolls">{summary.html_table(summary.oddest(result, portrait))}</div>"""


def _view(result: FitResult, source: Any) -> str:
    n_components, d = result.model.means.shape
    if d == 1:
        return "Each component's density times its weight. The dotted line is their sum."
    caption = "Ellipses lie two standard deviations from each mean."
    if d > 2 and n_components > 1:
        caption += f" Of all {d:,} dimensions, this is the plane found to separate them best."
    if d > 2 and not result.model.noise.all() and result.model.ranks.min() < d:
        caption += " A component without noise may be seen edge on, as a line."
    if n_components > MOST_DRAWN:
        caption += f" Only the first {MOST_DRAWN} components are outlined, and colours repeat."
    if source is not None:
        caption += " Rows are drawn at random, and coloured by their most probable component."
    return caption


def _figure(plot: Callable[..., object], size: tuple[float, float], name: str, caption: str) -> str:
    figure, image = Figure(size, layout="constrained"), BytesIO()
    plot(ax=figure.add_subplot())
    figure.savefig(image, format="png", dpi=DOTS_PER_INCH, metadata={"Software": None})
    return (
        f'<figure><img alt="{name}" src="data:image/png;base64,'
        f'{b64encode(image.getvalue()).decode()}"><figcaption>{caption}</figcaption></figure>'
    )
