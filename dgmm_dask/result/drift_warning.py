"""One warning when the rows of a per-row output prove to have drifted grossly.

A block of sorted rows is unlike the whole, so no block is judged alone. Some rows are chosen from
all over the source, and whichever task reads one sends it back. When the last has come, they are
judged together. So a lazy output warns when it is computed, and costs no read.
"""

from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Self
from uuid import uuid4
from weakref import WeakSet, WeakValueDictionary

import numpy as np
from distributed import Client, get_worker

from dgmm_dask.arguments import either
from dgmm_dask.blocks import Array, Block, usable
from dgmm_dask.data.rows.source import Source
from dgmm_dask.errors import DataWarning, warn
from dgmm_dask.forking import Lock
from dgmm_dask.kinds.columns import Category
from dgmm_dask.result.drift import Drift
from dgmm_dask.solvers.column_warnings import named_columns
from dgmm_dask.workers import current_client

TOPIC = "dgmm-dask drift"
CHOSEN_ROWS, CHOSEN_VALUES = (256, 2048), 2**17  # least and most, for about so many values
FEWEST_ROWS = 8  # with fewer, no distance is beyond chance

_judges: WeakValueDictionary[str, "_Judge"] = WeakValueDictionary()
_latest: deque["_Judge"] = deque(maxlen=8)  # a worker's rows may come after their output is gone
_listening: WeakSet[Client] = WeakSet()
_lock = Lock()


@dataclass(eq=False)
class _Judge:
    drift: Drift
    names: tuple[str, ...] | None
    rows: Array  # the chosen ones
    awaited: Array  # which of them

    def take(self, which: Array, rows: Array) -> None:
        with _lock:
            completes = self.awaited[which].any()
            self.rows[which], self.awaited[which] = rows, False
            completes &= not self.awaited.any()
        if completes and (text := self._verdict()):
            warn(DataWarning(text))

    def _verdict(self) -> str:
        rows = usable(Block.of(self.rows), "marginalize")[0]
        if len(rows) < FEWEST_ROWS:
            return ""
        gross, found = self.drift.gross(rows)
        if not gross.any():
            return ""
        i = int(np.argmax(gross * found.distances))
        example = f"the shares of the levels differ by {found.distances[i]:.0%}"
        if not isinstance(self.drift.table.schema.columns[i], Category):
            old = self.drift.marginals.quantiles(np.array([0.1, 0.9]))[i]
            new = np.nanquantile(rows.rows[:, i], [0.1, 0.9])
            example = "most values run from {:.4g} to {:.4g}, and not from {:.4g} to {:.4g}"
            example = example.format(*new, *old)
        return (
            f"these rows are unlike the fitted ones in {named_columns(gross, self.names)}, so "
            f"what the model says of them may mean little: {example}. Check the units and the "
            f"order of the columns with {either('result.drift(source)', 'dgmm-dask drift')}, "
            "or fit rows like these"
        )


@dataclass(frozen=True)
class Watch:
    """Is shown each block, wherever that is read."""

    token: str
    chosen: Array  # the rows' places, rising
    _judge: _Judge | None = field(repr=False)  # stays in this process

    @classmethod
    def over(cls, rows: Source, drift: Drift, names: tuple[str, ...] | None) -> Self:
        n = min(rows.n_rows, int(np.clip(CHOSEN_VALUES // rows.n_features, *CHOSEN_ROWS)))
        offsets = np.random.default_rng(0).random(n) * (n < rows.n_rows)
        chosen = np.unique(((np.arange(n) + offsets) * rows.n_rows // max(n, 1)).astype(np.int64))
        empty = np.full((len(chosen), rows.n_features), np.nan)
        judge, token = _Judge(drift, names, empty, np.ones(len(chosen), bool)), uuid4().hex
        _judges[token] = judge
        if not rows.in_memory:
            _latest.append(judge)
            if (client := current_client()) and client not in _listening:
                _listening.add(client)
                client.subscribe_topic(TOPIC, lambda event: _received(*event[1]))
        return cls(token, chosen, judge)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_judge": None}

    def __call__(self, block: Block) -> None:
        start, stop = self.chosen.searchsorted([block.index[0], block.index[-1] + 1])
        places = block.index.searchsorted(self.chosen[start:stop])
        # A tile of a cube holds only some of the rows between its first and its last.
        held = np.flatnonzero(block.index[places] == self.chosen[start:stop])
        if not len(held):
            return
        which, rows = start + held, block.rows[places[held]].astype(float)
        if judge := _judges.get(self.token):
            judge.take(which, rows)
            return
        with suppress(ValueError):  # a process that is no worker has no way back
            get_worker().log_event(TOPIC, (self.token, which.tolist(), rows.tolist()))


def _received(token: str, which: list[int], rows: list[list[float]]) -> None:
    if judge := _judges.get(token):
        judge.take(np.array(which), np.array(rows))
