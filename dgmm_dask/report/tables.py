"""The report's tables."""

from collections.abc import Sequence
from html import escape
from itertools import starmap, zip_longest

import numpy as np
import pandas as pd

from dgmm_dask.data.rows.source import Source
from dgmm_dask.report.examination import FEATURES_SHOWN, Sample, telling
from dgmm_dask.report.left_out import MOST_VALUES
from dgmm_dask.report.style import colour
from dgmm_dask.result import side_columns, summary, traits
from dgmm_dask.result.description import rounded
from dgmm_dask.result.portrait import Portrait
from dgmm_dask.result.summary import Table
from dgmm_dask.result.view import View

OPEN_ROWS = 20  # of a table; any more are folded away
TYPICAL_ROWS = 3  # of each group, if that many need no folding
BELOW, ABOVE = "49,118,181", "222,110,48"
FULL_SHADE, FULL_SHARE = 3.0, 0.7  # in standard deviations, and as a difference of shares
COMMONEST = ("commonest", "second", "third", "fourth")


def centres_table(view: View) -> str:
    """Each cell is shaded by how far it lies from all rows."""
    header, *rows, everyone = summary.centres(view, FEATURES_SHOWN)
    shifts = view.description.departures[:, telling(view)] / FULL_SHADE
    return folded([header, everyone, *rows], [[], *shifts.tolist()])


def shares_table(name: str, shares: pd.DataFrame) -> str:
    """Shaded by the difference from all rows. Of many values, each line has its own commonest."""
    shares, name = shares.loc[["all", *shares.index[:-1]]], traits.printable(name)
    lines, values, table = shares.index.astype(str), shares.columns, shares.to_numpy()
    shifts = (table - table[0]) / FULL_SHARE
    if len(values) <= MOST_VALUES + 1:  # and the missing
        rows = [[line, *map(_percent, own)] for line, own in zip(lines, table, strict=True)]
        return folded([[name, *values], *rows], shifts.tolist())
    tops = np.argsort(-table, axis=1, kind="stable")[:, : len(COMMONEST)]
    rows = [
        [line, *(f"{values[i]}: {_percent(own[i])}" if own[i] else "-" for i in top)]
        for line, own, top in zip(lines, table, tops, strict=True)
    ]
    return folded([[name, *COMMONEST], *rows], np.take_along_axis(shifts, tops, 1).tolist())


def typical_table(view: View, sample: Sample, rows: Source) -> str:
    """The sampled rows of each group where the density is highest."""
    order, k = np.lexsort((sample.rows, -sample.log_densities)), view.predictor.size
    count = int(np.clip(OPEN_ROWS // k, 1, TYPICAL_ROWS))
    chosen = np.concatenate([order[sample.labels[order] == j][:count] for j in range(k)])
    places, ids = telling(view).tolist(), side_columns.ids(rows, sample.rows[chosen])
    described, values = view.description, sample.values[:, -len(places) :]
    whole = np.asarray(~(values % 1 > 0).any(axis=0) & (not view.schema.has_kinds))

    def cell(at: int, column: int) -> str:
        value = float(values[at, column])
        if np.isnan(value):
            return "-"
        # So wide a spread gives whole numbers no decimals.
        return rounded(value, 100) if whole[column] else described.shown(places[column], value)

    titles = [view.unit, "row", "id"] if ids else [view.unit, "row"]
    table = [[*titles, *(described.names[i] for i in places)]]
    for i, at in enumerate(chosen):
        own = [traits.printable(ids[i])] if ids else []
        cells = (cell(at, column) for column in range(len(places)))
        table.append([str(sample.labels[at]), str(sample.rows[at]), *own, *cells])
    return folded(table)


def worst_table(portrait: Portrait) -> str:
    rows = [[f"{row:.0f}", f"{label:.0f}", f"{value:.1f}"] for row, label, value in portrait.worst]
    return summary.html_table([["row, from 0", "nearest component", "log-density"], *rows])


def folded(table: Table, shifts: Sequence[Sequence[float]] = ()) -> str:
    """For rows that start with a group's number. `shifts` of -1 and 1 shade their cells fully."""

    def html(lines: list[str]) -> str:
        own = summary.html_table(table[:1]).replace("</table>", f"{''.join(lines)}</table>")
        return f'<div class="scrolls">{own}</div>'

    lines = list(starmap(_line, zip_longest(table[1:], shifts, fillvalue=())))
    rest = lines[OPEN_ROWS:]
    more = f"<details><summary>{len(rest):,} more</summary>{html(rest)}</details>" if rest else ""
    return html(lines[:OPEN_ROWS]) + more


def _line(row: list[str], shifts: Sequence[float]) -> str:
    label, *cells = map(escape, row)
    dot = f'<span style="color:{colour(int(label))}">&#9679;</span> ' if label.isdigit() else ""
    shades = (f"rgba({ABOVE if s > 0 else BELOW},{0.6 * min(abs(s), 1):.2f})" for s in shifts)
    styles = [f' style="background:{shade}"' for shade in shades] or [""] * len(cells)
    tags = (f"<td{style}><bdi>{cell}</bdi></td>" for cell, style in zip(cells, styles, strict=True))
    return f"<tr><td>{dot}{label}</td>{''.join(tags)}</tr>"


def _percent(share: float) -> str:
    return "-" if not share else "<1%" if share < 0.005 else f"{share:.0%}"
