"""Fit a density that suits classes, and join its components."""

from dataclasses import replace
from typing import TypeAlias

import numpy as np

from dgmm_dask.arguments import argument
from dgmm_dask.blocks import Array, Block
from dgmm_dask.errors import DataError
from dgmm_dask.grouping.graph import TREE_FEATURES, WIDE, Graph, column_scales, unmeasured
from dgmm_dask.grouping.tree import Tree
from dgmm_dask.mixture import Mixture, draw, feature_variances
from dgmm_dask.settings import LOW_RANK_BOUNDS, Settings
from dgmm_dask.solvers import pipeline
from dgmm_dask.solvers.column_warnings import named_columns, some_of
from dgmm_dask.solvers.data import Data, Rows
from dgmm_dask.solvers.diagnostics import Solution, of_groups
from dgmm_dask.solvers.findings import Finding
from dgmm_dask.solvers.initialise.searched import from_partition, sample_fit
from dgmm_dask.solvers.scoring import Scorer
from dgmm_dask.solvers.threads import suited_to
from dgmm_dask.solvers.weighting import are_bins

GRAPH_ROWS = (20_000, 10_000)  # with a k-d tree, and by comparing all pairs
DISTINCT_SHARE = 0.9  # of the rows: with so many distinct, dropping the copies hides no dip
FEWEST_POINTS = 30  # in the graph, of a component that has so many among all rows
# Components from the graph: at least the first number, or the second for each cluster; but with
# no fewer rows each than the third.
GROUPS, GROUPS_EACH, GROUP_ROWS = 64, 4, 25
FULL_GROUPS, GROUP_RANK = 128, 8  # with more features than the first, they have the second rank

Found: TypeAlias = tuple[Solution, Tree, int]


def find(rows: Rows, settings: Settings, n_clusters: int | None) -> Found:
    """The fit, the tree of its components, and the number of clusters."""
    with suited_to(rows.shape[1]):
        data = Data.surveyed(rows, settings)
        if (n_clusters or 1) > data.survey.n_rows:
            raise DataError(
                f"{argument('n_clusters', n_clusters)} exceeds the {data.survey.n_rows} rows; "
                "lower it"
            )
        found = _without_unmeasured(data, settings, n_clusters) or _joined(data, n_clusters)
        solution, tree, count = found
        model = scored_model(solution)
        count, some = n_clusters or count, some_of(solution.reference).rows
        labels = tree.cut(count, model.weights)[Scorer.of(model).labels(some)]
        remarks = of_groups(some, labels, solution.data.rows.feature_names)
    return solution._replace(findings=solution.findings + remarks), tree, count


def _without_unmeasured(data: Data, settings: Settings, n_clusters: int | None) -> Found | None:
    """Such columns would cut every cluster in two. None if no others show any clusters."""
    rows, odd = data.rows, unmeasured(some_of(data.sample).rows)
    if not odd.any():
        return None
    ignored = (np.arange(len(odd)) if rows.kept is None else rows.kept)[odd]
    rest = rows.narrowed(np.flatnonzero(~odd))._replace(ignored=tuple(ignored.tolist()))
    solution, tree, count = _joined(Data.surveyed(rest, settings), n_clusters)
    note = Finding(
        f"Left out, as indicators or heaps of one value: {named_columns(odd, rows.feature_names)}"
    )
    solution = solution._replace(findings=[*solution.findings, note])
    return (solution, tree, count) if count > 1 else None


def _joined(data: Data, n_clusters: int | None) -> Found:
    """With the number of clusters that the rows suggest, and enough components for `n_clusters`."""
    solution = pipeline.solve(replace(data, settings=_suited(data, n_clusters)))
    tree, count = _tree(solution)
    if len(solution.outcome.model.weights) < (n_clusters or 1):
        settings = replace(data.settings, n_components=n_clusters)
        solution = pipeline.solve(replace(data, settings=settings))
        tree, _ = _tree(solution)
    return solution, tree, count


def _suited(data: Data, n_clusters: int | None) -> Settings:
    """In many features, the likeliest components of real rows cut across their classes.

    A neighbour graph sees those better. So there the components are groups in the graph, and only
    their weights, and any rare components, are left to all rows.
    """
    settings, d = data.settings, data.rows.shape[1]
    size = min(max(GROUPS, GROUPS_EACH * (n_clusters or 1)), len(data.sample) // GROUP_ROWS)
    size = min(size, settings.options.max_components or size)
    if d < WIDE or size < 2 * (n_clusters or 4):
        return settings
    few = replace(settings.options, max_components=LOW_RANK_BOUNDS["max_components"] // 2)
    start = sample_fit(replace(data, settings=replace(settings, options=few)))
    if start.gaussian:
        return settings
    some = _points(start.raw)
    within = np.sqrt(some.rows.var(axis=0, dtype=float))
    labels = Graph.of(some.rows * column_scales(some.rows, within)).groups(size)
    kind = settings
    if d > FULL_GROUPS:
        rank = min(GROUP_RANK, settings.options.max_rank or d)
        kind = replace(settings, rank=rank, noise="diagonal")
    init = from_partition(replace(data, settings=kind), some, labels)
    held = tuple(range(len(init.weights)))
    return replace(settings, method="em", init=init, fixed={"means": held, "covariances": held})


def _tree(solution: Solution) -> tuple[Tree, int]:
    model = scored_model(solution)
    scorer, k, rows = Scorer.of(model), len(model.weights), _points(solution.reference).rows
    if k == 1 or len(rows) < 2:
        return Tree(np.column_stack([np.zeros(k - 1, int), np.arange(1, k)]), np.ones(k - 1)), 1
    scales = column_scales(rows, np.sqrt(model.weights @ feature_variances(model)))
    counts = np.bincount(scorer.labels(rows), minlength=k)
    # The sample has too few rows of a rare component to show whether it stands apart.
    wanted = np.minimum(model.weights * solution.data.survey.n_rows, FEWEST_POINTS).astype(int)
    if len(rows) < solution.data.survey.n_rows / 2:
        rows = np.vstack(
            [rows, *(_drawn(model, j, n) for j, n in enumerate(wanted - counts) if n > 0)]
        )
    points, centres = ((each * scales)[:, scales > 0] for each in (rows, model.means))
    of_graph = isinstance(solution.data.settings.init, Mixture)
    return Tree.of(points, scorer.labels(rows), centres, of_graph)


def scored_model(solution: Solution) -> Mixture:
    return replace(solution.outcome.model, noise=solution.scoring_noise)


def _drawn(model: Mixture, j: int, n: int) -> Array:
    own = Mixture([1], model.means[[j]], model.factors[[j]], model.noise[[j]])
    return draw(own, n, np.random.default_rng(j))[0]


def _points(block: Block) -> Block:
    """As many rows as the graph takes, all distinct, and as dense as their weights say.

    Values that were rounded are spread over their step, since a lattice has no dips.
    """
    size, rng = GRAPH_ROWS[block.rows.shape[1] > TREE_FEATURES], np.random.default_rng(0)
    ends = block.counts.cumsum()
    n = int(np.clip(round(ends[-1]), 1, size))
    some = block[np.searchsorted(ends, (np.arange(n) + 0.5) * ends[-1] / n)]
    firsts = np.sort(np.unique(some.rows, axis=0, return_index=True)[1])
    if len(firsts) > DISTINCT_SHARE * n or not are_bins(some.rows[firsts]):
        return replace(some[firsts], weights=None)
    steps = [np.median(np.diff(np.unique(c))) if np.ptp(c) else 0 for c in some.rows.T]
    return Block(some.index, some.rows + rng.uniform(-0.5, 0.5, some.rows.shape) * steps)
