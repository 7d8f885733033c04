"""Ordinary Gaussian mixtures of random size, shape, overlap and units, and a fit's marks."""

from typing import NamedTuple, Self

import numpy as np
from scipy.stats import ortho_group
from sklearn.metrics import adjusted_rand_score

from dgmm_dask import Mixture
from dgmm_dask.mixture import Structure, draw, n_parameters, rescaled

STRUCTURES = {
    "spherical": Structure("isotropic"),
    "diagonal": Structure("diagonal"),
    "full": Structure("full"),
    "tied": Structure("full", tied=True),
    "ppca": Structure("isotropic"),
    "factors": Structure("diagonal"),
}


class Problem(NamedTuple):
    name: str
    truth: Mixture
    rows: np.ndarray
    n_parameters: int  # of the truth

    @classmethod
    def drawn(cls, seed: int) -> Self:
        """With 2 to 100 features, 2 to 40 components, and 500 to 100,000 rows."""
        rng = np.random.default_rng([seed, 0])
        d, k, n = np.exp(rng.uniform(np.log([2, 2, 500]), np.log([100, 40, 1e5]))).astype(int)
        return cls.of(
            seed,
            shape=list(STRUCTURES)[seed % len(STRUCTURES)],
            n=max(n, 2 * k * _fewest_rows(d)),
            d=d,
            k=k,
            rank=rng.integers(1, np.clip(d // 3, 1, 8), endpoint=True),
            overlap=rng.choice([0.002, 0.02, 0.08]),
            mixed_units=rng.random() < 0.4,
        )

    @classmethod
    def of(
        cls,
        seed: int,
        shape: str,
        n: int,
        d: int,
        k: int,
        rank: int,
        overlap: float,
        mixed_units: bool,
    ) -> Self:
        """`overlap` is the most that the truth may mislabel of its own rows."""
        rng = np.random.default_rng([seed, 1])
        least = _fewest_rows(d) / n
        weights = least + (1 - k * least) * rng.dirichlet(np.full(k, rng.choice([0.7, 10])))
        truth = Mixture(
            weights, 0.3 * rng.normal(size=(k, d)), *_covariances(rng, shape, k, d, rank)
        )
        while _mislabelled(truth) > overlap:
            truth = Mixture(weights, 1.3 * truth.means, truth.factors, truth.noise)
        size = n_parameters(truth, STRUCTURES[shape])
        name = f"{shape}, N = {n:,}, d = {d}, K = {k}, overlap {overlap}"
        if mixed_units:
            truth = rescaled(truth, 10 ** rng.uniform(-2, 3, d), 0)
            size, name = size + d, f"{name}, mixed units"
        return cls(name, truth, draw(truth, n, rng)[0], size)


class Marks(NamedTuple):
    loss: float  # the divergence from the truth, over the p / 2N of an efficient estimate
    agreement: float  # the adjusted Rand index with the truth's labels of fresh rows
    right: bool


def marks(problem: Problem, model: Mixture) -> Marks:
    """Right is at most twice an efficient estimate's loss, plus 0.01, and an index above 0.85."""
    truth, fresh = problem.truth, problem.truth.sample(10_000, seed=0)
    divergence = np.mean(truth.score_samples(fresh) - model.score_samples(fresh))
    efficient = problem.n_parameters / (2 * len(problem.rows))
    agreement = adjusted_rand_score(truth.predict(fresh), model.predict(fresh))
    right = divergence < 2 * efficient + 0.01 and agreement > 0.85
    return Marks(divergence / efficient, agreement, bool(right))


def _fewest_rows(d: int) -> int:
    """Of a component."""
    return max(50, 3 * d)


def _covariances(
    rng: np.random.Generator, shape: str, k: int, d: int, rank: int
) -> tuple[np.ndarray, np.ndarray]:
    """Factors and noise. A component's longest axis is up to 2 to 20 times its shortest."""
    elongation, no_axes = 2 * 10 ** rng.random(), np.zeros((k, d, 0))
    lengths = elongation ** rng.uniform(-0.5, 0.5, (k, d))
    turns = np.array([ortho_group.rvs(d, random_state=rng) for _ in range(k)])
    axes = turns[:, :, :rank] * rng.uniform(2, 6, (k, 1, rank))
    return {
        "spherical": (no_axes, 2.6 ** rng.uniform(-1, 1, k)),
        "diagonal": (no_axes, lengths**2),
        "full": (turns * lengths[:, None], np.zeros(k)),
        "tied": (np.array([turns[0] * lengths[0]] * k), np.zeros(k)),
        "ppca": (axes, np.ones(k)),
        "factors": (axes, rng.uniform(0.3, 2, (k, d))),
    }[shape]


def _mislabelled(truth: Mixture) -> float:
    rows, labels = draw(truth, 2000, np.random.default_rng(0))
    return float(np.mean(truth.predict(rows) != labels))
