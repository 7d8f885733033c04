"""What a fit will hold on the driver, projected from its arguments before any row is read."""

from dgmm_dask.settings import Settings
from dgmm_dask.solvers.data import POOL_SAMPLES, POOL_VALUES
from dgmm_dask.solvers.start.survey import SAMPLE_BYTES
from dgmm_dask.solvers.start.unit_free import WIDEST_SEARCH

# Copies in float64 at the peak, as measured: of the rows that the driver holds; of the parameters,
# while every component is tried as two; of a number for each pair of components; and of one for
# each component and sampled row, which the checks of a model with isotropic noise hold.
ROW_COPIES, MODEL_COPIES, PAIR_COPIES, SHARE_COPIES = 5, 16, 8, 6
# A search on a sketch tries nothing at full size.
SKETCHED_COPIES = 5


def driver_bytes(settings: Settings, shape: tuple[int, int]) -> int:
    """For a likelihood fit to data of this `shape`. Sizes that are not given count as small."""
    (n, d), k = shape, settings.n_components or 1
    sample = min(n, settings.options.sample_rows, int(SAMPLE_BYTES / (8 * d)))
    rows = max(sample, min(n, POOL_SAMPLES * sample, POOL_VALUES // d)) * d
    parameters, shares = MODEL_COPIES * k * d * (2 + (settings.rank or 0)), 0
    if settings.may_be_full(d):
        parameters = (SKETCHED_COPIES if d > WIDEST_SEARCH else MODEL_COPIES) * k * d * d
    elif settings.noise != "diagonal":
        rows, shares = sample * d, SHARE_COPIES * k * sample
    return 8 * (ROW_COPIES * rows + parameters + PAIR_COPIES * k * k + shares)
