"""The table of the features that matter most to each component."""

from collections.abc import Sequence
from html import escape

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.mixture import feature_noise
from dgmm_dask.report.style import colour
from dgmm_dask.result.fit_result import FitResult

FEATURES_SHOWN = 3
LEAST_SHOWN = 0.005  # a smaller figure would be printed as zero
# A feature with less than this share of the largest variance is constant but for rounding.
CONSTANT = 1e-20


def feature_table(result: FitResult) -> str:
    """As HTML: where each mean departs from the mixture's, and where each factor's variance is."""
    model = result.model
    names = result.feature_names or [f"feature {i}" for i in range(model.means.shape[1])]
    offsets = model.means - model.weights @ model.means
    variances = np.sum(model.factors**2, axis=2)
    overall = model.weights @ (offsets**2 + variances + feature_noise(model))
    departures = offsets / np.sqrt(np.where(overall > CONSTANT * overall.max(), overall, np.inf))
    if model.noise.ndim == 2:  # isotropic noise would say nothing of any one feature
        variances = variances + model.noise
    shares = variances / variances.sum(axis=1, keepdims=True).clip(np.finfo(float).tiny)
    rows = "".join(
        f'<tr><td><span style="color:{colour(j)}">&#9679;</span> {j}</td>'
        f"<td>{_leading(names, departures[j], '+.2f')}</td>"
        f"<td>{_leading(names, shares[j], '.1%')}</td></tr>"
        for j in range(len(model.weights))
    )
    return (
        "<table><tr><th>component</th><th>mean stands out in</th><th>varies most in</th></tr>"
        f"{rows}</table>"
    )


def _leading(names: Sequence[str], values: Array, form: str) -> str:
    order = np.argsort(-np.abs(values), kind="stable")[:FEATURES_SHOWN]
    shown = [i for i in order if abs(values[i]) >= LEAST_SHOWN]
    # <bdi> keeps a right-to-left name from reordering its neighbours.
    cells = [f"<bdi>{escape(names[i])}</bdi>&nbsp;<small>{values[i]:{form}}</small>" for i in shown]
    return ", ".join(cells) or "<small>none</small>"
