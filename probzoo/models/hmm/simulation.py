"""Drawing data from given parameters."""

from typing import Any, NamedTuple

import jax
import numpy as np

from probzoo.core.checks import jax_key, positive, probabilities, shaped, whole_number
from probzoo.core.padding import bucket, pad
from probzoo.core.sequences import MAX_POINTS
from probzoo.kernels.markov import sample_chain, stationary_distribution
from probzoo.models.hmm.parameters import Parameters


class Simulation(NamedTuple):
    """Arrays for one sequence, or lists of arrays for several."""

    y: Any
    path: Any


def checked_chain(states: int, transition: Any, initial: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Fill in what is None: a 95% chance to stay, and a stationary start."""
    if transition is None:
        transition = np.where(np.eye(states), 0.95, 0.05 / (states - 1)) if states > 1 else [[1.0]]
    transition = probabilities("transition", transition, (states, states))
    if initial is None:
        # The nudge shares the start among the closed classes of a chain that has several.
        initial = stationary_distribution(transition + 1e-14)
    return transition, probabilities("initial", initial, (states,))


def checked_parameters(states: int, means: Any, scales: Any, transition: Any, initial: Any) -> Parameters:
    """Fill in what is None: means 0, 3, 6, ..., and unit scales."""
    return Parameters(
        shaped("means", 3.0 * np.arange(states) if means is None else means, (states,)),
        positive("scales", np.ones(states) if scales is None else scales, (states,)),
        *checked_chain(states, transition, initial),
    )


def checked_lengths(length: Any) -> np.ndarray:
    lengths = [whole_number("length", n, 1) for n in (length if np.ndim(length) else [length])]
    whole_number("The total length", sum(lengths), 1, MAX_POINTS)
    return np.array(lengths)


def draw_paths(
    initial: np.ndarray, transition: np.ndarray, lengths: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A path of each length, end to end."""
    total = int(lengths.sum())
    starts = np.zeros(total, bool)
    starts[np.cumsum(lengths) - lengths] = True
    chain = sample_chain(jax_key(rng), initial, transition, pad(starts, bucket(total), True))
    return np.array(jax.device_get(chain)[:total])


def simulate(parameters: Parameters, length: Any, rng: np.random.Generator) -> Simulation:
    lengths = checked_lengths(length)
    path = draw_paths(parameters.initial, parameters.transition, lengths, rng)
    y = parameters.means[path] + parameters.scales[path] * rng.standard_normal(len(path))
    cuts = np.cumsum(lengths)[:-1]
    return Simulation(np.split(y, cuts), np.split(path, cuts)) if np.ndim(length) else Simulation(y, path)
