"""Many rows of few columns, against the plain decoding of their chunks."""

from pathlib import Path
from typing import Any

import dask
import numpy as np
import zarr
from threadpoolctl import threadpool_limits

from benchmarks.cases import mean_errors, stored
from benchmarks.speed import decoded
from benchmarks.tools import Run, Times, spread, table, timed
from dgmm_dask import Mixture, Options, fit

SIZE, CHUNK_ROWS = 8, 500_000  # as many components as columns


def truth_of(seed: int, apart: float) -> Mixture:
    """Full covariances of variance about one, and means with the standard deviation `apart`."""
    rng = np.random.default_rng([seed, 11])
    means = apart * rng.normal(size=(SIZE, SIZE))
    factors = rng.normal(size=(SIZE, SIZE, SIZE)) / np.sqrt(SIZE)
    return Mixture(rng.dirichlet(np.full(SIZE, 5.0)), means, factors, 0.1)


def _one_round(path: Path, truth: Mixture, seed: int) -> tuple[list[float], int, float]:
    """The seconds of each kind of work, the fit's passes, and the error of its worst mean."""
    decoding = timed(decoded, path, range(zarr.open_array(path, mode="r").nchunks))[0]
    fitting, result = timed(fit, path, SIZE, seed=seed, options=Options(cache=False))
    labelling = timed(lambda: result.predict(path).max().compute())[0]
    scoring = timed(lambda: result.outlier_score(path).max().compute())[0]
    error = mean_errors(result.model.means, truth).max()
    return [decoding, fitting, labelling, scoring], result.n_passes, error


def narrow_rows(run: Run) -> None:
    """40M x 8 float32 in zstd chunks of 500,000 rows, from eight full covariances; K is given.

    There is one thread and no cache. Each of three seeds has its own mixture, and its own ratios.
    Of labels and scores, only the largest is kept.
    """

    def row(name: str, apart: float) -> list[Any]:
        rounds = []
        for seed in range(run.size(3, 1)):
            truth = truth_of(seed, apart)
            with stored(run.folder, truth, run.size(40_000_000, 30_000), CHUNK_ROWS) as path:
                rounds.append(_one_round(path, truth, seed))
        seconds, passes, errors = zip(*rounds, strict=True)
        decoding, *others = np.transpose(seconds)
        ratios = [spread(each / decoding) for each in others]
        return [name, Times(decoding), Times(others[0]), *ratios, passes, f"{max(errors):.1e}"]

    header = (
        "components | decoding | fitting | over the decoding: fit | predict | outlier_score "
        "| passes | worst mean's error"
    )
    with dask.config.set(num_workers=1), threadpool_limits(1):
        table(header, (row(*case) for case in (("apart", 4.0), ("overlapping", 1.0))))


BENCHMARKS = [narrow_rows]
