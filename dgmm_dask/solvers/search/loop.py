"""The loop: make a move, and keep it if the criterion rises."""

import numpy as np
from scipy.sparse import coo_array

from dgmm_dask.solvers.search import moves, tuning
from dgmm_dask.solvers.search.fitting import Point, Search

GAMBLES = (moves.exchange, moves.exchange_with_other_tie, moves.restart)
MOVES = (moves.split, moves.merge, *GAMBLES, moves.split_one)


def improved(search: Search, best: Point, spent: float = 0) -> Point:
    """Each move is repeated while it gains, and the search ends when none does.

    Splits and merges are made where they promise a gain. The other moves are gambles, of which real
    rows would repay ever more. So they have a budget, of which some may be `spent` already. It is
    small while the model passes its test of fit, and a recovery always buys one more gamble.
    """
    waiting, lucky = list(MOVES), False
    while waiting:
        move = waiting.pop(0)
        if move in GAMBLES and not lucky and spent >= _budget(best):
            continue
        work = search.batches.work
        rival = move(search, best)
        if rival is None:
            continue
        if move in GAMBLES:
            spent, lucky = spent + search.batches.work - work, False
        gain = rival.criterion - best.criterion
        if gain <= 0:
            continue
        lucky = lucky or _is_a_recovery(search, best, rival)
        if _is_another_optimum(search, best, rival):
            waiting = [move, *(other for other in MOVES if other is not move)]
        best = rival
    return best


def restarted(search: Search, best: Point) -> Point:
    """For a given K on a small table, which would never use up the budget of `improved`.

    Restarts go on while they gain. If one meets the same optimum by its other route, the gambles
    would find no better one, and are left out.
    """
    while rival := moves.restart(search, best):
        worse, better = sorted((best, rival), key=lambda point: point.criterion)
        if not _is_another_optimum(search, worse, better):
            confirmed = _agreement(best, rival) >= tuning.AGREEMENT
            return better if confirmed else improved(search, better)
        if better is best:
            break
        best = rival
    return improved(search, best)


def _agreement(one: Point, other: Point) -> float:
    """The share of the rows that they group alike."""
    labels = one.state.labels, other.state.labels
    table = coo_array((np.ones(len(labels[0])), labels)).tocsr()
    return float(min(table.max(axis=0).sum(), table.max(axis=1).sum()) / table.sum())


def _budget(best: Point) -> int:
    return tuning.BUDGET if best.kurtosis.misfit else tuning.SMALL_BUDGET


def _is_a_recovery(search: Search, best: Point, rival: Point) -> bool:
    """A large gain. Rearranging components that mostly misfit would bring those without end."""
    large = rival.criterion > best.criterion + tuning.LARGE_GAIN * search.n_rows
    return large and (len(rival.model) != len(best.model) or rival.kurtosis.mostly_fit)


def _is_another_optimum(search: Search, best: Point, rival: Point) -> bool:
    """And not the same one, after a few more steps of EM."""
    creep = tuning.SETTLED_GAIN * search.n_rows + len(best.model)
    return len(rival.model) != len(best.model) or rival.criterion > best.criterion + creep
