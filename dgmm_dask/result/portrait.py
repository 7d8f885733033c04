"""How a model sorts some rows: how many go to each component, and which are the oddest."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from dgmm_dask.blocks import Array, Block, Screening, Sums, added
from dgmm_dask.data.rows.source import Source
from dgmm_dask.result.outlier_score import OutlierScore
from dgmm_dask.result.side_columns import ids
from dgmm_dask.solvers.scoring import Scorer

ODDEST = 10
# A fit's own portrait takes no pass. It is of as many sampled rows as cost this many products.
SAMPLE_WORK, FEWEST_ROWS = 2e8, 300


class OddRow(NamedTuple):
    row: int  # counted from 0
    label: int
    score: float
    column: int  # most at fault
    value: float
    expected: float  # from the rest of the row
    id: str | None = None


class Portrait(NamedTuple):
    """In plain values."""

    n_rows: int
    counts: list[int]  # of the rows that each component is the most probable for
    probabilities: list[float]  # the mean probability of that, over those rows; 0 if there are none
    typical: float  # the mean log-density
    worst: list[list[float]]  # of each of the least likely rows: its number, label and log-density
    oddest: tuple[OddRow, ...] = ()  # in place of those, from model format 3 on

    @classmethod
    def of_fit(cls, score: OutlierScore, sample: Block, strays: Block | None) -> Self:
        """Of the `sample`; but the oddest rows are also sought among the `strays` of all rows."""
        k, d, rank = score.model.factors.shape
        work = k * d * (1 + rank) * (1 + 9 * np.isnan(sample.rows).any())
        some = sample[:: -(-len(sample) // max(FEWEST_ROWS, int(SAMPLE_WORK / work)))]
        statistic = Portraying(Scorer.of(score.model), score, "marginalize")
        sums = statistic.block(some)
        if strays:
            strays = strays[~np.isin(strays.index, some.index)]
            sums = statistic.combine(sums, statistic.oddest(strays)) if strays else sums
        return cls(*statistic.finish(sums))

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        portrait = cls(*saved.values())
        return portrait._replace(oddest=tuple(OddRow(*each) for each in portrait.oddest))

    def with_ids(self, rows: Source) -> Self:
        names = ids(rows, np.array([each.row for each in self.oddest], int)) or ()
        named = (each._replace(id=name) for each, name in zip(self.oddest, names, strict=False))
        return self._replace(oddest=tuple(named)) if names else self


@dataclass(frozen=True)
class Portraying(Screening[Portrait]):
    scorer: Scorer
    score: OutlierScore
    missing: str

    def tile(self, tile: Block) -> Sums:
        table, log_densities = self.scorer.assessed(tile.rows)
        labels, k = table.argmax(axis=0), len(table)
        return self.oddest(tile) | {
            "counts": np.bincount(labels, minlength=k),
            "probabilities": np.bincount(labels, table.max(axis=0), k),
            "log_density": log_densities.sum(),
        }

    def oddest(self, block: Block) -> Sums:
        # Without the correction for gaps, which would cost more than the fit's other checks.
        scores = self.score(self.scorer.imputed(block.rows))
        return _oddest({"odd_index": block.index, "odd_rows": block.rows, "odd_scores": scores})

    def combine(self, a: Sums, b: Sums) -> Sums:
        odd = {name: np.concatenate([a[name], b[name]]) for name in a if name.startswith("odd_")}
        return added(*({k: v for k, v in s.items() if k not in odd} for s in (a, b))) | _oddest(odd)

    def finish(self, total: Sums) -> Portrait:
        counts, rows, n_rows = total["counts"], total["odd_rows"], int(total["counts"].sum())
        probabilities = total["probabilities"] / np.maximum(counts, 1)
        facts = (total["odd_index"], self.scorer.labels(rows), total["odd_scores"])
        each = zip(*(part.tolist() for part in facts), self.score.causes(rows), strict=True)
        oddest = sorted((OddRow(*own, *cause) for *own, cause in each), key=lambda odd: -odd.score)
        typical = float(total["log_density"] / n_rows)
        return Portrait(n_rows, counts.tolist(), probabilities.tolist(), typical, [], tuple(oddest))


def _oddest(parts: dict[str, Array]) -> Sums:
    order = np.argsort(-parts["odd_scores"], kind="stable")[:ODDEST]
    return {name: part[order] for name, part in parts.items()}
