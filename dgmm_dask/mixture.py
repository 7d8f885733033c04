"""The parameters of a mixture of low-rank Gaussians."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dgmm_dask.errors import check_count

# Weights typed to six digits, or held as float32, still count as summing to one.
WEIGHT_SUM_TOLERANCE = 1e-5
# The paper draws every eigenvalue uniformly from this range, and means from the unit sphere.
PAPER_EIGENVALUES = (25.0, 100.0)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Mixture:
    """K Gaussians in d dimensions. Component j has covariance ``V_j V_j^T + diag(noise_j)``.

    Parameters
    ----------
    weights : (K,) positive mixing weights that sum to one.
    means : (K, d)
    factors : (K, d, R). ``factors[j]`` is V_j; a component of lower rank has zero columns.
    noise : (K,) variances, the same for every feature; or (K, d), one for each; or one number for
        all components. None means zero.
    """

    weights: NDArray[np.float64]
    means: NDArray[np.float64]
    factors: NDArray[np.float64]
    noise: NDArray[np.float64]

    def __init__(
        self,
        weights: ArrayLike,
        means: ArrayLike,
        factors: ArrayLike,
        noise: ArrayLike | None = None,
    ) -> None:
        if np.ndim(noise) == 0:  # type: ignore[arg-type]
            noise = np.full(np.shape(weights), 0.0 if noise is None else noise)
        given = {"weights": weights, "means": means, "factors": factors, "noise": noise}
        for name, value in given.items():
            array = np.array(value, dtype=np.float64, order="C")
            if not np.isfinite(array).all():
                raise ValueError(f"a Mixture's {name} must be finite; got NaN or infinity")
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        self._check()

    def _check(self) -> None:
        if not (
            self.factors.ndim == 3
            and self.means.shape == self.factors.shape[:2]
            and self.weights.shape == self.factors.shape[:1]
            and self.noise.shape in (self.weights.shape, self.means.shape)
        ):
            raise ValueError(
                "a Mixture needs weights (K,), means (K, d), factors (K, d, R) and noise (K,) or "
                f"(K, d); got {self.weights.shape}, {self.means.shape}, {self.factors.shape} and "
                f"{self.noise.shape}"
            )
        if (self.weights <= 0).any() or abs(self.weights.sum() - 1) > WEIGHT_SUM_TOLERANCE:
            raise ValueError(f"weights must be positive and sum to 1; got {self.weights}")
        if (self.noise < 0).any():
            raise ValueError(f"noise holds variances, which cannot be negative; got {self.noise}")

    def __reduce__(self) -> tuple[Any, ...]:
        return Mixture, (self.weights, self.means, self.factors, self.noise)

    def __repr__(self) -> str:
        return (
            f"Mixture(K={len(self.weights)}, d={self.means.shape[1]}, "
            f"weights={self.weights.round(4).tolist()}, ranks={self.ranks.tolist()})"
        )

    @property
    def ranks(self) -> NDArray[np.int64]:
        """The rank of each factor, shape (K,). The features' units do not sway it."""
        if not self.factors.size:
            return np.zeros(len(self.weights), np.int64)
        sizes = (np.abs(factor).max(axis=1, keepdims=True) for factor in self.factors)
        levelled = (
            f / np.where(size, size, 1) for f, size in zip(self.factors, sizes, strict=True)
        )
        return np.array([np.linalg.matrix_rank(factor) for factor in levelled], np.int64)

    @property
    def eigenvalues(self) -> NDArray[np.float64]:
        """The eigenvalues of each ``V_j V_j^T``, falling and without the noise, shape (K, R)."""
        return np.linalg.svd(self.factors, compute_uv=False) ** 2

    def covariances(self) -> NDArray[np.float64]:
        """The full covariance matrices, shape (K, d, d)."""
        identity = np.eye(self.means.shape[1])
        return self.factors @ self.factors.mT + feature_noise(self)[:, None] * identity

    def sample(self, n: int, seed: int | None = None) -> NDArray[np.float64]:
        """Draw `n` independent rows, shape (n, d)."""
        check_count("n", n, least=0)
        return draw(self, n, np.random.default_rng(seed))[0]


def feature_noise(model: Mixture) -> NDArray[np.float64]:
    """The noise variance of each feature, shape (K, d), whichever shape the model's has."""
    return np.broadcast_to(model.noise.reshape(len(model.weights), -1), model.means.shape)


def feature_variances(model: Mixture) -> NDArray[np.float64]:
    """The diagonal of each covariance, shape (K, d)."""
    return np.vecdot(model.factors, model.factors) + feature_noise(model)


def draw(
    model: Mixture, n: int, rng: np.random.Generator
) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """Draw rows (n, d), with the component (n,) that each came from."""
    n_components, d, rank = model.factors.shape
    labels = rng.choice(n_components, size=n, p=model.weights / model.weights.sum())
    rows = np.empty((n, d))
    for j in range(n_components):
        members = np.flatnonzero(labels == j)
        part = rng.standard_normal((len(members), rank)) @ model.factors[j].T + model.means[j]
        if model.noise[j].any():
            part += rng.normal(scale=np.sqrt(model.noise[j]), size=part.shape)
        rows[members] = part
    return rows, labels


def random_mixture(
    weights: ArrayLike,
    ranks: ArrayLike,
    n_features: int,
    rng: np.random.Generator,
    noise: ArrayLike = 0.0,
    eigenvalues: tuple[float, float] = PAPER_EIGENVALUES,
) -> Mixture:
    """The paper's model: means on the unit sphere, random subspaces, uniform eigenvalues."""
    ranks = np.asarray(ranks)
    means = rng.standard_normal((len(ranks), n_features))
    means /= np.linalg.norm(means, axis=1, keepdims=True)
    axes, _ = np.linalg.qr(rng.standard_normal((len(ranks), n_features, ranks.max())))
    lengths = np.sqrt(rng.uniform(*eigenvalues, size=(len(ranks), ranks.max())))
    lengths[np.arange(ranks.max()) >= ranks[:, None]] = 0
    return Mixture(weights, means, axes * lengths[:, None, :], noise)


def n_parameters(model: Mixture) -> int:
    """The free parameters: rotations of a factor and a shift of the logits do not count."""
    (n_components, d), ranks = model.means.shape, model.ranks
    noise = np.count_nonzero(model.noise.reshape(n_components, -1), axis=1)
    covariances = np.minimum(d * ranks - ranks * (ranks - 1) // 2 + noise, d * (d + 1) // 2)
    return int(n_components * (d + 1) - 1 + covariances.sum())


def rescaled(model: Mixture, scale: ArrayLike, shift: ArrayLike) -> Mixture:
    """The distribution of ``scale * y + shift``. A `scale` (d,) makes isotropic noise diagonal."""
    scale = np.asarray(scale)
    isotropic = model.noise.ndim == 1 and not (scale.ndim and model.noise.any())
    noise = scale.max() ** 2 * model.noise if isotropic else scale**2 * feature_noise(model)
    means = scale * model.means + np.asarray(shift)
    return Mixture(model.weights, means, scale[..., None] * model.factors, noise)


def with_columns(model: Mixture, rank: int) -> Mixture:
    """With zero columns added to the factors, or the last ones dropped, to make `rank`."""
    if rank == model.factors.shape[2]:
        return model
    factors = np.zeros((*model.means.shape, rank))
    factors[:, :, : model.factors.shape[2]] = model.factors[:, :, :rank]
    return Mixture(model.weights, model.means, factors, model.noise)


def canonical(model: Mixture) -> Mixture:
    """The same distribution in the one form that fits return.

    Weights fall. Each factor's columns are orthogonal, of falling length, and have their largest
    entry positive. Columns past the rank are exactly zero.
    """
    order = np.argsort(-model.weights, kind="stable")
    factors = np.zeros_like(model.factors)
    for turned, j, rank in zip(factors, order, model.ranks[order], strict=True):
        # Rotating keeps each feature's own digits, which an SVD's left vectors would not.
        factor = model.factors[j]
        largest_first = np.argsort(-np.vecdot(factor, factor), kind="stable")
        columns = factor @ np.linalg.svd(factor[largest_first], full_matrices=False)[2][:rank].T
        turned[:, :rank] = columns * np.sign(columns[np.abs(columns).argmax(axis=0), range(rank)])
    return Mixture(model.weights[order], model.means[order], factors, model.noise[order])


def covariance_gap(a: Mixture, i: int, b: Mixture, j: int) -> NDArray[np.float64]:
    """The d eigenvalues of a's i-th covariance less b's j-th.

    Neither is formed, unless their noise differs from one feature to another.
    """
    noise = feature_noise(a)[i] - feature_noise(b)[j]
    if np.ptp(noise):
        signal = a.factors[i] @ a.factors[i].T - b.factors[j] @ b.factors[j].T
        return np.linalg.eigvalsh(signal + np.diag(noise))
    _, triangle = np.linalg.qr(np.hstack([a.factors[i], b.factors[j]]))
    left, right = np.hsplit(triangle, [a.factors.shape[2]])
    gap = np.zeros(a.means.shape[1])
    gap[: len(triangle)] = np.linalg.eigvalsh(left @ left.T - right @ right.T)
    return gap + noise


def matched(estimate: Mixture, truth: Mixture) -> NDArray[np.intp]:
    """For each true component, the estimated one paired with it, shape (K,).

    The pairing minimises the total squared distance between means and between covariances, the
    latter divided by the mean total variance so that both have the same units.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import, and workers never need it

    if estimate.means.shape != truth.means.shape:
        raise ValueError(
            "components can be matched only between mixtures of the same K and d; got (K, d) = "
            f"{estimate.means.shape} and {truth.means.shape}"
        )
    variance = feature_variances(truth).sum(axis=1).mean() or 1.0
    # Of |A - B|^2, only -2 tr(AB) depends on the pairing.
    overlap = feature_noise(truth) @ feature_variances(estimate).T
    overlap += np.vecdot(truth.factors, truth.factors) @ feature_noise(estimate).T
    overlap += [np.sum((factor.T @ estimate.factors) ** 2, axis=(1, 2)) for factor in truth.factors]
    cost = np.sum((truth.means[:, None] - estimate.means) ** 2, axis=2) - 2 * overlap / variance
    return linear_sum_assignment(cost)[1]


def _largest_variances(model: Mixture) -> NDArray[np.float64]:
    point = Mixture([1.0], model.means[:1], model.factors[:1, :, :0])
    return np.array([covariance_gap(model, j, point, 0).max() for j in range(len(model.weights))])


class EstimationErrors(NamedTuple):
    """Relative errors, each a mean over components."""

    weights: float
    means: float
    covariances: float


def estimation_errors(estimate: Mixture, truth: Mixture) -> EstimationErrors:
    """The paper's three error measures, after matching components.

    Each is the mean over components of ``|estimate - truth| / |truth|``, in the Euclidean norm
    for means and the spectral norm for covariances.
    """
    pairs = matched(estimate, truth)
    mean_gaps = np.linalg.norm(estimate.means[pairs] - truth.means, axis=1)
    spectral_gaps = [
        np.abs(covariance_gap(estimate, i, truth, j)).max() for j, i in enumerate(pairs.tolist())
    ]
    return EstimationErrors(
        float(np.mean(np.abs(estimate.weights[pairs] / truth.weights - 1))),
        float(np.mean(mean_gaps / np.linalg.norm(truth.means, axis=1))),
        float(np.mean(spectral_gaps / _largest_variances(truth))),
    )
