"""Which components a pass evaluates for a row, so that its cost grows far more slowly than K.

A pass keeps nothing for a row. So a small stand-in of the model, with diagonal covariances, guesses
where the row lies. Its candidates are all components that mattered to the driver's rows with that
guess.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array

from dgmm_dask.blocks import TILE_ROWS, Array, Block, run_on
from dgmm_dask.likelihood.constraints import maximise
from dgmm_dask.likelihood.covariance.factor_analyser import FactorAnalyser
from dgmm_dask.likelihood.estep import EStep, Pruning, posterior
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.neighbours import FEW_COMPONENTS
from dgmm_dask.likelihood.observation import has_gaps
from dgmm_dask.likelihood.sparse import Sets
from dgmm_dask.mixture import Mixture, feature_noise, feature_variances
from dgmm_dask.threads import each

GUESS_SHARE = 1 / 16  # of the arithmetic of a whole E-step; a coarser guess makes longer lists
GUESS_ROWS = 500  # for each guess; fewer show too little of what other rows will need
LONGEST_SHARE = 0.5  # of the components, in a mean row's list: longer ones save little
BARS = 10.0 ** -np.arange(0, 4.1, 0.5)  # times the loss: the responsibilities that may "matter"


def learn(model: Model, rows: Array, loss: float) -> Pruning | None:
    """Candidate lists from `rows` (n, d), for which all components are evaluated.

    The bar for a responsibility to matter falls until the lists leave out at most the share `loss`
    of other rows' responsibilities. That is estimated by leaving out each row in turn. None if they
    would then save little, and with categories, which may set rows apart whose numbers are alike.
    """
    if len(model) <= FEW_COMPONENTS or model.categories:
        return None
    guesser, k, bars = _guesser(model, rows), len(model), min(loss, 0.01) * BARS
    size, n_tiles = len(guesser.stand_in), len(rows) // TILE_ROWS[1] + 1
    guesses = np.concatenate(list(each(guesser.guesses, np.array_split(rows, n_tiles))))

    def tally(places: Array) -> tuple[Array, Array, Array]:
        """The pairs of a guess and a component, each one's most, and the loss at each bar."""
        found = posterior(model, rows[places], bars[-1])
        cells = guesses[places].astype(int)[found.rows] * k + found.components
        cells, which = np.unique(cells, return_inverse=True)
        largest, losses = np.zeros(len(cells), found.values.dtype), np.zeros(len(bars))
        np.maximum.at(largest, which, found.values)
        for i, bar in enumerate(bars):
            matters = found.values >= bar
            by_others = np.bincount(which, matters)[which] - matters
            losses[i] = found.values.sum(where=by_others == 0)
        return cells, largest, losses

    tiles = np.array_split(Sets.by_label(guesses, size).members, n_tiles)
    cells, largest, losses = zip(*each(tally, tiles), strict=True)
    enough = np.sum(losses, axis=0) <= loss * len(rows)
    if not enough.any():
        return None
    kept = np.concatenate(cells)[np.concatenate(largest) >= bars[enough.argmax()]]
    lists = coo_array((np.ones(len(kept)), np.divmod(kept, k)), shape=(size, k)).tocsr()
    if np.diff(lists.indptr)[guesses].mean() > LONGEST_SHARE * k:
        return None
    met = np.flatnonzero(np.diff(lists.indptr))  # another guess would have no candidates
    return Pruning(guesser.rotation, guesser.stand_in.take(met), Sets.of_matrix(lists[met]))


def carried_over(pruning: Pruning, before: Model, after: Model) -> Pruning:
    """For the model `after` births and merges. A component with a new mean is in every list."""
    places = {mean.tobytes(): j for j, mean in enumerate(after.means)}
    heirs = np.array([places.get(mean.tobytes(), -1) for mean in before.means])
    new = np.setdiff1d(np.arange(len(after)), heirs)
    starts, members = pruning.lists
    lists = [np.union1d(own[own >= 0], new) for own in np.split(heirs[members], starts[1:-1])]
    return replace(pruning, lists=Sets(np.cumsum([0, *map(len, lists)]), np.concatenate(lists)))


def _guesser(model: Model, rows: Array) -> Pruning:
    """Without lists yet. If it has fewer components than the model, they take a step of EM."""
    rotation, stand_in = _diagonal(model, has_gaps(rows))
    work = model.sizes.mean() / (2 * model.n_features)  # against a diagonal component's
    size = max(int(min(GUESS_SHARE * work * len(model), len(rows) / GUESS_ROWS)), 2)
    if size < len(model):
        stand_in = stand_in.take(np.argsort(-model.weights)[:size])
        rotated = rows if rotation is None else rows.astype(rotation.dtype, copy=False) @ rotation
        stand_in = maximise(stand_in, run_on(Block.of(rotated), each)(EStep(stand_in, 0.5)))
    return Pruning(rotation, stand_in, Sets.of_all(len(model)))


def _diagonal(model: Model, gaps: bool) -> tuple[Array | None, Model]:
    """Diagonal covariances, along the axes of the common shape if it pays to rotate the rows."""
    mixture, covariance, d = model.mixture(), model.covariance, model.n_features
    rotation, means, variances = None, model.means, feature_variances(mixture)
    if 4 * d <= covariance.ranks.sum() and not gaps:
        weights = model.weights / np.exp(covariance.log_determinants / d)
        rotation = np.linalg.eigh(np.tensordot(weights, mixture.covariances(), axes=1))[1]
        variances = np.sum((rotation.T @ mixture.factors) ** 2, axis=2)
        means, variances = means @ rotation, variances + feature_noise(mixture) @ rotation**2
        rotation = rotation.astype(covariance.dtype)
    diagonal = Mixture(model.weights, means, np.zeros((len(model), d, 0)), variances, mixture.dof)
    floor = np.full(d, np.finfo(np.float32).tiny ** 0.5)
    return rotation, Model.of(
        diagonal, FactorAnalyser, replace(covariance.regularisation, floor=floor)
    )
