"""Fit a density that suits classes, and join its components."""

from dataclasses import replace

import numpy as np

from dgmm_dask.blocks import Array, Block
from dgmm_dask.errors import DataError
from dgmm_dask.grouping.graph import TREE_FEATURES, WIDE, Graph, column_scales
from dgmm_dask.grouping.tree import Tree
from dgmm_dask.mixture import Mixture, draw, feature_variances
from dgmm_dask.settings import LOW_RANK_BOUNDS, Settings
from dgmm_dask.solvers import pipeline
from dgmm_dask.solvers.choice import choose
from dgmm_dask.solvers.column_warnings import some_of
from dgmm_dask.solvers.data import Data, Rows
from dgmm_dask.solvers.diagnostics import Solution, of_groups
from dgmm_dask.solvers.initialise.first import grouped
from dgmm_dask.solvers.initialise.start import Space
from dgmm_dask.solvers.plan import plans
from dgmm_dask.solvers.scoring import Scorer
from dgmm_dask.solvers.threads import suited_to

GRAPH_ROWS = (20_000, 10_000)  # with a k-d tree, and by comparing all pairs
FEWEST_POINTS = 30  # in the graph, of a component that has so many among all rows
# Components from the graph: at least the first number, or the second for each cluster; but with
# no fewer rows each than the third.
GROUPS, GROUPS_EACH, GROUP_ROWS = 64, 8, 25
FULL_GROUPS, GROUP_RANK = 128, 8  # with more features than the first, they have the second rank


def find(rows: Rows, settings: Settings, n_clusters: int | None) -> tuple[Solution, Tree, int]:
    """The fit, the tree of its components, and the number of clusters."""
    with suited_to(rows.shape[1]):
        data = Data.surveyed(rows, settings)
        if (n_clusters or 1) > data.survey.n_rows:
            raise DataError(
                f"n_clusters={n_clusters} exceeds the {data.survey.n_rows} rows; lower it"
            )
        solution = pipeline.solve(replace(data, settings=_suited(data, n_clusters)))
        if len(solution.outcome.model.weights) < (n_clusters or 1):
            solution = pipeline.solve(
                replace(data, settings=replace(data.settings, n_components=n_clusters))
            )
        tree, count = _tree(solution)
        count, model = n_clusters or count, solution.outcome.model
        some = some_of(solution.reference).rows
        labels = tree.cut(count, model.weights)[_scorer(solution).labels(some)]
        found = of_groups(some, labels, data.rows.feature_names)
    return solution._replace(findings=solution.findings + found), tree, count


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
    _, start = choose(replace(data, settings=replace(settings, options=few)))
    if start is None or start.gaussian:
        return settings
    some = _distinct(start.raw)
    within = np.sqrt(some.rows.var(axis=0, dtype=float))
    labels = Graph.of(some.rows * column_scales(some.rows, within)).groups(size)
    kind = replace(settings, rank=GROUP_RANK, noise="diagonal") if d > FULL_GROUPS else settings
    plan = plans(kind, d).general
    assert plan is not None
    space = Space.of(data, plan, some)
    model = grouped(space.unit(plan), space.block(some), labels)
    init, held = space.standardiser.out_of(model.mixture()), tuple(range(len(model)))
    return replace(settings, method="em", init=init, fixed={"means": held, "covariances": held})


def _tree(solution: Solution) -> tuple[Tree, int]:
    model = replace(solution.outcome.model, noise=solution.scoring_noise)
    scorer, k, rows = _scorer(solution), len(model.weights), _distinct(solution.reference).rows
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


def _scorer(solution: Solution) -> Scorer:
    return Scorer.of(replace(solution.outcome.model, noise=solution.scoring_noise))


def _drawn(model: Mixture, j: int, n: int) -> Array:
    own = Mixture([1], model.means[[j]], model.factors[[j]], model.noise[[j]])
    return draw(own, n, np.random.default_rng(j))[0]


def _distinct(block: Block) -> Block:
    """As many rows as the graph takes, without copies."""
    size = GRAPH_ROWS[block.rows.shape[1] > TREE_FEATURES]
    some = block[np.unique(np.linspace(0, len(block) - 1, size).astype(int))]
    return some[np.sort(np.unique(some.rows, axis=0, return_index=True)[1])]
