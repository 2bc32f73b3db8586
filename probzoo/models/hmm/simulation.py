"""Drawing data from given parameters."""

from typing import Any, NamedTuple

import numpy as np

from probzoo.core.checks import positive, shaped
from probzoo.engines.markov.chains import checked_chain, checked_lengths, draw_paths
from probzoo.models.hmm.parameters import Parameters


class Simulation(NamedTuple):
    """Arrays for one sequence, or lists of arrays for several."""

    y: Any
    path: Any


def checked_parameters(states: int, means: Any, scales: Any, transition: Any, initial: Any) -> Parameters:
    """Fill in what is None: means 0, 3, 6, ..., and unit scales."""
    return Parameters(
        shaped("means", 3.0 * np.arange(states) if means is None else means, (states,)),
        positive("scales", np.ones(states) if scales is None else scales, (states,)),
        *checked_chain(states, transition, initial),
    )


def simulate(parameters: Parameters, length: Any, rng: np.random.Generator) -> Simulation:
    lengths = checked_lengths(length)
    path = draw_paths(parameters.initial, parameters.transition, lengths, rng)
    y = parameters.means[path] + parameters.scales[path] * rng.standard_normal(len(path))
    cuts = np.cumsum(lengths)[:-1]
    return Simulation(np.split(y, cuts), np.split(path, cuts)) if np.ndim(length) else Simulation(y, path)
