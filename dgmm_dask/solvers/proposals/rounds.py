"""From the sample's model to that of all rows, a round of evidence at a time.

A round is a step of EM whose pass also gathers strays, and perhaps scatter matrices and sketches.
If the start is for moments and is likely to stand, the first round shares its read with their first
pass. So the rounds cost no pass when the sample was right.
"""

from dataclasses import replace

import numpy as np

from dgmm_dask.blocks import Array, Fused, Sums, run_on
from dgmm_dask.likelihood.covariance.full import symmetric
from dgmm_dask.likelihood.estep import posterior
from dgmm_dask.likelihood.goodness import SAMPLE_COMPONENTS
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.pruning import carried_over
from dgmm_dask.solvers import tuning
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.dgmm.estimator import Moments
from dgmm_dask.solvers.initialise.start import Start
from dgmm_dask.solvers.likelihood import Likelihood
from dgmm_dask.solvers.plan import PAPERS
from dgmm_dask.solvers.proposals import axes
from dgmm_dask.solvers.proposals.evidence import Evidence, EvidencePass, Shapes
from dgmm_dask.solvers.proposals.groups import Overlap
from dgmm_dask.solvers.proposals.proposal import Proposal, Standing, concluded
from dgmm_dask.solvers.proposals.rare import with_rare
from dgmm_dask.solvers.proposals.screen import Screen
from dgmm_dask.solvers.proposals.sketches import Sketches
from dgmm_dask.solvers.proposals.strays import Keeper
from dgmm_dask.solvers.standardiser import Standardised

MOST_ROUNDS = 10
SETTLED = 0.3  # standard errors: a rare component that moves less in a round is where it belongs


def propose(data: Data, start: Start) -> Proposal | None:
    """Set outliers aside and add what the sample hid. None if the sample was a wrong pilot."""
    now = Standing(start.model, Screen.of(data, start), _sketches(data, start), start.pruning)
    moments = None
    if start.plan.shares_first_pass and not data.complete and _is_firm(data, start, now):
        moments = Moments(data, start)
    on_driver = data.complete and start.plan.by_moments
    spare = min(max(data.passes_left - 1, 1), data.passes_left)  # one is left for the estimator
    while not now.ended and now.rounds < (MOST_ROUNDS if on_driver else min(MOST_ROUNDS, spare)):
        asked = _evidence_pass(data, start, now)
        statistic = Standardised(asked, start.standardiser, data.missing)
        if on_driver:
            evidence: Evidence | None = run_on(data.survey.sample)(statistic)
        elif moments and not now.rounds:
            both = data.checked_pass(Fused(statistic, moments.statistic()))
            evidence, moments.first = both or (None, None)
        else:
            evidence = data.checked_pass(statistic)
        if evidence is None:
            return None
        now = _after(data, start, now, asked, evidence)
    return concluded(data, start, now, moments, out_of_passes=now.rounds < MOST_ROUNDS)


def _after(
    data: Data, start: Start, now: Standing, asked: EvidencePass, evidence: Evidence
) -> Standing:
    """Take in a round's evidence. The rounds end when another would show nothing new."""
    tested, screen = asked.step.model, now.screen.after(evidence.strays)
    same_rows, rough = screen.agrees(now.screen, evidence.strays), _is_rough(data, start, now)
    now = replace(now, screen=screen, rounds=now.rounds + 1, tested=tested, evidence=evidence)
    if start.plan.past:
        return replace(now, ended=same_rows)

    stepped = _likelihood(data, start, now).stepped(tested, evidence.sums)
    now, settled, gain = replace(now, model=stepped), same_rows and not rough, now.gain
    if asked.shapes and now.sketches:
        now, unchanged = _reshaped(start, now, now.sketches, asked.shapes, tested, evidence.sums)
        settled = settled and unchanged
    if rough:
        return now
    rare = with_rare(data, start, stepped, evidence.strays)
    if not rare.added:
        return replace(now, refused=tuple(rare.refused), ended=settled)
    # Their rows have passed for axes of other components, so this round's ranks are not taken.
    sketches = now.sketches
    if sketches and rare.merged:
        sketches = Sketches(start, Overlap.of(rare.model, start.sample), groups=())
    births = (*now.births, *rare.added)
    pruning = now.pruning and carried_over(now.pruning, stepped, rare.model)
    now = replace(now, refused=(), needed=0, gain=gain, pruning=pruning)
    return replace(now, model=rare.model, sketches=sketches, births=births)


def _reshaped(
    start: Start, now: Standing, sketches: Sketches, shapes: Shapes, tested: Model, sums: Sums
) -> tuple[Standing, bool]:
    """With the structure and ranks of the scatter matrices, and whether all has come to rest."""
    plan, counts = start.plan, np.maximum(sums["counts"], np.finfo(float).eps)
    moves = shapes.seen(now.model.means - tested.means)
    matrices = sums["scatters"][:, symmetric(moves.shape[1])] / counts[:, None, None]
    matrices -= moves[..., None] * moves[:, None]
    # Fourth powers, as a few heavy rows make an eigenvalue long before they show in a variance.
    counts = counts * np.cbrt(counts / np.maximum(sums["fourths"], np.finfo(float).tiny))
    telling = _telling_rows(start, sketches.overlap, now.model, counts)
    sketches, structures = sketches.read(tested, sums, counts), plan.structures
    if not (plan.covariance.equivariant or sketches.unsettled) and tested.covariance.noisy.all():
        structures += plan.later  # only the sample has passed for isotropic so far
    model, gain = axes.restructured(
        now.model, structures, plan.most_axes, matrices, telling, shapes.directions
    )
    needed = 0
    if (
        plan.papers_model
        and model.covariance.structure == PAPERS
        and model.covariance.ranks.max() == plan.most_axes
    ):
        needed = int(axes.count_axes(matrices, telling, 2 * plan.most_axes + 1).max())
    sketches = sketches.aimed(model, matrices, shapes.directions, counts)

    squares = 2 * counts * now.model.divergences(tested) / model.sizes
    moving = np.any(squares[model.weights < tuning.RARE_WEIGHT] > SETTLED**2)
    # Only the second round's directions are good enough to search a sketch in.
    unaimed = now.rounds == 1 and sketches.unsettled
    changed = not np.array_equal(model.covariance.sizes, tested.covariance.sizes)
    gain = now.gain + gain if changed else now.gain
    now = replace(now, model=model, sketches=sketches, needed=needed, gain=gain)
    return now, not (moving or unaimed or changed)


def _telling_rows(start: Start, overlap: Overlap, model: Model, counts: Array) -> Array:
    """For each component, and never fewer than the start was fitted to. See `Overlap`."""
    telling = [overlap.telling_rows(np.array([j]), count) for j, count in enumerate(counts)]
    return np.maximum(telling, np.minimum(counts, start.n_fitted * model.weights))


def _evidence_pass(data: Data, start: Start, now: Standing) -> EvidencePass:
    model, seed = now.model.with_axes(None), data.settings.seed
    distances = posterior(model, start.sample, "labels").distances
    keeper = Keeper.calibrated(distances, model.n_features, data.survey.n_rows, seed)
    if start.plan.past:  # its own sample may be all outliers
        keeper = replace(keeper, first=min(keeper.first, now.screen.known.farthest))
    shapes = None
    if now.sketches and model.covariance.noisy.any():
        directions = axes.scatter_directions(model, np.random.default_rng([seed, now.rounds]))
        if directions is None or start.plan.papers_model:
            shapes = Shapes(directions, now.sketches.groups)
    return EvidencePass(_likelihood(data, start, now).e_step(model), keeper, shapes)


def _likelihood(data: Data, start: Start, now: Standing) -> Likelihood:
    start = replace(start, pruning=now.pruning)
    return Likelihood(data, start, start.gaussian, now.screen.threshold)


def _sketches(data: Data, start: Start) -> Sketches | None:
    """None unless the start is of Gaussians of low rank, and has seen only some of the rows."""
    plan, covariance = start.plan, start.model.covariance
    unseen = not data.complete and start.n_fitted + len(start.left_out) < data.size
    few = len(start.model) <= SAMPLE_COMPONENTS
    if not (unseen and few and plan.own_start and start.light_tailed):
        return None
    if data.survey.gaps or start.model.categories:
        return None
    if covariance.kind == "full" or (plan.noiseless and covariance.noisy.any()):
        return None
    return Sketches.of(start, Overlap.of(start.model, start.sample), data.survey.n_rows)


def _is_rough(data: Data, start: Start, now: Standing) -> bool:
    """Whether some component has not met enough of its rows, which would pass for another."""
    scant = start.model.weights.min() * start.n_fitted < tuning.SCANT_ROWS
    unseen = start.n_fitted < data.survey.n_rows / 2 and not data.complete
    return bool(scant and unseen and start.gaussian and not now.rounds and not start.plan.past)


def _is_firm(data: Data, start: Start, now: Standing) -> bool:
    """Whether the start is likely to stand."""
    whole = not len(start.left_out) and len(data.sample) == len(data.survey.sample)
    sized = len(start.model) >= start.plan.least_components
    rare = start.model.weights.min() < tuning.RARE_WEIGHT
    doubtful = now.sketches and (now.sketches.entangled or rare)
    return whole and sized and not doubtful and not _is_rough(data, start, now)
