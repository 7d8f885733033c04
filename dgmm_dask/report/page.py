"""The report: one HTML file that needs nothing else."""

import os
from pathlib import Path
from typing import Any
from uuid import uuid4

from dgmm_dask._version import __version__
from dgmm_dask.arguments import both
from dgmm_dask.data.address.locations import absolute, is_url, redacted
from dgmm_dask.report.sections import sections
from dgmm_dask.result.clustering import Clustering
from dgmm_dask.result.fit_result import FitResult
from dgmm_dask.write import durable

# Every report starts so, which is how an earlier one is told from someone else's file.
OPENING = "<!DOCTYPE html>\n<!-- dgmm-dask report -->\n"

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
.scrolls + .scrolls, details + .scrolls { margin-top: 1.2rem }
.shares table { table-layout: fixed; min-width: 40rem }
.shares td:first-child, .shares th:first-child { width: 8rem }
figure { margin: 1rem 0 0; flex: 0 1 29rem }
img { width: 100% }
footer, .caption { color: #5c6670; font-size: .87rem }
footer { margin-top: 2rem }
.pair { display: flex; flex-wrap: wrap; gap: 0 1.5rem }
p:has(> b) { background: #fff7e3; border-left: 4px solid #e3a512; padding: .5rem .8rem }
</style></head>
"""


def write_report(
    result: FitResult | Clustering,
    path: str | os.PathLike[str],
    source: Any = None,
    *,
    overwrite: bool = False,
) -> None:
    """Write what each cluster or component is, with pictures and warnings, as one HTML page.

    Parameters
    ----------
    result : what `fit`, `find_clusters` or `load` returned.
    path : a local file. If writing fails, it stays as it was.
    source : rows to count, to search for the oddest, and to sample, in one pass. A table's other
        columns, such as ids, text and dates, are then read for the sampled rows.
    overwrite : replace any file at `path`. An earlier report is replaced in any case.
    """
    target = _target(path, overwrite)
    body = "\n".join(sections(result, source))
    footer = f"<footer>Written by dgmm-dask {__version__}</footer>"
    page = f"{OPENING}{HEAD}<body>\n{body}\n{footer}\n</body></html>\n"
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".report-{uuid4().hex}")
    try:
        draft.write_text(page, encoding="utf-8", errors="replace")
        durable.sync(str(draft))
        # Asked again, as the pass may have been long.
        durable.rename(str(draft), str(_target(path, overwrite)))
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
        f"{both('overwrite', True)}"
    )
