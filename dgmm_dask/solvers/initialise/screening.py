"""Keep gross outliers out of the search. Only all rows show whether they are a rare component's."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dgmm_dask.blocks import Array, Block
from dgmm_dask.likelihood.estep import posterior
from dgmm_dask.solvers.initialise.start import Start
from dgmm_dask.solvers.outliers import Tail, are_faulty, most_outliers
from dgmm_dask.solvers.tuning import OUTLIER_SHARE


def without_outliers(fit: Callable[[Block], Start], sample: Block) -> Start:
    """The `fit` of the `sample`; or of the rest, if a few rows prove to be gross outliers."""
    start = fit(sample)
    sound = start.model.take(np.flatnonzero(_sound(start)))
    distances = posterior(sound, start.sample, "labels").distances
    heavy = start.kurtosis.throughout or start.model.family.size
    suspects = distances > Tail.of(distances, sound.n_features, 0, not heavy).threshold
    if not suspects.any():
        return start
    left_out = start.raw.index[suspects]
    rival = fit(sample[~np.isin(sample.index, left_out)])
    if not outlying(rival, start.raw).any():
        return start
    return replace(rival, left_out=left_out)


def outlying(start: Start, raw: Block) -> Array:
    """Which of some complete `raw` rows lie far beyond those of the `start`, shape (n,)."""
    own, theirs = (
        posterior(start.model, block, "labels").distances
        for block in (start.sample, start.space.block(raw))
    )
    tail = Tail.of(own, start.model.n_features, len(raw), start.light_tailed)
    return theirs > tail.with_rows(theirs, np.ones(len(raw)), most_outliers(len(raw))).threshold


def _sound(start: Start) -> Array:
    """Which components (K,) are not just a few faulty rows, which the likelihood would reward."""
    model, rows = start.model, start.sample.rows
    sound = model.weights > min(OUTLIER_SHARE, model.weights.max() / 2)
    if sound.all():
        return sound
    labels = posterior(model, start.sample, "labels").labels
    for j in np.flatnonzero(~sound).tolist():
        others = model.take(np.flatnonzero(model.weights > model.weights[j]))
        sound[j] = not are_faulty(rows[labels == j], model.take([j]), others, start.sample)
    return sound
