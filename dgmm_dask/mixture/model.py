"""The parameters of a mixture of low-rank Gaussians."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dgmm_dask.errors import DataError, check_count
from dgmm_dask.mixture.seen import Seen, spreads

# Weights typed to six digits, or held as float32, still count as summing to one.
WEIGHT_SUM_TOLERANCE = 1e-5
# A covariance may be this far from symmetric, or from positive, in correlations: float32's error.
ROUNDING = 1e-5


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Mixture:
    """K components in d dimensions. Component j has covariance ``V_j V_j^T + diag(noise_j)``.

    Parameters
    ----------
    weights : (K,) positive mixing weights that sum to one.
    means : (K, d)
    factors : (K, d, R). ``factors[j]`` is V_j; a component of lower rank has zero columns.
    noise : (K,) variances, the same for every feature; or (K, d), one for each; or one number for
        all components. None means zero.
    dof : (K,) degrees of freedom, or one number for all. Where they are finite, the component is
        Student's t, and that "covariance" is its scale matrix. None means infinite: Gaussians.
    """

    weights: NDArray[np.float64]
    means: NDArray[np.float64]
    factors: NDArray[np.float64]
    noise: NDArray[np.float64]
    dof: NDArray[np.float64]

    def __init__(
        self,
        weights: ArrayLike,
        means: ArrayLike,
        factors: ArrayLike,
        noise: ArrayLike | None = None,
        dof: ArrayLike | None = None,
    ) -> None:
        if np.ndim(noise) == 0:  # type: ignore[arg-type]
            noise = np.full(np.shape(weights), 0.0 if noise is None else noise)
        if np.ndim(dof) == 0:  # type: ignore[arg-type]
            dof = np.full(np.shape(weights), np.inf if dof is None else dof)
        given = {"weights": weights, "means": means, "factors": factors, "noise": noise, "dof": dof}
        for name, value in given.items():
            array = np.array(value, dtype=np.float64, order="C")
            if name != "dof" and not np.isfinite(array).all():
                raise ValueError(f"a Mixture's {name} must be finite; got NaN or infinity")
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        self._check()

    @classmethod
    def from_covariances(
        cls, weights: ArrayLike, means: ArrayLike, covariances: ArrayLike
    ) -> "Mixture":
        """From another tool's parameters, such as scikit-learn's `covariances_`.

        Those are full (K, d, d), tied (d, d), diagonal (K, d) or spherical (K,). Where K = d, a
        symmetric matrix could be either of two, and must be given as (K, d, d).
        """
        means, given = np.asarray(means, np.float64), np.asarray(covariances, np.float64)
        if means.ndim != 2:
            raise ValueError(f"means must have the shape (K, d); got {means.shape}")
        k, d = means.shape
        square = given.shape == (d, d) and (k != d or np.allclose(given, given.T, ROUNDING, 0))
        if square and k == d > 1 and (given > 0).all():
            raise ValueError(
                f"covariances of shape {given.shape} could be one matrix, or the variances of {k} "
                f"components; give all {k} matrices, with numpy.broadcast_to or numpy.diag"
            )
        if not square and given.shape in ((k,), (k, d)):
            return cls(weights, means, np.zeros((k, d, 0)), given)
        if not square and given.shape != (k, d, d):
            raise ValueError(
                f"covariances must have the shape {(k, d, d)}, {(d, d)}, {(k, d)} or {(k,)} to go "
                f"with these means; got {given.shape}"
            )
        return cls(weights, means, list(map(_root, np.broadcast_to(given, (k, d, d)))))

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
        if self.dof.shape != self.weights.shape or not (self.dof > 0).all():
            raise ValueError(f"dof must be positive, and one for each component; got {self.dof}")

    def __reduce__(self) -> tuple[Any, ...]:
        return Mixture, (self.weights, self.means, self.factors, self.noise, self.dof)

    def __repr__(self) -> str:
        dof = f", dof={self.dof.round(2).tolist()}" if np.isfinite(self.dof).any() else ""
        return (
            f"Mixture(K={len(self.weights)}, d={self.means.shape[1]}, "
            f"weights={self.weights.round(4).tolist()}, ranks={self.ranks.tolist()}{dof})"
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
        """The full covariance matrices, or for Student's t the scale matrices: shape (K, d, d)."""
        identity = np.eye(self.means.shape[1])
        return self.factors @ self.factors.mT + feature_noise(self)[:, None] * identity

    def sample(self, n: int, seed: int | None = None) -> NDArray[np.float64]:
        """Draw `n` independent rows, shape (n, d)."""
        check_count("n", n, least=0)
        return draw(self, n, np.random.default_rng(seed))[0]

    def predict(self, rows: ArrayLike) -> NDArray[np.int32]:
        """The most probable component of each of the `rows` (n, d), shape (n,).

        Here and in the next two, NaN is marginalised. A row that is all NaN gets -1, or NaN.
        """
        return self._of_rows(rows, lambda joint: joint.argmax(axis=0).astype(np.int32), -1)

    def predict_proba(self, rows: ArrayLike) -> NDArray[np.float64]:
        """The probability of each component for each of the `rows` (n, d), shape (n, K)."""
        return self._of_rows(rows, lambda joint: np.exp(joint - _log_sum(joint)).T, np.nan)

    def score_samples(self, rows: ArrayLike) -> NDArray[np.float64]:
        """The log-density of each of the `rows` (n, d), shape (n,).

        A singular covariance has none, and is taken with a trace of noise.
        """
        return self._of_rows(rows, _log_sum, np.nan)

    def marginal(self, features: ArrayLike) -> "Mixture":
        """The distribution of the `features` with these indices, in this order."""
        at = self._indices(features)
        factors = self.factors[:, at]
        if factors.shape[2] > len(at):  # as many columns as features will do
            factors = np.asarray(np.linalg.qr(factors.mT, mode="r")).mT
        noise = self.noise if self.noise.ndim == 1 else self.noise[:, at]
        return Mixture(self.weights, self.means[:, at], factors, noise, self.dof)

    def conditional(self, features: ArrayLike, values: ArrayLike) -> "Mixture":
        """The distribution of the other features, given that these `features` have these `values`.

        Components keep their places. One that the values rule out gets the least positive weight.
        """
        given, values = self._indices(features), np.atleast_1d(np.asarray(values, np.float64))
        others = np.setdiff1d(np.arange(self.means.shape[1]), given)
        if values.shape != given.shape or not np.isfinite(values).all():
            raise ValueError(f"values must be {len(given)} finite numbers; got {values}")
        if not len(others):
            raise ValueError("all features are given, which leaves none; use predict_proba")
        weights = self.marginal(given).predict_proba(values[None])[0]
        parts = zip(self.means, self.factors, feature_noise(self), strict=True)
        each = (_given(*own, given, values, others) for own in parts)
        means, factors, distances, dims = map(np.array, zip(*each, strict=True))
        scales = (1 + distances / self.dof) / (1 + dims / self.dof)
        noise = self.noise if self.noise.ndim == 1 else self.noise[:, others]
        factors, noise = factors * np.sqrt(scales)[:, None, None], (noise.T * scales).T
        found = Mixture(weights.clip(np.finfo(float).tiny), means, factors, noise, self.dof + dims)
        return found.marginal(np.arange(len(others)))

    def _indices(self, features: ArrayLike) -> NDArray[np.intp]:
        at, d = np.atleast_1d(np.asarray(features)), self.means.shape[1]
        valid = (
            at.ndim == 1 and len(at) and at.dtype.kind in "iu" and -d <= at.min() <= at.max() < d
        )
        if not valid or len(set(at % d)) < len(at):
            raise ValueError(
                f"features must be one or more distinct indices below {d}; got {features!r:.80}"
            )
        return at.astype(np.intp) % d

    def _of_rows(self, rows: ArrayLike, of_joint: Callable[[Any], Any], fill: float) -> Any:
        rows = np.ma.filled(np.ma.asarray(rows, np.float64), np.nan)
        if rows.ndim != 2 or rows.shape[1] != self.means.shape[1]:
            raise DataError(
                f"rows must have the shape (n, {self.means.shape[1]}); got {rows.shape}. For a "
                "single row, give [row]"
            )
        if len(infinite := np.flatnonzero(np.isinf(rows).any(axis=1))):
            raise DataError(f"row {infinite[0]:,} holds an infinity; if it is a gap, make it NaN")
        seen = partly_seen(self)
        tiles = np.array_split(rows, len(rows) // seen.tile_rows + 1)
        output = np.concatenate([of_joint(seen.joint(tile)) for tile in tiles])
        output[np.isnan(rows).all(axis=1)] = fill
        return output


def _log_sum(joint: NDArray[np.float64]) -> NDArray[np.float64]:
    peak = joint.max(axis=0)
    return peak + np.log(np.exp(joint - peak).sum(axis=0))


def _given(
    mean: Any, factor: Any, noise: Any, given: Any, values: Any, others: Any
) -> tuple[NDArray[np.float64], NDArray[np.float64], float, int]:
    """One component's mean and factor on the `others`, once the `given` have these `values`.

    A row is mean + [V, sqrt(noise)] z for a standard z. The given features pin z along the rows of
    their part of that matrix, and leave it free across them. Also returns the values' squared
    Mahalanobis distance, and the number of dimensions that it is in.
    """
    pins = np.hstack([factor[given], np.diag(np.sqrt(noise[given]))])
    lengths = np.linalg.norm(pins, axis=1)
    lengths[lengths == 0] = 1
    left, strengths, right = np.linalg.svd(pins / lengths[:, None])
    rank = np.count_nonzero(strengths > max(pins.shape) * np.finfo(float).eps)
    along = (values - mean[given]) / lengths @ left[:, :rank] / strengths[:rank]
    latent = right[:, : factor.shape[1]]
    free = np.zeros((factor.shape[1],) * 2)
    triangle = np.asarray(np.linalg.qr(latent[rank:], mode="r"))
    free[: len(triangle)] = triangle
    centre = mean[others] + factor[others] @ (along @ latent[:rank])
    return centre, factor[others] @ free.T, along @ along, int(rank)


def _root(covariance: NDArray[np.float64]) -> NDArray[np.float64]:
    """V with V V^T = covariance, to as many digits in each feature, whatever its units."""
    scales = np.sqrt(np.abs(covariance.diagonal()))
    correlation = covariance / np.outer(*2 * [np.where(scales > 0, scales, 1)])
    if not np.abs(correlation - correlation.T).max() <= ROUNDING:
        raise ValueError("each covariance must be finite and symmetric; one is not")
    variances, axes = np.linalg.eigh(correlation)
    if variances[0] < -ROUNDING:
        raise ValueError("each covariance must be positive semidefinite; one is not")
    variances[variances < len(variances) * np.finfo(float).eps] = 0
    return scales[:, None] * (axes * np.sqrt(variances))[:, ::-1]


def feature_noise(model: Mixture) -> NDArray[np.float64]:
    """The noise variance of each feature, shape (K, d), whichever shape the model's has."""
    return np.broadcast_to(model.noise.reshape(len(model.weights), -1), model.means.shape)


def feature_variances(model: Mixture) -> NDArray[np.float64]:
    """The diagonal of each covariance, shape (K, d)."""
    return np.vecdot(model.factors, model.factors) + feature_noise(model)


def partly_seen(model: Mixture) -> Seen:
    """In the form that rows with gaps need."""
    return Seen.of(model.weights, model.means, model.factors, feature_noise(model), model.dof)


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
        if np.isfinite(model.dof[j]):
            scales = spreads(model.dof[j], np.zeros(len(members)), 0, rng)
            part = model.means[j] + scales * (part - model.means[j])
        rows[members] = part
    return rows, labels
