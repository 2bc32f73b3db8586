"""Drawing traces from given rates."""

from typing import Any, NamedTuple

import numpy as np

from probzoo.core.checks import float_array, not_negative, number_between, whole_number
from probzoo.core.errors import InputError
from probzoo.engines.markov.autoregression import autoregress
from probzoo.engines.markov.chains import draw_paths
from probzoo.models.kinetics.parameters import Kinetics
from probzoo.models.kinetics.traces import MAX_FRAMES


class Simulation(NamedTuple):
    """Lists with an array for each trace."""

    traces: list[np.ndarray]
    dt: float
    path: list[np.ndarray]  # 0 is unbound
    drift: list[np.ndarray]
    bad: np.ndarray  # the numbers of the traces that were given a sudden shift


def checked_kinetics(
    dt: float, k_on: Any, k_off: Any, scales: Any, shifts: Any, correlations: Any
) -> Kinetics:
    types = max(np.size(float_array(name, rates)) for name, rates in (("k_on", k_on), ("k_off", k_off)))

    def each(name: str, values: Any, size: int, low: float, high: float = np.inf) -> np.ndarray:
        array = float_array(name, values).ravel()
        if len(array) not in (1, size):
            raise InputError(f"{name} must be one number or {size}, not {len(array)}.")
        return np.resize([number_between(name, value, low, high) for value in array.tolist()], size)

    if np.size(scales) == 2:  # all types alike
        scales = np.repeat(scales, [1, types])
    return Kinetics(
        np.r_[0, each("shifts", shifts, types, -np.inf)],
        each("scales", scales, types + 1, 0),
        each("correlations", correlations, types + 1, -1, 1),
        each("k_on", k_on, types, 0, 10 / dt) * dt,
        each("k_off", k_off, types, 0, 10 / dt) * dt,
    )


def simulate(
    kinetics: Kinetics, count: Any, duration: Any, dt: float, drift: Any, bad: Any, rng: np.random.Generator
) -> Simulation:
    count, drift = whole_number("traces", count, 1), not_negative("drift", drift)
    frames = max(round(min(number_between("duration", duration, 0) / dt, 1e15)), 2)
    whole_number("The number of frames in all", count * frames, 1, MAX_FRAMES)
    bad_ones = np.sort(rng.permutation(count)[: whole_number("bad", bad, 0, count)])
    (weights, steps, _), transition, initial = kinetics.regression(1)
    lengths = np.full(count, frames)
    path, noise = draw_paths(initial, transition, lengths, rng), rng.standard_normal(count * frames)
    shocks = weights[path, 0] + steps[path] * noise
    shocks[::frames] = kinetics.means[path[::frames]] + kinetics.scales[path[::frames]] * noise[::frames]
    traces = autoregress(weights[path, 1:], shocks, lengths).reshape(count, frames)

    # A slope and two slow waves, so that no polynomial is exactly right.
    phase = np.linspace(0, 1, frames)
    drifts = rng.standard_normal((count, 1)) * phase * 3
    for _ in range(2):
        size = rng.standard_normal((count, 1))
        cycles, start = rng.uniform((0.3, 0), (2, 1), (count, 1, 2)).transpose(2, 0, 1)
        drifts = drifts + size * np.sin(2 * np.pi * (cycles * phase + start))
    drifts *= drift / drifts.std(1, keepdims=True)
    traces += drifts
    for number in bad_ones:
        size = rng.choice([-1, 1]) * rng.uniform(5, 15) * kinetics.scales[0]
        traces[number, int(rng.uniform(0.1, 0.9) * frames) :] += size
    return Simulation(list(traces), dt, list(path.reshape(count, frames)), list(drifts), bad_ones)
