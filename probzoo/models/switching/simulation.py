"""Drawing data from given parameters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from probzoo.core.checks import float_array, not_negative, positive, shaped
from probzoo.core.errors import InputError
from probzoo.core.padding import bucket, pad, runs
from probzoo.engines.markov.chains import checked_chain, checked_lengths, draw_paths
from probzoo.models.switching.parameters import Parameters, free_weights

_BURN_IN = 100


class Simulation(NamedTuple):
    """Arrays for one subject, or lists of arrays for several, with each subject's effect."""

    y: Any
    path: Any
    effects: np.ndarray


def checked_parameters(
    orders: tuple[int, ...],
    intercepts: Any,
    coefficients: Any,
    scales: Any,
    transition: Any,
    effect_scale: Any,
) -> Parameters:
    states, free = len(orders), free_weights(orders)[:, 1:]
    if coefficients is None:
        coefficients = 0.3 * free * (np.arange(max(orders)) == 0)
    elif max(orders) == 1 and float_array("coefficients", coefficients).ndim == 1:
        coefficients = np.array(coefficients)[:, None]
    coefficients = shaped("coefficients", coefficients, free.shape)
    if coefficients[~free].any():
        raise InputError(f"coefficients must be zero beyond each state's order, which is {list(orders)}.")
    intercepts = shaped(
        "intercepts", 3.0 * np.arange(states) if intercepts is None else intercepts, (states,)
    )
    return Parameters(
        np.column_stack([intercepts, coefficients]),
        positive("scales", np.ones(states) if scales is None else scales, (states,)),
        *checked_chain(states, transition),
        np.array(not_negative("effect_scale", effect_scale)),
    )


def simulate(parameters: Parameters, length: Any, rng: np.random.Generator) -> Simulation:
    """Each series starts from zero, 100 steps before its first observation."""
    lengths = checked_lengths(length)
    padded = lengths + _BURN_IN
    path = draw_paths(parameters.initial, parameters.transition, padded, rng)
    effects = parameters.effect_scale * rng.standard_normal(len(lengths))
    weights = parameters.weights[path]
    shocks = (
        weights[:, 0] + np.repeat(effects, padded) + parameters.scales[path] * rng.standard_normal(len(path))
    )
    kept = runs(np.cumsum(padded) - lengths, lengths)
    y = autoregress(weights[:, 1:], shocks, padded)[kept]
    if not np.isfinite(y).all():
        raise InputError(
            "These coefficients make the series overflow. Take smaller ones, or a shorter series."
        )
    cuts = np.cumsum(lengths)[:-1]
    if np.ndim(length):
        return Simulation(np.split(y, cuts), np.split(path[kept], cuts), effects)
    return Simulation(y, path[kept], effects)


def autoregress(coefficients: np.ndarray, shocks: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """y_t = shocks_t + sum_j coefficients_tj y_{t-j}, in series laid end to end that start from zero."""
    size, within = bucket(len(shocks)), runs(np.zeros_like(lengths), lengths)
    coefficients = coefficients * (within[:, None] > np.arange(coefficients.shape[1]))
    y = recurrence(pad(coefficients.T, size, 0).T, pad(shocks, size, 0), np.zeros(size, bool))
    return np.array(jax.device_get(y)[: len(shocks)])


@jax.jit
def recurrence(
    coefficients: Float[Array, "time order"], shocks: Float[Array, "time"], given: Bool[Array, "time"]
) -> Float[Array, "time"]:
    """y_t = shocks_t + sum_j coefficients_tj y_{t-j}, or just shocks_t where it is `given`."""

    def step(lags: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        y = row[1] + jnp.where(row[2], 0, (row[0] * lags).sum())
        return jnp.append(y, lags)[:-1], y

    return jax.lax.scan(step, jnp.zeros_like(coefficients[0]), (coefficients, shocks, given))[1]
