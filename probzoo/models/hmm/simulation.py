"""Drawing data from given parameters."""

from typing import Any, NamedTuple

import jax
import numpy as np

from probzoo.core.checks import float_array, jax_key, whole_number
from probzoo.core.errors import InputError
from probzoo.core.padding import bucket, pad
from probzoo.core.sequences import MAX_POINTS
from probzoo.kernels.markov import sample_chain, stationary_distribution
from probzoo.models.hmm.parameters import Parameters


class Simulation(NamedTuple):
    """Arrays for one sequence, or lists of arrays for several."""

    y: Any
    path: Any


def checked_parameters(states: int, means: Any, scales: Any, transition: Any, initial: Any) -> Parameters:
    """Fill in what is None: means 0, 3, 6, ..., unit scales, a 95% chance to stay, a stationary start."""
    if transition is None:
        transition = np.where(np.eye(states), 0.95, 0.05 / (states - 1)) if states > 1 else [[1.0]]
    transition = _probabilities("transition", transition, (states, states))
    if initial is None:
        # The nudge shares the start among the closed classes of a chain that has several.
        initial = stationary_distribution(transition + 1e-14)
    parameters = Parameters(
        _shaped("means", 3.0 * np.arange(states) if means is None else means, (states,)),
        _shaped("scales", np.ones(states) if scales is None else scales, (states,)),
        transition,
        _probabilities("initial", initial, (states,)),
    )
    if (parameters.scales <= 0).any():
        raise InputError(f"scales must be positive, not {parameters.scales.tolist()}.")
    return parameters


def simulate(parameters: Parameters, length: Any, rng: np.random.Generator) -> Simulation:
    several = np.ndim(length) > 0
    lengths = [whole_number("length", n, 1) for n in (length if several else [length])]
    total = whole_number("The total length", sum(lengths), 1, MAX_POINTS)
    offsets = np.cumsum(lengths)[:-1]
    starts = np.zeros(total, bool)
    starts[[0, *offsets]] = True
    chain = sample_chain(
        jax_key(rng), parameters.initial, parameters.transition, pad(starts, bucket(total), True)
    )
    path = np.array(jax.device_get(chain)[:total])
    y = parameters.means[path] + parameters.scales[path] * rng.standard_normal(total)
    return Simulation(np.split(y, offsets), np.split(path, offsets)) if several else Simulation(y, path)


def _shaped(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = float_array(name, values)
    if array.shape != shape:
        raise InputError(f"{name} must have shape {shape} for {shape[0]} states, not {array.shape}.")
    if np.isnan(array).any():
        raise InputError(f"{name} must not have missing values.")
    return array


def _probabilities(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    probs = _shaped(name, values, shape)
    if (probs < 0).any() or not np.allclose(probs.sum(-1), 1, atol=1e-3):
        raise InputError(f"{name} must be non-negative, with rows that sum to 1.")
    return probs / probs.sum(-1, keepdims=True)
