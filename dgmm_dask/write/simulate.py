"""Draw rows from a mixture into a Zarr store, with their labels and the true parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import dask
import numpy as np
import xarray as xr
import zarr
from numpy.typing import ArrayLike, DTypeLike

from dgmm_dask.arguments import argument
from dgmm_dask.data.address.locations import redacted
from dgmm_dask.data.address.places import readable
from dgmm_dask.errors import DataError, check_choice, check_count
from dgmm_dask.mixture import Mixture, draw, random_mixture
from dgmm_dask.write import arrays, storage

if TYPE_CHECKING:
    from distributed import Client

# The paper's case B.
DEFAULT_FEATURES = 100
DEFAULT_WEIGHTS = (0.2, 0.3, 0.5)
DEFAULT_RANK = 3
# Rows are drawn in runs of this many values, each run from its own random stream, so that a row
# depends on neither chunks nor workers. A run fits in cache. Changing this changes every seed.
RUN_VALUES = 2**17
# Enough to keep a large cluster busy, and few enough to schedule in a second or two.
MAX_TASKS = 2_000
TRUTH_DIMS = {
    "weights": ("component",),
    "means": ("component", "feature"),
    "factors": ("component", "feature", "rank"),
    "noise": ("component", "feature"),  # the latter only if it is diagonal
    "dof": ("component",),  # only for Student-t components
}


def simulate(
    path: storage.StorePath,
    n_samples: int = 100_000,
    *,
    model: Mixture | None = None,
    n_features: int | None = None,
    weights: ArrayLike | None = None,
    ranks: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    seed: int = 0,
    dtype: DTypeLike = "float32",
    chunk_rows: int | None = None,
    overwrite: bool = False,
    client: "Client | None" = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Mixture:
    """Write rows drawn from a mixture to a Zarr store, in parallel, and return that mixture.

    The store holds `samples` (sample, feature), `labels` (sample,) and the group `truth`.

    Parameters
    ----------
    path : where to write, a local path or a URL such as ``s3://bucket/samples.zarr``.
    n_samples : the number of rows. Memory does not grow with it.
    model : the mixture to draw from. Without one, a mixture is drawn as in the paper, with the
        next four settings.
    n_features : d; 100 by default.
    weights : (K,) mixing weights. By default 0.2, 0.3 and 0.5, or equal if `ranks` sets K.
    ranks : (K,), or one for all components; 3 by default, or d if that is less.
    noise : (K,) variances, or one for all components; none by default.
    seed : the same seed gives the same rows, whatever the chunks and the workers.
    dtype : "float32" or "float64".
    chunk_rows : rows in a stored chunk; by default, about 20 MB of them.
    overwrite : whether to replace a Zarr store at `path`.
    client : the Dask client; by default the current one, or local threads if there is none.
    storage_options : for fsspec, to reach a URL.
    """
    check_count(argument("n_samples"), n_samples)
    check_count(argument("seed"), seed, least=0)
    dtype = np.dtype(dtype)
    check_choice("dtype", dtype.name, ("float32", "float64"))
    if model is None:
        model = _random_model(n_features, weights, ranks, noise, seed)
    elif not isinstance(model, Mixture):
        raise TypeError(
            f"model must be a Mixture, such as result.model; got {type(model).__name__}"
        )
    elif any(setting is not None for setting in (n_features, weights, ranks, noise)):
        raise ValueError(
            "model already fixes n_features, weights, ranks and noise; pass either it or them"
        )
    n, d = int(n_samples), model.means.shape[1]
    row_bytes = d * dtype.itemsize
    if chunk_rows is None:
        chunk_rows = arrays.rows_per_chunk(row_bytes)
    check_count(argument("chunk_rows"), chunk_rows)
    chunk_rows = min(int(chunk_rows), n)
    target = storage.Target(path, "samples", overwrite, storage_options)
    target.check(n * row_bytes)

    # A batch is what a task holds in memory. It is whole chunks, so that no two tasks share one.
    batch_rows = chunk_rows * max(1, arrays.rows_per_chunk(row_bytes) // chunk_rows)
    starts = range(0, n, batch_rows)
    n_tasks = min(len(starts), MAX_TASKS)
    with target.staged(root_last=True) as draft:
        samples = arrays.create_array(draft / "samples", (n, d), chunk_rows, dtype)
        labels = arrays.create_array(draft / "labels", (n,), chunk_rows, np.dtype(np.int32))
        # As a node of its own, the model is in the graph once and not in every task.
        writer = dask.delayed(_Writer(model, seed, samples, labels, batch_rows), traverse=False)
        arrays.run([writer.write(starts[i::n_tasks]) for i in range(n_tasks)], client)
        arrays.check_chunks(draft / "samples")
        truth = {
            name: (TRUTH_DIMS[name][: part.ndim], part)
            for name, part in vars(model).items()
            if np.isfinite(part).any() or not part.size
        }
        xr.Dataset(truth).to_zarr((draft / "truth").store, zarr_format=3, consolidated=False)
    return model


def read_truth(path: storage.StorePath) -> Mixture:
    """The mixture from which `simulate` drew the store at `path`."""
    group = zarr.open_group(readable(path), mode="r")
    if "truth" not in group:
        raise DataError(f"{redacted(path)} has no true parameters; only simulate() stores them")
    return Mixture(
        **{
            name: np.asarray(group[f"truth/{name}"])
            for name in TRUTH_DIMS
            if f"truth/{name}" in group
        }
    )


def _random_model(
    n_features: int | None,
    weights: ArrayLike | None,
    ranks: ArrayLike | None,
    noise: ArrayLike | None,
    seed: int,
) -> Mixture:
    d = DEFAULT_FEATURES if n_features is None else n_features
    check_count(argument("n_features"), d)
    ranks = np.ravel(min(DEFAULT_RANK, d) if ranks is None else ranks)
    noise = np.ravel(0.0 if noise is None else noise)
    if weights is None:
        weights = np.full(len(ranks), 1 / len(ranks)) if len(ranks) > 1 else DEFAULT_WEIGHTS
    weights = np.ravel(weights)
    for name, values in (("ranks", ranks), ("noise", noise)):
        if len(values) not in (1, len(weights)):
            raise ValueError(
                f"{name} has {len(values)} values for {len(weights)} components; "
                "give one for each weight, or one for all"
            )
    for rank in ranks.tolist():
        check_count("each rank", rank)
        if rank > d:
            raise ValueError(
                f"a rank cannot exceed {argument('n_features')}, which is {d}; got {rank}"
            )
    ranks, noise = np.broadcast_to(ranks, weights.shape), np.broadcast_to(noise, weights.shape)
    return random_mixture(weights, ranks, d, np.random.default_rng(seed), noise)


@dataclass(frozen=True)
class _Writer:
    model: Mixture
    seed: int
    samples: zarr.Array
    labels: zarr.Array
    batch_rows: int

    def write(self, starts: range) -> None:
        for start in starts:
            stop = min(start + self.batch_rows, self.samples.shape[0])
            self.samples[start:stop], self.labels[start:stop] = self._draw(start, stop)

    def _draw(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows `start` to `stop` of the endless sequence that the seed defines, with labels."""
        d = self.samples.shape[1]
        run_rows = max(1, RUN_VALUES // d)
        runs = range(start // run_rows, math.ceil(stop / run_rows))
        rows = np.empty((len(runs), run_rows, d), self.samples.dtype)
        labels = np.empty((len(runs), run_rows), self.labels.dtype)
        for i, run in enumerate(runs):
            stream = np.random.SeedSequence(self.seed, spawn_key=(run,))
            rows[i], labels[i] = draw(self.model, run_rows, np.random.default_rng(stream))
        wanted = slice(start - runs.start * run_rows, stop - runs.start * run_rows)
        return rows.reshape(-1, d)[wanted], labels.ravel()[wanted]
