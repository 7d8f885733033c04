"""What the tests of tables share."""

import numpy as np
import pandas as pd

from dgmm_dask import open_samples
from dgmm_dask.data.rows.samples import source_of

X = (np.random.default_rng(0).normal(size=(300, 3)) + 6 * (np.arange(300) % 2)[:, None]).round(6)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])


def read(source, **how):
    """The features' names, the rows, and the notes as one text."""
    samples = open_samples(source, **how)
    rows = samples.to_dask().compute(scheduler="synchronous")
    return samples.feature_names, rows, " ".join(source_of(samples).data.notes)
