"""Which components a pass evaluates for a row, so that its cost grows far more slowly than K.

A pass keeps nothing for a row. So a stand-in of the model, with diagonal covariances, guesses where
the row lies. Its candidates are all components that the driver's rows with that guess had need of.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from scipy.sparse import csr_array

from dgmm_dask.blocks import TILE_ROWS, Array
from dgmm_dask.likelihood.estep import EStep, Pruning, posterior
from dgmm_dask.likelihood.guessers import GUESS_ROWS, coarse_guesser, fine_guesser
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.neighbours import FEW_COMPONENTS, neighbours
from dgmm_dask.likelihood.observation import has_gaps
from dgmm_dask.likelihood.sparse import Sets
from dgmm_dask.mixture import draw
from dgmm_dask.threads import each

LONGEST_SHARE = 0.5  # of the components, in a mean row's list: longer ones save little
BARS = 10.0 ** -np.arange(0, 5.1, 0.5)  # times the loss: responsibilities that may count as a need
OWN_ROWS = 64  # of a component show all the guesses that it has more than a few per cent of rows in
# So many checked rows' worth of the loss show it to a tenth. At most half of the rows are checked.
CHECKED_LOSS = 100


def learn(model: Model, rows: Array, loss: float) -> Pruning | None:
    """Candidate lists that leave out at most the share `loss` of a row's density, on average.

    All components are evaluated for the `rows` (n, d). None if lists would save little, and with
    categories, which may set rows apart whose numbers are alike.
    """
    if len(model) <= FEW_COMPONENTS or model.categories or len(rows) < GUESS_ROWS:
        return None
    fine = fine_guesser(model, has_gaps(rows))
    # A coarse guess suits components that overlap. It cuts through those that lie apart, and then
    # a rare row may lack its own. So it is tried only if the checked rows could show such a loss.
    checkable = loss * len(rows) > CHECKED_LOSS
    if checkable and (found := _listed(model, coarse_guesser(fine, model, rows), rows, loss)):
        return found
    if not model.covariance.ranks.any():  # a guess would cost as much as the answer
        return None
    starts, members = cast(Sets, neighbours(model))
    near = csr_array((np.ones(len(members)), members, starts), (len(model), len(model)))
    return _listed(model, fine, rows, loss, near)


def _listed(
    model: Model, guesser: Pruning, rows: Array, loss: float, near: csr_array | None = None
) -> Pruning | None:
    """The shortest lists that lose little enough of rows that they were not made from."""
    bars = min(loss, 0.01) * BARS
    apart = np.arange(len(rows)) % max(int(loss * len(rows) / CHECKED_LOSS), 2) == 0
    checked = _tiles(rows[apart], TILE_ROWS[1])
    whole = np.concatenate(list(each(lambda tile: posterior(model, tile).log_densities, checked)))
    needs, shares = _needs(model, guesser, rows, np.flatnonzero(~apart), bars[-1])
    needs = needs.maximum(_own_guesses(model, guesser, len(rows)))
    for lists in _growing(needs, bars, near):
        if shares @ np.diff(lists.indptr) > LONGEST_SHARE * len(model):
            break
        met = np.flatnonzero(np.diff(lists.indptr))  # another guess would have no candidates
        pruning = Pruning(guesser.rotation, guesser.stand_in.take(met), Sets.of_matrix(lists[met]))
        parts = each(partial(pruning.posterior, model, cutoff="densities"), checked)
        pruned = np.concatenate([part.log_densities for part in parts])
        if np.mean(-np.expm1(pruned - whole), dtype=float) <= loss:
            return pruning
    return None


def _needs(
    model: Model, guesser: Pruning, rows: Array, places: Array, least: float
) -> tuple[csr_array, Array]:
    """From the `rows` at these `places`, and responsibilities of at `least` so much.

    Returns
    -------
    needs : (G, K), each component's largest responsibility for a row with each guess.
    shares : (G,) of the rows that have each guess.
    """
    shape = len(guesser.stand_in), len(model)

    def tally(at: Array) -> tuple[csr_array, Array]:
        found, guesses = posterior(model, rows[at], least), guesser.guesses(rows[at])
        cells = np.ravel_multi_index((guesses[found.rows], found.components), shape)
        cells, which = np.unique(cells, return_inverse=True)
        largest = np.zeros(len(cells), found.values.dtype)
        np.maximum.at(largest, which, found.values)
        return csr_array((largest, np.unravel_index(cells, shape)), shape), guesses

    needs, counts = csr_array(shape, dtype=np.float32), np.zeros(shape[0])
    tiles = _tiles(places, min(EStep(model, least).tile_rows(), TILE_ROWS[1]))
    for largest, guesses in each(tally, tiles):
        needs, counts = needs.maximum(largest), counts + np.bincount(guesses, minlength=shape[0])
    return needs, counts / counts.sum()


def _own_guesses(model: Model, guesser: Pruning, n_rows: int) -> csr_array:
    """Ones (G, K) at the guesses of rows drawn from the components that `n_rows` have too few of.

    A mean loss cannot show a rare component that the lists have left out.
    """
    found = csr_array((len(guesser.stand_in), len(model)), dtype=np.float32)
    rare, rng = np.flatnonzero(n_rows * model.weights < OWN_ROWS), np.random.default_rng(0)
    step = TILE_ROWS[1] // OWN_ROWS
    for lot in (rare[start : start + step] for start in range(0, len(rare), step)):
        alike = model.select(lot).reweighted(np.ones(len(lot)))
        rows, labels = draw(alike.mixture(), OWN_ROWS * len(lot), rng)
        cells = guesser.guesses(rows), lot[labels]
        found += csr_array((np.ones(len(rows), np.float32), cells), found.shape)
    return found


def _growing(needs: csr_array, bars: Array, near: csr_array | None) -> Iterator[csr_array]:
    """Lists (G, K) of the needs that reach ever lower `bars`.

    If each guess is a component, they hold those `near` (K, K) it, and in the end theirs too.
    """
    needs = needs if near is None else needs.maximum(near)
    yield from (csr_array(needs >= bar) for bar in bars)
    if near is not None:
        yield csr_array(needs.maximum(near @ near) > 0)


def _tiles(values: Array, size: int) -> list[Array]:
    return np.array_split(values, len(values) // size + 1)


def carried_over(pruning: Pruning, before: Model, after: Model) -> Pruning:
    """For the model `after` births and merges. A component with a new mean is in every list."""
    places = {mean.tobytes(): j for j, mean in enumerate(after.means)}
    heirs = np.array([places.get(mean.tobytes(), -1) for mean in before.means])
    new = np.setdiff1d(np.arange(len(after)), heirs)
    starts, members = pruning.lists
    lists = [np.union1d(own[own >= 0], new) for own in np.split(heirs[members], starts[1:-1])]
    return replace(pruning, lists=Sets(np.cumsum([0, *map(len, lists)]), np.concatenate(lists)))
