"""Diagonal stand-ins for a model, which guess where a row lies. `pruning` adds their lists."""

from dataclasses import replace

import numpy as np

from dgmm_dask.blocks import Array, Block, run_on
from dgmm_dask.likelihood.constraints import maximise
from dgmm_dask.likelihood.covariance.factor_analyser import FactorAnalyser
from dgmm_dask.likelihood.estep import EStep, Pruning
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.sparse import Sets
from dgmm_dask.mixture import Mixture, feature_noise, feature_variances
from dgmm_dask.threads import each

GUESS_SHARE = 1 / 16  # of the arithmetic of a whole E-step; a coarser guess makes longer lists
GUESS_ROWS = 500  # for each guess; fewer show too little of what other rows will need


def fine_guesser(model: Model, gaps: bool) -> Pruning:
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
    stand_in = Model.of(diagonal, FactorAnalyser, replace(covariance.regularisation, floor=floor))
    return Pruning(rotation, stand_in, Sets.of_all(len(model)))


def coarse_guesser(fine: Pruning, model: Model, rows: Array) -> Pruning:
    """With only the heaviest of the stand-in's components, after a step of EM on the `rows`."""
    work = model.sizes.mean() / (2 * model.n_features)  # against a diagonal component's
    size = max(int(min(GUESS_SHARE * work * len(model), len(rows) / GUESS_ROWS)), 2)
    some = fine.stand_in.take(np.argsort(-model.weights)[:size])
    if fine.rotation is not None:
        rows = rows.astype(fine.rotation.dtype, copy=False) @ fine.rotation
    return replace(fine, stand_in=maximise(some, run_on(Block.of(rows), each)(EStep(some, 0.5))))
