"""Fit a density that suits classes, and join its components."""

from dataclasses import replace
from typing import TypeAlias

import numpy as np

from dgmm_dask.arguments import argument
from dgmm_dask.blocks import Block
from dgmm_dask.errors import DataError
from dgmm_dask.grouping.embedding import Embedding
from dgmm_dask.grouping.graph import TREE_FEATURES, WIDE, Graph, unmeasured
from dgmm_dask.grouping.tree import Tree
from dgmm_dask.likelihood.goodness import SAMPLE_COMPONENTS
from dgmm_dask.likelihood.observation import has_gaps
from dgmm_dask.mixture import Mixture, draw, feature_variances
from dgmm_dask.mixture.product import ProductMixture, drawn_codes, selected
from dgmm_dask.settings import Settings
from dgmm_dask.solvers import pipeline
from dgmm_dask.solvers.column_warnings import named_columns, some_of
from dgmm_dask.solvers.data import Data, Rows
from dgmm_dask.solvers.diagnostics import Solution, of_groups
from dgmm_dask.solvers.findings import Finding
from dgmm_dask.solvers.initialise.gaps import FIRST_ROWS, filled, one_gaussian
from dgmm_dask.solvers.initialise.searched import from_partition, sample_fit
from dgmm_dask.solvers.scoring import Scorer
from dgmm_dask.solvers.weighting import are_bins
from dgmm_dask.threads import suited_to

GRAPH_ROWS = (20_000, 10_000)  # with a k-d tree, and by comparing all pairs
DISTINCT_SHARE = 0.9  # of the rows: with so many distinct, dropping the copies hides no dip
FEWEST_POINTS = 30  # in the graph, of a component that has so many among all rows
# Components from the graph: at least the first number, or the second for each cluster; but with
# no fewer rows each than the third.
GROUPS, GROUPS_EACH, GROUP_ROWS = 64, 4, 25
GRAPH_FEATURES = 3  # with fewer, the likelihood's components follow any shape
FEW_COMPONENTS = 10  # are tried on wide rows or categories, since more would take long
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
        count, some, remarks = n_clusters or count, some_of(solution.reference).rows, []
        if not rows.has_kinds:
            labels = tree.cut(count, model.weights)[Scorer.of(model).labels(some)]
            remarks = of_groups(some, labels, solution.data.rows.feature_names)
    return solution._replace(findings=solution.findings + remarks), tree, count


def _without_unmeasured(data: Data, settings: Settings, n_clusters: int | None) -> Found | None:
    """Such columns would cut every cluster in two. None if no others show any clusters."""
    rows = data.rows
    if rows.has_kinds or not (odd := unmeasured(some_of(data.sample).rows)).any():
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
    if (groups := _graph_groups(data, n_clusters)) is not None:
        settings, rows, embedding = groups
        solution = pipeline.solve(replace(data, settings=settings))
        return solution, *_tree(solution, rows, embedding)
    solution = pipeline.solve(replace(data))
    tree, count = _tree(solution)
    if len(solution.outcome.model.weights) < (n_clusters or 1):
        settings = replace(data.settings, n_components=n_clusters)
        solution = pipeline.solve(replace(data, settings=settings))
        tree, _ = _tree(solution)
    return solution, tree, count


def _graph_groups(data: Data, n_clusters: int | None) -> tuple[Settings, Block, Embedding] | None:
    """Components that are groups in a neighbour graph, unless the likelihood's own will do.

    Real rows have many mixtures of about equal likelihood. Each start finds another, and their
    components cut across classes. The graph has no start, and sees classes better. Only the groups'
    weights, and any rare components, are left to all rows.
    """
    settings, d, levels = data.settings, data.rows.shape[1], data.rows.levels
    size = min(max(GROUPS, GROUPS_EACH * (n_clusters or 1)), len(data.sample) // GROUP_ROWS)
    size = min(size, settings.options.max_components or size)
    needs_graph = d >= WIDE or levels
    fewest = (2 if needs_graph else GROUPS_EACH) * (n_clusters or 4)
    if size < fewest or not (needs_graph or d >= GRAPH_FEATURES):
        return None
    # The likelihood's components will do if they pass their test, and no more of them are wanted.
    too_many = FEW_COMPONENTS if needs_graph else SAMPLE_COMPONENTS
    too_many = n_clusters + 1 if n_clusters else too_many
    bounded = replace(settings, options=replace(settings.options, max_components=too_many))
    start = sample_fit(replace(data, settings=bounded))
    if start.gaussian and len(start.model) < too_many:
        return None
    some = _points(data.sample[~np.isin(data.sample.index, start.left_out)])
    centred = drawn = some
    if has_gaps(some.rows):
        one = one_gaussian(data, start.plan, some[:: len(some) // FIRST_ROWS + 1])
        centred = some.with_rows(Scorer.of(one).imputed(some))
        drawn = filled(some, one, np.random.default_rng(0))
    embedding = Embedding.of(centred, centred.rows.std(axis=0, dtype=float), levels)
    labels = Graph.of(embedding.points(centred)).groups(size)
    kind = settings
    if d > FULL_GROUPS:
        rank = min(GROUP_RANK, settings.options.max_rank or d)
        kind = replace(settings, rank=rank, noise="diagonal")
    init = from_partition(replace(data, settings=kind), drawn, labels)
    held = tuple(range(len(init.weights)))
    fixed = {"means": held, "covariances": held}
    return replace(settings, method="em", init=init, fixed=fixed), centred, embedding


def _tree(
    solution: Solution, rows: Block | None = None, embedding: Embedding | None = None
) -> tuple[Tree, int]:
    """On the `rows` and the `embedding` of the graph, if the components came from one."""
    model, data = scored_model(solution), solution.data
    scorer, k, of_graph = Scorer.of(model), len(model.weights), embedding is not None
    rows = rows or _points(solution.reference)
    if k == 1 or len(rows) < 2:
        return Tree(np.column_stack([np.zeros(k - 1, int), np.arange(1, k)]), np.ones(k - 1)), 1
    within = np.sqrt(model.weights @ feature_variances(model))
    embedding = embedding or Embedding.of(rows, within, data.rows.levels)
    counts = np.bincount(scorer.labels(rows), minlength=k)
    # The sample has too few rows of a rare component to show whether it stands apart.
    wanted = np.minimum(model.weights * data.survey.n_rows, FEWEST_POINTS).astype(int)
    if len(rows) < data.survey.n_rows / 2:
        rows = Block.joined(
            [rows, *(_drawn(model, j, n) for j, n in enumerate(wanted - counts) if n > 0)]
        )
    points = embedding.points(rows)
    wide = of_graph and points.shape[1] >= WIDE
    return Tree.of(points, scorer.labels(rows), embedding.centres(model), wide)


def scored_model(solution: Solution) -> Mixture:
    return replace(solution.outcome.model, noise=solution.scoring_noise)


def _drawn(model: Mixture, j: int, n: int) -> Block:
    own, rng = replace(selected(model, [j]), dof=np.array([np.inf])), np.random.default_rng(j)
    rows, labels = draw(own, n, rng)
    codes = drawn_codes(own, labels, rng) if isinstance(own, ProductMixture) else None
    return Block(np.arange(n), rows, None, codes)


def _points(block: Block) -> Block:
    """As many rows as the graph takes, all distinct, and as dense as their weights say.

    Values that were rounded are spread over their step, since a lattice has no dips.
    """
    size, rng = GRAPH_ROWS[block.rows.shape[1] > TREE_FEATURES], np.random.default_rng(0)
    ends = block.counts.cumsum()
    n = int(np.clip(round(ends[-1]), 1, size))
    some = block[np.searchsorted(ends, (np.arange(n) + 0.5) * ends[-1] / n)]
    if some.codes is not None:  # counts were spread already, and rows may well share their levels
        return replace(some, weights=None)
    whole = np.nan_to_num(some.rows)
    firsts = np.sort(np.unique(whole, axis=0, return_index=True)[1])
    if len(firsts) > DISTINCT_SHARE * n or not are_bins(whole[firsts]):
        return replace(some[firsts], weights=None)
    steps = [np.median(np.diff(np.unique(c))) if np.ptp(c) else 0 for c in whole.T]
    return Block(some.index, some.rows + rng.uniform(-0.5, 0.5, some.rows.shape) * steps)
