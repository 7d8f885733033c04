"""Labels, with whatever is asked for beside them, written in one read of the features."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np
from distributed import Client

from dgmm_dask.blocks import Array
from dgmm_dask.data.rows.parts import RowFunction
from dgmm_dask.data.rows.source import Source
from dgmm_dask.errors import listed
from dgmm_dask.kinds.columns import Category
from dgmm_dask.result import tables
from dgmm_dask.result.explanation import FIELDS
from dgmm_dask.result.predictor import Predictor
from dgmm_dask.result.view import View
from dgmm_dask.write.arrays import write_rows
from dgmm_dask.write.batches import Columns, Kept, as_numpy, columns_of, mapped
from dgmm_dask.write.columns import write_columns
from dgmm_dask.write.frames import FileTarget
from dgmm_dask.write.storage import Target


def target_for(path: str, overwrite: bool) -> Target | FileTarget:
    if FileTarget.suits(path):
        return FileTarget(path, overwrite)
    return Target(path, "labels", overwrite or "same kind")


class Labelling:
    def __init__(self, view: View, rows: Source, keep: list[str], asked: Collection[str]) -> None:
        """`asked` holds any of "probabilities", "log_density", "outlier_score" and "explain"."""
        self.view, self.rows, self.keep = view, rows, list(dict.fromkeys(keep))
        self.explains = "explain" in asked
        self.width = view.predictor.size * ("probabilities" in asked)
        self.scores, functions = list[str](), list[Callable[[Array], Array]]()
        if "log_density" in asked:
            self.scores.append("log_density")
            functions.append(view.table.log_densities)
        if self.explains or "outlier_score" in asked:
            self.scores += FIELDS if self.explains else ["outlier_score"]
            functions.append(view.explainer() if self.explains else view.explainer().score)
        self.names = ["label", *(f"probability_{j}" for j in range(self.width)), *self.scores]
        # An odd level is spelt as its own cell is, since the model may not know it.
        self.categories = [each.name for each in view.schema.columns if isinstance(each, Category)]
        spelt = self.categories if self.explains and rows.data.tables else []
        self.kept = Kept(rows, [*keep, *spelt])
        self.apply = RowFunction(
            partial(_values, view.predictor, bool(self.width), functions),
            np.dtype(np.float64),
            (len(self.names),),
            [-1] + [np.nan] * (len(self.names) - 1),
            rows.missing,
            view.watch(rows),
        )

    def write(self, target: Target | FileTarget, client: Client | None) -> None:
        split = self._columns if isinstance(target, FileTarget) else self._outputs
        taken = split(np.empty((0, len(self.names))))
        if clashes := [name for name in self.keep if name in taken]:
            raise ValueError(f"{listed(clashes)} is also a name of the output; rename that column")
        batches = (
            {name: kept[name] for name in self.keep} | split(values) | self._explained(values, kept)
            for kept, values in self.kept.beside(self.apply, client)
        )
        add = partial(write_columns, n_rows=self.rows.n_rows)
        if isinstance(target, FileTarget):
            target.write(batches)
        elif self.kept.in_table or self.explains:
            write_rows({}, target, client, partial(add, batches))
        else:
            outputs = split(mapped(self.rows, self.apply))
            write_rows(outputs, target, client, partial(add, self.kept.stored()))

    def _explained(self, values: Array, kept: Columns) -> Columns:
        if not self.explains:
            return {}

        def cells(name: str) -> Any:
            return np.ma.getdata(as_numpy(kept[name])) if name in kept else None

        found = values[:, -len(FIELDS) :]
        return columns_of(tables.explanation(self.view.schema, self.view.labels, found, cells))

    def _columns(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.names, [values[:, 0].astype(np.int32), *values.T[1:]], strict=True))

    def _outputs(self, values: Any) -> dict[str, Any]:
        outputs = {"labels": values[..., 0].astype(np.int32)}
        if self.width:
            outputs["probabilities"] = values[..., 1 : 1 + self.width]
        return outputs | {name: values[..., self.names.index(name)] for name in self.scores}


def _values(
    predictor: Predictor, probabilities: bool, scores: list[Callable[[Array], Array]], rows: Array
) -> Array:
    table = predictor.probabilities(rows) if probabilities else None
    own = [predictor.labels(rows)] if table is None else [table.argmax(axis=1), table]
    return np.column_stack(own + [score(rows) for score in scores])
