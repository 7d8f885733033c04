"""`FitResult`."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from dgmm_dask.engine.passes import Passes
from dgmm_dask.errors import DataError, DataWarning, check_choice, check_count
from dgmm_dask.mixture import n_parameters
from dgmm_dask.options import Options
from dgmm_dask.result import record, summary, uncertainty
from dgmm_dask.result.saved import write_model
from dgmm_dask.result.uncertainty import VARIANCE_ROWS, StandardErrors
from dgmm_dask.result.updating import updated
from dgmm_dask.result.view import View
from dgmm_dask.solvers.scoring import Scores
from dgmm_dask.solvers.survey import SurveyPass, take_survey


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(record.Record):
    """A fitted mixture, and how it was reached. Made by `fit`, `fit_dense` and `load`.

    Methods that take a `source` accept whatever `fit` does. Per-row outputs are NumPy arrays for
    data in memory and lazy otherwise, and keep xarray's dimensions and coordinates. A skipped row
    keeps its place, with the label -1 or NaN. Rows that have drifted grossly from the fitted ones
    give one `DataWarning`, when such an output is computed.

    Attributes
    ----------
    model : the `Mixture`, in the data's own units, sorted by decreasing weight unless the
        order was kept. With kinds, it is that of the transformed numbers.
    method : the one that ran: "dgmm", "mm", "gmm" or "em".
    converged, stop_reason : whether the solver reached its optimum, and why it stopped.
    n_samples : the rows used.
    n_passes : the sweeps over the rows, cached or not.
    moment_weights : (L,), in the units that the fit worked in. NaN if the default chose the
        likelihood, and empty for ``method="em"``.
    history : a dict for each iteration, with the "objective" and, from `fit`, the length of the
        "step" in standard errors.
    diagnostics : figures that depend on the method, such as GMM's "condition_number".
    feature_names : those of the model's features, or None.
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

    @property
    def kinds(self) -> dict[Any, Any]:
        """The kind of each column of the table that the model has. Unnamed ones go by number."""
        view = self._view()
        return {
            label: each.kind for label, each in zip(view.labels, self._schema.columns, strict=True)
        }

    def predict(self, source: Any) -> Any:
        """The most probable component of each row, shape (N,)."""
        return self._view().predict(source)

    def predict_proba(self, source: Any) -> Any:
        """The probability of each component for each row, shape (N, K)."""
        return self._view().predict_proba(source)

    def score_samples(self, source: Any) -> Any:
        """The log-density of each row in the table's own units, shape (N,). See `scoring_noise`.

        A level, a count and a heap have probabilities.
        """
        view = self._view()
        return view.mapped(source, view.table.log_densities, "log_density")

    def outlier_score(self, source: Any) -> Any:
        """How odd each row is, shape (N,).

        At 2, one fitted row in a hundred is as odd, and at 3 one in a thousand. It goes on rising
        past the oddest. Rows with different gaps can be compared.
        """
        view = self._view()
        return view.mapped(source, view.explainer().score, "outlier_score")

    def explain(self, source: Any) -> Any:
        """A frame with a line for each row: of Dask for a lazy source, and else of pandas.

        It has the row's `outlier_score`, the `column` that the rest of the row makes least likely,
        the `value` there, and the one that was `expected`, which the column can take.
        """
        return self._view().explain(source)

    def drift(self, source: Any) -> pd.DataFrame:
        """For each column, how far the rows of `source` are from the fitted ones, in one pass.

        The `distance`, from 0 to 1, is the total variation for a category, and else Kolmogorov's. A
        column has `drifted` if that is over 0.05, and more than chance would give.
        """
        view = self._view()
        return view.drift_table(view.sampled(view.rows_of(source)))

    def impute(
        self,
        source: Any,
        *,
        fill: Literal["mean", "median", "draw"] = "mean",
        seed: int | None = None,
    ) -> Any:
        """The source's values, with each gap filled from the rest of its row.

        `fill` takes the mean of the gap's distribution, its median, or a draw by the `seed`. A
        category gets its likeliest level, or a drawn one. Columns that the model lacks stay as they
        are. With kinds the answer is a frame, of Dask for a lazy source. Without, it is an array of
        the source's shape, in which rows that are all NaN stay so.
        """
        check_choice("fill", fill, ("mean", "median", "draw"))
        _check_seed(seed)
        return self._view().impute(source, fill, seed, as_frame=self._schema.has_kinds)

    def sample(self, n: int, *, seed: int | None = None) -> pd.DataFrame:
        """`n` new rows, in the table's own columns and units."""
        check_count("n", n, least=0)
        _check_seed(seed)
        return self._view().sample(n, np.random.default_rng(seed))

    def update(self, source: Any, *, keep: float = 1.0) -> "FitResult":
        """A new result that has also taken in the rows of `source`, without the earlier ones.

        `keep`, from 0 to 1, multiplies the weight of all earlier rows. Component j stays j, and
        sizes, ranks and kinds stay as they are. Earlier rows keep their responsibilities, so where
        components overlap a fit of all rows is more accurate. New rows that fit no component are
        left out, with a `DataWarning`.
        """
        return updated(self, source, keep)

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
        if self._schema.has_kinds:
            raise ValueError(
                "standard errors are not available for columns with kinds. Fit disjoint parts of "
                "the data and use the spread of those fits"
            )
        if self._tied or any(self._fixed.values()) or np.isfinite(self.model.dof).any():
            raise ValueError(
                "standard errors are not available for tied, fixed or Student-t components. Fit "
                "disjoint parts of the data and use the spread of those fits"
            )
        view = self._view()
        rows = view.rows_of(source)
        if rows.n_rows < self.n_samples:
            raise DataError(
                f"standard errors need the {self.n_samples:,} rows that were fitted, but this "
                f"source has {rows.n_rows:,}"
            )
        self._warn_of_light_weights()
        with Passes(rows, Options(cache=False)) as passes:
            fitted = view.table.scorer.within(self._tail.threshold)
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
        return summary.as_text(self._view(), standard_errors)

    def to_xarray(self) -> xr.Dataset:
        """The parameters as variables, and the facts of the fit as attributes."""
        return record.to_dataset(self)

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        rows: bool = True,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write a Zarr group that `load` and xarray open. If this fails, `path` stays as it was.

        An earlier model at `path` is replaced; any other Zarr store only with `overwrite`. A model
        holds the ids and some values of its oddest rows, and each column's extremes. Without
        `rows`, it holds nothing of any single row.
        """
        check_choice("rows", rows, (True, False))
        saved = self if rows else record.without_rows(self)
        write_model(saved.to_xarray(), path, overwrite, storage_options)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return summary.as_html(self._view())

    def _view(self) -> View:
        return View(self, self._portrait)

    def _warn_of_light_weights(self) -> None:
        if self._total_weight < 0.9 * self._n_kept:
            warnings.warn(
                f"sample weights count as repeated rows, and those of the {self.n_samples:,} "
                f"fitted rows add up to only {self._total_weight:.3g}. This figure is for that "
                "many rows; scale the weights to average one if they are only relative",
                DataWarning,
                stacklevel=3,
            )

    def _n_parameters(self) -> int:
        model = self._structured or self.model
        if levels := None if self._schema.has_numbers else self._schema.levels:
            return len(model.weights) * (1 + levels.size - 2 * len(levels.spans)) - 1
        return n_parameters(model, self._structure, self._fixed)

    def _log_likelihood(self, source: Any) -> tuple[float, float]:
        view = self._view()
        rows = view.rows_of(source)
        with Passes(rows, Options(cache=False)) as passes:
            (mean,), count = passes(Scores((view.table,), rows.missing))
        return float(mean), count


def _check_seed(seed: int | None) -> None:
    if seed is not None:
        check_count("seed", seed, least=0)
