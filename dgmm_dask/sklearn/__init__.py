"""The fits as scikit-learn estimators. Needs the extra "sklearn"."""

from dgmm_dask.errors import require

require("sklearn", "sklearn")

from dgmm_dask.sklearn.detector import MixtureOutlierDetector  # noqa: E402
from dgmm_dask.sklearn.mixture import LowRankGaussianMixture  # noqa: E402

__all__ = ["LowRankGaussianMixture", "MixtureOutlierDetector"]
