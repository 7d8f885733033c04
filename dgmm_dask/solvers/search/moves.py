"""The moves. Each gives a fitted rival to the best model so far, or None if it has none."""

from dataclasses import replace
from math import ceil

import numpy as np

from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.sparse import assignment
from dgmm_dask.likelihood.structures import Option, Scatters
from dgmm_dask.solvers.search import tuning
from dgmm_dask.solvers.search.batches import State, batch_rows
from dgmm_dask.solvers.search.fitting import Point, Search
from dgmm_dask.solvers.search.merges import Merges
from dgmm_dask.solvers.search.partitions import grouped, k_means
from dgmm_dask.solvers.search.splits import Splits


def split(search: Search, best: Point) -> Point | None:
    """The components whose children promise to earn their penalty.

    They gain more once all components can move, so those that nearly do are tried first.
    """
    room = search.most - len(best.model)
    if room < 1:
        return None
    splits, rival, n_tried = Splits.tried(best.seen, search.on_batches), None, 0
    for share in (tuning.HOPE, 1):
        chosen = splits.promising(share, search.least_gain * search.n_rows)[:room]
        if len(chosen) in (0, n_tried):
            break
        rival, n_tried = search.fitted(splits.made(chosen)), len(chosen)
        if rival.criterion > best.criterion:
            break
    return rival


def split_one(search: Search, best: Point) -> Point | None:
    """The likeliest split, whatever it promises. If it loses, it is the nearest rival on record."""
    if len(best.model) >= search.most:
        return None
    splits = Splits.tried(best.seen, search.on_batches)
    nearest = np.argmax(splits.gains - splits.costs, keepdims=True)
    return search.fitted(splits.made(nearest)) if np.isfinite(splits.gains[nearest]).all() else None


def merge(search: Search, best: Point) -> Point | None:
    """The pairs that promise a gain, or else the likeliest one; and more if there are too many.

    Other components may fill in for them, so here too those that nearly do are tried first.
    """
    k = len(best.model)
    if k <= search.least:
        return None
    merges = Merges.tried(best.seen, rough=search.least == search.most)
    # The needless components may all lie in one place, and then only some can merge at once.
    surplus = k - search.most if search.on_batches else ceil((k - search.most) / 2)
    needed = max(1, min(surplus, ceil(k * tuning.EXCHANGED)))
    promising = (np.sum(merges.savings > share * merges.losses) for share in (tuning.HOPE, 1))
    counts = {min(max(int(count), needed), k - search.least) for count in promising}
    for count in sorted(counts, reverse=True):
        rival = search.judged(search.stepped(merges.made(count)))
        if k > search.most or rival.criterion > best.criterion:
            break
    return rival


def exchange(search: Search, best: Point) -> Point | None:
    """Split many components whatever they gain, and merge back.

    A split may pay only beside others, or in another structure.
    """
    k, share = len(best.model), tuning.EXCHANGED if search.on_batches else tuning.GROWTH
    overgrown = Splits.tried(best.seen, search.on_batches).best(ceil(share * k))
    return _merged_back(search, overgrown, k)


def exchange_with_other_tie(search: Search, best: Point) -> Point | None:
    """The same from the runner-up: with too few components, the wrong one of the two may lead."""
    if best.other_tie is None:
        return None
    return exchange(search, search.judged(State(best.other_tie)))


def restart(search: Search, best: Point) -> Point | None:
    """From k-means; with far too many groups, merged back, if the tails are light.

    Those give away components that cover a grid of clusters, and gain nothing from one split.
    """
    k, d = best.model.means.shape
    size, rows = k, best.seen.batch
    if best.kurtosis.overall < -tuning.LIGHT_TAILS:
        room = int(search.n_rows / max(tuning.FEW_ROWS, tuning.GROWING_ROWS * d))
        size = max(k, min(tuning.OVERGROWTH * k, tuning.HEADROOM * search.most, room))
    if size == 1:
        return None
    labels = k_means(rows, size, search.rng, best.model.categories)
    if labels.max() + 1 < search.least:
        return None
    model = grouped(best.model, rows, labels)
    if search.chooses_structure:
        scatters = Scatters.of(model, rows.rows, assignment(labels, len(model), rows.counts))
        model = scatters.ranked(search.structures, search.most_axes)[0].model
    return _merged_back(search, State(model, labels), k)


def first(search: Search, unit: Model) -> Point:
    """From one component like `unit`, with the least number of them."""
    rows = search.batches.rows
    one = State(grouped(unit, rows, np.zeros(len(rows), int)))
    if search.least == 1:
        return search.fitted(one)
    return grown(search, search.restructured(one)[0].model)


def grown(search: Search, model: Model) -> Point:
    """With the least number of components, by the splits that gain most on batches."""
    state, options = State(model), list[Option]()
    while len(state.model) < search.least:
        k = len(state.model)
        size = min(search.least, k + ceil(tuning.GROWTH * k))
        quick = replace(search, batch_size=batch_rows(state.model, size, tuning.GROWING_ROWS))
        state = Splits.tried(quick.seen(state), on_batch=True).best(size - k)
        state, options = quick.restructured(quick.stepped(state, exactly=size == search.least))
    return search.judged(state, options)


def trimmed(search: Search, point: Point) -> Point:
    """After merges down to the most components, and on for as long as they gain."""
    while fewer := merge(search, point):
        if len(point.model) <= search.most and fewer.criterion <= point.criterion:
            break
        point = fewer
    return point


def split_if_better(search: Search, point: Point) -> Point | None:
    rival = split(search, point)
    return rival if rival and rival.criterion > point.criterion else None


def _merged_back(search: Search, state: State, former_size: int) -> Point:
    """Among more components, further splits may pay that did not before."""
    overgrown = point = search.fitted(state)
    if not search.on_batches:
        roomy = replace(search, most=tuning.HEADROOM * len(point.model))
        point = split_if_better(roomy, point) or point
    point = trimmed(search, point)
    while len(point.model) > former_size and (more := split_if_better(search, point)):
        point = trimmed(search, more)
    if point is overgrown or not search.chooses_structure:
        return point
    return search.fitted(point.state)
