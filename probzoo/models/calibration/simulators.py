"""The simulator's probabilities: from the user's function, or from an emulator of its runs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from probzoo.core.checks import float_array
from probzoo.core.errors import InputError
from probzoo.engines.gp.batches import in_chunks, quadratic_form, weighted_sums
from probzoo.engines.gp.laplace import Approximation
from probzoo.engines.gp.predictors import Predictor
from probzoo.kernels.logit_normal import Moments, logit_normal_moments

_CHUNK = 256  # points, which is the nodes of an integral over up to three inputs
_ROUNDING = 1e-9  # that a function's probabilities may have


class Function:
    """`function(x, theta)` gets x with the axes that the physical x had, and theta as a vector."""

    def __init__(self, function: Callable[..., Any], flat: bool) -> None:
        self.function, self.flat = function, flat

    def probs(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        given = self.function(x[:, 0].copy() if self.flat else x.copy(), theta.copy())
        probs = float_array("The simulator's result", given)
        if probs.shape not in ((len(x),), (len(x), 1)):
            raise InputError(
                f"simulator must give a probability for each of the {len(x)} rows of x, "
                f"not shape {probs.shape}."
            )
        if len(wrong := probs[~(np.abs(probs - 0.5) <= 0.5 + _ROUNDING)]):
            raise InputError(
                f"simulator gave {wrong[0]:g} at theta = {theta.round(6).tolist()}, "
                "which is no probability. Narrow the bounds."
            )
        return probs.ravel()

    def probs_and_errors(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.array([self.probs(x, theta), np.zeros(len(x))])

    def check(self, x: np.ndarray, theta: np.ndarray) -> None:
        if not np.allclose(self.probs(x, theta), self.probs(x, theta), rtol=0, atol=_ROUNDING):
            raise InputError(
                "simulator gave two answers to one question. Make it give probabilities, or run it on a "
                "design and pass sim_x, sim_theta and sim_y."
            )

    def covariance(self, x: np.ndarray, thetas: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.zeros((weights.shape[-1],) * 2)


class Emulator:
    """Of runs whose inputs are x and then theta."""

    def __init__(self, fit: Approximation) -> None:
        self.box, self.predictor = fit.problem.box, fit.predictor

    def probs(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self._moments(x, theta).mean

    def probs_and_errors(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        mean, variance, _ = self._moments(x, theta)
        return np.array([mean, np.sqrt(variance)])

    def covariance(self, x: np.ndarray, thetas: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of sum_k weights_k' probs(x, thetas_k), to first order in the error of the log-odds."""
        slopes = np.array([self._moments(x, theta).slope for theta in thetas])
        weights = (weights * slopes[..., None]).reshape(slopes.size, -1)
        unit, predictor = (
            np.vstack([self._unit(x, theta) for theta in thetas]),
            jax.device_get(self.predictor),
        )
        correlation, lengths = predictor.process.correlation, np.exp(predictor.logs[:-1])
        cross = in_chunks(
            partial(weighted_sums, correlation, unit, weights, lengths), _CHUNK, predictor.inputs
        )
        own = quadratic_form(correlation, unit, lengths, weights, len(unit))
        return predictor.covariance(own, cross, self.box.basis(unit).T @ weights)

    def _moments(self, x: np.ndarray, theta: np.ndarray) -> Any:
        return in_chunks(partial(_probabilities, self.predictor), _CHUNK, self._unit(x, theta))

    def _unit(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.box.unit(np.column_stack([x, np.tile(theta, (len(x), 1))]))


@jax.jit
def _probabilities(predictor: Predictor, points: Array) -> Moments:
    return logit_normal_moments(predictor.mean(points), predictor.variance(points) ** 0.5)
