"""Stretches of the data laid out for the chunked kernels, and the compiled work on one of them.

The compiled functions take a batch of parameter sets.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from probzoo.core.padding import bucket, pad
from probzoo.kernels import hmm_chunks
from probzoo.kernels.gaussian import gaussian_log_likelihoods
from probzoo.kernels.hmm_chunks import Chunks, Messages, Operators
from probzoo.models.hmm.parameters import Parameters
from probzoo.models.hmm.trace import Trace

_CONTINUES, _STARTS, _PADDING = range(3)
_WINDOW = 64  # steps at each end of a chunk from which its edges are guessed


class Tile(NamedTuple):
    """A stretch of the data, cut into chunks."""

    values: Float[Array, "steps lanes"]
    roles: Int[Array, "steps lanes"]

    @property
    def starts_a_sequence(self) -> Array:
        return self.roles == _STARTS

    @property
    def continues(self) -> Array:
        return self.roles == _CONTINUES

    def chunks(self, parameters: Parameters) -> Chunks:
        """Padding is a run of missing one-point sequences, which change nothing."""
        means, scales, transition, initial = map(jnp.asarray, parameters)
        log_likelihoods = gaussian_log_likelihoods(self.values, means, scales)
        return hmm_chunks.make_chunks(initial, transition, log_likelihoods, ~self.continues)


def whole_tile(trace: Trace) -> Tile:
    size = bucket(len(trace.values))
    return cut_tiles(trace, size, hmm_chunks.chunk_length(size))[0]


def cut_tiles(trace: Trace, size: int, steps: int) -> list[Tile]:
    def tile(first: int) -> Tile:
        values, starts = trace.values[first : first + size], trace.starts[first : first + size]
        padded = pad(values, size, np.nan), pad(starts.astype(np.int8), size, _PADDING)
        return Tile._make(np.ascontiguousarray(hmm_chunks.to_lanes(a, steps)) for a in padded)  # type: ignore[arg-type]

    return jax.device_put([tile(first) for first in range(0, len(trace.values), size)])


@jax.jit
@partial(jax.vmap, in_axes=(0, None))
def tile_operators(parameters: Parameters, tile: Tile) -> Operators:
    return hmm_chunks.chunk_operators(tile.chunks(parameters))


pass_messages = jax.jit(jax.vmap(hmm_chunks.chunk_messages))


@jax.jit
@partial(jax.vmap, in_axes=(0, None))
def guess_tile_edges(parameters: Parameters, tile: Tile) -> Float[Array, "2 states lanes"]:
    windows = (Tile(tile.values[rows], tile.roles[rows]) for rows in (np.s_[:_WINDOW], np.s_[-_WINDOW:]))
    return jnp.stack(hmm_chunks.guess_edges(*(window.chunks(parameters) for window in windows)))


class TileOutcome(NamedTuple):
    packed: Float[Array, "statistics"]
    probs: Float[Array, "steps states lanes"]
    edge_error: Float[Array, ""] | None


@jax.jit
@partial(jax.vmap, in_axes=(0, None, 0, 0))
def smooth_tile(
    parameters: Parameters, tile: Tile, messages: Messages | None, guesses: Messages | None
) -> TileOutcome:
    chunks = tile.chunks(parameters)
    smoothed = hmm_chunks.smooth_chunks(chunks, messages)
    missing = jnp.isnan(tile.values)[:, None]
    weights = jnp.where(missing, 0, smoothed.probs)
    deviations = jnp.where(missing, 0, tile.values[:, None] - parameters.means[:, None])
    firsts = jnp.where(tile.starts_a_sequence[:, None], smoothed.probs, 0)
    sums = [a.sum((0, 2)) for a in (weights, weights * deviations, weights * deviations**2, firsts)]
    packed = jnp.concatenate([smoothed.log_likelihood[None], *sums, smoothed.transition_counts.ravel()])
    error = guesses and hmm_chunks.edge_error(chunks.transition, guesses, smoothed.edges)
    return TileOutcome(packed, smoothed.probs, error)
