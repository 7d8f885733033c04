"""Which components to evaluate for a row, so that an E-step's cost grows far more slowly than K.

A row's responsibilities lie almost wholly in its most probable component and that one's neighbours:
the idea of Salwig, Kahlke, Hirschberger, Forster and Luecke (2025). The driver remembers its own
rows' labels. A pass keeps nothing for a row, so there a diagonal stand-in of the model guesses the
label, and the row's candidates are all that mattered to the driver's rows with that guess.
"""

from dataclasses import replace
from functools import reduce

import numpy as np
from scipy.sparse import csr_array

from dgmm_dask.blocks import TILE_ROWS, Array, Map
from dgmm_dask.likelihood.covariance.factor_analyser import FactorAnalyser
from dgmm_dask.likelihood.estep import Pruning, posterior
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.observation import has_gaps
from dgmm_dask.likelihood.sparse import Sets
from dgmm_dask.mixture import Mixture, feature_noise, feature_variances

FEW_COMPONENTS = 48  # so many are as quickly all evaluated
NEIGHBOURS = 24  # they hold all but 1% of a row's density, on speech and image patches
LONGEST_SHARE = 0.25  # of the components: longer lists save little


def neighbours(model: Model, length: int = NEIGHBOURS) -> Sets | None:
    """For each component, those that its rows are likeliest to share; None if K is small.

    Also None with categories, which may set rows apart whose numbers are alike.
    """
    if len(model) <= FEW_COMPONENTS or model.categories:
        return None
    logs = model.covariance.log_determinants
    twice = model.covariance.cross_distances(model.means) - model.n_features + logs - logs[:, None]
    # Either divergence alone would hide narrow components from a broad one, or the reverse.
    nearness = np.log(model.weights) - np.sqrt(np.abs(twice * twice.T)) / 8
    np.fill_diagonal(nearness, np.inf)
    return Sets.of_table(np.argpartition(-nearness, length, axis=1)[:, :length])


def learn(model: Model, rows: Array, loss: float, each: Map = map) -> Pruning | None:
    """Candidate lists from `rows` (n, d), for which all components are evaluated.

    They take in more neighbours until they leave out at most the share `loss` of other rows'
    responsibilities. That is estimated by what only one row has shown (Good, 1953). None if they
    would then save nothing.
    """
    if not model.covariance.ranks.any() or not (near := neighbours(model)):
        return None
    guesser, k = Pruning(*_stand_in(model, has_gaps(rows)), near), len(model)

    def tally(tile: Array) -> Array:
        found = posterior(model, tile, min(loss, 0.01))
        cells = guesser.guesses(tile)[found.rows].astype(int) * k + found.components
        return np.array([np.bincount(cells, values, k * k) for values in (None, found.values)])

    tiles = np.array_split(rows, len(rows) // TILE_ROWS[1] + 1)
    counts, masses = reduce(np.add, each(tally, tiles))
    length = NEIGHBOURS
    while near:
        counts[near.labels() * k + near.members] = len(rows) + 1
        if masses[counts == 1].sum() <= loss * len(rows):
            return replace(guesser, lists=Sets.of_matrix(csr_array(counts.reshape(k, k))))
        length *= 2
        near = neighbours(model, length) if length <= LONGEST_SHARE * k else None
    return None


def _stand_in(model: Model, gaps: bool) -> tuple[Array | None, Model]:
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
