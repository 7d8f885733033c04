"""A fit that takes in new rows, without the earlier ones."""

import logging
from dataclasses import replace
from numbers import Real
from typing import Any, TypeVar

from dgmm_dask.arguments import argument
from dgmm_dask.engine.passes import Passes
from dgmm_dask.kinds.learning import relearn
from dgmm_dask.options import Options
from dgmm_dask.result import building
from dgmm_dask.result.record import Record
from dgmm_dask.result.view import View
from dgmm_dask.settings import Settings
from dgmm_dask.solvers import pipeline
from dgmm_dask.solvers.data import Rows
from dgmm_dask.solvers.plan import Past

LEAST_KEPT = 1e-9  # so that a component without new rows stays where it is

Fit = TypeVar("Fit", bound=Record)


def updated(fit: Fit, source: Any, keep: float = 1.0, **changes: Any) -> Fit:
    """See `FitResult.update`. The `changes` are to the `Settings`."""
    if isinstance(keep, bool) or not (isinstance(keep, Real) and 0 <= keep <= 1):
        raise ValueError(
            f"{argument('keep')} must be a number from 0, to forget the earlier rows, to 1; got "
            f"{keep!r}"
        )
    if not fit.converged and fit.method != "em":
        raise ValueError(
            "this model cannot stand in for its rows, since its moments did not converge; fit it "
            f"again with {argument('method', 'em')}"
        )
    view, keep = View(fit, None), max(float(keep), LEAST_KEPT)
    rows, notes = view.rows_of(source), list[str]()
    schema = replace(view.schema, missing_codes=rows.missing_codes)
    sizes = keep * fit._n_kept, keep * fit._total_weight
    past = Past(fit._structure, fit._structured or fit.model, *sizes, fit._tail)
    settings = Settings.of_update(view.scored_model, fit._structure.tied, fit._fixed, Options())
    settings = replace(settings, categorical=bool(schema.levels), **changes)
    with Passes(rows, settings.options) as passes:
        table = Rows(passes, (rows.n_rows, rows.n_features), rows.missing, fit._features.names)
        if schema.has_kinds:
            learned = relearn(table, settings, schema)
            schema, notes = learned.schema, learned.notes
        solution = pipeline.fit(schema.for_solvers(table), settings, past)
    for note in notes:
        logging.getLogger("dgmm_dask").warning("%s", note)
    sample = learned.sample if schema.has_kinds else solution.data.survey.sample
    readings = tuple(dict.fromkeys([*fit._readings, *notes]))
    return replace(
        fit, **building.of_update(solution, schema, sample, view, keep), _readings=readings
    )
