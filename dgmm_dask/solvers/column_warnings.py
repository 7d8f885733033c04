"""The texts of warnings that name the columns at fault. Each is empty if there is none."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from dgmm_dask.arguments import both, either
from dgmm_dask.blocks import Array, Block
from dgmm_dask.likelihood.covariance.ppca import PPCA
from dgmm_dask.likelihood.goodness import residuals
from dgmm_dask.likelihood.model import Model
from dgmm_dask.solvers.tuning import OUTLIER_SHARE

CHECKED_VALUES = 2_000_000  # of the sample: bounds the cost of a check
NAMES_SHOWN = 8
FEW_VALUES = 32
UNEXPLAINED = 0.3  # of a column's variance: with less left in the components, it decides them
EVEN = 1.6  # Kolmogorov's statistic, which a sample of serial numbers stays under
SKEWED = 2.0
DROWNED = 10.0  # a noise variance this many times a column's own hides all that the column shows
# Codes for a missing value are suspected in so many rows, and this share, if they lie so many steps
# outside the other values or are far commoner than any.
USUAL_CODES = (-9999, -999, -99, -98, -88, -77, -9, -8, -7, -1, 9, 98, 99, 998, 999, 9999, 99999)
CODED_ROWS, CODED_SHARE, CODED_STEPS = 5, 0.005, 2.5


def some_of(sample: Block) -> Block:
    """Enough rows for a check."""
    return sample[:: min(sample.rows.size // CHECKED_VALUES, len(sample) // 200) + 1]


def n_values(rows: Array) -> Array:
    """How many distinct values each column of `rows` (n, d) has, shape (d,)."""
    return 1 + np.count_nonzero(np.diff(np.sort(rows, axis=0), axis=0), axis=0)


def driving_columns(rows: Array, labels: Array, names: Sequence[str] | None) -> str:
    """If components sit on single values of some columns, given `rows` (n, d) and their labels."""
    groups = [rows[labels == j].astype(float) for j in np.unique(labels)]
    sizes, distinct = np.array([len(group) for group in groups]), n_values(rows)
    k = len(groups)
    if len(distinct) == 1 or len(rows) < FEW_VALUES * k or distinct.max() <= k > 2:
        # A lone column must decide, a few rows are alike by chance, and a component for each
        # distinct row is no surprise.
        return ""
    within = sizes @ np.array([group.var(axis=0) for group in groups]) / len(rows)
    steps = np.ptp(rows, axis=0) / np.maximum(distinct - 1, 1)
    stepped = within < np.minimum(UNEXPLAINED * rows.var(axis=0, dtype=float), steps**2 / 2)
    # A heap of one value in a column that is otherwise continuous, such as zeros for "none".
    heaps = sizes @ np.array([np.ptp(group, axis=0) == 0 for group in groups])
    spiked = (heaps >= max(OUTLIER_SHARE * len(rows), 20)) & (distinct > len(rows) / 20)
    if not (culprits := np.where(distinct <= FEW_VALUES, stepped, spiked) & (distinct > 1)).any():
        return ""
    return (
        f"the groups follow the single values of {named_columns(culprits, names)}: "
        "within a group, such a column hardly varies. If these are indicators, codes or counts "
        "that should not decide the labels, leave them out, or fit the rows of each value apart. "
        "Set a value that means 'missing' to NaN"
    )


def are_serial_numbers(values: Array) -> bool:
    """Whether some `values` (n,) of a column are distinct, evenly spread whole numbers."""
    ordered = np.sort(values).astype(float)
    if (
        len(ordered) < 4 * FEW_VALUES
        or np.any(ordered % 1)
        or np.mean(np.diff(ordered) > 0) <= 0.98
    ):
        return False
    even = np.linspace(ordered[0], ordered[-1], len(ordered))
    return bool(np.abs(ordered - even).max() < EVEN * np.ptp(even) / len(ordered) ** 0.5)


def coded_gaps(rows: Array, names: Sequence[str] | None) -> str:
    """If some `rows` (n, d) often hold a usual code for a missing value, apart from the rest."""
    found, codes = np.zeros(rows.shape[1], bool), set[int]()
    least = max(CODED_ROWS, CODED_SHARE * len(rows))
    for i in np.flatnonzero(np.count_nonzero(np.isin(rows, USUAL_CODES), axis=0) >= least):
        values, counts = np.unique(rows[~np.isnan(rows[:, i]), i], return_counts=True)
        suspect = np.isin(values, USUAL_CODES) & (counts >= least)
        if len(others := values[~suspect]) < 3:
            continue
        margin = CODED_STEPS * np.median(np.diff(others))
        apart = (values < others[0] - margin) | (values > others[-1] + margin)
        suspect &= apart | (counts > CODED_ROWS * counts[~suspect].max())
        found[i] = suspect.any()
        codes.update(map(int, values[suspect]))
    if not codes:
        return ""
    shown = ", ".join(map(str, sorted(codes)))
    flags = " ".join(f"--missing-value={code}" for code in sorted(codes))
    remedy = either(f"missing_values=[{shown}] ({flags}) when you open the rows", flags)
    return (
        f"many cells of {named_columns(found, names)} hold {shown}, apart from the other values. "
        f"If that stands for a gap, pass {remedy}"
    )


def id_columns(rows: Array, labels: Array, names: Sequence[str] | None) -> str:
    """If the groups follow columns of distinct, evenly spread whole numbers."""
    found = np.all(np.rint(rows) == rows, axis=0)
    found[found] = [are_serial_numbers(column) for column in rows.T[found]]
    if not (found := _shaping(rows, labels, found)).any():
        return ""
    return (
        f"the groups follow {named_columns(found, names)}, whose values look like identifiers: "
        f"distinct whole numbers, evenly spread. If they are, leave them out with {both('exclude')}"
    )


def skewed_columns(rows: Array, labels: Array, names: Sequence[str] | None) -> str:
    """If the groups follow positive columns whose logarithms are far more symmetric."""

    def skew(values: Array) -> Array:
        offsets = values - values.mean(axis=0)
        return np.mean(offsets**3, axis=0) / offsets.std(axis=0) ** 3

    found = (rows.min(axis=0) > 0) & (np.ptp(rows, axis=0) > 0)
    own = rows[:: len(rows) // 5000 + 1, found].astype(float)
    with np.errstate(all="ignore"):
        plain, logged = skew(own / own.max(axis=0)), skew(np.log(own))
        found[found] = (plain > SKEWED) & (np.abs(logged) < SKEWED / 2)
    if not (found := _shaping(rows, labels, found)).any():
        return ""
    return (
        f"The groups follow the long tail of {named_columns(found, names)}, which is positive and "
        "skewed. Its logarithm would suit a mixture better"
    )


def _shaping(rows: Array, labels: Array, among: Array) -> Array:
    """Which columns, of those `among` (d,), have much of their variance between the groups."""
    found, sizes = among.copy(), np.bincount(labels).clip(1)
    for i in np.flatnonzero(among):
        offsets = rows[:, i] - rows[:, i].mean(dtype=float)
        between = np.sum(np.bincount(labels, offsets) ** 2 / sizes)
        found[i] = between > UNEXPLAINED * (offsets @ offsets)
    return found


def noise_shares(model: Model, sample: Block) -> Array:
    """How much of each column's variance is off each component's flat, shape (K, d)."""
    offs = np.array(
        [o.counts @ o.rows**2 / (o.counts.sum() or 1) for o in residuals(model, sample)]
    )
    varied = np.ptp(sample.rows, axis=0) > 0
    return np.divide(offs, sample.rows.var(axis=0), out=np.zeros_like(offs), where=varied)


def drowned_columns(sample: Block, model: Model, names: Sequence[str] | None, remedy: str) -> str:
    """If one noise variance for all features hides some, for a `sample` in standard units."""
    ppca = cast(PPCA, model.covariance)
    variances, noise = sample.rows.var(axis=0), model.weights @ (ppca.noise[:, 0] * ~ppca.flat)
    hidden = (np.ptp(sample.rows, axis=0) > 0) & (variances < noise / DROWNED)
    if ppca.flat.any():  # to a column on a small scale, what seems rounding may be everything
        hidden |= np.any(noise_shares(model, sample)[ppca.flat] > 1 / DROWNED, axis=0)
    if not hidden.any() or len(sample) < FEW_VALUES:  # a few rows are alike by chance
        return ""
    return (
        f"the noise is taken to be the same in every feature, but {named_columns(hidden, names)} "
        f"var{'ies' if hidden.sum() == 1 else 'y'} on so small a scale that the fit ignores "
        f"{'it' if hidden.sum() == 1 else 'them'}: the widest feature's spread is "
        f"{np.sqrt(variances.max() / variances[hidden].min()):.3g} times the narrowest's. {remedy}"
    )


def unpaired_columns(rows: Array, names: Sequence[str] | None) -> str:
    """If some pairs of columns are never seen together in `rows` (n, d) with gaps."""
    seen = np.isfinite(rows).astype(np.float32)
    if not (apart := np.any(seen.T @ seen == 0, axis=0)).any():
        return ""
    return (
        f"no sampled row has both of some pairs among {named_columns(apart, names)}, so how those "
        "vary together is a guess. Add rows that have them, or do not rely on what is imputed in "
        "one from the other"
    )


def named_columns(which: Array, names: Sequence[str] | None) -> str:
    places = np.flatnonzero(which).tolist()
    shown = ", ".join(repr(names[i]) if names else str(i) for i in places[:NAMES_SHOWN])
    more = f" and {len(places) - NAMES_SHOWN} more" if len(places) > NAMES_SHOWN else ""
    return f"column{'s' * (len(places) > 1)} {shown}{more}"
