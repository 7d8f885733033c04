"""All that is known of a fit, and its form as an xarray Dataset: the saved model."""

import json
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from dgmm_dask._version import __version__
from dgmm_dask.blocks import Array
from dgmm_dask.data.names import as_names
from dgmm_dask.data.rows.features import Features
from dgmm_dask.kinds.columns import Column, Number
from dgmm_dask.kinds.residuals import Residuals
from dgmm_dask.kinds.schema import Schema
from dgmm_dask.kinds.table_model import TableModel
from dgmm_dask.mixture import Mixture, Structure, feature_noise, feature_variances, n_parameters
from dgmm_dask.mixture.product import ProductMixture, with_shares
from dgmm_dask.result.calibration import Calibration
from dgmm_dask.result.marginals import Marginals
from dgmm_dask.result.outlier_score import OutlierScore
from dgmm_dask.result.portrait import Portrait
from dgmm_dask.settings import fixed_parts
from dgmm_dask.solvers.findings import LEFT_OUT, without_row_numbers
from dgmm_dask.solvers.outliers import Tail
from dgmm_dask.solvers.search.criterion import Candidate
from dgmm_dask.solvers.standardiser import Standardiser
from dgmm_dask.write.storage import STAMP

# Format 2 adds noise for each feature, NaN moment weights, and the attributes that may be absent.
# Format 3 adds the degrees of freedom, the tail, the outlier score and the constant features, and
# has a list for each part that is fixed. Format 4 adds the structure, its own factors and noise if
# they are not the model's, and the candidates in place of a score for each K.
# Format 5 adds the schema, the shares of the levels and the residuals if there are kinds; and
# always the marginals, the codes for gaps and a third judgement in the outlier score.
# Its tail has names.
FORMAT_VERSION = 5
_TAIL_OF_3 = ("farthest", "gap", "bound", "gaussian", "threshold")  # a list, in formats 3 and 4
_FACTS = ("method", "converged", "stop_reason", "n_samples", "n_passes", "diagnostics")


Fit = TypeVar("Fit", bound="Record")


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The fields of `FitResult`, which documents the public ones."""

    model: Mixture
    method: str
    converged: bool
    stop_reason: str
    n_samples: int
    n_passes: int
    moment_weights: Array
    history: list[dict[str, float]]
    diagnostics: dict[str, float]
    feature_names: tuple[str, ...] | None
    scoring_noise: Array
    _features: Features  # as the source had them
    _schema: Schema  # of the kept ones
    _n_kept: float  # the rows that the model stands for, after any updates that forgot some
    _standardiser: Standardiser  # the units that `moment_weights` belong to
    _total_weight: float
    _tail: Tail  # of the fitted rows
    _warnings: tuple[str, ...]
    _chosen: tuple[str, ...]  # the arguments that were left to the rows
    _structure: Structure
    _candidates: tuple[Candidate, ...]  # this model first
    # The same distribution as `model`, if that holds a diagonal noise inside its factors.
    _structured: Mixture | None = None
    _size_scores: dict[int, float] = field(default_factory=dict)  # by K, from formats 1 to 3
    _reason: str = ""  # why `method`, if it was chosen
    _notes: tuple[str, ...] = ()  # on what all rows added to the sample's answer
    _readings: tuple[str, ...] = ()  # notes on how the source was read
    _marginalizes: bool = False
    _tied: bool = False  # whether that was asked for
    _fixed: dict[str, tuple[int, ...]] = field(default_factory=dict)
    _portrait: Portrait | None = None
    _outlier_score: OutlierScore | None = None
    _constant: tuple[int, ...] = ()  # the features that had one value in all fitted rows
    _marginals: Marginals | None = None
    _residuals: Residuals | None = None


def without_rows(fit: Fit) -> Fit:
    """With no id or value of a single row. Notes on reading quote cells, and warnings name rows."""
    marginals, schema = fit._marginals and fit._marginals.without_extremes(), fit._schema
    if marginals and schema.has_kinds:
        columns = map(_within, schema.columns, marginals.bounds.tolist())
        schema = replace(schema, columns=tuple(columns))
    return replace(
        fit,
        _schema=schema,
        _marginals=marginals,
        _portrait=fit._portrait and fit._portrait.without_rows(),
        _readings=(),
        _notes=tuple(map(without_row_numbers, fit._notes)),
        _warnings=tuple(map(without_row_numbers, fit._warnings)),
    )


def _within(column: Column, bounds: list[float]) -> Column:
    if not isinstance(column, Number):
        return column
    low, high = np.round(bounds).tolist() if column.whole else bounds
    return replace(
        column, low=min(low, *column.heaps, np.inf), high=max(high, *column.heaps, -np.inf)
    )


def to_dataset(fit: Record) -> xr.Dataset:
    model, fixed = fit.model, fixed_parts(fit._fixed)
    noise_dims = ("component", "feature")[: model.noise.ndim]
    variables: dict[str, Any] = {
        "weights": ("component", model.weights),
        "means": (("component", "feature"), model.means),
        "factors": (("component", "feature", "rank"), model.factors),
        "noise": (noise_dims, model.noise),
        "dof": ("component", model.dof),
        "scoring_noise": (noise_dims, fit.scoring_noise),
        "moment_weights": ("order", fit.moment_weights),
        "centre": ("feature", fit._standardiser.centre),
        "scale": ((), fit._standardiser.scale),
    }
    if structured := fit._structured:
        variables |= {
            "structured_factors": (("component", "feature", "structured_rank"), structured.factors),
            "structured_noise": (("component", "feature"), structured.noise),
        }
    if score := fit._outlier_score:
        core = score.core
        variables |= {
            "spreads": ("feature", score.spreads),
            "core_mean": ("feature", core.means[0]),
            "core_factor": (("feature", "core_rank"), core.factors[0]),
            "core_noise": ("feature", feature_noise(core)[0]),
            "calibration": (("judge", "level"), [each.quantiles for each in score.calibrations]),
        }
    if isinstance(model, ProductMixture):
        variables["shares"] = (("component", "code"), model.shares)
    if residuals := fit._residuals:
        variables["residual_levels"] = ("indicator", residuals.levels)
        variables["residual_covariance"] = (("term", "other_term"), residuals.covariance)
    for name, part in fit._marginals._asdict().items() if fit._marginals else ():
        dims = ("column", "end" if name == "bounds" else "knot")[: part.ndim]
        variables[f"marginal_{name}"] = (dims, part.astype(float))
    for name in fit.history[0] if fit.history else ():
        variables[f"history_{name}"] = ("iteration", [entry[name] for entry in fit.history])
    coordinates = {
        "component": np.arange(len(model.weights)),
        "order": np.arange(1, len(fit.moment_weights) + 1),
    }
    if fit.feature_names is not None:
        coordinates["feature"] = np.array(fit.feature_names, dtype=object)
    attributes = {name: getattr(fit, name) for name in _FACTS} | {
        STAMP: {"kind": "model", "format_version": FORMAT_VERSION, "written_by": __version__},
        "total_weight": fit._total_weight,
        "warnings": list(fit._warnings),
        "reason": fit._reason,
        "notes": list(fit._notes),
        "readings": list(fit._readings),
        "features": json.dumps(fit._features.as_dict()),
        "marginalizes": int(fit._marginalizes),
        "tied": int(fit._tied),
        "fixed": [j for j in fixed["means"] if j in fixed["covariances"]],
        "fixed_parts": json.dumps(fixed),
        "tail": json.dumps(fit._tail._asdict()),
        "schema": json.dumps(fit._schema.as_dict()),
        "n_kept": fit._n_kept,
        "portrait": Portrait.as_json(fit._portrait),
        "simulated": int(bool(score and score.simulated)),
        "constant": list(fit._constant),
        "chosen": list(fit._chosen),
        "structure": fit._candidates[0].structure,
        "structure_kind": fit._structure.kind,
        "structure_tied": int(fit._structure.tied),
        "candidates": json.dumps(fit._candidates),
        "size_scores": [list(pair) for pair in fit._size_scores.items()],
    }
    return xr.Dataset(variables, coordinates, attributes).copy(deep=True)


def fields_of(dataset: xr.Dataset) -> dict[str, Any]:
    """The fields of the `Record` that `to_dataset` was given."""
    unused = {"moment_weights"} if dataset.attrs["method"] == "em" else set()
    if lost := [n for n, part in dataset.items() if n not in unused and part.isnull().any()]:
        raise ValueError(f"values are missing from {lost}")  # Zarr reads an absent chunk as NaN
    attributes = dataset.attrs
    columns = {
        str(name).removeprefix("history_"): column.values.tolist()
        for name, column in dataset.items()
        if str(name).startswith("history_")
    }
    names = as_names(dataset["feature"].values) if "feature" in dataset.coords else None
    features = Features.named(dataset.sizes["feature"], names)
    if "features" in attributes:
        features = Features.from_dict(json.loads(attributes["features"]))
    fixed, notes = attributes.get("fixed", ()), tuple(attributes.get("notes", ()))
    fixed = json.loads(attributes["fixed_parts"]) if "fixed_parts" in attributes else fixed
    left_out = any(note.startswith(LEFT_OUT) for note in notes)
    tail = Tail.unrecorded(dataset.sizes["feature"], attributes["n_samples"], left_out)
    if "tail" in attributes:
        saved = json.loads(attributes["tail"])
        tail = Tail(
            **saved if isinstance(saved, dict) else dict(zip(_TAIL_OF_3, saved, strict=True))
        )
    plain = features.names or list(map(str, range(dataset.sizes["feature"])))
    schema = Schema.from_dict(json.loads(attributes.get("schema", "{}")), plain)
    parts = ("weights", "means", "factors", "noise", "dof")
    model = Mixture(*(dataset[part].values for part in parts if part in dataset))
    if schema.levels:
        model = with_shares(model, dataset["shares"].values, schema.levels)
    structured = None
    if "structured_noise" in dataset:
        factors, noise = dataset["structured_factors"].values, dataset["structured_noise"].values
        structured = replace(model, factors=factors, noise=noise)
    residuals = None
    if "residual_levels" in dataset:
        residuals = Residuals(
            dataset["residual_levels"].values, dataset["residual_covariance"].values
        )
    scored = structured or replace(model, noise=dataset["scoring_noise"].values)
    table = TableModel(schema, scored, residuals)
    structure, candidates = _choice(attributes, model, fixed_parts(fixed))
    return {name: attributes[name] for name in _FACTS} | {
        "model": model,
        "_structured": structured,
        "_structure": structure,
        "_candidates": candidates,
        "moment_weights": dataset["moment_weights"].values,
        "history": [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ],
        "feature_names": names,
        "_features": features,
        "_schema": schema,
        "_n_kept": attributes.get("n_kept", attributes["n_samples"]),
        "_residuals": residuals,
        "_marginals": _marginals(dataset) if "marginal_knots" in dataset else None,
        "_readings": tuple(attributes.get("readings", ())),
        "scoring_noise": dataset["scoring_noise"].values,
        "_standardiser": Standardiser(dataset["centre"].values, float(dataset["scale"])),
        "_total_weight": attributes["total_weight"],
        "_warnings": tuple(attributes["warnings"]),
        "_reason": attributes.get("reason", ""),
        "_notes": notes,
        "_marginalizes": bool(attributes.get("marginalizes")),
        "_tied": bool(attributes.get("tied")),
        "_fixed": fixed_parts(fixed),
        "_tail": tail,
        "_portrait": Portrait.from_json(attributes.get("portrait", "null")),
        "_outlier_score": _outlier_score(dataset, table) if "calibration" in dataset else None,
        "_constant": tuple(
            attributes["constant"] if "constant" in attributes else _constant(model)
        ),
        "_chosen": tuple(attributes["chosen"]),
        "_size_scores": dict(attributes["size_scores"]),
    }


def _choice(
    attributes: dict[Any, Any], model: Mixture, fixed: dict[str, tuple[int, ...]]
) -> tuple[Structure, tuple[Candidate, ...]]:
    """Before format 4, the model's shapes showed its structure, and no criterion was kept."""
    if "candidates" in attributes:
        structure = Structure(attributes["structure_kind"], bool(attributes["structure_tied"]))
        return structure, tuple(Candidate(*each) for each in json.loads(attributes["candidates"]))
    structure, rank = Structure.of(model, bool(attributes.get("tied"))), int(model.ranks.max())
    size = n_parameters(model, structure, fixed)
    only = Candidate(len(model.weights), structure.name(rank), rank, size, np.nan, np.nan)
    return structure, (only,)


def _marginals(dataset: xr.Dataset) -> Marginals:
    parts = {name: dataset[f"marginal_{name}"].values for name in Marginals._fields}
    return Marginals(**parts | {"whole": parts["whole"] > 0})


def _outlier_score(dataset: xr.Dataset, table: TableModel) -> OutlierScore:
    core = Mixture(
        [1], *(dataset[f"core_{part}"].values[None] for part in ("mean", "factor", "noise"))
    )
    calibrations = tuple(map(Calibration, dataset["calibration"].values))
    simulated = dataset.attrs["simulated"]
    return OutlierScore(table, dataset["spreads"].values, core, calibrations, bool(simulated))


def _constant(model: Mixture) -> list[int]:
    """For a format that does not say: the features with one mean, and only a floor of variance."""
    sizes = np.maximum(np.abs(model.means[0]), 1)
    alike = np.ptp(model.means, axis=0) <= 1e-12 * sizes
    return np.flatnonzero(alike & (feature_variances(model).max(axis=0) < 1e-6 * sizes**2)).tolist()
