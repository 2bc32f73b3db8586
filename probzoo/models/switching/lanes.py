"""Subjects cut into chunks for the chunked kernels, and the compiled work on a tile of chunks.

A lane has parameters of its own, so one tile can hold several subjects, effects and starts.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from probzoo.kernels.autoregression import Residuals, log_likelihoods, residuals
from probzoo.kernels.hmm_chunks import ByState, ByStep, Chunks, make_chunks, smooth_chunks
from probzoo.models.switching.parameters import Parameters

_FEW_TERMS = 4  # up to here, a Gram matrix is too small for a matrix product to pay


class Tile(NamedTuple):
    """Whole subjects, one after the other."""

    windows: Float[Array, "lanes lags_and_steps"]  # each chunk, after the values that it needs as lags
    filled: Int[Array, "lanes"]  # steps that are not padding
    first: Float[Array, "lanes"]  # 1 where a subject begins

    def columns(self, order: int) -> Float[Array, "terms steps lanes"]:
        rows, steps = self.windows.T, self.windows.shape[1] - order
        return jnp.stack([rows[order - lag : order - lag + steps] for lag in range(order + 1)])

    def starts(self, steps: int) -> ByStep:
        """Padding is a run of missing one-point sequences, which change nothing."""
        step = jnp.arange(steps)[:, None]
        return (step >= self.filled) | ((step == 0) & (self.first > 0))

    def chunks(self, parameters: Parameters, effects: Float[Array, "lanes"]) -> tuple[Chunks, Residuals]:
        """The parameters are one set, or have a first axis of lanes."""
        weights, scales, transition, initial = map(jnp.asarray, parameters[:4])
        if weights.ndim == 3:
            weights, scales, transition, initial = (
                jnp.moveaxis(array, 0, -1) for array in (weights, scales, transition, initial)
            )
        else:
            weights, scales = weights[..., None], scales[..., None]
        terms = residuals(self.columns(weights.shape[1] - 1), weights)
        terms = terms._replace(errors=terms.errors - effects)
        starts = self.starts(len(terms.used))
        return make_chunks(initial, transition, log_likelihoods(terms, scales), starts), terms


def lane_grams(probs: ByState, terms: Residuals) -> Float[Array, "triangle states lanes"]:
    """The upper triangle of sum_t probs_tk z z', with z = (1, lags, error), row by row."""
    weights = probs * terms.used[:, None]
    z = [jnp.ones_like(terms.used)[:, None], *terms.lags[:, :, None], terms.errors]
    if len(z) <= _FEW_TERMS:
        return jnp.stack([(weights * a * b).sum(0) for a, b in combinations_with_replacement(z, 2)])
    stacked = jnp.stack(jnp.broadcast_arrays(*z))
    return jnp.einsum("itkl,jtkl->ijkl", stacked * weights, stacked)[jnp.triu_indices(len(z))]


@jax.jit
def lane_moments(parameters: Parameters, effects: Array, tile: Tile) -> Float[Array, "moments lanes"]:
    """What `Moments.unpack` takes, for each lane."""
    chunks, terms = tile.chunks(parameters, effects)
    smoothed = smooth_chunks(chunks)
    parts = (
        smoothed.lane_log_likelihoods,
        smoothed.probs[0] * tile.first,
        smoothed.lane_transition_counts,
        lane_grams(smoothed.probs, terms),
    )
    return jnp.concatenate([part.reshape(-1, len(effects)) for part in parts])


@jax.jit
def lane_probs(parameters: Parameters, effects: Array, tile: Tile) -> ByState:
    return smooth_chunks(tile.chunks(parameters, effects)[0]).probs


@jax.jit
def lane_held_out(parameters: Parameters, effects: Array, tile: Tile) -> ByStep:
    """log p(y_t | all other y), with the lags held as they were observed."""
    return smooth_chunks(tile.chunks(parameters, effects)[0]).log_held_out
