"""A fit in words and tables, as plain text or HTML."""

import textwrap
from html import escape

import numpy as np

from dgmm_dask.arguments import argument, either
from dgmm_dask.blocks import Array
from dgmm_dask.errors import listed
from dgmm_dask.kinds.columns import Angle, Number
from dgmm_dask.result import traits
from dgmm_dask.result.portrait import Portrait
from dgmm_dask.result.uncertainty import StandardErrors
from dgmm_dask.result.view import View
from dgmm_dask.solvers.findings import some
from dgmm_dask.solvers.search.criterion import Candidate

Table = list[list[str]]

EIGENVALUES_SHOWN, ROWS_SHOWN = 5, 5
COMPONENTS_SHOWN, MEANS_SHOWN = 20, 6
MANY_COMPONENTS = 8
FEWEST_COUNTED = 100  # sampled rows: with fewer, the weight is the better guide to a count
LINE_WIDTH = 100
TELLING_MARGIN = 3.0  # nats: odds of 20 to 1, which Kass and Raftery (1995) call strong evidence


def as_text(view: View, errors: StandardErrors | None = None, remarks: bool = True) -> str:
    """`remarks` are the warnings and notes that were also given while it was being made."""
    blocks = ["\n".join(headlines(view)), *map(text_table, _tables(view, errors))]
    lines = _asides(view) + notes(view, remarks)
    blocks.append("\n".join(textwrap.fill(n, LINE_WIDTH, subsequent_indent="  ") for n in lines))
    return "\n\n".join(filter(None, blocks))


def text_table(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def as_html(view: View) -> str:
    tables = "".join(map(html_table, _tables(view, None)))
    remarks = html_notes(_asides(view) + notes(view))
    return f"<div>{html_headlines(headlines(view))}{tables}{remarks}</div>"


def html_headlines(lines: list[str]) -> str:
    title, *lines = map(escape, lines)
    return f"<p><strong>{title}</strong><br>{'<br>'.join(lines)}</p>"


def html_table(table: Table) -> str:
    # <bdi> keeps a right-to-left name from reordering its neighbours.
    header, *rows = ([f"<bdi>{escape(cell)}</bdi>" for cell in row] for row in table)
    lines = ["".join(f"<th>{cell}</th>" for cell in header)]
    lines += ["".join(f"<td>{cell}</td>" for cell in row) for row in rows]
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def html_notes(lines: list[str]) -> str:
    return "".join(f"<p>{escape(n)}</p>" for n in lines).replace(
        "<p>Warning:", "<p><b>Warning:</b>"
    )


def headlines(view: View) -> list[str]:
    fit = view.fit
    model = fit._structured or fit.model
    n_components, d, rank = model.factors.shape
    order = f" of order {len(fit.moment_weights)}" if fit.method != "em" else ""
    kind = "Student-t " if np.isfinite(model.dof).any() else ""
    rank = fit._candidates[0].rank if fit._structured else rank
    shape = f"rank up to {rank}" if rank < d else "full rank"
    if model.noise.ndim == 2:
        shape += " with diagonal noise"
    if fit._structure.tied:
        shape += ", tied"
    width = some(len(view.labels), "column" if view.schema.has_kinds else "feature")
    rows = f"from {fit.n_samples:,} rows of {width}"
    passes = (
        f"{'Converged' if fit.converged else 'NOT converged'} after {fit.n_passes} passes: "
        f"{fit.stop_reason}"
    )
    if view.clusters is not None:
        sizes = some(view.predictor.size, "cluster"), some(n_components, "component")
        return ["{}, made of {}, {}".format(*sizes, rows), passes, *fit._notes, *view.advice]
    shape = f" of {shape}" if view.schema.has_numbers else ""
    components = some(n_components, f"{kind}component")
    lines = [f"{fit.method.upper()} fit{order}: {components}{shape}, {rows}", passes]
    if fit._reason:
        lines.append(f"By {'the likelihood' if fit.method == 'em' else 'moments'}: {fit._reason}")
    if fit._chosen:
        found = {"n_components": n_components, "rank": rank}
        lines.append("Chosen from the rows: " + ", ".join(f"{n}={found[n]}" for n in fit._chosen))
    if len(fit._candidates) > 1:
        lines.append(_runner_up(*fit._candidates[:2]))
    if held := [
        f"the {part} of {', '.join(map(str, js))}" for part, js in fit._fixed.items() if js
    ]:
        lines.append(f"Held as given: {'; '.join(held)}")
    return [*lines, *fit._notes]


def _runner_up(chosen: Candidate, second: Candidate) -> str:
    margin = chosen.criterion - second.criterion
    line = (
        f"Structure: {chosen.structure}. The runner-up, {second.structure} with K = "
        f"{second.n_components}, trails by {margin:,.1f} in the criterion"
    )
    return f"{line}, so the rows cannot tell them apart" if margin < TELLING_MARGIN else line


def notes(view: View, remarks: bool = True) -> list[str]:
    fit, lines = view.fit, _kinds(view)
    if (fit.scoring_noise != fit.model.noise).any() and view.clusters is None:
        variances = _numbers(fit.scoring_noise.ravel()[:COMPONENTS_SHOWN], None)
        lines.append(f"Densities use the noise variances {variances}, measured on the sample.")
    if fit.diagnostics:
        figures = ", ".join(f"{name} {value:.3g}" for name, value in fit.diagnostics.items())
        lines.append(f"Diagnostics: {figures}")
    return lines + [*fit._readings, *(f"Warning: {text}" for text in fit._warnings)] * remarks


def _kinds(view: View) -> list[str]:
    """What each column was taken for."""
    if not view.schema.has_kinds:
        return []
    by_kind: dict[str, list[str]] = {}
    for i, (column, name) in enumerate(
        zip(view.schema.columns, view.description.names, strict=True)
    ):
        if isinstance(column, Number) and column.heaps:
            name += (
                f" (heap at {' and '.join(view.description.shown(i, at) for at in column.heaps)})"
            )
        kind = f"angle of period {column.period:g}" if isinstance(column, Angle) else column.kind
        by_kind.setdefault(kind, []).append(name)
    return [f"Taken as {kind}: {listed(names, str)}." for kind, names in by_kind.items()]


def clusters(
    view: View,
    portrait: Portrait | None,
    errors: StandardErrors | None = None,
    stability: Array | None = None,
) -> Table:
    """Each group's size, and what sets it apart.

    A component also gets its rows' mean posterior probability. A cluster does not, since that
    would be near one wherever it was cut; it gets its `stability`, if that is given.
    """
    weights, n_samples = view.description.weights, view.fit.n_samples
    counts = np.array(portrait.counts) if portrait else weights
    # A fit's own portrait may be of a sample.
    exact = portrait and (portrait is not view.portrait or portrait.n_rows == n_samples)
    sizes = counts if exact else counts * n_samples / counts.sum()
    sizes = sizes if exact else np.where(counts >= FEWEST_COUNTED, sizes, weights * n_samples)
    columns = {
        view.unit: list(map(str, range(len(weights)))),
        "weight": [
            _numbers(weights[[j]], errors.weights[[j]] if errors else None)
            for j in range(len(weights))
        ],
        "rows" if exact else "rows, about": [f"{size:,.0f}" for size in sizes],
    }
    if view.clusters is None and portrait:
        means = portrait.probabilities
        columns["mean probability"] = [f"{mean:.1%}" if mean else "-" for mean in means]
    if stability is not None:
        columns["stability"] = ["-" if np.isnan(index) else f"{index:.2f}" for index in stability]
    columns["stands out in"] = [", ".join(own) or "-" for own in view.description.traits()]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def centres(view: View, count: int) -> Table:
    """In the table's own units, for up to `count` columns; and last those of all rows."""
    described = view.description
    shown = described.telling(count).tolist()
    groups = [*map(str, range(len(described.weights))), "all"]
    body = zip(groups, *map(described.centres, shown), strict=True)
    return [[f"{described.centre} of", *(described.names[i] for i in shown)], *map(list, body)]


def shapes(view: View, errors: StandardErrors | None = None) -> Table:
    model = view.fit.model
    table = [["shape of", "rank", "noise", "eigenvalues"]]
    for j, (rank, eigenvalues) in enumerate(zip(model.ranks, model.eigenvalues, strict=True)):
        shown = min(rank, EIGENVALUES_SHOWN)
        spectrum = _numbers(eigenvalues[:shown], errors.eigenvalues[j] if errors else None)
        spectrum += ", ..." * bool(rank > shown)
        extremes = np.unique([model.noise[j].min(), model.noise[j].max()])
        noise = " to ".join(f"{variance:.4g}" for variance in extremes)
        table.append([str(j), str(rank), noise, spectrum])
    if np.isfinite(model.dof).any():
        for row, dof in zip(
            table, ["degrees of freedom", *map("{:.3g}".format, model.dof)], strict=True
        ):
            row.insert(1, dof)
    if errors:
        for row, error in zip(table[1:], errors.means.max(axis=1), strict=True):
            row.append(f"+/- {error:.2g} at most")
        table[0].append("mean")
    return table


def oddest(view: View, portrait: Portrait) -> Table:
    """Each with its score, the column most at fault, and what the rest of the row implies."""
    described, named = view.description, any(odd.id is not None for odd in portrait.oddest)
    table = [["oddest row", *["id"] * named, "outlier score", "column", "value", "expected"]]
    for odd in portrait.oddest:
        values = (described.shown(odd.column, value) for value in (odd.value, odd.expected))
        own = [traits.printable(odd.id or "")] * named
        table.append([str(odd.row), *own, f"{odd.score:.1f}", described.names[odd.column], *values])
    return table


def has_one_unit(view: View) -> bool:
    """Whether the features' spreads are so alike that eigenvalues over them mean something."""
    model = view.fit.model
    spreads = traits.overall(model)[1]
    isotropic = model.noise.ndim == 1 and model.factors.shape[2] < len(spreads)
    return (isotropic or bool(spreads.max() <= 10 * spreads.min())) and not view.schema.has_kinds


def _tables(view: View, errors: StandardErrors | None) -> list[Table]:
    *own, everyone = centres(view, MEANS_SHOWN)
    tables = [clusters(view, view.portrait, errors), own]
    if view.clusters is None and (errors or has_one_unit(view)):
        tables.append(shapes(view, errors))
    elif view.clusters is None and np.isfinite(view.fit.model.dof).any():
        tables.append([row[: 2 if view.schema.has_kinds else None] for row in shapes(view)])
    tables = [table[: 1 + COMPONENTS_SHOWN] for table in tables]
    tables[1].append(everyone)
    if view.portrait and view.portrait.oddest:
        tables.append(oddest(view, view.portrait)[: 1 + ROWS_SHOWN])
    return tables


def _asides(view: View) -> list[str]:
    k, lines = view.predictor.size, []
    if k > COMPONENTS_SHOWN:
        lines.append(f"These are {COMPONENTS_SHOWN} of the {k:,} {view.unit}s; the report has all.")
    if k > MANY_COMPONENTS and view.clusters is None and "n_components" in view.chosen:
        how = either("find_clusters", argument("n_clusters", "auto"))
        lines.append(
            "So many components make a good density, but are seldom the groups that one would see. "
            f"{how} joins them into those."
        )
    if len(view.labels) > MEANS_SHOWN:
        shown = f"{view.description.centre.capitalize()}s are shown for the {MEANS_SHOWN}"
        columns = "columns" if view.schema.has_kinds else "features"
        lines.append(f"{shown} {columns} that best tell them apart.")
    if k > 1 and view.clusters is not None:
        how = either("stability(source)", "The report, given the rows,")
        lines.append(f"{how} says how well each cluster comes back when the rows are resampled.")
    if (portrait := view.portrait) and portrait.worst:
        among = "" if portrait.n_rows == view.fit.n_samples else f" of {portrait.n_rows:,} sampled"
        worst = [f"{row:.0f} ({value:.1f})" for row, _, value in portrait.worst[:ROWS_SHOWN]]
        lines.append(
            f"Least likely rows{among}, counted from 0, with their log-density (the mean is "
            f"{portrait.typical:.1f}): {', '.join(worst)}."
        )
    return lines


def _numbers(values: Array, errors: Array | None) -> str:
    margins = [""] * len(values) if errors is None else [f" +/- {error:.2g}" for error in errors]
    return ", ".join(f"{value:.4g}{margin}" for value, margin in zip(values, margins, strict=False))
