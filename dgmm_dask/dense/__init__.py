"""The explicit-moment reference: MM, optimally weighted GMM and DGMM, for small d.

A symmetric tensor is stored once per distinct monomial, so all moments up to order L make one
vector of length q = C(d + L, L). Throughout the package,

    phi(y)     is the vector of monomials of a row,
    m(theta)   is its expectation under the model,
    g          is m(theta) - mean_n phi(y_n), and
    Q(theta)   is g^T W g, for a weighting W that depends on the method.

No formula here is shared with `moments/`, so each checks the other.
"""

from dgmm_dask.dense.fitting import DenseFit, fit_moments
from dgmm_dask.dense.inference import gmm_standard_errors
from dgmm_dask.dense.limits import check_size

__all__ = ["DenseFit", "check_size", "fit_moments", "gmm_standard_errors"]
