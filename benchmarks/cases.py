"""The paper's four cases, and the oracle that estimates are held against."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from dgmm_dask import Mixture, estimation_errors, simulate
from dgmm_dask.mixture import draw, random_mixture


class Case(NamedTuple):
    n_features: int
    weights: tuple[float, ...]
    ranks: tuple[int, ...]
    rank: int  # the largest rank, as given to the fit

    def truth(self, seed: int, noise: float = 0.0) -> Mixture:
        rng = np.random.default_rng([seed, 0])
        return random_mixture(self.weights, self.ranks, self.n_features, rng, noise)

    def draw(self, n: int, seed: int, noise: float = 0.0) -> tuple[Mixture, np.ndarray, np.ndarray]:
        """The truth, rows from it, and their labels."""
        truth = self.truth(seed, noise)
        return truth, *draw(truth, n, np.random.default_rng([seed, 1]))


CASES = {
    "A": Case(10, (0.4, 0.6), (2, 2), 2),
    "B": Case(100, (0.2, 0.3, 0.5), (3, 3, 3), 3),
    "C": Case(10, (0.4, 0.6), (1, 2), 2),
    "D": Case(100, (0.2, 0.3, 0.5), (1, 3, 4), 5),
}
RARE = Case(50, (0.03, 0.07, 0.1, 0.1, 0.15, 0.15, 0.2, 0.2), (3,) * 8, 3)


class Planted(NamedTuple):
    """Components with means of one length and the same eigenvalues, over noise of variance 1."""

    weights: tuple[float, ...]
    length: float
    eigenvalues: tuple[float, ...]
    n_features: int = 30

    def truth(self, seed: int) -> Mixture:
        rng, shape = np.random.default_rng([seed, 7]), (len(self.weights), self.n_features)
        means = rng.normal(size=shape)
        means *= self.length / np.linalg.norm(means, axis=1, keepdims=True)
        axes = np.linalg.qr(rng.normal(size=(*shape, len(self.eigenvalues))))[0]
        weights = np.divide(self.weights, sum(self.weights))
        return Mixture(weights, means, axes * np.sqrt(self.eigenvalues), 1.0)


CLEAN = Planted((0.5, 0.3, 0.2), 8, (9, 4))
FAINT = CLEAN._replace(eigenvalues=(9, 0.08, 0.05))
UNDER_THE_NOISE = CLEAN._replace(length=0.7, eigenvalues=(0.8, 0.5))


def with_rare(weight: float) -> Planted:
    return CLEAN._replace(weights=(*CLEAN.weights, weight))


def mean_errors(means: np.ndarray, truth: Mixture) -> np.ndarray:
    """How far each true mean is from the nearest of `means`."""
    return np.linalg.norm(truth.means[:, None] - means, axis=2).min(axis=1)


def from_covariances(weights: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> Mixture:
    values, vectors = np.linalg.eigh(covariances)
    return Mixture(weights, means, vectors * np.sqrt(values.clip(0))[:, None])


def oracle(rows: np.ndarray, labels: np.ndarray) -> Mixture:
    """Each component's sample mean and covariance, given the true labels."""
    groups = [rows[labels == j] for j in range(labels.max() + 1)]
    return from_covariances(
        np.bincount(labels) / len(labels),
        np.array([group.mean(axis=0, dtype=float) for group in groups]),
        np.array([np.atleast_2d(np.cov(group.T)) for group in groups]),
    )


def oracle_ratios(model: Mixture, truth: Mixture, best: Mixture) -> np.ndarray:
    """The errors of `model` in weights, means and covariances, over those of `best`."""
    return np.divide(estimation_errors(model, truth), estimation_errors(best, truth))


@contextmanager
def stored(folder: Path, truth: Mixture, n: int, chunk_rows: int = 50_000) -> Iterator[Path]:
    """A float32 store of `n` simulated rows, which is deleted afterwards."""
    with TemporaryDirectory(dir=folder) as scratch:
        path = Path(scratch, "samples.zarr")
        simulate(path, n, model=truth, chunk_rows=chunk_rows)
        yield path / "samples"
