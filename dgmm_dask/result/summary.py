"""A fit in words and tables, as plain text or HTML."""

import math
import textwrap
from html import escape

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.result import traits
from dgmm_dask.result.portrait import Portrait
from dgmm_dask.result.record import Record
from dgmm_dask.result.uncertainty import StandardErrors
from dgmm_dask.solvers.findings import some
from dgmm_dask.solvers.search.criterion import Candidate

Table = list[list[str]]

EIGENVALUES_SHOWN, ROWS_SHOWN = 5, 5
COMPONENTS_SHOWN, MEANS_SHOWN = 20, 6
MANY_COMPONENTS = 8
FEWEST_COUNTED = 100  # sampled rows: with fewer, the weight is the better guide to a count
LINE_WIDTH = 100
TELLING_MARGIN = 3.0  # nats: odds of 20 to 1, which Kass and Raftery (1995) call strong evidence


def as_text(
    fit: Record, errors: StandardErrors | None, remarks: bool = True, lines: list[str] | None = None
) -> str:
    """`remarks` are the warnings and notes that were also given while it was being made.

    Other `lines` may stand in place of the headlines.
    """
    blocks = ["\n".join(lines or headlines(fit))]
    for table in _tables(fit, errors):
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        blocks.append("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table))
    lines = _asides(fit) + notes(fit, remarks)
    blocks.append("\n".join(textwrap.fill(n, LINE_WIDTH, subsequent_indent="  ") for n in lines))
    return "\n\n".join(filter(None, blocks))


def as_html(fit: Record) -> str:
    tables = "".join(map(html_table, _tables(fit, None)))
    remarks = html_notes(_asides(fit) + notes(fit))
    return f"<div>{html_headlines(headlines(fit))}{tables}{remarks}</div>"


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


def headlines(fit: Record) -> list[str]:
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
    lines = [
        f"{fit.method.upper()} fit{order}: {some(n_components, f'{kind}component')} of "
        f"{shape}, from {fit.n_samples:,} rows of {d:,} feature{'s' * (d > 1)}",
        f"{'Converged' if fit.converged else 'NOT converged'} after {fit.n_passes} passes: "
        f"{fit.stop_reason}",
    ]
    if fit._reason:
        lines.append(f"By {'the likelihood' if fit.method == 'em' else 'moments'}: {fit._reason}")
    if fit._chosen:
        sizes = {"n_components": n_components, "rank": rank}
        lines.append("Chosen from the rows: " + ", ".join(f"{n}={sizes[n]}" for n in fit._chosen))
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


def notes(fit: Record, remarks: bool = True) -> list[str]:
    lines = []
    if (fit.scoring_noise != fit.model.noise).any():
        variances = _numbers(fit.scoring_noise.ravel()[:COMPONENTS_SHOWN], None)
        lines.append(f"Densities use the noise variances {variances}, measured on the sample.")
    if fit.diagnostics:
        figures = ", ".join(f"{name} {value:.3g}" for name, value in fit.diagnostics.items())
        lines.append(f"Diagnostics: {figures}")
    return lines + [*fit._readings, *(f"Warning: {text}" for text in fit._warnings)] * remarks


def clusters(fit: Record, portrait: Portrait | None, errors: StandardErrors | None = None) -> Table:
    """Each component's size, its rows' mean posterior probability, and what sets it apart."""
    model, counts = fit.model, np.array(portrait.counts) if portrait else fit.model.weights
    # A fit's own portrait may be of a sample.
    exact = portrait and (portrait is not fit._portrait or portrait.n_rows == fit.n_samples)
    sizes = counts if exact else counts * fit.n_samples / counts.sum()
    rows = "rows" if exact else "rows, about"
    table = [[fit._unit, "weight", rows, "mean probability", "stands out in"]]
    for j, own in enumerate(traits.traits(model, traits.feature_labels(fit))):
        weight = _numbers(model.weights[[j]], errors.weights[[j]] if errors else None)
        size = (
            sizes[j] if exact or counts[j] >= FEWEST_COUNTED else model.weights[j] * fit.n_samples
        )
        mean = f"{portrait.probabilities[j]:.1%}" if portrait and portrait.probabilities[j] else "-"
        apart = ", ".join(map(" ".join, own)) or "-"
        table.append([str(j), weight, f"{size:,.0f}", mean, apart])
    return table


def means(fit: Record, count: int) -> Table:
    """In the data's own units, for up to `count` features; and last those of all rows."""
    model, names = fit.model, traits.feature_labels(fit)
    shown, (mean, spread) = traits.telling(model, count), traits.overall(model)
    rows = [*enumerate(model.means), ("all", mean)]
    body = [[str(j), *(rounded(own[i], spread[i]) for i in shown)] for j, own in rows]
    return [["mean of", *(names[i] for i in shown)], *body]


def shapes(fit: Record, errors: StandardErrors | None = None) -> Table:
    model = fit.model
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


def oddest(fit: Record, portrait: Portrait) -> Table:
    """Each with its score, the column most at fault, and what the rest of the row implies."""
    names, spreads = traits.feature_labels(fit), traits.overall(fit.model)[1]
    named = any(odd.id is not None for odd in portrait.oddest)
    table = [["oddest row", *["id"] * named, "outlier score", "column", "value", "expected"]]
    for odd in portrait.oddest:
        values = (rounded(value, spreads[odd.column]) for value in (odd.value, odd.expected))
        own = [traits.printable(odd.id or "")] * named
        table.append([str(odd.row), *own, f"{odd.score:.1f}", names[odd.column], *values])
    return table


def has_one_unit(fit: Record) -> bool:
    """Whether the features' spreads are so alike that eigenvalues over them mean something."""
    spreads = traits.overall(fit.model)[1]
    isotropic = fit.model.noise.ndim == 1 and fit.model.factors.shape[2] < len(spreads)
    return isotropic or bool(spreads.max() <= 10 * spreads.min())


def _tables(fit: Record, errors: StandardErrors | None) -> list[Table]:
    *own, everyone = means(fit, MEANS_SHOWN)
    tables = [clusters(fit, fit._portrait, errors), own]
    if fit._unit == "component" and (
        errors or has_one_unit(fit) or np.isfinite(fit.model.dof).any()
    ):
        tables.append(shapes(fit, errors))
    tables = [table[: 1 + COMPONENTS_SHOWN] for table in tables]
    tables[1].append(everyone)
    if fit._portrait and fit._portrait.oddest:
        tables.append(oddest(fit, fit._portrait)[: 1 + ROWS_SHOWN])
    return tables


def _asides(fit: Record) -> list[str]:
    (k, d), lines = fit.model.means.shape, []
    if k > COMPONENTS_SHOWN:
        lines.append(f"These are {COMPONENTS_SHOWN} of the {k:,} {fit._unit}s; the report has all.")
    if k > MANY_COMPONENTS and fit._unit == "component" and "n_components" in fit._chosen:
        lines.append(
            "So many components make a good density, but are seldom the groups that one would see. "
            "find_clusters (fit --clusters auto) joins them into those."
        )
    if d > MEANS_SHOWN:
        lines.append(f"Means are shown for the {MEANS_SHOWN} features that best tell them apart.")
    if (portrait := fit._portrait) and portrait.worst:
        among = "" if portrait.n_rows == fit.n_samples else f" of {portrait.n_rows:,} sampled"
        worst = [f"{row:.0f} ({value:.1f})" for row, _, value in portrait.worst[:ROWS_SHOWN]]
        lines.append(
            f"Least likely rows{among}, counted from 0, with their log-density (the mean is "
            f"{portrait.typical:.1f}): {', '.join(worst)}."
        )
    return lines


def rounded(value: float, spread: float) -> str:
    """To about a hundredth of the feature's spread, however large the value."""
    if not (spread > 0 and value):
        return f"{value:.6g}"
    places = 2 - math.floor(math.log10(spread))
    if 0 < places < 4 and 1000 <= value < 1e4:  # a year
        places = int(value % 1 != 0)
    if -6 < places < 8 and abs(value) < 1e15:
        commas = "," * bool(abs(value) >= 1e4)  # a year has none
        return f"{value:z{commas}.{max(places, 0)}f}"
    return f"{value:.{int(np.clip(places + math.log10(abs(value)), 2, 15))}e}"


def _numbers(values: Array, errors: Array | None) -> str:
    margins = [""] * len(values) if errors is None else [f" +/- {error:.2g}" for error in errors]
    return ", ".join(f"{value:.4g}{margin}" for value, margin in zip(values, margins, strict=False))
