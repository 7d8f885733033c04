"""What a fit will hold on the driver, projected from its arguments before any row is read."""

from dgmm_dask.settings import Settings
from dgmm_dask.solvers.data import POOL_SAMPLES, POOL_VALUES
from dgmm_dask.solvers.plan import planned
from dgmm_dask.solvers.search.tuning import WIDEST_SEARCH
from dgmm_dask.solvers.survey import SAMPLE_BYTES

# Copies in float64 at the peak, as measured: of the rows that the driver holds; of the parameters,
# while every component is tried as two; and of a number for each pair of components.
ROW_COPIES, MODEL_COPIES, PAIR_COPIES = 5, 16, 8
SKETCHED_COPIES = 5  # a search in fewer directions tries nothing at full size


def driver_bytes(settings: Settings, shape: tuple[int, int]) -> int:
    """For data of this `shape`. Sizes that are not given count as small."""
    (n, d), k = shape, settings.n_components or 1
    sample = min(n, settings.options.sample_rows, int(SAMPLE_BYTES / (8 * d)))
    rows = max(sample, min(n, POOL_SAMPLES * sample, POOL_VALUES // d)) * d
    parameters = MODEL_COPIES * k * d * (2 + (settings.rank or 0))
    if planned(settings, d).covariance.kind == "full":
        parameters = (SKETCHED_COPIES if d > WIDEST_SEARCH else MODEL_COPIES) * k * d * d
    return 8 * (ROW_COPIES * rows + parameters + PAIR_COPIES * k * k)
