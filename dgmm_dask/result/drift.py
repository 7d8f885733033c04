"""A warning when rows to be labelled are plainly unlike the fitted ones.

It looks at rows that are being labelled anyway, so a lazy output gives it when that is computed.
A chunk of sorted data may hold one component only. So it asks only whether the values lie where
some component could put them, and not whether the components have their usual weights.
"""

import logging
from dataclasses import dataclass, field
from typing import Any, Self
from uuid import uuid4
from weakref import WeakSet

import numpy as np
from distributed import get_worker
from scipy.special import stdtrit

from dgmm_dask.blocks import Array
from dgmm_dask.errors import DataWarning, warn
from dgmm_dask.forking import Lock
from dgmm_dask.mixture import Mixture, feature_variances
from dgmm_dask.solvers.column_warnings import named_columns
from dgmm_dask.workers import current_client

TOPIC = "dgmm-dask drift"
CHECKED_ROWS, FEWEST_ROWS = 256, 5  # of each block; and that must be out of range
BEYOND = 1e-4  # the share of all rows that each component may put past a column's range
PLAIN_SHARE = 0.3  # of the rows are past the range in a column that has drifted
SHRUNKEN = 30.0  # or the values are so many times smaller than any component's

_told: set[str] = set()
_listening: WeakSet[Any] = WeakSet()
_lock = Lock()


@dataclass(frozen=True)
class Drift:
    """Warns once, however many blocks, threads and workers see it."""

    low: Array  # (d,)
    high: Array  # (d,)
    sizes: Array  # (d,): the least root mean square of any component; 0 if that is no guide
    names: tuple[str, ...] | None
    token: str = field(default_factory=lambda: uuid4().hex)

    @classmethod
    def of(cls, model: Mixture, names: tuple[str, ...] | None) -> Self:
        if (client := current_client()) and client not in _listening:
            _listening.add(client)
            client.subscribe_topic(TOPIC, lambda event: _tell(*event[1]))
        tails, variances = np.minimum(BEYOND / model.weights, 0.01), feature_variances(model)
        reach = -stdtrit(model.dof.clip(max=1e6), tails)[:, None] * np.sqrt(variances)
        reach += 1e-6 * np.abs(model.means)  # the rounding of float32
        low, high = (model.means - reach).min(axis=0), (model.means + reach).max(axis=0)
        # A column that is zero in a component has only its floor there.
        sizes = np.sqrt(model.means**2 + variances).min(axis=0)
        return cls(low, high, sizes, names)

    def check(self, rows: Array) -> None:
        """Some `rows` (n, d), which may have gaps."""
        if self.token in _told:
            return
        rows = rows[:: len(rows) // CHECKED_ROWS + 1]
        seen, sizes = np.count_nonzero(~np.isnan(rows), axis=0), np.abs(rows)
        outside = np.count_nonzero((rows < self.low) | (rows > self.high), axis=0)
        small = np.count_nonzero((sizes < self.sizes / SHRUNKEN) & (sizes > 0), axis=0)
        drifted = outside >= np.maximum(PLAIN_SHARE * seen, FEWEST_ROWS)
        shrunken = small >= np.maximum(0.99 * seen, 4 * FEWEST_ROWS)
        for i in np.flatnonzero(shrunken):  # in sorted rows, all the small values come together
            steps = np.diff(rows[~np.isnan(rows[:, i]), i])
            shrunken[i] = steps.min() < 0 < steps.max()
        if not (drifted := drifted | shrunken).any():
            return
        i = drifted.argmax()
        expected = f"{self.low[i]:.4g} to {self.high[i]:.4g}"
        expected = f"a size of about {self.sizes[i]:.4g} or more" if shrunken[i] else expected
        text = (
            f"these rows are unlike the fitted ones in {named_columns(drifted, self.names)}, so "
            f"their labels may mean little: values such as {np.nanmedian(rows[:, i]):.4g}, where "
            f"the model expects {expected}. Check the units and the order of the columns, or fit "
            "rows like these"
        )
        try:
            worker = get_worker()
        except ValueError:
            _tell(self.token, text)
            return
        worker.log_event(TOPIC, (self.token, text))
        if _is_first(f"{self.token} on a worker"):
            logging.getLogger("dgmm_dask").warning("%s", text)


def _tell(token: str, text: str) -> None:
    if _is_first(token):
        warn(DataWarning(text))


def _is_first(token: str) -> bool:
    with _lock:
        first = token not in _told
        _told.add(token)
    return first
