"""The graph of each row's nearest neighbours."""

from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array, diags_array

from dgmm_dask.blocks import Array
from dgmm_dask.solvers.column_warnings import FEW_VALUES
from dgmm_dask.solvers.columns import FEW_LEVELS

NEIGHBOURS = 15  # the i-th nearest has the weight 1 / i
SMOOTHING_STEPS = 8  # fewer leave rows across a gap, and more wear away thin shapes
TREE_FEATURES = 10  # with more, comparing all pairs is quicker than a k-d tree
WIDE = 16  # from this many features on, columns may be readings of one kind, such as pixels
ALIKE_SPREADS = 10.0  # as they are taken to be if nine in ten are within this of the median spread
HEAP = 0.1  # of the rows: a column with so many at one value is not a plain measurement


def are_alike(rows: Array) -> bool:
    """Whether the columns of `rows` (n, d) are many readings of one kind, such as pixels."""
    spreads = np.nanstd(rows, axis=0)
    if len(spreads := spreads[spreads > 0]) < WIDE:
        return False
    median, high = np.quantile(spreads, [0.5, 0.9])
    return bool(high <= ALIKE_SPREADS * median and spreads.max() <= 100 * high)


def unmeasured(rows: Array) -> Array:
    """Which columns (d,) are indicators or have a heap of one value, unless most are so."""

    def is_odd(column: Array) -> bool:
        counts = np.unique(column[~np.isnan(column)], return_counts=True)[1]
        heaped = len(counts) > FEW_VALUES and counts.max() > HEAP * counts.sum()
        return 1 < len(counts) <= FEW_LEVELS or bool(heaped)

    odd = np.array([is_odd(column) for column in rows.T])
    plain = ~odd & (np.fmax.reduce(rows) > np.fmin.reduce(rows))
    return odd & plain.any() & (2 * odd.sum() <= len(odd)) & (not are_alike(rows))


def column_scales(rows: Array, within: Array) -> Array:
    """What each column of `rows` (n, d) is multiplied by, to measure distances: shape (d,).

    It is one over the spread `within` (d,) the components, so that units do not matter; but many
    columns of one kind keep their own.
    """
    spreads = rows.std(axis=0)
    units = np.median(spreads[spreads > 0]) if are_alike(rows) else np.where(within > 0, within, 1)
    return (spreads > 0) / units


class Graph(NamedTuple):
    """Links from each of n rows to its neighbours."""

    starts: Array  # (n k,)
    ends: Array  # (n k,)
    weights: Array  # (n k,)
    radii: Array  # (n,): about how far a row's neighbours lie, against the median of that

    @classmethod
    def of(cls, points: Array) -> Self:
        """For two or more distinct `points` (n, d)."""
        k = min(NEIGHBOURS, len(points) - 1)
        distances, neighbours = _nearest(points, k + 1)
        radii = distances[:, -(-2 * k // 3)]
        radii = radii / (np.median(radii) or 1) + 1e-3
        starts = np.arange(len(points)).repeat(k)
        weights = np.tile(1 / np.arange(1, k + 1), len(points))
        return cls(starts, neighbours[:, 1:].ravel(), weights, radii)

    def links(self, labels: Array, size: int, weights: Array) -> Array:
        """The total of the links' `weights` between each two of `size` groups, in both ways."""
        pairs = labels[self.starts].astype(int) * size + labels[self.ends]
        table = np.bincount(pairs, weights, size * size).reshape(size, size)
        return table + table.T

    def smoothed(self, labels: Array) -> Array:
        """For each row, the label (n,) at which a short random walk from it most often ends.

        That moves borders to where the links are fewest. A group with too few rows to fill its own
        neighbourhoods would be outvoted however far off it lay, and so keeps its label.
        """
        links, n = self._symmetric(), len(labels)
        step = diags_array(1 / links.sum(axis=1)) @ links
        shares = csr_array((np.ones(n), (np.arange(n), labels)))
        for _ in range(SMOOTHING_STEPS):
            shares = step @ shares
        too_few = np.bincount(labels) <= NEIGHBOURS
        return np.where(too_few[labels], labels, shares.argmax(axis=1))

    def groups(self, size: int) -> Array:
        """Labels (n,) for about `size` groups, by average linkage (Bonald and others, 2018).

        Two groups that are each other's nearest can join at once, whatever the others do.
        """
        labels, links = np.arange(len(self.radii)), self._symmetric()
        while (n := links.shape[0]) > size:
            volumes, listed = links.sum(axis=1), links.tocoo()
            a, b, values = (
                part[listed.row != listed.col] for part in (*listed.coords, listed.data)
            )
            if not len(values):
                break
            nearness = values / (volumes[a] * volumes[b]) * (1 + 1e-9 * np.cos(a + b))  # no ties
            order = np.lexsort((-nearness, a))
            firsts = order[np.append(True, np.diff(a[order]) > 0)]
            best, own = np.arange(n), np.zeros(n)
            best[a[firsts]], own[a[firsts]] = b[firsts], nearness[firsts]
            pairs = np.flatnonzero((best > np.arange(n)) & (best[best] == np.arange(n)))
            if not len(pairs := pairs[np.argsort(-own[pairs])][: min(n - size, n // 10 + 1)]):
                break
            heirs = np.arange(n)
            heirs[best[pairs]] = pairs
            heirs = np.unique(heirs, return_inverse=True)[1]
            joining = csr_array((np.ones(n), (heirs, np.arange(n))))
            links, labels = joining @ links @ joining.T, heirs[labels]
        return labels

    def _symmetric(self) -> csr_array:
        n = len(self.radii)
        links = csr_array((self.weights, (self.starts, self.ends)), shape=(n, n))
        return links + links.T


def _nearest(points: Array, k: int) -> tuple[Array, Array]:
    """The distances and places (n, k) of each point's nearest, itself first."""
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    if points.shape[1] <= TREE_FEATURES:
        return KDTree(points).query(points, k)
    points = points - points.mean(axis=0)
    squares, distances, places = np.vecdot(points, points), [], []
    for tile in np.array_split(np.arange(len(points)), len(points) // 256 + 1):
        table = squares - 2 * points[tile] @ points.T
        near = np.argpartition(table, k - 1, axis=1)[:, :k]
        own = np.take_along_axis(table, near, axis=1) + squares[tile, None]
        order = own.argsort(axis=1)
        distances.append(np.sqrt(np.take_along_axis(own, order, axis=1).clip(0)))
        places.append(np.take_along_axis(near, order, axis=1))
    return np.vstack(distances), np.vstack(places)
