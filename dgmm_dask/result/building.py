"""From what the solvers hand back to the fields of a `Record`."""

from dataclasses import replace
from typing import Any

import numpy as np

from dgmm_dask.blocks import Block
from dgmm_dask.data.rows.source import Source
from dgmm_dask.errors import DataWarning, warn
from dgmm_dask.kinds.columns import Category
from dgmm_dask.kinds.schema import Schema
from dgmm_dask.kinds.table_model import TableModel
from dgmm_dask.mixture import with_noise_in_factors
from dgmm_dask.result.explanation import Explainer
from dgmm_dask.result.marginals import Marginals
from dgmm_dask.result.outlier_score import OutlierScore
from dgmm_dask.result.portrait import Portrait, Portraying
from dgmm_dask.result.predictor import Predictor
from dgmm_dask.result.view import View
from dgmm_dask.solvers.column_warnings import coded_gaps, some_of
from dgmm_dask.solvers.diagnostics import Solution
from dgmm_dask.solvers.findings import Finding
from dgmm_dask.threads import suited_to


def of_fit(solution: Solution, schema: Schema, sample: Block, rows: Source) -> dict[str, Any]:
    """After giving its warnings. The `sample` is of the table's `rows`, in the schema's columns."""
    numbers = _without_levels(schema, sample)
    coded = coded_gaps(some_of(numbers).rows, rows.features.names and schema.names)
    findings = solution.findings
    if coded:
        findings = [Finding(coded, DataWarning), *findings]
    fields = _of_solution(
        solution._replace(findings=findings), solution.data.settings.noise == "diagonal"
    )
    with suited_to(len(schema.columns)):
        marginals = Marginals.of(numbers)
        table = _table(solution, schema).with_zeros(marginals.zeros)
        score = OutlierScore.fitted(table, _reference(solution, table))
        strays = solution.strays and _decoded(schema, solution.strays)
        statistic = Portraying(Predictor(table), Explainer(score, marginals), "marginalize")
        portrait = Portrait.of_fit(statistic, sample, strays).with_ids(rows)
    survey = solution.data.survey
    values = np.fmin.reduce(survey.sample.rows)
    constant = (values == np.fmax.reduce(survey.sample.rows)) & np.isclose(
        survey.mean, values, 1e-12, 0
    )
    return fields | {
        "n_samples": survey.n_rows,
        "_n_kept": survey.n_rows,
        "_total_weight": solution.weight,
        "_schema": table.schema,
        "_residuals": table.residuals,
        "_marginals": marginals,
        "_outlier_score": score,
        "_portrait": portrait,
        "_constant": () if schema.has_kinds else tuple(np.flatnonzero(constant).tolist()),
    }


def of_update(
    solution: Solution, schema: Schema, sample: Block, earlier: View, keep: float
) -> dict[str, Any]:
    """Likewise, for the new rows of a model whose `earlier` ones count `keep` times."""
    fit, n_rows = earlier.fit, solution.data.survey.n_rows - solution.n_outliers
    fields = _of_solution(solution, fit.model.noise.ndim == 2)
    weight = keep * fit._total_weight + solution.weight
    share = solution.weight / weight
    marginals = fit._marginals and fit._marginals.with_rows(_without_levels(schema, sample), share)
    with suited_to(len(schema.columns)):
        table = _table(solution, schema)
        table = table.with_zeros(marginals.zeros) if marginals else table
        if table.residuals and fit._residuals:
            residuals = fit._residuals.blended(table.residuals, share)
            table = replace(table, residuals=residuals)
        score = earlier.explainer(quietly=True).score
        score = score.updated(table, _reference(solution, table), share)
    same = np.isclose(solution.outcome.model.means, fit.model.means[0], 1e-12, 0).all(axis=0)
    return fields | {
        "n_samples": fit.n_samples + n_rows,
        "_n_kept": keep * fit._n_kept + n_rows,
        "_total_weight": weight,
        "_schema": table.schema,
        "_residuals": table.residuals,
        "_marginals": marginals,
        "_outlier_score": score,
        "_portrait": None,
        "_constant": tuple(i for i in fit._constant if same[i]),
        "_reason": f"it is an update, with {n_rows:,} new rows",
        "_size_scores": {},
        "_chosen": (),
    }


def _of_solution(solution: Solution, diagonal_was_asked: bool) -> dict[str, Any]:
    outcome, plan, data = solution.outcome, solution.plan, solution.data
    doubts = [category(text) for text, category in solution.findings if category]
    for doubt in doubts:
        warn(doubt)
    if plan.chosen and not plan.by_moments:
        outcome = outcome._replace(moment_weights=np.full(data.settings.order, np.nan))
    model = replace(outcome.model, noise=solution.scoring_noise)
    structured, scoring_noise = None, solution.scoring_noise
    if model.noise.ndim == 2 and not diagonal_was_asked:  # callers rely on one for each component
        structured, outcome = model, outcome._replace(model=with_noise_in_factors(model))
        scoring_noise = outcome.model.noise
    return outcome._asdict() | {
        "method": plan.estimator,
        "n_passes": data.rows.reader.count,
        "scoring_noise": scoring_noise,
        "_structure": solution.structure,
        "_structured": structured,
        "_candidates": solution.candidates,
        "_standardiser": solution.standardiser,
        "_tail": solution.tail,
        "_warnings": tuple(map(str, doubts)),
        "_notes": tuple(text for text, category in solution.findings if not category),
        "_reason": plan.reason,
    }


def _table(solution: Solution, schema: Schema) -> TableModel:
    scored = replace(solution.outcome.model, noise=solution.scoring_noise)
    return TableModel(schema, scored).with_residuals(solution.reference)


def _reference(solution: Solution, table: TableModel) -> Block:
    """Some of the fitted rows, as the table had them but with their gaps drawn."""
    rows = _decoded(table.schema, solution.reference)
    if not table.schema.has_kinds:
        return rows
    return rows.with_rows(table.filled(rows.rows, "draw", np.random.default_rng(0)))


def _decoded(schema: Schema, rows: Block) -> Block:
    return Block(rows.index, schema.decoded(rows.rows, rows.codes), rows.weights)


def _without_levels(schema: Schema, sample: Block) -> Block:
    """With gaps in place of the keys of categories."""
    levels = [isinstance(column, Category) for column in schema.columns]
    return sample.with_rows(np.where(levels, np.nan, sample.rows)) if any(levels) else sample
