"""`FitResult`."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dgmm_dask.blocks import Array
from dgmm_dask.data.opened.base import Request
from dgmm_dask.data.rows.samples import open_rows
from dgmm_dask.data.rows.source import Source
from dgmm_dask.engine.passes import Passes
from dgmm_dask.errors import DataError, DataWarning, warn
from dgmm_dask.mixture import Mixture, n_parameters, with_noise_in_factors
from dgmm_dask.options import Options
from dgmm_dask.result import record, summary, uncertainty
from dgmm_dask.result.drift import Drift
from dgmm_dask.result.outlier_score import OutlierScore
from dgmm_dask.result.portrait import Portrait, Portraying
from dgmm_dask.result.predictor import Predictor
from dgmm_dask.result.saved import write_model
from dgmm_dask.result.uncertainty import VARIANCE_ROWS, StandardErrors
from dgmm_dask.settings import Settings
from dgmm_dask.solvers import pipeline
from dgmm_dask.solvers.data import Rows
from dgmm_dask.solvers.diagnostics import Solution
from dgmm_dask.solvers.plan import Past
from dgmm_dask.solvers.scoring import Scorer, Scores
from dgmm_dask.solvers.survey import SurveyPass, take_survey
from dgmm_dask.solvers.threads import suited_to

SIMULATED = (
    "this model was saved without a record of its rows, so outlier scores are calibrated by "
    "simulation from the model. If the rows have heavier tails, too many score high; fit them again"
)


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(record.Record):
    """A fitted mixture, and how it was reached. Made by `fit`, `fit_dense` and `load`.

    Methods that take a `source` accept whatever `fit` does. Per-row outputs are NumPy arrays for
    data in memory and lazy otherwise, and keep xarray's dimensions and coordinates. A skipped row
    keeps its place, with the label -1 or NaN.

    Attributes
    ----------
    model : the `Mixture`, in the data's own units, sorted by decreasing weight unless the
        order was kept.
    method : the one that ran: "dgmm", "mm", "gmm" or "em".
    converged, stop_reason : whether the solver reached its optimum, and why it stopped.
    n_samples : the rows used.
    n_passes : the sweeps over the rows, cached or not.
    moment_weights : (L,), in the units that the fit worked in. NaN if the default chose the
        likelihood, and empty for ``method="em"``.
    history : a dict for each iteration, with the "objective" and, from `fit`, the length of the
        "step" in standard errors.
    diagnostics : figures that depend on the method, such as GMM's "condition_number".
    feature_names : those of the data, or None.
    scoring_noise : the noise variances that densities are taken with. They are the model's own,
        unless it has none and lies on flats, or moments that were asked for pinned them poorly.
    """

    @property
    def structure(self) -> str:
        """That of the covariances: "spherical", "diagonal", "ppca", "factors" or "full".

        It has "tied " before it if all components have the same one.
        """
        return self._candidates[0].structure

    @property
    def candidates(self) -> pd.DataFrame:
        """The best model of each K and structure that was compared: this one, and then the rest.

        The `criterion` is the `log_likelihood` less a penalty, so higher is better. Both are totals
        over the rows that the search held. `rank` is the largest of any component.
        """
        return pd.DataFrame(self._candidates)

    def predict(self, source: Any) -> Any:
        """The most probable component of each row, shape (N,).

        Rows that are plainly unlike the fitted ones give one `DataWarning`, when they are read.
        """
        return self._predictor().labels_of(self._open(source))

    def predict_proba(self, source: Any) -> Any:
        """The probability of each component for each row, shape (N, K)."""
        return self._predictor().probabilities_of(self._open(source))

    def score_samples(self, source: Any) -> Any:
        """The log-density of each row, shape (N,). See `scoring_noise`."""
        return self._open(source).map_rows(
            self._scorer().log_densities, name="log_density", dtype=np.float64, fill=np.nan
        )

    def outlier_score(self, source: Any) -> Any:
        """How odd each row is, shape (N,).

        At 2, one fitted row in a hundred is as odd, and at 3 one in a thousand. It goes on rising
        past the oddest. Rows with different gaps can be compared.
        """
        return self._open(source).map_rows(
            self._calibrated(), name="outlier_score", dtype=np.float64, fill=np.nan
        )

    def impute(self, source: Any) -> Any:
        """The source's values, with each gap filled by its mean given the rest of its row.

        The shape and the order of features are the source's. Rows that are all NaN stay so, as do
        features that the model lacks.
        """
        rows = open_rows(source, Request(), "marginalize", like=self._features)
        columns = self._features.found_in(rows.features)
        return rows.map_values(partial(_imputed, self._scorer(), columns))

    def update(self, source: Any) -> "FitResult":
        """A new result that has also taken in the rows of `source`, without the earlier ones.

        Component j stays j, and sizes and ranks stay as they are. Earlier rows keep their
        responsibilities, so where components overlap a fit of all rows is more accurate. New rows
        that fit no component are left out, with a `DataWarning`.
        """
        return self._updated(source, Options())

    def _updated(self, source: Any, options: Options) -> "FitResult":
        if not self.converged and self.method != "em":
            raise ValueError(
                "this model cannot stand in for its rows, since its moments did not converge; fit "
                "it again with method='em'"
            )
        rows = self._open(source)
        own, tied = self._structured or self.model, self._structure.tied
        past = Past(self._structure, own, self.n_samples, self._total_weight, self._tail)
        settings = Settings.of_update(self._scored_model(), tied, self._fixed, options)
        with Passes(rows, settings.options) as passes:
            unread = Rows(passes, (rows.n_rows, rows.n_features), rows.missing, self.feature_names)
            solution = pipeline.fit(unread, settings, past)
        n_rows = solution.data.survey.n_rows - solution.n_outliers
        facts: dict[str, Any] = {
            "_reason": f"it is an update, with {n_rows:,} new rows",
            "_portrait": None,
            "_size_scores": {},
        }
        return replace(
            self,
            **reported(solution, rows, self) | facts,
            n_samples=self.n_samples + n_rows,
            _total_weight=self._total_weight + solution.weight,
        )

    def score(self, source: Any) -> float:
        """The mean log-density of the rows, in one pass."""
        return self._log_likelihood(source)[0]

    def bic(self, source: Any) -> float:
        """The Bayesian information criterion, in one pass. Lower is better."""
        self._warn_of_light_weights()
        mean, count = self._log_likelihood(source)
        return -2 * count * mean + self._n_parameters() * float(np.log(count))

    def aic(self, source: Any) -> float:
        """Akaike's information criterion, in one pass. Lower is better."""
        self._warn_of_light_weights()
        mean, count = self._log_likelihood(source)
        return -2 * count * mean + 2 * self._n_parameters()

    def standard_errors(self, source: Any) -> StandardErrors:
        """Asymptotic standard errors, in one pass over the data that were fitted.

        Returns an object with `weights` (K,), `means` (K, d) and `eigenvalues` (K, R), the last
        for `model.eigenvalues`. Those of a moment fit assume that the model is right. A model of
        more than 4,000 parameters is refused.
        """
        uncertainty.check_size(self.model)
        if self._tied or any(self._fixed.values()) or np.isfinite(self.model.dof).any():
            raise ValueError(
                "standard errors are not available for tied, fixed or Student-t components. Fit "
                "disjoint parts of the data and use the spread of those fits"
            )
        rows = self._open(source)
        if rows.n_rows < self.n_samples:
            raise DataError(
                f"standard errors need the {self.n_samples:,} rows that were fitted, but this "
                f"source has {rows.n_rows:,}"
            )
        self._warn_of_light_weights()
        with Passes(rows, Options(cache=False)) as passes:
            fitted = self._scorer().within(self._tail.threshold)
            if self.method == "em":
                shape = (rows.n_rows, rows.n_features)
                first = SurveyPass.over(shape, VARIANCE_ROWS, rows.missing, seed=0)
                if (survey := take_survey(passes, first)).gaps:
                    raise ValueError(
                        "standard errors are not available for rows with gaps. Fit disjoint parts "
                        "of the data and use the spread of those fits"
                    )
                return uncertainty.of_likelihood_fit(
                    fitted.passed(survey.sample),
                    self.model,
                    replace(self.model, noise=self.scoring_noise),
                    self._total_weight,
                )
            run = self._standardiser.over(fitted.over(passes, rows.missing), rows.missing)
            weights = self.moment_weights
            model = self._standardiser.into(self.model)
            if self.method == "gmm":
                errors = uncertainty.of_gmm_fit(run, model, len(weights), self.diagnostics["ridge"])
            else:
                n_fitted = self._total_weight
                errors = uncertainty.of_diagonal_fit(run, rows.n_rows, model, weights, n_fitted)
        return errors.rescaled(float(self._standardiser.scale))

    def summary(self, standard_errors: StandardErrors | None = None) -> str:
        """The fit as text, with its warnings, and with `standard_errors` if they are given."""
        return summary.as_text(self, standard_errors)

    def to_xarray(self) -> xr.Dataset:
        """The parameters as variables, and the facts of the fit as attributes."""
        return record.to_dataset(self)

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write a Zarr group that `load` and xarray open. If this fails, `path` stays as it was.

        An earlier model at `path` is replaced; any other Zarr store only with `overwrite`.
        """
        write_model(self.to_xarray(), path, overwrite, storage_options)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return summary.as_html(self)

    def _open(self, source: Any) -> Source:
        rows = open_rows(source, Request(), like=self._features).matching(self._features)
        return replace(rows, asked="marginalize") if self._marginalizes and not rows.asked else rows

    def _warn_of_light_weights(self) -> None:
        if self._total_weight < 0.9 * self.n_samples:
            warnings.warn(
                f"sample weights count as repeated rows, and those of the {self.n_samples:,} "
                f"fitted rows add up to only {self._total_weight:.3g}. This figure is for that "
                "many rows; scale the weights to average one if they are only relative",
                DataWarning,
                stacklevel=3,
            )

    def _n_parameters(self) -> int:
        return n_parameters(self._structured or self.model, self._structure, self._fixed)

    def _scored_model(self) -> Mixture:
        return self._structured or replace(self.model, noise=self.scoring_noise)

    def _scorer(self) -> Scorer:
        return Scorer.of(self._scored_model())

    def _predictor(self) -> Predictor:
        drift = Drift.of(self._scored_model(), self.feature_names)
        return Predictor(self._scorer(), drift, self._constant, self.model.means[0, self._constant])

    def _calibrated(self, quietly: bool = False) -> OutlierScore:
        score = self._outlier_score or OutlierScore.by_simulation(self._scored_model())
        if score.simulated and not quietly:
            warn(DataWarning(SIMULATED))
        return score

    def _log_likelihood(self, source: Any) -> tuple[float, float]:
        rows = self._open(source)
        with Passes(rows, Options(cache=False)) as passes:
            (mean,), count = passes(Scores((self._scorer(),), rows.missing))
        return float(mean), count


def reported(solution: Solution, rows: Source, earlier: FitResult | None = None) -> dict[str, Any]:
    """The fields of a result that both a fit and an update set, after giving their warnings."""
    outcome, plan, data = solution.outcome, solution.plan, solution.data
    doubts = [category(text) for text, category in solution.findings if category]
    for doubt in doubts:
        warn(doubt)
    if plan.chosen and not plan.by_moments:
        outcome = outcome._replace(moment_weights=np.full(data.settings.order, np.nan))
    model, sample = replace(outcome.model, noise=solution.scoring_noise), data.survey.sample
    values = np.fmin.reduce(sample.rows)
    constant = (values == np.fmax.reduce(sample.rows)) & np.isclose(
        data.survey.mean, values, 1e-12, 0
    )
    with suited_to(rows.n_features):
        if earlier:
            share = solution.weight / (solution.weight + earlier._total_weight)
            score = earlier._calibrated(quietly=True).updated(model, solution.reference, share)
            same = np.isclose(outcome.model.means, earlier.model.means[0], 1e-12, 0).all(axis=0)
            constant = same & np.isin(np.arange(len(same)), earlier._constant)
            portrait = None
        else:
            score = OutlierScore.fitted(model, solution.reference)
            statistic = Portraying(Predictor(Scorer.of(model)), score, "marginalize")
            portrait = Portrait.of_fit(statistic, sample, solution.strays).with_ids(rows)
    asked = earlier.model.noise.ndim == 2 if earlier else data.settings.noise == "diagonal"
    structured, scoring_noise = None, solution.scoring_noise
    if model.noise.ndim == 2 and not asked:  # callers rely on one noise for each component
        structured, outcome = model, outcome._replace(model=with_noise_in_factors(model))
        scoring_noise = outcome.model.noise
    return outcome._asdict() | {
        "method": plan.estimator,
        "n_passes": data.rows.reader.count,
        "scoring_noise": scoring_noise,
        "_structure": solution.structure,
        "_structured": structured,
        "_candidates": solution.candidates,
        "_standardiser": solution.standardiser,
        "_tail": solution.tail,
        "_warnings": tuple(map(str, doubts)),
        "_notes": tuple(text for text, category in solution.findings if not category),
        "_reason": plan.reason,
        "_portrait": portrait,
        "_outlier_score": score,
        "_constant": tuple(np.flatnonzero(constant).tolist()),
    }


def _imputed(scorer: Scorer, columns: Array | None, rows: Array) -> Array:
    filled, at = rows.copy(), slice(None) if columns is None else columns
    filled[:, at] = scorer.imputed(rows[:, at])
    return filled
