"""Join components into a tree, and find where to cut it.

Two groups join sooner the more links they share for their sizes. Their contact says whether they
look like one: it is the density of rows on their border, over that on a cut through the middle of
the slighter one's components. It is near one along a shape, and near zero across a gap.
"""

from typing import NamedTuple, Self

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.grouping.graph import Graph
from dgmm_dask.likelihood.covariance.directions import leading_axis

# With less contact than these, there is a dip between two groups, a deep one, and a gap. Chance
# makes dips along a thin shape, but few deep ones. So dips part clusters if they part most of the
# components, which are then blobs, or if most are deep. Otherwise only gaps count, if there are
# any. These were chosen on half of Gagolewski's suite.
DIP, DEEP, GAP, MOST = 0.7, 0.2, 0.03, 0.75
# In many features, classes touch with no dip between them. There the tree is cut where the graph's
# modularity is greatest, at this resolution, which suited digits, Indian Pines and Fashion-MNIST.
RESOLUTION = 0.25
FRAGMENT = 0.003  # of the rows: a smaller group is a cluster only if it touches no other
MOST_SUGGESTED, LEAST_SUGGESTED = 8, 0.02  # clusters, and the share of the rows in the least
CUTS = np.linspace(-0.4, 0.4, 5)  # through a component, in standard deviations along its long axis


class Tree(NamedTuple):
    """K - 1 joins. In each, the group that holds one component takes in that of another."""

    pairs: Array  # (K - 1, 2)
    contacts: Array  # (K - 1,)

    @classmethod
    def of(cls, points: Array, labels: Array, centres: Array, of_graph: bool) -> tuple[Self, int]:
        """And the number of clusters, for `points` (n, d) of components with `centres` (K, d).

        `of_graph`: whether those were made from groups in the graph, and not by the likelihood.
        """
        borders = _Borders.of(points, labels, centres)
        if of_graph:
            tree = borders.joined(GAP)[0]
            return cls(*tree), borders.most_modular(tree[0])
        dips, deep, gaps = map(borders.joined, (DIP, DEEP, GAP))
        if dips[1] >= MOST * len(centres):
            tree, count = dips
        elif deep[1] > 1 and deep[1] >= MOST * dips[1]:
            tree, count = deep
        else:
            tree, count = gaps if gaps[1] > 1 else dips
        return cls(*tree), count

    def cut(self, n_clusters: int, weights: Array) -> Array:
        """Each component's cluster (K,), given their `weights`. Heavier clusters come first."""
        groups = np.arange(len(weights))
        for a, b in self.pairs[: len(weights) - n_clusters]:
            groups[groups == groups[b]] = groups[a]
        groups = np.unique(groups, return_inverse=True)[1]
        return np.argsort(np.argsort(-np.bincount(groups, weights), kind="stable"))[groups]

    def best_cuts(self, weights: Array) -> list[int]:
        """Small numbers of clusters that leave none tiny, by the rising contact that they cut."""
        counts = range(2, min(len(weights), MOST_SUGGESTED) + 1)
        least = {n: np.bincount(self.cut(n, weights), weights).min() for n in counts}
        sound = [n for n in counts if least[n] >= LEAST_SUGGESTED] or list(counts)
        return sorted(sound, key=lambda n: self.contacts[len(weights) - n])


class _Borders(NamedTuple):
    links: Array  # (K, K)
    flows: Array  # (K, K): the links, each weighted by the density about it
    widths: Array  # (K,): the same across the middle of each component
    gaps: Array  # (K, K): the squared distances between the centres
    sizes: Array  # (K,)

    @classmethod
    def of(cls, points: Array, labels: Array, centres: Array) -> Self:
        graph, k, along = Graph.of(points), len(centres), np.zeros(len(points))
        starts, ends, weights, radii = graph
        labels = graph.smoothed(labels)  # or a few rows across a gap would pass for a contact
        for own in (np.flatnonzero(labels == j) for j in np.unique(labels)):
            offsets = points[own] - points[own].mean(axis=0)
            along[own] = offsets @ leading_axis(offsets, np.ones(len(own)))
            along[own] /= along[own].std() or 1
        flows = weights / np.maximum(radii[starts], radii[ends]) ** 2
        crossing = np.mean([(along[starts] > at) != (along[ends] > at) for at in CUTS], axis=0)
        widths = np.bincount(labels[starts], flows * crossing * (labels[starts] == labels[ends]), k)
        squares = np.vecdot(centres, centres)
        gaps = np.maximum(squares[:, None] + squares - 2 * centres @ centres.T, 1e-9)
        tables = (graph.links(labels, k, each) for each in (weights, flows))
        return cls(next(tables), next(tables), widths, gaps, np.bincount(labels, minlength=k))

    def most_modular(self, pairs: Array) -> int:
        """The number of groups, along the joins `pairs`, with the greatest modularity."""
        table, gains = self.links / self.links.sum(), [0.0]
        table = table - RESOLUTION * np.outer(table.sum(axis=1), table.sum(axis=1))
        for a, b in pairs:
            gains.append(gains[-1] + table[a, b])
            table[a] += table[b]
            table[:, a] += table[:, b]
        return int(np.argmax(gains[::-1])) + 1

    def joined(self, least: float) -> tuple[tuple[Array, Array], int]:
        """All joins, those with at least this contact first; and how many groups those leave."""
        links, flows, widths, gaps, sizes = (np.array(part, float) for part in self)
        volumes, apart = links.sum(axis=1) + 1e-6, ~np.eye(len(sizes), dtype=bool)
        pairs, contacts, count = [], [], 0
        for left in range(len(sizes), 1, -1):
            smaller, larger = np.minimum.outer(volumes, volumes), np.maximum.outer(volumes, volumes)
            # Groups that share no link join in the order of their distances and sizes.
            nearness = (links + 1e-6 * gaps[apart].min() / gaps) / smaller / np.sqrt(larger)
            contact = flows / (np.minimum.outer(widths, widths) + 1e-12)
            slight = np.minimum.outer(sizes, sizes)
            fragment = ((slight < FRAGMENT * self.sizes.sum()) & (links > 0)) | (slight == 0)
            touching = apart & ((contact >= least) | fragment)
            count = count or left * (not touching.any())
            a, b = divmod(
                int(np.where(apart if count else touching, nearness, -1).argmax()), len(sizes)
            )
            pairs.append((a, b))
            contacts.append(min(contact[a, b], 1))
            widths[a] = (widths[a] * sizes[a] + widths[b] * sizes[b]) / (sizes[a] + sizes[b] or 1)
            for table in (links, flows):
                table[a] += table[b]
                table[:, a] += table[:, b]
            gaps[a] = gaps[:, a] = np.minimum(gaps[a], gaps[b])
            volumes[a], sizes[a] = volumes[a] + volumes[b], sizes[a] + sizes[b]
            apart[b] = apart[:, b] = False
        return (np.array(pairs, int).reshape(-1, 2), np.array(contacts)), count or 1
