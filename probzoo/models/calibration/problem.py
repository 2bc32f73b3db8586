"""The physical data, the bounds, and the simulator: the user's function, or an emulator of its runs."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy  # its submodules load on first use
from jax import Array

from probzoo.core.checks import float_array
from probzoo.core.errors import InputError
from probzoo.core.labels import unused
from probzoo.core.outcomes import Outcomes, as_outcomes
from probzoo.core.parameters import LEVEL, Parameter, Units
from probzoo.core.regression import as_matrix, check_row_order, rows_of
from probzoo.engines.gp.batches import in_chunks, quadratic_form, weighted_sums
from probzoo.engines.gp.laplace import Approximation
from probzoo.engines.gp.latent import length_prior, scale_prior
from probzoo.engines.gp.predictors import Predictor
from probzoo.engines.gp.scaling import Box
from probzoo.kernels.logit_normal import Moments, logit_normal_moments

# The features of that many trials take 100 MB, and the errors cost the square of the parameters in calls.
MAX_PHYSICAL, MAX_PARAMETERS = 100_000, 20
_NODES = 256  # for the integral over x. Sobol's points want a power of two, and every call evaluates them all
_BEYOND = 0.25  # of the runs' range, up to which an emulator may be asked: where its `predict` would warn
_CHUNK = 256  # points, which is the nodes of an integral over up to three inputs
_ROUNDING = 1e-9  # that a function's probabilities may have

THETA = Parameter("theta", ("parameter",), dimension=LEVEL)  # in standard units it runs from 0 to 1
KERNEL_LENGTH = Parameter("kernel_length", (), "positive", prior=length_prior)
KERNEL_SCALE = Parameter("kernel_scale", (), "positive", prior=scale_prior)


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
        unit = np.vstack([self._unit(x, theta) for theta in thetas])
        predictor = jax.device_get(self.predictor)  # NumPy has nothing to compile
        correlation, lengths = predictor.process.correlation, np.exp(predictor.logs[:-1])
        sums = partial(weighted_sums, correlation, unit, weights, lengths)
        own = quadratic_form(correlation, unit, lengths, weights, len(unit))
        cross = in_chunks(sums, _CHUNK, predictor.inputs)
        return predictor.covariance(own, cross, self.box.basis(unit).T @ weights)

    def _moments(self, x: np.ndarray, theta: np.ndarray) -> Any:
        return in_chunks(partial(_probabilities, self.predictor), _CHUNK, self._unit(x, theta))

    def _unit(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.box.unit(np.column_stack([x, np.tile(theta, (len(x), 1))]))


@jax.jit
def _probabilities(predictor: Predictor, points: Array) -> Moments:
    return logit_normal_moments(predictor.mean(points), predictor.variance(points) ** 0.5)


class Problem:
    def __init__(
        self, x: Any, y: Any, sim_x: Any, sim_theta: Any, sim_y: Any, simulator: Any, bounds: Any
    ) -> None:
        if (count := rows_of(x)) > MAX_PHYSICAL:
            raise InputError(f"x has {count:,} runs; the limit is {MAX_PHYSICAL:,}. Use a random subset.")
        self.data = _single(as_outcomes(x, y, "y"), "y")
        self.box = Box.of(self.data.inputs, linear=False, name="x")
        given = [part is not None for part in (sim_x, sim_theta, sim_y)]
        if any(given) if simulator is not None else not all(given):
            raise InputError(
                "Give either sim_x, sim_theta and sim_y, or a simulator function with its bounds."
            )
        self.runs: Outcomes | None = None
        self.function: Function | None = None
        if simulator is None:
            sim_theta = sim_theta.to_frame() if isinstance(sim_theta, pd.Series) else sim_theta
            self._from_runs(sim_x, sim_theta, sim_y, bounds)
        else:
            if not callable(simulator) or bounds is None:
                raise InputError(
                    "simulator must be a function of x and theta, and needs bounds: a (low, "
                    "high) for each parameter."
                )
            self.names = pd.Index(map(str, bounds)) if isinstance(bounds, Mapping) else None
            self.bounds = _pairs(list(bounds.values()) if isinstance(bounds, Mapping) else bounds)
            self.function = Function(simulator, np.ndim(x) == 1)
            self.function.check(self.data.inputs[:_NODES], self.bounds.mean(1))
        if len(self.bounds) > MAX_PARAMETERS:
            raise InputError(
                f"There are {len(self.bounds)} parameters; the limit is {MAX_PARAMETERS}. Hold some fixed."
            )
        self.units = Units(self.bounds[:, 0], np.ptp(self.bounds, axis=1))

    def theta(self, point: np.ndarray) -> np.ndarray:
        return np.clip(THETA.to_user(point, self.units), *self.bounds.T)

    def nodes(self, measure: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points in x, and weights that sum to one. Many inputs, or random runs, need more points."""
        inputs = self.data.inputs
        if measure == "runs":
            chosen = inputs[rng.permutation(len(inputs))[: 8 * _NODES]]
            points, counts = np.unique(chosen, axis=0, return_counts=True)
            return points, counts / counts.sum()
        count = _NODES if inputs.shape[1] <= 3 else 4 * _NODES
        unit = scipy.stats.qmc.Sobol(inputs.shape[1], rng=rng).random(count)
        return inputs.min(0) + unit * np.ptp(inputs, axis=0), np.full(count, 1 / count)

    def _from_runs(self, sim_x: Any, sim_theta: Any, sim_y: Any, bounds: Any) -> None:
        settings, index = self.data.new_inputs(sim_x, "sim_x")
        thetas = as_matrix(sim_theta, name="sim_theta")
        if len(thetas) != len(settings):
            raise InputError(
                f"sim_theta has {len(thetas):,} rows, and sim_x has {len(settings):,}. Give each run one row."
            )
        check_row_order(sim_x, sim_theta, "sim_theta")
        self.names = pd.Index(map(str, sim_theta.columns)) if isinstance(sim_theta, pd.DataFrame) else None
        own = THETA.element_names(thetas.shape[1:]) if self.names is None else self.names.tolist()
        labels = (f"x[{label}]" if self.data.names is None else str(label) for label in self.data.labels)
        columns = [unused(label, own) for label in labels] + own
        inputs = pd.DataFrame(np.column_stack([settings, thetas]), index, columns)
        self.runs = _single(as_outcomes(inputs, sim_y, "sim_y"), "sim_y")
        ranges = np.column_stack([thetas.min(0), thetas.max(0)])
        if (constant := np.ptp(ranges, axis=1) <= 1e-14 * np.abs(ranges[:, 0])).any():
            raise InputError(
                f"sim_theta holds {own[constant.argmax()]!r} constant, so it cannot be calibrated. "
                "Leave it out."
            )
        if isinstance(bounds, Mapping):
            if unknown := set(bounds) - set(own):
                raise InputError(
                    f"bounds names {unknown.pop()!r}, and the parameters are {', '.join(map(repr, own))}."
                )
            bounds = [bounds.get(name, usual) for name, usual in zip(own, ranges, strict=True)]
        self.bounds = ranges if bounds is None else _pairs(bounds)
        if self.bounds.shape != ranges.shape:
            raise InputError(f"bounds must have a (low, high) for each of the {len(ranges)} parameters.")
        self._check_covered(self.runs)

    def _check_covered(self, runs: Outcomes) -> None:
        asked = np.hstack([[self.data.inputs.min(0), self.data.inputs.max(0)], self.bounds.T])
        low, high = runs.inputs.min(0), runs.inputs.max(0)
        reach = (0.5 + _BEYOND) * (high - low) + 1e-12 * np.abs(asked)  # the last for an input held constant
        if (far := (np.abs(asked - (low + high) / 2) > reach).any(0)).any():
            place = far.argmax()
            raise InputError(
                f"The simulator ran with {runs.labels[place]!r} from {low[place]:g} to {high[place]:g}, "
                f"but is needed from {asked[0, place]:g} to {asked[1, place]:g}. Check the units, "
                "or run it there."
            )


def _single(data: Outcomes, name: str) -> Outcomes:
    if data.response.shape[1] > 1:
        raise InputError(
            f"{name} must have one outcome for each run, not {data.response.shape[1]}. "
            "Give replicates rows of their own."
        )
    return replace(data, times=None)


def _pairs(bounds: Any) -> np.ndarray:
    pairs = np.atleast_2d(float_array("bounds", bounds))
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not (pairs[:, 0] < pairs[:, 1]).all():
        raise InputError(
            f"bounds must have a (low, high) for each parameter, with low below high, not {pairs.tolist()}."
        )
    return pairs
