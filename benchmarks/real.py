"""The default against scikit-learn's full covariances, on real data of many features."""

import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import zarr

from benchmarks.tools import Run, afresh, peak_megabytes, table, timed


def _ours(path: Path, k: int) -> tuple[Any, str]:
    import dgmm_dask

    result = dgmm_dask.fit(path, k)
    return result, f"{result.n_passes} by {result.method}" + " (not converged)" * (
        not result.converged
    )


def _scikit_learn(path: Path, k: int) -> tuple[Any, str]:
    from sklearn.mixture import GaussianMixture

    found = GaussianMixture(k, covariance_type="full", random_state=0).fit(zarr.open(path)[:])
    return found, f"{found.n_iter_}" + " (not converged)" * (not found.converged_)


def _measured(fitter: Any, path: Path, k: int, held_out: Path) -> list[str]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        seconds, (found, passes) = timed(fitter, path, k)
    peak = peak_megabytes()
    score, kinds = found.score(np.load(held_out)), {each.category.__name__ for each in caught}
    return [
        f"{score:.2f}",
        f"{seconds:.0f} s",
        passes,
        f"{peak:.0f} MB",
        ", ".join(sorted(kinds)),
    ]


def real(run: Run) -> None:
    """`fit(path, K)` and `GaussianMixture(K)` on the same float32 rows, once each, on all cores.

    Each runs in a fresh process, whose peak resident memory is given. Linux only.
    """
    from benchmarks.real_data import SETS  # here, so that those processes do not import it

    def rows_of_table(folder: Path) -> Any:
        for name in ("Indian Pines", "Fashion-MNIST"):
            real_set = SETS[name]
            train, test = real_set.split(most=run.size(200_000, 2000))
            k, path = run.size(real_set.n_components, 2), folder / "rows.zarr"
            zarr.create_array(
                path, data=train, chunks=(2**22 // train.shape[1], train.shape[1]), overwrite=True
            )
            np.save(folder / "test.npy", test)
            title = f"{name} ({len(train):,} x {train.shape[1]}, K = {k})"
            for label, fitter in (("dgmm-dask", _ours), ("scikit-learn", _scikit_learn)):
                row = afresh(_measured, fitter, path, k, folder / "test.npy")
                yield [title * (fitter is _ours), label, *row]

    with TemporaryDirectory(dir=run.folder) as scratch:
        header = "data | fit | held-out log-likelihood | time | passes | memory | warnings"
        table(header, rows_of_table(Path(scratch)))


BENCHMARKS = [real]
