"""The loop: make a move, and keep it if the criterion rises."""


from dgmm_dask.solvers.search import tuning
from dgmm_dask.solvers.search.moves import Moves, Point


def search(moves: Moves, best: Point, spent: float = 0) -> Point:
    """Each move is repeated while it gains, and the search ends when none does.

    Splits and merges are made where they promise a gain. The other moves are gambles, of which real
    rows would repay ever more. So they have a budget, of which some may be `spent` already. It is
    small while the model passes its test of fit, and a large gain always buys one more gamble.
    """
    gambles = [moves.exchange, moves.exchange_with_other_tie, moves.restart]
    every = [moves.split, moves.merge, *gambles]
    waiting, lucky = list(every), False
    while waiting:
        move = waiting.pop(0)
        if move in gambles:
            budget = tuning.BUDGET if best.kurtosis.misfit else tuning.SMALL_BUDGET
            if spent >= budget and not lucky:
                continue
        work = moves.batches.work
        rival = move(best)
        if rival is None:
            continue
        if move in gambles:
            spent, lucky = spent + moves.batches.work - work, False
        if rival.criterion > best.criterion:
            lucky = lucky or rival.criterion > best.criterion + tuning.LARGE_GAIN * moves.n_rows
            if moves.differ(best, rival):
                waiting = [move, *(other for other in every if other != move)]
            best = rival
    return best
