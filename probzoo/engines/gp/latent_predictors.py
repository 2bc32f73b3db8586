"""The log-odds at new settings, from a Gaussian posterior or from draws, and the probabilities they give."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from probzoo.engines.gp.batches import in_chunks
from probzoo.engines.gp.predictors import Points, Predictor, student_interval, trend_basis
from probzoo.kernels.kriging import jittered_root
from probzoo.kernels.lanes import over_lanes
from probzoo.kernels.latent_process import Factor, Latent, Process
from probzoo.kernels.logit_normal import logit_normal_moments

_CHUNK = 1024  # log-odds. One size compiles once, and its quadrature takes half a megabyte
_NORMAL = 1e7  # degrees of freedom, at which Student's quantiles are the normal's to about 1e-7

_moments = jax.jit(logit_normal_moments)


class StateSpace(NamedTuple):
    """eta_t = f_t'(coefficients + root s) + means_t + loadings_t's + N(0, residuals_t), with s ~ N(0, I).

    The state s is what a new run's times have in common. The last time stands for all that lie past the
    training series. Components are equally likely.
    """

    coefficients: Float[Array, "components terms"]
    root: Float[Array, "components terms state"]
    means: Float[Array, "components points times"]
    loadings: Float[Array, "components points times state"]
    residuals: Float[Array, "components points times"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LatentPredictor(Predictor):
    """From a Gaussian posterior. As a `Predictor` it gives the log-odds of a run's first outcome."""

    process: Process = field(metadata={"static": True})
    inputs: Any  # of the settings
    sloped: np.ndarray
    logs: Any
    factor: Factor
    latent: Latent

    def mean(self, points: Points) -> Array:
        form = self.state_space(points)
        return self._features(points) @ form.coefficients[0] + form.means[0, :, 0]

    def variance(self, points: Points) -> Array:
        form = self.state_space(points)
        loadings = self._features(points) @ form.root[0] + form.loadings[0, :, 0]
        return (loadings**2).sum(1) + form.residuals[0, :, 0]

    def paths(self, key: Array, points: Points, draws: int) -> Array:
        own, cross = (self.process.between(rows, points, self.logs)[0] for rows in (points, self.inputs))
        matrix = self.covariance(own, cross, self._features(points).T)
        return jax.random.multivariate_normal(key, self.mean(points), matrix, (draws,), method="svd")

    def covariance(self, own: Any, cross: Any, features: Any) -> Any:
        """Of weighted sums of the first log-odds, in NumPy or in JAX. Each argument has a column for each.

        `own` and `cross` are their prior correlations with each other and with the settings.
        """
        factor, count = self.factor, len(own)
        by_time = factor.constant_variance + factor.variance * (np.arange(len(factor.blocks)) == 0)
        stacked = by_time[:, None, None] * cross
        flat, solved = stacked.reshape(-1, count), factor.precision_times(stacked).reshape(-1, count)
        trend = features - factor.leverage.reshape(len(flat), -1).T @ flat
        return by_time[0] * own - flat.T @ solved + trend.T @ factor.covariance @ trend

    def state_space(self, points: Points) -> StateSpace:
        """The state is b and U(x). Each time's distribution is exact for the Gaussian."""
        factor, (cross, own) = self.factor, self.process.between(points, self.inputs, self.logs)
        z, u = factor.variance, factor.constant_variance

        def cross_times(duals: Array) -> Array:
            """The prior covariance of each new G_t(x) with G, applied to the duals."""
            each = jnp.einsum("ms,tsk->mtk", cross, duals)
            return z * jnp.pad(each, ((0, 0), (0, 1), (0, 0))) + u * each.sum(1, keepdims=True)

        root = jnp.linalg.cholesky(factor.covariance)
        solved = jnp.einsum("mi,tji->mtj", cross, factor.blocks)  # Q_t r
        diagonal = summed = jnp.einsum("mtj,mj->mt", solved, cross)  # r'P_tt r, and r' (sum_s P_st) r
        if factor.constant_covariance is not None:
            mixed = solved @ factor.constant_covariance
            diagonal = diagonal - (mixed * solved).sum(2)
            summed = summed - jnp.einsum("mtj,mj->mt", mixed, solved.sum(1))
        diagonal, summed = (jnp.pad(part, ((0, 0), (0, 1))) for part in (diagonal, summed))
        sd = jnp.sqrt(jnp.maximum(u * own - u**2 * summed.sum(1), 1e-12))[:, None]  # of U(x), given b
        tied = -u * z * summed / sd  # the part of Z_t(x) that goes with U(x)
        loadings = jnp.concatenate([-cross_times(factor.leverage @ root), (sd + tied)[..., None]], 2)
        residuals = jnp.maximum(z * own[:, None] - z**2 * diagonal - tied**2, 0)
        means = cross_times(self.latent.duals[..., None])[..., 0]
        parts = self.latent.coefficients, jnp.pad(root, ((0, 0), (0, 1))), means, loadings, residuals
        return StateSpace(*(part[None] for part in parts))

    def _features(self, points: Points) -> Array:
        """At the first time, when all lags are zero."""
        lagged = len(self.latent.coefficients) - 1 - len(self.sloped)
        return jnp.pad(trend_basis(points, self.sloped), ((0, 0), (0, lagged)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LatentDraws:
    """From draws of the exact posterior, which lie along the first axis of the last three fields."""

    process: Process = field(metadata={"static": True})
    inputs: Any
    logs: Any
    coefficients: Any
    values: Any

    def state_space(self, points: Points) -> StateSpace:
        """A component for each. U and Z share R, so E[G_t(x)] = r'R^-1 G_t, and the state is U(x)'s error."""

        def one(logs: Array, coefficients: Array, values: Array) -> StateSpace:
            (z, u), times = self.process.variances(logs), len(values)
            cross, own = self.process.between(points, self.inputs, logs)
            root = jittered_root(self.process.between(self.inputs, self.inputs, logs)[0])
            white = solve_triangular(root, jnp.vstack([cross, values]).T, lower=True)
            weights, whitened = white[:, : len(points)], white[:, len(points) :]
            means, explained = weights.T @ whitened, (weights**2).sum(0)[:, None]
            share, rest = u / (u + z / times), jnp.maximum(own[:, None] - explained, 0)
            means = jnp.column_stack([means, share * means.mean(1)])
            residuals = z * rest + (jnp.arange(times + 1) == times) * explained * (z + u * (1 - share))
            loadings = jnp.broadcast_to(jnp.sqrt(u * rest), means.shape)[..., None]
            return StateSpace(coefficients, 0 * coefficients[:, None], means, loadings, residuals)

        return over_lanes(one, self.logs, self.coefficients, self.values)


@jax.jit
def state_space_at(predictor: LatentPredictor | LatentDraws, points: Points) -> StateSpace:
    return predictor.state_space(points)


def probability_moments(centers: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the sd of logistic(eta), for equal mixtures of normal log-odds along the last axis."""
    found = in_chunks(_moments, _CHUNK, centers.ravel(), scales.ravel())
    means, variances = found.mean.reshape(centers.shape), found.variance.reshape(centers.shape)
    return means.mean(-1), np.sqrt(variances.mean(-1) + means.var(-1))


def probability_summary(centers: np.ndarray, scales: np.ndarray, level: float) -> np.ndarray:
    """Those, and the ends of an interval, along a new first axis."""
    flat, positive = (part.reshape(-1, centers.shape[-1]) for part in (centers, np.maximum(scales, 1e-9)))
    ends = scipy.special.expit(student_interval(flat, positive, _NORMAL, level))
    return np.array([*probability_moments(centers, scales), *ends.reshape(2, *centers.shape[:-1])])
