"""Predictions at given lengths and nugget, in standardised units."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from probzoo.core.checks import whole_number
from probzoo.core.errors import InputError
from probzoo.engines.gp.batches import in_tiles, pad_rows, padded_size
from probzoo.engines.gp.likelihood import conditioned, pointwise
from probzoo.engines.gp.problem import Problem
from probzoo.kernels.correlations import Correlation
from probzoo.kernels.kriging import Conditioned, Runs, krige

_CHUNK = 512
_MAX_PATH_POINTS, _MAX_PATH_VALUES = 5000, 100_000_000

_log_likelihood = jax.jit(Conditioned.log_likelihood)


def check_paths(points: int, draws: Any) -> int:
    if points > _MAX_PATH_POINTS:
        raise InputError(
            f"X has {points:,} rows, and joint paths take up to {_MAX_PATH_POINTS:,}. Use predict."
        )
    return whole_number("draws", draws, 1, _MAX_PATH_VALUES // points)


class Surface:
    """With the trend and the scale integrated out, a Student process on n - terms degrees of freedom."""

    def __init__(
        self, correlation: Correlation, problem: Problem, lengths: np.ndarray, nugget: float
    ) -> None:
        self.problem, self.nugget, self.freedom = problem, float(nugget), problem.count - problem.terms
        self.fitted = conditioned(correlation, problem.runs, lengths, self.nugget)
        self.variance = float(self.fitted.scatter) / self.freedom
        self._given = correlation, problem.runs, self.fitted, lengths

    def at(self, unit: np.ndarray, noise: bool, inflation: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The centers and the scales of the Student distributions."""
        mean, share = in_tiles(partial(pointwise, *self._given), _CHUNK, unit, self.problem.box.basis(unit))
        # Rounding leaves a share of about the least nugget undetermined.
        return mean, inflation * np.sqrt(
            self.variance * (share + noise * self.nugget + self.problem.least_nugget)
        )

    def paths(
        self, unit: np.ndarray, draws: int, rng: np.random.Generator, inflation: float = 1.0
    ) -> np.ndarray:
        size, real = padded_size(len(unit)), slice(len(unit))
        points = pad_rows(unit, size), pad_rows(self.problem.box.basis(unit), size)
        mean, covariance = jax.device_get(_joint(*self._given, *points))
        values, vectors = np.linalg.eigh(covariance[real, real])  # it is singular at the runs
        deviations = (rng.standard_normal((draws, len(unit))) * np.sqrt(np.maximum(values, 0))) @ vectors.T
        variances = self.variance * self.freedom / rng.chisquare(self.freedom, (draws, 1))
        return mean[real] + inflation * deviations * np.sqrt(variances)

    def log_likelihood(self, restricted: bool) -> float:
        return float(_log_likelihood(self.fitted, self.problem.count, restricted))

    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Each run's error a_i / P_ii when the others predict it, and the scale of that error.

        P is K^-1 less the trend's part, so the trend and the scale are fitted again, and the lengths are not.
        """
        weights, precisions = (np.asarray(part)[: self.problem.count] for part in _precisions(self.fitted))
        precisions = np.maximum(precisions, 1e-12)  # a run that alone determines a slope has none
        scatter = self.variance * self.freedom
        remaining = np.maximum(scatter - weights**2 / precisions, 1e-12 * scatter)
        return weights / precisions, np.sqrt(remaining / (self.freedom - 1) / precisions)


@partial(jax.jit, static_argnums=0)
def _joint(
    correlation: Correlation, runs: Runs, fitted: Conditioned, lengths: Array, unit: Array, basis: Array
) -> tuple[Array, Array]:
    cross = correlation(runs.inputs, unit, lengths) * runs.present[:, None]
    mean, explained, unsure = krige(fitted, cross, basis)
    return mean, correlation(unit, unit, lengths) - explained.T @ explained + unsure.T @ unsure


@jax.jit
def _precisions(fitted: Conditioned) -> tuple[Array, Array]:
    return fitted.weights(), jnp.diag(fitted.inverse()) - (fitted.trend_weights() ** 2).sum(1)
