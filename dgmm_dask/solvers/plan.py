"""What the arguments leave open: the estimator, the structures, and the bounds of the search."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dgmm_dask.arguments import argument, either, opening
from dgmm_dask.errors import DataError
from dgmm_dask.likelihood.constraints import Constraints
from dgmm_dask.likelihood.covariance.base import Covariance
from dgmm_dask.likelihood.families import FAMILIES, Family
from dgmm_dask.likelihood.structures import KINDS
from dgmm_dask.mixture import Mixture, Structure
from dgmm_dask.settings import LOW_RANK_BOUNDS, Settings
from dgmm_dask.solvers.outliers import Tail

# K (R + 1). The moments hold about ten complex matrices of twice this size squared: 1.4 GB.
MAX_COLUMNS = 1500
# Unasked, covariances are full up to this many features, and this many numbers in all: 512 MB.
FULL_FEATURES, FULL_VALUES = 1024, 64_000_000
# Their search for K stops at this many components, or this many numbers in all.
MOST_COMPONENTS, MOST_VALUES = 256, 16_000_000
MOST_FACTORS = 32  # and that for the rank of a factor analyser at this
SPARE_COMPONENTS = 16  # for rare clusters, beside a number of components that we have set
TOO_MANY = "there are too many components for moments"
SUPPORTED = "the sample supports Gaussian components of low rank, with isotropic noise or none"

PAPERS = Structure("isotropic")
# Those that do not depend on the columns' units. Tied, proportional noise is diagonal.
EQUIVARIANT = (
    Structure("full"),
    Structure("proportional"),
    Structure("diagonal"),
    Structure("full", tied=True),
    Structure("diagonal", tied=True),
)


class Past(NamedTuple):
    """The rows that a model was fitted to, when it is updated with new ones."""

    structure: Structure
    model: Mixture  # in that structure; the fit's `init` is this with the scoring noise
    n_rows: float
    weight: float
    tail: Tail


@dataclass(frozen=True)
class Plan:
    """One way to fit."""

    settings: Settings
    estimator: str  # "dgmm", "mm", "gmm" or "em"
    reason: str  # for that estimator; empty if it was asked for
    structures: tuple[Structure, ...]  # that the search chooses among
    later: tuple[Structure, ...]  # that may replace its choice afterwards
    most_components: int
    most_axes: int
    past: Past | None = None

    def by_likelihood(self, reason: str) -> Self:
        """With EM as the estimator, if the choice was left to us."""
        return replace(self, estimator="em", reason=reason) if self.chosen else self

    @property
    def chosen(self) -> bool:
        """Whether the estimator was left to us."""
        return self.settings.method == "auto"

    @property
    def moments_only(self) -> bool:
        return _moments_only(self.settings)

    @property
    def by_moments(self) -> bool:
        return self.estimator != "em"

    @property
    def constraints(self) -> Constraints:
        return Constraints(**self.settings.fixed)

    @property
    def covariance(self) -> type[Covariance]:
        """The kind to begin with."""
        return KINDS[self.structures[0].kind]

    @property
    def tied(self) -> bool:
        """Whether the covariances must be."""
        return all(structure.tied for structure in self.structures)

    @property
    def family(self) -> type[Family]:
        return FAMILIES[self.settings.family]

    @property
    def papers_model(self) -> bool:
        """Whether it is the one that moments can test: a Gaussian PPCA without constraints."""
        plain = self.family is Family and not (self.constraints or self.settings.categorical)
        return self.structures == (PAPERS,) and plain

    def too_large_to_choose(self, d: int) -> bool:
        """Whether the structure was left to us, but `d` features are too many to choose it."""
        left_to_us = self.settings.noise == "auto" and not _moments_only(self.settings)
        return left_to_us and not _affords_full(self.settings, d)

    @property
    def least_components(self) -> int:
        return self.settings.n_components or 1

    @property
    def pooled(self) -> bool:
        """Whether full covariances may borrow from each other."""
        return not (self.settings.full or self.settings.tied or self.past)

    @property
    def own_start(self) -> bool:
        """Whether the estimator starts from our search, and not from the caller's `init`."""
        return self.settings.init == "auto"

    @property
    def needs_search(self) -> bool:
        """Whether the sample is searched: for the sizes, or as a check on moments and flats."""
        return not isinstance(self.settings.init, Mixture) or self.by_moments or self.noiseless

    @property
    def noiseless(self) -> bool:
        return self.settings.noise == "none" and not self.covariance.equivariant

    @property
    def may_rearrange(self) -> bool:
        """Whether a rare component may take the place of another."""
        return self.own_start or not (self.settings.keep_order or self.by_moments)

    @property
    def shares_first_pass(self) -> bool:
        """Whether the estimator has a first pass of its own, which can share a read."""
        return self.by_moments and not self.settings.dense

    @property
    def may_fall_back(self) -> bool:
        """Whether EM may take over from moments that do not converge."""
        return self.chosen and self.own_start and not self.noiseless


def planned(settings: Settings, d: int, n_gappy: int = 0, past: Past | None = None) -> Plan:
    """For `d` features, and `n_gappy` rows with gaps. What cannot work is refused."""
    _refuse(settings, d, n_gappy)
    structures, later = ((past.structure,), ()) if past else _structures(settings, d)
    most_components, most_axes = _bounds(settings, d, structures)
    if settings.clustering and settings.n_components:
        most_components += SPARE_COMPONENTS
    estimator, reason = settings.method, ""
    if settings.method == "auto":
        objection = _need_for_em(settings, n_gappy)
        estimator, reason = ("em", objection) if objection else ("dgmm", SUPPORTED)
    bounds = most_components, most_axes
    return Plan(settings, estimator, reason, structures, later, *bounds, past)


def _structures(settings: Settings, d: int) -> tuple[tuple[Structure, ...], tuple[Structure, ...]]:
    """See `Plan`. A given rank or noise names one structure, which is tied only if asked."""
    tied = settings.tied
    if settings.noise == "diagonal":
        return (Structure("diagonal", tied),), ()
    if settings.full and not _moments_only(settings):
        return (Structure("full", tied),), ()
    bounded = settings.rank is not None or (settings.options.max_rank or d) < d
    isotropic = bounded or settings.noise == "isotropic" or _moments_only(settings)
    if isotropic or not _affords_full(settings, d):
        return (Structure("isotropic", tied),), ()
    if settings.categorical:  # the paper's model has none
        return tuple(each for each in EQUIVARIANT if each.tied or not tied), ()
    if settings.noise == "none":
        return (Structure("full"),), (PAPERS,)
    if settings.clustering:  # its components must follow shapes, wherever those turn
        return (Structure("full"),), (PAPERS,)
    if tied:
        return tuple(each for each in EQUIVARIANT if each.tied), (Structure("isotropic", True),)
    return EQUIVARIANT, (PAPERS, Structure("isotropic", True))


def _affords_full(settings: Settings, d: int) -> bool:
    return d <= FULL_FEATURES and (settings.n_components or 1) * d * d <= FULL_VALUES


def _bounds(settings: Settings, d: int, structures: tuple[Structure, ...]) -> tuple[int, int]:
    """The most components, and the most axes of a component of low rank."""
    options, kind = settings.options, structures[0].kind
    components, axes = _low_rank_sizes(settings, d)
    if kind == "isotropic":
        return components, axes
    if kind != "full" and settings.rank is None:
        axes = min(options.max_rank or MOST_FACTORS, d - 1)
    size = 1 + d + (d * (d + 1) // 2 if kind == "full" else d)
    affordable = int(np.clip(MOST_VALUES // (2 * size), 1, MOST_COMPONENTS))
    return settings.n_components or options.max_components or affordable, axes


def may_use_pilot(settings: Settings, missing: str) -> bool:
    """Whether a fit of large data can start before its survey."""
    plain = settings.init == settings.solver == "auto" and missing != "marginalize"
    return plain and settings.max_passes > 2 and not (settings.dense or settings.clustering)


def may_use_pool(settings: Settings, d: int) -> bool:
    """Whether the search is likely to go on in a larger sample."""
    plan = planned(settings, d)
    return plan.own_start and plan.covariance.equivariant


def off_the_flats(plan: Plan, rank: int) -> Plan:
    """For a model without noise, when the rows prove to lie on no flats of this `rank`."""
    if plan.chosen and plan.most_components * (plan.most_axes + 1) <= MAX_COLUMNS:
        reason = "rows off a model without noise have no likelihood"
        return replace(plan, estimator="dgmm", reason=reason)
    if not plan.by_moments:
        raise DataError(
            f"the rows do not lie on flats of rank {rank}, so a model without noise gives them no "
            f"likelihood; with {argument('method', 'em')}, use {argument('noise', 'auto')}"
        )
    return plan


def remedy_for_units(plan: Plan, d: int) -> str:
    """For isotropic noise on columns of unlike scales."""
    if _moments_only(plan.settings):
        return "Rescale the columns, or fit by the likelihood with the rank left out"
    remedy = (
        f"Pass {argument('noise', 'diagonal')}, which does not depend on units, or rescale the "
        "columns"
    )
    if _affords_full(plan.settings, d):
        return f"{remedy}; or leave out the rank and the noise, for full covariances"
    return remedy


def _moments_only(settings: Settings) -> bool:
    return settings.method not in ("auto", "em")


def _need_for_em(settings: Settings, n_gappy: int) -> str:
    if n_gappy and not settings.categorical:
        return f"{n_gappy:,} rows have gaps, which are marginalised"
    if settings.categorical:
        return "the rows have categories"
    if settings.family != "gaussian":
        return "the components are Student-t"
    if settings.tied:
        return "the covariances are tied"
    if any(settings.fixed.values()):
        return "some parameters are fixed"
    if settings.noise == "diagonal":
        return "only the likelihood fits diagonal noise"
    if settings.full:
        return "full covariances were asked for"
    if isinstance(settings.init, Mixture):
        return "it never ends less likely than the given start"
    return ""


def _low_rank_sizes(settings: Settings, d: int) -> tuple[int, int]:
    """The most components and axes that a PPCA may have."""
    components, axes = (getattr(settings.options, k) or v for k, v in LOW_RANK_BOUNDS.items())
    rank = min(axes, d) if settings.rank is None else settings.rank
    return settings.n_components or components, rank


def _refuse(settings: Settings, d: int, n_gappy: int) -> None:
    moments, fixed, init = _moments_only(settings), any(settings.fixed.values()), settings.init
    no_likelihood = moments or (settings.noise == "none" and not settings.full)
    diagonal = settings.noise == "diagonal" or (isinstance(init, Mixture) and init.noise.ndim == 2)
    most, axes = _low_rank_sizes(settings, d)
    method, order, no_noise = argument("method"), argument("order"), argument("noise", "none")
    alone = (
        f"fitted by the likelihood alone; leave out {method}, {order}, {argument('solver')}, "
        f"{argument('standardize')}, {argument('init', 'random')}"
    )
    if settings.method == "em" and settings.solver == "lbfgs":
        raise ValueError(
            f"{argument('solver', 'lbfgs')} is for the moment methods; leave it out for EM"
        )
    if diagonal and moments:
        raise ValueError(f"diagonal noise is {alone}{either(', and use fit', '')}")
    if settings.family != "gaussian" and no_likelihood:
        raise ValueError(f"{argument('family', 'student')} is {alone} and {no_noise}")
    if settings.categorical and no_likelihood:
        raise ValueError(
            f"categories and heaps are {alone} and {no_noise}, or leave out {argument('kinds')}"
        )
    if settings.rank == 0 and settings.noise == "none":
        raise ValueError(
            f"{argument('rank', 0)} with {no_noise} leaves no variance; leave one of them out"
        )
    if settings.tied and settings.fixed["covariances"]:
        raise ValueError(
            f"{argument('tied')} would change the covariances that {argument('fixed')} holds; "
            "leave one out"
        )
    if (settings.tied or fixed) and no_likelihood:
        raise ValueError(f"{argument('tied')} and {argument('fixed')} are {alone} and {no_noise}")
    if moments and most * (axes + 1) > MAX_COLUMNS:
        size, rank = argument("n_components"), argument("rank")
        raise ValueError(
            f"{size} x ({rank} + 1) could reach {most * (axes + 1):,}, past the moments' limit of "
            f"{MAX_COLUMNS:,}; give a smaller {size} or {rank}, or use {argument('method', 'em')}"
        )
    if n_gappy and no_likelihood:
        raise DataError(
            f"{n_gappy:,} rows have gaps, which only the likelihood can marginalise. Leave out "
            f"{method}, {order} and {argument('noise')}, or pass {opening('missing', 'drop')}"
        )
