"""Labels, with whatever is asked for beside them, written in one read of the features."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from distributed import Client

from dgmm_dask.blocks import Array
from dgmm_dask.data.rows.parts import RowFunction
from dgmm_dask.data.rows.source import Source
from dgmm_dask.errors import listed
from dgmm_dask.result.predictor import Predictor
from dgmm_dask.write.arrays import write_rows
from dgmm_dask.write.batches import Kept, mapped
from dgmm_dask.write.columns import write_columns
from dgmm_dask.write.frames import FileTarget
from dgmm_dask.write.storage import Target


def target_for(path: str, overwrite: bool) -> Target | FileTarget:
    if FileTarget.suits(path):
        return FileTarget(path, overwrite)
    return Target(path, "labels", overwrite or "same kind")


class Labelling:
    def __init__(
        self,
        predictor: Predictor,
        rows: Source,
        keep: list[str],
        probabilities: bool,
        scores: dict[str, Callable[[Array], Array]],
    ) -> None:
        """The `scores` are further outputs by name, each a function from rows (n, d) to (n,)."""
        self.width, self.scores = predictor.size * probabilities, list(scores)
        self.names = ["label", *(f"probability_{j}" for j in range(self.width)), *scores]
        self.rows, self.kept = rows, Kept(rows, keep)
        self.apply = RowFunction(
            partial(_values, predictor, probabilities, list(scores.values())),
            np.dtype(np.float64),
            (len(self.names),),
            [-1] + [np.nan] * (len(self.names) - 1),
            rows.missing,
        )

    def write(self, target: Target | FileTarget, client: Client | None) -> None:
        split = self._columns if isinstance(target, FileTarget) else self._outputs
        taken = split(np.empty((0, len(self.names))))
        if clashes := [name for name in self.kept.names if name in taken]:
            raise ValueError(f"{listed(clashes)} is also a name of the output; rename that column")
        batches = (kept | split(values) for kept, values in self.kept.beside(self.apply, client))
        add = partial(write_columns, n_rows=self.rows.n_rows)
        if isinstance(target, FileTarget):
            target.write(batches)
        elif self.kept.in_table:
            write_rows({}, target, client, partial(add, batches))
        else:
            outputs = split(mapped(self.rows, self.apply))
            write_rows(outputs, target, client, partial(add, self.kept.stored()))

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
