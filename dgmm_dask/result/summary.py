"""A fit in words and one table, as plain text or HTML."""

import textwrap
from html import escape

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.result.record import Record
from dgmm_dask.result.uncertainty import StandardErrors

EIGENVALUES_SHOWN = 5
LINE_WIDTH = 100


def as_text(fit: Record, errors: StandardErrors | None) -> str:
    table = _table(fit, errors)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    rows = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    notes = [textwrap.fill(note, LINE_WIDTH, subsequent_indent="  ") for note in _notes(fit)]
    return "\n".join([*_headlines(fit), "", *rows, *([""] if notes else []), *notes])


def as_html(fit: Record) -> str:
    header, *rows = _table(fit, None)
    cells = ["".join(f"<th>{escape(cell)}</th>" for cell in header)]
    cells += ["".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows]
    title, *lines = map(escape, _headlines(fit))
    return (
        f"<div><p><strong>{title}</strong><br>{'<br>'.join(lines)}</p>"
        f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"
        + "".join(f"<p>{escape(n)}</p>" for n in _notes(fit)).replace("Warning:", "<b>Warning:</b>")
        + "</div>"
    )


def _headlines(fit: Record) -> list[str]:
    n_components, d, rank = fit.model.factors.shape
    order = f" of order {len(fit.moment_weights)}" if fit.method != "em" else ""
    shape = f"rank up to {rank}" if rank < d else "full rank"
    shape += " with diagonal noise" * (fit.model.noise.ndim == 2)
    lines = [
        f"{fit.method.upper()} fit{order}: {n_components} component{'s' * (n_components > 1)} of "
        f"{shape}, from {fit.n_samples:,} rows of {d:,} feature{'s' * (d > 1)}",
        f"{'Converged' if fit.converged else 'NOT converged'} after {fit.n_passes} passes: "
        f"{fit.stop_reason}",
    ]
    if fit._reason:
        lines.append(f"By {'the likelihood' if fit.method == 'em' else 'moments'}: {fit._reason}")
    if fit._chosen:
        sizes = {"n_components": n_components, "rank": rank}
        where = "from the rows" if fit._notes else "on the sample"
        lines.append(f"Chosen {where}: " + ", ".join(f"{n}={sizes[n]}" for n in fit._chosen))
    return [*lines, *fit._notes]


def _table(fit: Record, errors: StandardErrors | None) -> list[list[str]]:
    model = fit.model
    table = [["component", "weight", "rank", "noise", "eigenvalues"]]
    for j, (rank, eigenvalues) in enumerate(zip(model.ranks, model.eigenvalues, strict=True)):
        shown = min(rank, EIGENVALUES_SHOWN)
        weight = _numbers(model.weights[[j]], errors.weights[[j]] if errors else None)
        spectrum = _numbers(eigenvalues[:shown], errors.eigenvalues[j] if errors else None)
        spectrum += ", ..." * bool(rank > shown)
        extremes = np.unique([model.noise[j].min(), model.noise[j].max()])
        noise = " to ".join(f"{variance:.4g}" for variance in extremes)
        table.append([str(j), weight, str(rank), noise, spectrum])
    if errors:
        for row, error in zip(table[1:], errors.means.max(axis=1), strict=True):
            row.append(f"+/- {error:.2g} at most")
        table[0].append("mean")
    return table


def _numbers(values: Array, errors: Array | None) -> str:
    margins = [""] * len(values) if errors is None else [f" +/- {error:.2g}" for error in errors]
    return ", ".join(f"{value:.4g}{margin}" for value, margin in zip(values, margins, strict=False))


def _notes(fit: Record) -> list[str]:
    notes = []
    if (fit.scoring_noise != fit.model.noise).any():
        variances = _numbers(fit.scoring_noise, None)
        notes.append(f"Densities use the noise variances {variances}, measured on the sample.")
    if fit.diagnostics:
        figures = ", ".join(f"{name} {value:.3g}" for name, value in fit.diagnostics.items())
        notes.append(f"Diagnostics: {figures}")
    return notes + [f"Warning: {message}" for message in fit._warnings]
