"""Stretches of the data laid out for the chunked kernels, and the compiled work on one of them.

The compiled functions take a batch of parameter sets.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from probzoo.core.padding import bucket, pad
from probzoo.core.running.jobs import thread_map
from probzoo.core.running.scope import on_cpu
from probzoo.kernels import hmm_chunks
from probzoo.kernels.gaussian import gaussian_log_likelihoods
from probzoo.kernels.hmm_chunks import Chunks, Messages, Operators
from probzoo.models.hmm.parameters import Parameters
from probzoo.models.hmm.trace import Trace

_CONTINUES, _STARTS, _PADDING = range(3)
_STRIP_VALUES = 1 << 16

Output = Literal["packed", "probs"]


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

    # Each lands on the device that will be given its job.
    return thread_map(lambda first: jax.device_put(tile(first)), range(0, len(trace.values), size))


def _in_strips(function: Callable[..., Any], states: int, tile: Tile, *others: Any) -> Any:
    """Apply `function` to a few lanes at a time, so that its arrays stay in cache. Strips come first."""
    steps, all_lanes = tile.values.shape
    lanes = min(all_lanes, max(32, 1 << (_STRIP_VALUES // (states * steps)).bit_length() - 1))
    lanes = lanes if on_cpu() else all_lanes

    def cut(array: Array) -> Array:
        return jnp.moveaxis(array.reshape(*array.shape[:-1], -1, lanes), -2, 0)

    return jax.lax.map(lambda strip: function(*strip), jax.tree.map(cut, (tile, *others)))


def _joined(strips: Float[Array, "strips *rest few"]) -> Float[Array, "*rest lanes"]:
    return jnp.moveaxis(strips, 0, -2).reshape(*strips.shape[1:-1], -1)


@jax.jit
@partial(jax.vmap, in_axes=(0, None))
def tile_operators(parameters: Parameters, tile: Tile) -> Operators:
    def operators(strip: Tile) -> Operators:
        return hmm_chunks.chunk_operators(strip.chunks(parameters))

    return _joined(_in_strips(operators, len(parameters.means), tile))


pass_messages = jax.jit(jax.vmap(hmm_chunks.chunk_messages))


@partial(jax.jit, static_argnums=0)
@partial(jax.vmap, in_axes=(None, 0, None))
def guess_tile_edges(window: int, parameters: Parameters, tile: Tile) -> Float[Array, "2 states lanes"]:
    """Each chunk's edges, from `window` steps at either end."""

    def guess(*ends: Tile) -> Array:
        return jnp.stack(hmm_chunks.guess_edges(*(end.chunks(parameters) for end in ends)))

    ends = (Tile(tile.values[rows], tile.roles[rows]) for rows in (np.s_[:window], np.s_[-window:]))
    return _joined(_in_strips(guess, len(parameters.means), *ends))


class TileOutcome(NamedTuple):
    packed: Float[Array, "statistics"]
    probs: Float[Array, "steps states lanes"]
    edge_error: Float[Array, ""] | None


def _smooth(
    parameters: Parameters, tile: Tile, messages: Messages | None = None, guesses: Messages | None = None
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


smooth_whole = jax.jit(jax.vmap(_smooth, in_axes=(0, None)))


@partial(jax.jit, static_argnums=0)
@partial(jax.vmap, in_axes=(None, 0, None, 0, 0))
def smooth_tile(
    wanted: Output, parameters: Parameters, tile: Tile, messages: Messages, guesses: Messages
) -> tuple[Array, Float[Array, ""]]:
    """One part of the outcome for a tile among others, and the error of the guessed edges."""
    outcome = _in_strips(partial(_smooth, parameters), len(parameters.means), tile, messages, guesses)
    return outcome.packed.sum(0) if wanted == "packed" else _joined(outcome.probs), outcome.edge_error.sum()
