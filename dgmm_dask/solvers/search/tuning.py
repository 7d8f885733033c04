"""The search's empirical constants, each with what is lost without it.

Ten more stand in likelihood/, with their reasons: `WIDER` in penalties.py, `SAMPLE_COMPONENTS` in
goodness.py, the four of structures.py, and in covariance/, `LowRank.m_steps` and the three of
directions.py.
After a change, run the benchmarks `scorecard`, `against_a_release`, `shapes` and `structure`.
"""

from typing import NamedTuple

# Sizes of components

LEAST_ROWS = 8  # a component with fewer closes in on chance
FEW_ROWS = 25  # a sample with fewer of a component's would speak for it, and lose it

# Steps of EM

CUTOFF = 0.01  # smaller responsibilities take time, and move nothing by more than a batch's error
STEPS = 5  # after each move; with fewer, good rivals are judged before they have settled
LONG_STEPS = 10  # where steps are cheap or final; with fewer, real rows lose held-out likelihood
SETTLED_GAIN = 2e-3  # nats per row; without it, EM creeps on where no decision will change
ROUGH_ROWS = 8  # for each component and feature; with fewer, rough M-steps overfit

# Batches. Without them, real rows take several times as long.

LEAST_BATCH = 10_000  # fewer rows do not show heavy tails
GROWING_ROWS, EXCHANGE_ROWS = 12, 32  # for each component and feature; with fewer, moves overfit
# Features that count, there and in the budgets. With fewer, diagonal components get too few rows,
# and narrow rows, whose steps are hardly quicker, gamble for several times as long.
LEAST_WIDTH = 8

# Splits


class Effort(NamedTuple):
    directions: int | None  # to cut across; None for all
    ranking_steps: int  # of EM, for each cut
    settling_steps: int  # for the best one
    rows_per_parameter: int  # with fewer, wide clusters of one shape show in no direction


# The quick one alone misses components that differ only in shape. The careful one alone is too slow
# for real rows.
CAREFUL, QUICK = Effort(None, 2, LONG_STEPS, 4), Effort(2, 1, 3, 0)
TRIAL_ROWS = 2000  # of a component's are enough otherwise; without it, time grows with its rows
MEMBERSHIP = 0.2  # without it, a trial spends its time on rows that belong to others
# On a batch, a child needs the first number of rows for each feature, or the second as a share of a
# mean component's. Without that, word vectors get tiny components, and lose 0.9 nats a row.
CHILD_ROWS, CHILD_SHARE = 2, 0.25
LOT_COMPONENTS = 16  # are tried together; without lots, threads have nothing to share

# Merges

PARTNERS = 2  # for each component; without a bound, the work grows with K squared
LOT_PAIRS = 256  # are tried together; all at once take several times the model's memory

# The loop

HOPE = 0.5  # of its cost is enough for a move to be tried; without it, spirals and grids stall
GROWTH = 0.5  # of the components split at once, unjudged; fewer take more rounds
EXCHANGED = 0.25  # the same on batches, and the most that must merge at once; more lose the optimum
# A kurtosis this many standard errors too low has a restart overgrow by this factor. Without that,
# a grid of 100 blobs that touch ends as 25 stripes.
LIGHT_TAILS, OVERGROWTH = 2.5, 6
HEADROOM = 2  # times the most components; without it, an overgrown rival takes long to merge back
# Values that the gambles' steps may sweep: if the model passes its test, and if it does not.
# Without a budget, real rows would gamble for minutes.
SMALL_BUDGET, BUDGET = 15_000_000, 55_000_000
AGREEMENT = 0.97  # of the rows' labels confirms an optimum; without it, a tie would end the search
LARGE_GAIN = 0.1  # nats per row; without the gamble that it buys, the budget may end a recovery
# Nats per row for a further component on the pool; without it, real rows reach the bound on K.
LEAST_GAIN = 0.02
TIE = 0.05  # nats per row and feature; without it, the breast cancer table is sorted by its tails

# Where the search runs

# Past the first number of features, in the second number of principal directions. In all features,
# wide rows take many times as long; in fewer than the first, diagonal structures are lost. The
# first also bounds the last choice of rank, without which images take twice as long.
WIDEST_SEARCH, SEARCH_FEATURES = 100, 40
LIFTED_VALUES = 4_000_000  # take components from there to all features; more only take time

# Isotropic noise

# It has no covariance floor, and one least variance for all columns. Without these bounds it would
# be fitted to columns whose floor is this share of their variance, or with spreads in this ratio.
COARSE, UNLIKE = 0.01, 100.0
FLAT_TOLERANCE = 1e-3  # in the rank of all flats together; without it, rounding adds dimensions

# Births

TELLING_LEVEL = 5.0  # of the strays that seed one; below it, every fit would try ordinary tails
BIRTH_TRIALS = 8  # that may fail; without a bound, heavy tails would be tried row by row
ISOLATED = 0.2  # of their mean distance; rows that vary more in it are a tail, and no component
