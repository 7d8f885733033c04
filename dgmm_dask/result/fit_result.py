"""`FitResult`, and `load`."""

import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
import zarr

from dgmm_dask.data.address.locations import redacted
from dgmm_dask.data.address.places import readable
from dgmm_dask.data.rows.samples import aligned, open_samples, source_of
from dgmm_dask.data.rows.source import Source
from dgmm_dask.engine.passes import Passes
from dgmm_dask.errors import DataError, DataWarning
from dgmm_dask.mixture import Mixture, n_parameters
from dgmm_dask.options import Options
from dgmm_dask.result import record, summary, uncertainty
from dgmm_dask.result.scoring import Scorer
from dgmm_dask.result.uncertainty import VARIANCE_ROWS, StandardErrors
from dgmm_dask.solvers.start.survey import SurveyPass, take_survey
from dgmm_dask.write.storage import STAMP, staged, write_dataset


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(record.Record):
    """A fitted mixture, and how it was reached. Made by `fit`, `fit_dense` and `load`.

    Methods that take a `source` accept whatever `fit` does. Per-row outputs are NumPy arrays for
    data in memory and lazy otherwise, and keep xarray's dimensions and coordinates. A skipped row
    keeps its place, with the label -1 or NaN.

    Attributes
    ----------
    model : the `Mixture`, in the data's own units, with components by falling weight.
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

    def predict(self, source: Any) -> Any:
        """The most probable component of each row, shape (N,)."""
        labels = self._scorer().labels
        return self._open(source).map_rows(labels, name="labels", dtype=np.int32, fill=-1)

    def predict_proba(self, source: Any) -> Any:
        """The probability of each component for each row, shape (N, K)."""
        return self._open(source).map_rows(
            self._scorer().probabilities,
            name="probabilities",
            dtype=np.float64,
            width=len(self.model.weights),
            fill=np.nan,
        )

    def score_samples(self, source: Any) -> Any:
        """The log-density of each row, shape (N,). See `scoring_noise`."""
        return self._open(source).map_rows(
            self._scorer().log_densities, name="log_density", dtype=np.float64, fill=np.nan
        )

    def score(self, source: Any) -> float:
        """The mean log-density of the rows, in one pass."""
        return self._log_likelihood(source)[0]

    def bic(self, source: Any) -> float:
        """The Bayesian information criterion, in one pass. Lower is better."""
        self._warn_of_light_weights()
        mean, count = self._log_likelihood(source)
        return -2 * count * mean + n_parameters(self.model) * float(np.log(count))

    def aic(self, source: Any) -> float:
        """Akaike's information criterion, in one pass. Lower is better."""
        self._warn_of_light_weights()
        mean, count = self._log_likelihood(source)
        return -2 * count * mean + 2 * n_parameters(self.model)

    def standard_errors(self, source: Any) -> StandardErrors:
        """Asymptotic standard errors, in one pass over the data that were fitted.

        Returns an object with `weights` (K,), `means` (K, d) and `eigenvalues` (K, R), the last
        for `model.eigenvalues`. Those of a moment fit assume that the model is right. A model of
        more than 4,000 parameters is refused.
        """
        uncertainty.check_size(self.model)
        rows = self._open(source)
        if rows.n_rows < self.n_samples:
            raise DataError(
                f"standard errors need the {self.n_samples:,} rows that were fitted, but this "
                f"source has {rows.n_rows:,}"
            )
        self._warn_of_light_weights()
        with Passes(rows, Options(cache=False)) as passes:
            if self.method == "em":
                shape = (rows.n_rows, rows.n_features)
                first = SurveyPass.over(shape, VARIANCE_ROWS, rows.missing, seed=0)
                sample = take_survey(passes, first).sample
                return uncertainty.of_likelihood_fit(
                    sample, self.model, self._scored_model(), self._total_weight
                )
            run, weights = self._frame.over(passes, rows.missing), self.moment_weights
            model = self._frame.into(self.model)
            if self.method == "gmm":
                errors = uncertainty.of_gmm_fit(run, model, len(weights), self.diagnostics["ridge"])
            else:
                n_fitted = self._total_weight
                errors = uncertainty.of_diagonal_fit(run, rows.n_rows, model, weights, n_fitted)
        return errors.rescaled(float(self._frame.scale))

    def summary(self, standard_errors: StandardErrors | None = None) -> str:
        """The fit as text, with its warnings, and with `standard_errors` if they are given."""
        return summary.as_text(self, standard_errors)

    def to_xarray(self) -> xr.Dataset:
        """The parameters as variables, and the facts of the fit as attributes."""
        return record.to_dataset(self)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a Zarr group that `load` and xarray open. If this fails, `path` stays as it was.

        An earlier model at `path` is replaced; any other Zarr store only with `overwrite`.
        """
        with staged(path, kind="model", overwrite=overwrite or "same kind") as location:
            write_dataset(self.to_xarray(), location)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return summary.as_html(self)

    def _open(self, source: Any) -> Source:
        d = self.model.means.shape[1]
        return source_of(aligned(open_samples(source), d, self.feature_names))

    def _warn_of_light_weights(self) -> None:
        if self._total_weight < 0.9 * self.n_samples:
            warnings.warn(
                f"sample weights count as repeated rows, and those of the {self.n_samples:,} "
                f"fitted rows add up to only {self._total_weight:.3g}. This figure is for that "
                "many rows; scale the weights to average one if they are only relative",
                DataWarning,
                stacklevel=3,
            )

    def _scored_model(self) -> Mixture:
        return Mixture(self.model.weights, self.model.means, self.model.factors, self.scoring_noise)

    def _scorer(self) -> Scorer:
        return Scorer.of(self._scored_model())

    def _log_likelihood(self, source: Any) -> tuple[float, float]:
        rows = self._open(source)
        with Passes(rows, Options(cache=False)) as passes:
            return self._scorer().mean_log_density(passes, rows.missing)


def stamp_of(path: str | os.PathLike[str]) -> dict[str, Any]:
    """What kind of store this package wrote at `path`, in which format; empty for others'."""
    try:
        stamp = zarr.open(readable(path), mode="r").attrs.get(STAMP)
    except FileNotFoundError:
        raise FileNotFoundError(f"there is no Zarr store at {redacted(path)}") from None
    return stamp if isinstance(stamp, dict) else {}


def load(path: str | os.PathLike[str]) -> FitResult:
    """The result that `FitResult.save` wrote at a path or URL. Nothing is unpickled."""
    stamp, shown = stamp_of(path), redacted(path)
    if stamp.get("kind") != "model":
        raise DataError(f"{shown} is a Zarr store, but not a model that dgmm-dask saved")
    if stamp["format_version"] > record.FORMAT_VERSION:
        raise DataError(
            f"{shown} has model format {stamp['format_version']}, and this release reads up to "
            f"{record.FORMAT_VERSION}; upgrade dgmm-dask"
        )
    try:
        with xr.open_zarr(readable(path), chunks=None, consolidated=False) as dataset:
            return FitResult(**record.fields_of(dataset))
    except (KeyError, ValueError, RuntimeError) as error:
        raise DataError(
            f"the model at {shown} is damaged ({error}); restore or refit it"
        ) from error
