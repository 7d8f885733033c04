"""How a model sorts some rows: how many go to each component, and which are the oddest."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import starmap
from typing import NamedTuple, Self

import numpy as np

from dgmm_dask.blocks import Array, Block, Screening, Sums, added
from dgmm_dask.data.rows.source import Source
from dgmm_dask.result.explanation import Explainer
from dgmm_dask.result.predictor import Predictor
from dgmm_dask.result.side_columns import ids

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

    n_rows: int  # 0 if the counts are only estimates
    counts: list[int]  # of the rows that each component is the most probable for
    probabilities: list[float]  # the mean probability of that, over those rows; 0 if there are none
    # Up to model format 2: the mean log-density, and the least likely rows' number, label and own.
    typical: float = 0.0
    worst: Sequence[list[float]] = ()
    oddest: tuple[OddRow, ...] = ()

    @classmethod
    def of_fit(cls, statistic: "Portraying", sample: Block, strays: Block | None) -> "Portrait":
        """Of the `sample`; but the oddest rows are also sought among the `strays` of all rows."""
        k, d, rank = statistic.predictor.table.mixture.factors.shape
        work = k * d * (1 + rank) * (1 + 9 * np.isnan(sample.rows).any())
        some = sample[:: -(-len(sample) // max(FEWEST_ROWS, int(SAMPLE_WORK / work)))]
        sums, others = statistic.block(some), strays and strays[~np.isin(strays.index, some.index)]
        return statistic.finish(
            statistic.combine(sums, statistic.oddest(others)) if others else sums
        )

    @classmethod
    def from_json(cls, text: str) -> Self | None:
        if not (saved := json.loads(text)):
            return None
        portrait = cls(*saved.values())
        return portrait._replace(oddest=tuple(OddRow(*each) for each in portrait.oddest))

    @staticmethod
    def as_json(portrait: "Portrait | None") -> str:
        return json.dumps(portrait and portrait._asdict())

    def without_rows(self) -> Self:
        return self._replace(worst=(), oddest=())

    def with_ids(self, rows: Source) -> Self:
        names = ids(rows, np.array([each.row for each in self.oddest], int)) or ()
        named = (each._replace(id=name) for each, name in zip(self.oddest, names, strict=False))
        return self._replace(oddest=tuple(named)) if names else self


@dataclass(frozen=True)
class Portraying(Screening[Portrait]):
    predictor: Predictor
    explainer: Explainer
    missing: str

    def tile(self, tile: Block) -> Sums:
        table = self.predictor.probabilities(tile.rows)
        labels, k = table.argmax(axis=1), table.shape[1]
        return self.oddest(tile) | {
            "counts": np.bincount(labels, minlength=k),
            "probabilities": np.bincount(labels, table.max(axis=1), k),
        }

    def oddest(self, block: Block) -> Sums:
        # The correction for gaps is costly, and is left for the few rows that are kept.
        score = self.explainer.score
        scores = score.scores(block.rows, score.levels(block.rows), allow_for_gaps=False)
        return _oddest({"odd_index": block.index, "odd_rows": block.rows, "odd_scores": scores})

    def combine(self, a: Sums, b: Sums) -> Sums:
        odd = {name: np.concatenate([a[name], b[name]]) for name in a if name.startswith("odd_")}
        return added(*({k: v for k, v in s.items() if k not in odd} for s in (a, b))) | _oddest(odd)

    def finish(self, total: Sums) -> Portrait:
        counts, rows, n_rows = total["counts"], total["odd_rows"], int(total["counts"].sum())
        probabilities = total["probabilities"] / np.maximum(counts, 1)
        scores, columns, values, expected = self.explainer(rows).T
        facts = total["odd_index"], self.predictor.labels(rows), scores, columns.astype(int)
        each = zip(*(part.tolist() for part in (*facts, values, expected)), strict=True)
        oddest = sorted(starmap(OddRow, each), key=lambda odd: -odd.score)
        return Portrait(n_rows, counts.tolist(), probabilities.tolist(), oddest=tuple(oddest))


def _oddest(parts: dict[str, Array]) -> Sums:
    order = np.argsort(-parts["odd_scores"], kind="stable")[:ODDEST]
    return {name: part[order] for name, part in parts.items()}
