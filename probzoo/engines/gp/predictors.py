"""Predictors: fitted processes as pytrees, from points in the unit box to a response in standard units."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy  # its submodules load on first use
from jax import Array, lax
from jaxtyping import Float

from probzoo.core.checks import tail_of
from probzoo.core.prediction import Prediction
from probzoo.engines.gp.batches import map_chunks, pad_rows, padded_size
from probzoo.inference.mixtures import mixture_quantile
from probzoo.kernels import kriging
from probzoo.kernels.correlations import Correlation
from probzoo.kernels.kriging import Conditioned, Runs
from probzoo.kernels.lanes import over_lanes

Points = Float[Array | np.ndarray, "points inputs"]

_CHUNK = 512  # points. More would share a call's overhead better, and waste more on a few points
_STRETCH_SCALE = 0.5  # of a normal prior on a log stretch, without which a few runs would sway the lengths


class Predictor(Protocol):
    """A pytree whose methods are pure JAX. They describe the surface, without the noise of a new run."""

    def mean(self, points: Points) -> Float[Array, "points"]: ...

    def variance(self, points: Points) -> Float[Array, "points"]: ...

    def paths(self, key: Array, points: Points, draws: int) -> Float[Array, "draws points"]: ...


class Marginals(NamedTuple):
    """Student's distribution at each point."""

    center: Any
    squared_scale: Any
    noise: Any  # what the nugget adds to that

    def widened(self, factor: float) -> "Marginals":
        return Marginals(self.center, factor**2 * self.squared_scale, factor**2 * self.noise)


class StudentPredictor(Predictor, ABC):
    """With its trend and its scale integrated out, a Gaussian process is a Student process."""

    freedom: float

    @abstractmethod
    def marginals(self, points: Points) -> Marginals: ...

    @abstractmethod
    def joint(self, points: Points) -> tuple[Array, Array]:
        """The center and the scale matrix."""

    def mean(self, points: Points) -> Array:
        return self.marginals(points).center

    def variance(self, points: Points) -> Array:
        return self.marginals(points).squared_scale * self.freedom / (self.freedom - 2)

    def paths(self, key: Array, points: Points, draws: int) -> Array:
        first, second = jax.random.split(key)
        normals = jax.random.normal(first, (draws, len(points)))
        squares = jax.random.chisquare(second, self.freedom, (draws, 1))
        return student_draws(jnp, *self.joint(points), normals, squares / self.freedom)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Dense(StudentPredictor):
    """Universal kriging from all runs."""

    correlation: Correlation = field(metadata={"static": True})
    runs: Runs
    sloped: np.ndarray  # the inputs that have a slope in the trend
    lengths: np.ndarray
    nugget: float
    floor: float  # the share of the variance that rounding leaves undetermined
    fitted: Conditioned
    squared_scale: float
    freedom: float

    @classmethod
    def of(
        cls,
        correlation: Correlation,
        runs: Runs,
        sloped: np.ndarray,
        lengths: np.ndarray,
        nugget: float,
        floor: float,
    ) -> Self:
        fitted = _conditioned(correlation, runs, lengths, float(nugget))
        freedom = max(float(runs.present.sum()) - runs.basis.shape[1], 1.0)
        variance = float(fitted.scatter) / freedom
        return cls(correlation, runs, sloped, lengths, float(nugget), float(floor), fitted, variance, freedom)

    def marginals(self, points: Points) -> Marginals:
        center, share = kriging.krige_pointwise(self.fitted, *self._cross_and_basis(points))
        noise = jnp.full_like(share, self.squared_scale * self.nugget)
        return Marginals(center, self.squared_scale * (share + self.floor), noise)

    def joint(self, points: Points) -> tuple[Array, Array]:
        center, explained, unsure = kriging.krige(self.fitted, *self._cross_and_basis(points))
        shares = self.correlation(points, points, self.lengths) - explained.T @ explained + unsure.T @ unsure
        return center, self.squared_scale * shares

    def _cross_and_basis(self, points: Points) -> tuple[Array, Array]:
        cross = self.correlation(self.runs.inputs, points, self.lengths) * self.runs.present[:, None]
        return cross, trend_basis(points, self.sloped)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Nearby(StudentPredictor):
    """Ordinary kriging of each point from the runs that the host chose for it, so points come in that order.

    Each point takes the likeliest of the `stretches`, which are logarithms of a factor on all the lengths.
    """

    correlation: Correlation = field(metadata={"static": True})
    scaled: Float[np.ndarray, "points runs inputs"]  # in lengths
    response: Float[np.ndarray, "points runs"]
    lengths: np.ndarray
    nugget: float
    floor: float
    freedom: float
    stretches: np.ndarray | None = None
    squared_scale: float | None = None  # or else each point's runs estimate it

    def marginals(self, points: Points) -> Marginals:
        offsets = jnp.asarray(self.scaled) - (points / self.lengths)[:, None]
        if self.stretches is None:
            return over_lanes(self._at_origin, offsets, self.response)[0]
        stretched = offsets / jnp.exp(self.stretches)[:, None, None, None]
        tried, fits = lax.map(lambda own: over_lanes(self._at_origin, own, self.response), stretched)
        log_priors = -((self.stretches[:, None] / _STRETCH_SCALE) ** 2) / 2
        best = (jnp.nan_to_num(fits, nan=-jnp.inf) + log_priors).argmax(0)
        return Marginals(*(part[best, jnp.arange(len(points))] for part in tried))

    def joint(self, points: Points) -> tuple[Array, Array]:
        """Each point has a process of its own, so they are uncorrelated."""
        center, squared_scale, _ = self.marginals(points)
        return center, jnp.diag(squared_scale)

    def _at_origin(self, near: Array, response: Array) -> tuple[Marginals, Array]:
        """With the restricted log-likelihood."""
        ones, unit = jnp.ones((len(near), 1), near.dtype), jnp.ones_like(near[0])
        runs = Runs(near, ones, response, ones[:, 0])
        fitted = kriging.condition(self.correlation(near, near, unit), runs, self.nugget)
        cross = self.correlation(near, 0 * near[:1], unit)
        (center,), (share,) = kriging.krige_pointwise(fitted, cross, ones[:1])
        variance = fitted.scatter / (len(near) - 1) if self.squared_scale is None else self.squared_scale
        found = Marginals(center, variance * (share + self.floor), variance * self.nugget)
        return found, fitted.log_likelihood(ones.sum(), True)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Detrended(StudentPredictor):
    """A linear trend that was estimated apart, plus a predictor of its residuals.

    Inside the box the residuals correct an error in the slopes, so that error counts only beyond it.
    """

    residuals: StudentPredictor
    sloped: np.ndarray
    coefficients: np.ndarray
    slope_covariance: np.ndarray
    freedom: float

    def marginals(self, points: Points) -> Marginals:
        (trend, beyond), own = self._trend(points), self.residuals.marginals(points)
        unsure = (beyond @ self.slope_covariance * beyond).sum(1)
        return Marginals(trend + own.center, own.squared_scale + unsure, own.noise)

    def joint(self, points: Points) -> tuple[Array, Array]:
        (trend, beyond), (center, matrix) = self._trend(points), self.residuals.joint(points)
        return trend + center, matrix + beyond @ self.slope_covariance @ beyond.T

    def _trend(self, points: Points) -> tuple[Array, Array]:
        beyond = jnp.asarray(points) - jnp.clip(points, 0, 1)
        return trend_basis(points, self.sloped) @ self.coefficients, beyond[:, self.sloped]


def trend_basis(points: Points, sloped: np.ndarray) -> Array:
    """As `Box.basis`."""
    return jnp.column_stack([jnp.ones_like(points[:, 0]), points[:, sloped] - 0.5])


def student_draws(xp: Any, center: Any, matrix: Any, normals: Any, mean_squares: Any) -> Any:
    """`xp` is NumPy or JAX's. The matrix is singular at the runs, and so has no Cholesky factor."""
    values, vectors = xp.linalg.eigh(matrix)
    return center + (normals * xp.sqrt(xp.maximum(values, 0) / mean_squares)) @ vectors.T


@jax.jit
def marginals_at(predictor: StudentPredictor, points: Points) -> Marginals:
    return predictor.marginals(points)


_joint, _conditioned = jax.jit(Dense.joint), jax.jit(kriging.conditioned, static_argnums=0)


def marginals_in_chunks(
    predictor: StudentPredictor | Callable[[np.ndarray], StudentPredictor],
    points: np.ndarray,
    chunk: int = _CHUNK,
) -> Marginals:
    """For any number of points. A function that picks the predictor for a chunk of them may stand in."""
    return map_chunks(partial(_chosen if callable(predictor) else marginals_at, predictor), chunk, points)


def _chosen(choose: Any, points: np.ndarray) -> Marginals:
    return marginals_at(choose(points), points)


def host_paths(predictor: Dense, points: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """As `predictor.paths`, from NumPy's generator, and without compiling for each number of draws."""
    count = len(points)
    center, matrix = jax.device_get(_joint(predictor, pad_rows(points, padded_size(count))))
    normals, squares = rng.standard_normal((draws, count)), rng.chisquare(predictor.freedom, (draws, 1))
    return student_draws(np, center[:count], matrix[:count, :count], normals, squares / predictor.freedom)


def student_prediction(
    centers: np.ndarray, scales: np.ndarray, freedom: float, level: float, index: pd.Index
) -> Prediction:
    """Of an equal mixture, whose components lie along the last axis."""
    mean = centers.mean(1)
    sd = np.sqrt(centers.var(1) + (scales**2).mean(1) * freedom / (freedom - 2))
    return Prediction(mean, sd, *student_interval(centers, scales, freedom, level), index)


def student_interval(
    centers: np.ndarray, scales: np.ndarray, freedom: float, level: float
) -> tuple[np.ndarray, np.ndarray]:
    tail, count = tail_of(level), centers.shape[1]
    if count == 1:
        reach = scales[:, 0] * scipy.special.stdtrit(freedom, tail)
        return centers[:, 0] + reach, centers[:, 0] - reach
    mean, weights = centers.mean(1), np.full(count, 1 / count)
    lower, upper = (
        mixture_quantile(p, weights, centers - mean[:, None], scales, freedom) for p in (tail, 1 - tail)
    )
    return mean + lower, mean + upper
