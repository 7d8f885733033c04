"""How a model sorts some rows: how many go to each component, how probably, and which fit worst."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dgmm_dask.blocks import Array, Block, Screening, Sums, added, run_on
from dgmm_dask.mixture import Mixture
from dgmm_dask.solvers.scoring import Scorer
from dgmm_dask.solvers.survey import Survey

LEAST_LIKELY = 10
# A fit's own portrait takes no pass. It is of as many sampled rows as cost this many products.
SAMPLE_WORK, FEWEST_ROWS = 2e8, 300


class Portrait(NamedTuple):
    """In plain values."""

    n_rows: int
    counts: list[int]  # of the rows that each component is the most probable for
    probabilities: list[float]  # the mean probability of that, over those rows; 0 if there are none
    typical: float  # the mean log-density
    worst: list[list[float]]  # of each of the least likely rows: its number, label and log-density

    @classmethod
    def of_sample(cls, model: Mixture, noise: Array, survey: Survey) -> "Portrait":
        k, d, rank = model.factors.shape
        size = max(FEWEST_ROWS, int(SAMPLE_WORK / (k * d * (1 + rank) * (1 + 9 * survey.gaps))))
        scorer = Scorer.of(replace(model, noise=noise))
        rows = survey.sample[:: -(-len(survey.sample) // size)]
        return run_on(rows)(Portraying(scorer, "marginalize"))


@dataclass(frozen=True)
class Portraying(Screening[Portrait]):
    scorer: Scorer
    missing: str

    def tile(self, tile: Block) -> Sums:
        table, log_densities = self.scorer.assessed(tile.rows)
        labels, k = table.argmax(axis=0), len(table)
        return {
            "counts": np.bincount(labels, minlength=k),
            "probabilities": np.bincount(labels, table.max(axis=0), k),
            "log_density": log_densities.sum(),
            "worst": _worst(np.column_stack([tile.index, labels, log_densities])),
        }

    def combine(self, a: Sums, b: Sums) -> Sums:
        worst = _worst(np.vstack([a["worst"], b["worst"]]))
        return added(a | {"worst": 0}, b) | {"worst": worst}

    def finish(self, total: Sums) -> Portrait:
        counts, n_rows = total["counts"], int(total["counts"].sum())
        probabilities, typical = (
            total["probabilities"] / np.maximum(counts, 1),
            total["log_density"] / n_rows,
        )
        return Portrait(
            n_rows, counts.tolist(), probabilities.tolist(), float(typical), total["worst"].tolist()
        )


def _worst(rows: Array) -> Array:
    return rows[np.argsort(rows[:, 2], kind="stable")[:LEAST_LIKELY]]
