"""All that is known of a fit, and its form as an xarray Dataset: the saved model."""

import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from dgmm_dask._version import __version__
from dgmm_dask.blocks import Array
from dgmm_dask.data.names import as_names
from dgmm_dask.data.rows.features import Features
from dgmm_dask.mixture import Mixture
from dgmm_dask.result.portrait import Portrait
from dgmm_dask.settings import fixed_parts
from dgmm_dask.solvers.findings import LEFT_OUT
from dgmm_dask.solvers.outliers import Tail
from dgmm_dask.solvers.standardiser import Standardiser
from dgmm_dask.write.storage import STAMP

# Format 2 adds noise for each feature, NaN moment weights, and the attributes that may be absent.
# Format 3 adds the degrees of freedom and the tail, and has a list for each part that is fixed.
FORMAT_VERSION = 3
_FACTS = ("method", "converged", "stop_reason", "n_samples", "n_passes", "diagnostics")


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
    _standardiser: Standardiser  # the units that `moment_weights` belong to
    _total_weight: float
    _tail: Tail  # of the fitted rows
    _warnings: tuple[str, ...]
    _chosen: tuple[str, ...]  # the arguments that were left to the rows
    _size_scores: dict[int, float]  # the start's score at each number of components
    _reason: str = ""  # why `method`, if it was chosen
    _notes: tuple[str, ...] = ()  # on what all rows added to the sample's answer
    _readings: tuple[str, ...] = ()  # notes on how the source was read
    _marginalizes: bool = False
    _tied: bool = False
    _fixed: dict[str, tuple[int, ...]] = field(default_factory=dict)
    _portrait: Portrait | None = None


def to_dataset(fit: Record) -> xr.Dataset:
    model = fit.model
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
        "fixed": json.dumps(fit._fixed),
        "tail": json.dumps(fit._tail),
        "portrait": json.dumps(fit._portrait and fit._portrait._asdict()),
        "chosen": list(fit._chosen),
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
    portrait = json.loads(attributes.get("portrait", "null"))
    fixed, notes = attributes.get("fixed", ()), tuple(attributes.get("notes", ()))
    left_out = any(note.startswith(LEFT_OUT) for note in notes)
    tail = Tail.unrecorded(dataset.sizes["feature"], attributes["n_samples"], left_out)
    tail = Tail(*json.loads(attributes["tail"])) if "tail" in attributes else tail
    return {name: attributes[name] for name in _FACTS} | {
        "model": Mixture(
            *(
                dataset[part].values
                for part in ("weights", "means", "factors", "noise", "dof")
                if part in dataset
            )
        ),
        "moment_weights": dataset["moment_weights"].values,
        "history": [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ],
        "feature_names": names,
        "_features": features,
        "_readings": tuple(attributes.get("readings", ())),
        "scoring_noise": dataset["scoring_noise"].values,
        "_standardiser": Standardiser(dataset["centre"].values, float(dataset["scale"])),
        "_total_weight": attributes["total_weight"],
        "_warnings": tuple(attributes["warnings"]),
        "_reason": attributes.get("reason", ""),
        "_notes": notes,
        "_marginalizes": bool(attributes.get("marginalizes")),
        "_tied": bool(attributes.get("tied")),
        "_fixed": fixed_parts(json.loads(fixed) if isinstance(fixed, str) else fixed),
        "_tail": tail,
        "_portrait": portrait and Portrait(*portrait.values()),
        "_chosen": tuple(attributes["chosen"]),
        "_size_scores": dict(attributes["size_scores"]),
    }
