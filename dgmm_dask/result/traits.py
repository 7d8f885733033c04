"""Which features tell the components apart, and what they are called."""

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.data.rows.features import Features
from dgmm_dask.mixture import Mixture, feature_variances

NAME_LENGTH = 40
LEADING = 3
TOLD = 0.7  # of a pattern among the means, once one feature has shown it
LEAST_DEPARTURE = 0.2  # in standard deviations
LEAST_RATIO = 1.3  # of a spread to the typical one
# A feature with less than this share of its square is constant but for rounding.
CONSTANT = 1e-24


def feature_labels(features: Features) -> list[str]:
    """Fit to print on one line."""
    if names := features.names:
        labels = list(names)
    elif len(features.axes) > 1 and all(features.dims):
        places = np.unravel_index(
            features.kept or range(features.count), [a.size for a in features.axes]
        )
        labels = [
            " ".join(
                f"{a.dim}={a.labels[i] if a.labels else i}"
                for a, i in zip(features.axes, at, strict=True)
            )
            for at in zip(*places, strict=True)
        ]
    else:
        labels = [f"feature {i}" for i in features.kept or range(features.count)]
    return list(map(printable, labels))


def printable(label: str) -> str:
    """A user's text, for one cell of a table."""
    spelt = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in label)
    return spelt if len(spelt) <= NAME_LENGTH else f"{spelt[:NAME_LENGTH]}..."


def overall(model: Mixture) -> tuple[Array, Array]:
    """Each feature's mean and standard deviation in the whole mixture."""
    mean = model.weights @ model.means
    return mean, np.sqrt(model.weights @ ((model.means - mean) ** 2 + feature_variances(model)))


def departures(model: Mixture) -> Array:
    """Each component's means less the mixture's, in its standard deviations: shape (K, d)."""
    mean, spread = overall(model)
    return (model.means - mean) / np.where(spread**2 > CONSTANT * mean**2, spread, np.inf)


def telling(weights: Array, shifts: Array, count: int) -> Array:
    """The columns whose `shifts` (G, D) best tell the groups apart; all, if there are few.

    What one has told counts for little in the next, or all would be its neighbours.
    """
    if shifts.shape[1] <= count:
        return np.arange(shifts.shape[1])
    untold, chosen = np.sqrt(weights)[:, None] * shifts, list[int]()
    for _ in range(count):
        news = np.sum(untold**2, axis=0)
        news[chosen] = -1
        chosen.append(best := int(news.argmax()))
        untold -= TOLD * np.outer(untold[:, best], untold[:, best] @ untold) / (news[best] or 1)
    return np.array(chosen)


def traits(model: Mixture, names: list[str]) -> list[list[str]]:
    """For each component, the features that set it apart, each with a word on how.

    Those are its means. Where they hardly differ from the mixture's, its spreads may.
    """
    variances = np.maximum(feature_variances(model), np.finfo(float).tiny)
    ratios = (np.log(variances) - model.weights @ np.log(variances)) / 2
    found = []
    for shifts, widths in zip(departures(model), ratios, strict=True):
        own = [f"{names[i]} {shifts[i]:+.1f} sd" for i in leading(shifts, LEAST_DEPARTURE)]
        wide = leading(widths, np.log(LEAST_RATIO))
        found.append(own or [f"{names[i]} {np.exp(widths[i]):.2g}x the spread" for i in wide])
    return found


def leading(values: Array, least: float) -> list[int]:
    order = np.argsort(-np.abs(values), kind="stable")[:LEADING]
    return [i for i in order.tolist() if abs(values[i]) >= least]
