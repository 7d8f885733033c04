"""Labels, with whatever is asked for beside them, written in one read of the features."""

from functools import partial
from typing import Any

import numpy as np
from distributed import Client

from dgmm_dask.blocks import Array
from dgmm_dask.data.rows.parts import RowFunction
from dgmm_dask.data.rows.source import Source
from dgmm_dask.errors import listed
from dgmm_dask.solvers.scoring import Scorer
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
        self, scorer: Scorer, rows: Source, keep: list[str], probabilities: bool, log_density: bool
    ) -> None:
        self.n_shares, self.log_density = len(scorer.model) * probabilities, log_density
        self.names = ["label", *(f"probability_{j}" for j in range(self.n_shares))]
        self.names += ["log_density"] * log_density
        self.rows, self.kept = rows, Kept(rows, keep)
        self.apply = RowFunction(
            partial(_values, scorer, probabilities, log_density),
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
        if self.n_shares:
            outputs["probabilities"] = values[..., 1 : 1 + self.n_shares]
        if self.log_density:
            outputs["log_density"] = values[..., -1]
        return outputs


def _values(scorer: Scorer, probabilities: bool, log_density: bool, rows: Array) -> Array:
    shares, log_densities = scorer.assessed(rows)
    columns = [shares.argmax(axis=0), *(shares if probabilities else ())]
    return np.column_stack(columns + [log_densities] * log_density)
