"""Sequences cut into chunks for the chunked kernels, and the compiled work on a block of chunks.

A *block* is what one compiled call takes: chunks side by side, one in each lane. The lanes share one set of
parameters, or each has its own.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from probzoo.core.padding import pad
from probzoo.core.running.scope import on_cpu
from probzoo.engines.markov.emission import ByState, Emission, Observations, Parameters
from probzoo.engines.markov.panel import Panel
from probzoo.kernels import hmm_chunks
from probzoo.kernels.hmm import viterbi
from probzoo.kernels.hmm_chunks import ByStep, Chunks, Messages, Operators, SmoothedChunks

Kind = type[Emission]

# Flags. Padding is a run of missing one-point sequences, which change nothing.
USED, FIRST, PADDING = 1, 2, 4
_CACHED_VALUES = 1 << 16  # half a megabyte in each array of the recursions


class Block(NamedTuple):
    y: Any  # [lags and steps, lanes]: each chunk, after the values that it needs as lags
    flags: Any  # [steps, lanes]
    effects: Any = None  # [lanes], taken off the observations and not off their lags

    @classmethod
    def cut(cls, y: np.ndarray, flags: np.ndarray, order: int, steps: int, size: int, first: int = 0) -> Self:
        """From `size` points of sequences laid end to end. In memory, each lane is in one piece."""
        before, padded = min(first, order), np.zeros(order + size)
        own = y[first - before : first + size]
        np.copyto(padded[order - before :][: len(own)], own, where=~np.isnan(own))
        windows = np.lib.stride_tricks.sliding_window_view(padded, order + steps)[::steps]
        return cls(windows.copy().T, pad(flags[first : first + size], size, PADDING).reshape(-1, steps).T)

    @classmethod
    def whole(cls, panel: Panel, size: int, steps: int | None = None) -> Self:
        return cls.cut(panel.y, flags_of(panel), panel.order, steps or hmm_chunks.chunk_length(size), size)

    def marked(self, flag: int) -> ByStep:
        """As a float, and kept from being computed again for each state."""
        return jax.lax.optimization_barrier((self.flags & flag > 0).astype(self.y.dtype))

    def log_densities(self, kind: Kind, parameters: Parameters) -> ByState:
        densities = kind.log_densities(*self._arguments(parameters))
        return jnp.where(self.marked(USED)[:, None] > 0, densities, 0)

    def chunks(self, kind: Kind, parameters: Parameters) -> Chunks:
        chain = parameters.initial, parameters.transition
        initial, transition = (jnp.moveaxis(a, 0, -1) if chain[0].ndim > 1 else a for a in chain)
        starts = self.flags >= FIRST
        return hmm_chunks.make_chunks(initial, transition, self.log_densities(kind, parameters), starts)

    def sums(self, kind: Kind, parameters: Parameters, probs: ByState) -> Float[Array, "sums states lanes"]:
        return kind.sums(*self._arguments(parameters), probs * self.marked(USED)[:, None])

    def _arguments(self, parameters: Parameters) -> tuple[Any, Observations, list[Observations]]:
        steps, order, by_lane = len(self.flags), len(self.y) - len(self.flags), parameters.initial.ndim > 1
        y, *lags = (self.y[order - lag :][:steps, None] for lag in range(order + 1))
        own = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1) if by_lane else a[..., None], parameters.emission)
        return own, y if self.effects is None else y - self.effects, lags


def flags_of(panel: Panel) -> np.ndarray:
    flags = panel.used.astype(np.int8)
    flags[panel.offsets] += FIRST
    return flags


# What can be read off a smoothed block.
Reader = Callable[[Kind, Parameters, Block, SmoothedChunks], Array]


def totals(kind: Kind, parameters: Parameters, block: Block, smoothed: SmoothedChunks) -> Array:
    """`Statistics.packed`."""
    firsts = (smoothed.probs * block.marked(FIRST)[:, None]).sum((0, 2))
    sums = block.sums(kind, parameters, smoothed.probs).sum(-1)
    return jnp.append(smoothed.log_likelihood, jnp.vstack([firsts, smoothed.transition_counts, sums]))


def lane_totals(kind: Kind, parameters: Parameters, block: Block, smoothed: SmoothedChunks) -> Array:
    """The same for each lane, where sequences begin only at the first step."""
    firsts, sums = smoothed.probs[0] * block.marked(FIRST)[0], block.sums(kind, parameters, smoothed.probs)
    parts = smoothed.lane_log_likelihoods, firsts, smoothed.lane_transition_counts, sums
    return jnp.concatenate([part.reshape(-1, firsts.shape[-1]) for part in parts])


def probs(kind: Kind, parameters: Parameters, block: Block, smoothed: SmoothedChunks) -> ByState:
    return smoothed.probs


def log_held_out(kind: Kind, parameters: Parameters, block: Block, smoothed: SmoothedChunks) -> ByStep:
    """log p(y_t | all other y), with the lags held as they were observed."""
    return smoothed.log_held_out


@partial(jax.jit, static_argnums=(0, 1))
def smooth_lanes(read: Reader, kind: Kind, parameters: Parameters, block: Block) -> Array:
    """For whole sequences, with one set of parameters, or a set for each lane."""
    return read(kind, parameters, block, hmm_chunks.smooth_chunks(block.chunks(kind, parameters)))


@partial(jax.jit, static_argnums=0)
@partial(jax.vmap, in_axes=(None, 0, None))
def smooth_whole(kind: Kind, parameters: Parameters, block: Block) -> tuple[Array, ByState]:
    """`totals` and `probs` for whole sequences, under each of a batch. One compilation serves both."""
    smoothed = hmm_chunks.smooth_chunks(block.chunks(kind, parameters))
    return totals(kind, parameters, block, smoothed), smoothed.probs


@partial(jax.jit, static_argnums=(0, 1))
@partial(jax.vmap, in_axes=(None, None, 0, None, 0, 0))
def smooth_linked(
    read: Reader, kind: Kind, parameters: Parameters, block: Block, messages: Messages, guesses: Messages
) -> tuple[Array, Float[Array, ""]]:
    """`totals` or `probs` for a block among others, and the error of the edges that were guessed."""

    def smooth(part: Block, messages: Messages, guesses: Messages) -> tuple[Array, Array]:
        smoothed = hmm_chunks.smooth_chunks(part.chunks(kind, parameters), messages)
        error = hmm_chunks.edge_error(parameters.transition, guesses, smoothed.edges)
        return read(kind, parameters, part, smoothed), error

    outputs, errors = _few_lanes_at_a_time(smooth, parameters.states, block, messages, guesses)
    return outputs.sum(0) if read is totals else _joined(outputs), errors.sum()


@partial(jax.jit, static_argnums=(0, 1))
@partial(jax.vmap, in_axes=(None, None, 0, None))
def guess_edges(steps: int, kind: Kind, parameters: Parameters, block: Block) -> Array:
    """Each chunk's two edges, from so many steps at either end."""

    def guess(*ends: Block) -> Array:
        return jnp.stack(hmm_chunks.guess_edges(*(end.chunks(kind, parameters) for end in ends)))

    cut = len(block.flags) - steps
    ends = (Block(block.y[rows], block.flags[rows]) for rows in (np.s_[:-cut], np.s_[cut:]))
    return _joined(_few_lanes_at_a_time(guess, parameters.states, *ends))


@partial(jax.jit, static_argnums=0)
@partial(jax.vmap, in_axes=(None, 0, None))
def operators(kind: Kind, parameters: Parameters, block: Block) -> Operators:
    def of(part: Block) -> Operators:
        return hmm_chunks.chunk_operators(part.chunks(kind, parameters))

    return _joined(_few_lanes_at_a_time(of, parameters.states, block))


pass_messages = jax.jit(jax.vmap(hmm_chunks.chunk_messages))


@partial(jax.jit, static_argnums=0)
def best_path(kind: Kind, parameters: Parameters, block: Block) -> Array:
    """For chunks of one step."""
    log_densities = block.log_densities(kind, parameters)[0].T
    return viterbi(parameters.initial, parameters.transition, log_densities, block.flags[0] >= FIRST)


def _few_lanes_at_a_time(function: Callable[..., Any], states: int, block: Block, *others: Any) -> Any:
    """So that the arrays stay in a CPU's cache. The outputs gain a first axis."""
    steps, all_lanes = block.flags.shape
    fitting = max(32, 1 << (_CACHED_VALUES // (states * steps)).bit_length() - 1)  # fewer would waste SIMD
    lanes = min(all_lanes, fitting) if on_cpu() else all_lanes

    def cut(array: Array) -> Array:
        return jnp.moveaxis(array.reshape(*array.shape[:-1], -1, lanes), -2, 0)

    return jax.lax.map(lambda part: function(*part), jax.tree.map(cut, (block, *others)))


def _joined(parts: Float[Array, "parts *rest few"]) -> Float[Array, "*rest lanes"]:
    return jnp.moveaxis(parts, 0, -2).reshape(*parts.shape[1:-1], -1)
