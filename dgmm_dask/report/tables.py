"""The report's tables."""

from html import escape

from dgmm_dask.report.style import colour
from dgmm_dask.result import summary, traits
from dgmm_dask.result.fit_result import FitResult
from dgmm_dask.result.portrait import Portrait
from dgmm_dask.result.summary import Table

MEANS_SHOWN = 8
OPEN_ROWS = 20  # of a table; any more are folded away
BELOW, ABOVE = "49,118,181", "222,110,48"
FULL_SHADE = 3.0  # standard deviations


def cluster_table(result: FitResult, portrait: Portrait | None) -> str:
    return _folded(summary.clusters(result, portrait))


def means_table(result: FitResult) -> str:
    """Each cell is shaded by how far it lies from the mean of all rows."""
    header, *rows, everyone = summary.means(result, MEANS_SHOWN)
    shifts = traits.departures(result.model)[:, traits.telling(result.model, MEANS_SHOWN)]
    shades = {
        str(j): [
            f"rgba({ABOVE if s > 0 else BELOW},{0.6 * min(abs(s) / FULL_SHADE, 1):.2f})"
            for s in own
        ]
        for j, own in enumerate(shifts)
    }
    return _folded([header, everyone, *rows], shades)


def shapes_table(result: FitResult) -> str:
    return _folded(summary.shapes(result))


def worst_table(portrait: Portrait) -> str:
    rows = [[f"{row:.0f}", f"{label:.0f}", f"{value:.1f}"] for row, label, value in portrait.worst]
    return summary.html_table([["row, from 0", "nearest component", "log-density"], *rows])


def _folded(table: Table, shades: dict[str, list[str]] | None = None) -> str:
    """For rows that start with a component's number."""

    def html(rows: Table) -> str:
        lines = [_line(row, (shades or {}).get(row[0])) for row in rows]
        own = summary.html_table(table[:1]).replace("</table>", f"{''.join(lines)}</table>")
        return f'<div class="scrolls">{own}</div>'

    rest = table[1 + OPEN_ROWS :]
    more = f"<details><summary>{len(rest):,} more</summary>{html(rest)}</details>" if rest else ""
    return html(table[1 : 1 + OPEN_ROWS]) + more


def _line(row: list[str], shades: list[str] | None) -> str:
    label, *cells = map(escape, row)
    dot = f'<span style="color:{colour(int(label))}">&#9679;</span> ' if label.isdigit() else ""
    styles = [f' style="background:{shade}"' for shade in shades] if shades else [""] * len(cells)
    tags = (f"<td{style}><bdi>{cell}</bdi></td>" for cell, style in zip(cells, styles, strict=True))
    return f"<tr><td>{dot}{label}</td>{''.join(tags)}</tr>"
