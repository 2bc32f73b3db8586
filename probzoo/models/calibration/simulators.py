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
from probzoo.kernels.logit_normal import Moments, logit_normal_moments
from probzoo.models.binary.fit import BinaryGPFit
from probzoo.models.binary.outlook import Outlook, from_gaussian

_CHUNK = 256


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
        if len(wrong := probs[~(np.abs(probs - 0.5) <= 0.5 + 1e-9)]):
            raise InputError(
                f"simulator gave {wrong[0]:g} at theta = {theta.round(6).tolist()}, "
                "which is no probability. Narrow the bounds."
            )
        return probs.ravel()

    def probs_and_errors(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.array([self.probs(x, theta), np.zeros(len(x))])

    def check(self, x: np.ndarray, theta: np.ndarray) -> None:
        if not np.allclose(self.probs(x, theta), self.probs(x, theta), rtol=0, atol=1e-9):
            raise InputError(
                "simulator gave two answers to one question. Make it give probabilities, "
                "or run it on a design "
                "and pass sim_x, sim_theta and sim_y."
            )

    def covariance(self, x: np.ndarray, thetas: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.zeros((weights.shape[-1],) * 2)


class Emulator:
    def __init__(self, fit: BinaryGPFit) -> None:
        problem, (self.factor, mean) = fit._problem, jax.device_get(fit._gaussian)
        self.box, self.correlation = problem.box, fit.model._correlation
        self.inputs, self.lengths = problem.design.inputs, np.exp(fit._logs[:-1])
        self.outlook = partial(from_gaussian, problem.process, self.inputs, fit._logs, fit._gaussian[0], mean)

    def probs(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self._moments(x, theta).mean

    def probs_and_errors(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        mean, variance, _ = self._moments(x, theta)
        return np.array([mean, np.sqrt(variance)])

    def covariance(self, x: np.ndarray, thetas: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of sum_k weights_k' probs(x, thetas_k), to first order in the error of the log-odds."""
        factor, slopes = self.factor, np.array([self._moments(x, theta).slope for theta in thetas])
        weights = (weights * slopes[..., None]).reshape(slopes.size, -1)
        unit = np.vstack([self._unit(x, theta) for theta in thetas])
        sums = partial(weighted_sums, self.correlation, unit, weights, self.lengths)
        cross = factor.variance * in_chunks(sums, _CHUNK, self.inputs)
        trend = self.box.basis(unit).T @ weights - factor.leverage[0].T @ cross
        prior = factor.variance * quadratic_form(self.correlation, unit, self.lengths, weights, len(unit))
        return prior - cross.T @ factor.blocks[0] @ cross + trend.T @ factor.covariance @ trend

    def _moments(self, x: np.ndarray, theta: np.ndarray) -> Any:
        unit = self._unit(x, theta)
        return in_chunks(
            lambda some, basis: _first_time(self.outlook(some), basis), _CHUNK, unit, self.box.basis(unit)
        )

    def _unit(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.box.unit(np.column_stack([x, np.tile(theta, (len(x), 1))]))


@jax.jit
def _first_time(outlook: Outlook, basis: Array) -> Moments:
    coefficients, root, means, loadings, residuals = (part[0] for part in outlook)
    variances = ((basis @ root + loadings[:, 0]) ** 2).sum(1) + residuals[:, 0]
    return logit_normal_moments(basis @ coefficients + means[:, 0], variances**0.5)
