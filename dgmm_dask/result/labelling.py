"""Labels, with whatever is asked for beside them, written in one read of the features."""

from functools import partial
from typing import Any

import numpy as np
from distributed import Client

from dgmm_dask.blocks import Array
from dgmm_dask.data.rows.kept import kept_columns
from dgmm_dask.data.rows.source import Source
from dgmm_dask.errors import listed
from dgmm_dask.solvers.scoring import Scorer
from dgmm_dask.write.arrays import write_rows
from dgmm_dask.write.frames import FileTarget, beside, in_order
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
        self.keep = list(dict.fromkeys(keep))
        self.kept = kept_columns(rows, self.keep) if keep else None
        self.values = rows.map_rows(
            partial(_values, scorer, probabilities, log_density),
            name="labels",
            dtype=np.float64,
            width=len(self.names),
            fill=[-1] + [np.nan] * (len(self.names) - 1),
        )

    def write(self, target: Target | FileTarget, client: Client | None) -> None:
        outputs = self._outputs()
        taken = self.names if isinstance(target, FileTarget) else outputs
        if clashes := [name for name in self.keep if name in taken]:
            raise ValueError(f"{listed(clashes)} is also a name of the output; rename that column")
        if isinstance(target, Target):
            write_rows(outputs, target, client, self.kept or ())
        else:
            values = self.values.data if hasattr(self.values, "dims") else self.values
            target.write(beside(in_order(values, client), self.names, self.kept))

    def _outputs(self) -> dict[str, Any]:
        outputs = {"labels": self.values[..., 0].astype(np.int32)}
        if self.n_shares:
            outputs["probabilities"] = self.values[..., 1 : 1 + self.n_shares]
        if self.log_density:
            outputs["log_density"] = self.values[..., -1]
        return outputs


def _values(scorer: Scorer, probabilities: bool, log_density: bool, rows: Array) -> Array:
    shares, log_densities = scorer.assessed(rows)
    columns = [shares.argmax(axis=0), *(shares if probabilities else ())]
    return np.column_stack(columns + [log_densities] * log_density)
