"""Maximum likelihood on all rows: one step of EM for each pass."""

import numpy as np

from dgmm_dask.blocks import Array, Run
from dgmm_dask.likelihood.density import Spectral
from dgmm_dask.likelihood.em import EMStep
from dgmm_dask.solvers.stopping import Outcome, distance, out_of_passes, remaining

# Where the model is wrong, its error does not shrink with N, and EM creeps on for hundreds of
# passes. There we stop at this gain in nats per row, as scikit-learn does by default.
MISFIT_GAIN = 1e-3


def expectation_maximisation(
    run: Run,
    model: Spectral,
    free_noise: Array,
    n_rows: int,
    *,
    max_passes: int,
    tolerance: float,
    misfit: bool,
) -> Outcome:
    """Climb from `model`, whose ranks are kept as limits. The objective is the log-likelihood."""
    ranks, history = model.ranks, list[dict[str, float]]()
    here, reason, length = model.mixture(free_noise), None, np.inf
    while len(history) < max_passes and not reason:
        likelihood, model = run(EMStep(model, ranks))
        there = model.mixture(free_noise)
        length = distance(here, there, n_rows)
        if remaining(length, history[-1]["step"] if history else None) < tolerance:
            reason = "a further step would be far below the sampling error"
        elif misfit and history and likelihood - history[-1]["objective"] < MISFIT_GAIN:
            reason = f"a pass gained less than {MISFIT_GAIN} nats per row"
        history.append({"objective": likelihood, "step": length})
        here = there
    return Outcome(here, bool(reason), reason or out_of_passes(length), np.ones(0), history, {})
