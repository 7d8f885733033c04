"""Refuse a problem that is too large for explicit moments, before anything is allocated."""

from math import comb

# Each limit keeps its largest array near 128 MB, and one factorisation or product at a few seconds.
MAX_MONOMIALS_WITH_S = 4_000
MAX_MONOMIALS = 50_000
MAX_PARAMETERS = 1_000
MAX_JACOBIAN_ENTRIES = 16_000_000


def check_size(n_features: int, order: int, method: str, n_components: int, rank: int) -> None:
    """Raise ValueError, with the size needed and the limit, if the problem is too large."""
    # Python's integers, because NumPy's would overflow on the very sizes to be refused.
    q = comb(int(n_features) + int(order), int(order))
    p = int(n_components) * (2 + int(n_features) * (1 + int(rank)))
    sizes = [
        (q, MAX_MONOMIALS, "distinct moments", q * p)
        if method == "mm"
        else (q, MAX_MONOMIALS_WITH_S, "distinct moments", q * q),
        (p, MAX_PARAMETERS, "parameters", p * p),
        (q * p, MAX_JACOBIAN_ENTRIES, "Jacobian entries", q * p),
    ]
    for needed, limit, what, entries in sizes:
        if needed > limit:
            raise ValueError(
                f"dense {method.upper()} of {n_components} components of rank {rank} on "
                f"{n_features} features at order {order} needs {needed:,} {what} (a matrix of "
                f"{8 * entries // 10**6:,} MB), and the limit is {limit:,}; use dgmm_dask.fit, "
                "which never forms the moments"
            )
