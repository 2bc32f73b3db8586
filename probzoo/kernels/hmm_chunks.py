"""Forward-backward in parallel over time, for chains whose probabilities are all positive.

The data are cut into chunks, which run side by side as the lanes of one short scan:

1. `chunk_operators` reduces each chunk to a matrix, from the state before it to its last state.
2. `chunk_messages` passes vectors through those matrices, to find what enters each chunk from either side.
3. `smooth_chunks` runs the usual recursions inside each chunk.

Most chains forget their past quickly, and then `guess_edges` can stand in for the first two steps at a
fraction of their cost. `edge_error` tells afterwards whether it could.

Probabilities are rescaled, not logged. That is safe because a predicted probability
is never below the least entry of `initial` and `transition`, which callers keep at `MIN_PROBABILITY`
or above. For exact zeros and for gradients, use `probzoo.kernels.hmm`.

Sums over states are unrolled, and masks are floats: XLA's CPU backend then emits one SIMD loop over lanes.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray, Shaped

from probzoo.kernels import time_parallel
from probzoo.kernels.hmm import Path, Transition, draw_linked_states, in_parallel

MIN_PROBABILITY = 1e-12  # far below one move in the longest data, and its cube is still a float32

ByStep = Float[Array, "steps lanes"]
ByState = Float[Array, "steps states lanes"]
Message = Float[Array, "states lanes"]
Messages = tuple[Message, Message]  # one going forward in time, and one going back
Operators = Float[Array, "states states lanes"]
# Lanes share one chain, or each has its own.
Initials = Float[Array, "states"] | Message
Transitions = Transition | Operators
_Pair = tuple[Array, Array]


class Chunks(NamedTuple):
    initial: Initials
    transition: Transitions
    likelihoods: ByState  # divided by the largest at each time
    log_peaks: ByStep  # the log of that divisor
    starts: ByStep  # 1 where a sequence begins, else 0


class SmoothedChunks(NamedTuple):
    log_likelihood: Float[Array, ""]
    probs: ByState  # p(x_t | all y)
    transition_counts: Transition
    log_held_out: ByStep  # log p(y_t | all other y)
    edges: Messages  # what each chunk passes on to the next, and back to the one before
    lane_log_likelihoods: Float[Array, "lanes"]
    lane_transition_counts: Operators


def chunk_length(size: int) -> int:
    """Near the square root of the padded size, and short enough for a chunk's arrays to stay in cache."""
    return min(64, 1 << ((size.bit_length() - 1) // 2))


def to_lanes(
    series: Shaped[Array | np.ndarray, "time"], steps: int
) -> Shaped[Array | np.ndarray, "steps lanes"]:
    return series.reshape(-1, steps).T


def from_lanes(
    lanes: Shaped[Array | np.ndarray, "steps *rest lanes"],
) -> Shaped[Array | np.ndarray, "time *rest"]:
    """Undo `to_lanes`. Like it, this works on NumPy arrays too."""
    return lanes.transpose(-1, *range(lanes.ndim - 1)).reshape(-1, *lanes.shape[1:-1])


def make_chunks(
    initial: Initials,
    transition: Transitions,
    log_likelihoods: ByState,
    starts: Shaped[Array | np.ndarray, "steps lanes"],
) -> Chunks:
    """Rescale the likelihoods. A missing observation has log-likelihoods of zero."""
    log_peaks = reduce(jnp.maximum, jnp.unstack(log_likelihoods, axis=1))
    likelihoods = jnp.exp(log_likelihoods - log_peaks[:, None])
    return Chunks(initial, transition, likelihoods, log_peaks, jnp.asarray(starts, likelihoods.dtype))


def chunk_operators(chunks: Chunks) -> Operators:
    """M[i, j] is proportional to p(the chunk's y, last state j | state i before the chunk)."""
    _, states, lanes = chunks.likelihoods.shape

    def step(carry: _Pair, row: _Pair) -> tuple[_Pair, None]:
        (product, totals), (likelihood, start) = carry, row
        # The rows differ by a bounded factor, so the first row's total can rescale them all.
        product = _predict(chunks, product, start, totals[:, None]) * (likelihood / totals[0])
        return (product, _total(product)), None

    dtype = chunks.likelihoods.dtype
    identity = jnp.broadcast_to(jnp.eye(states, dtype=dtype)[..., None], (states, states, lanes))
    carry = (identity, jnp.ones((states, lanes), dtype))
    (product, totals), _ = lax.scan(step, carry, (chunks.likelihoods, chunks.starts))
    return product / totals[0]


def chunk_messages(operators: Operators) -> Messages:
    """For each chunk, p(state before it | earlier y), and p(later y | its last state) up to a factor."""
    matrices = operators.transpose(2, 0, 1)
    return _pass_through(matrices, reverse=False), _pass_through(matrices.mT, reverse=True)


def smooth_chunks(chunks: Chunks, messages: Messages | None = None) -> SmoothedChunks:
    """p(x_t | y) = a_t b_t, with b_{t-1} = P (b_t * p(y_t | x_t)) / p(y_t | earlier y).

    Without `messages`, the chunks are taken to be all of the data.
    """
    incoming, outgoing = messages or chunk_messages(chunk_operators(chunks))
    filtered, rescalings = _filter(chunks, incoming)
    carried = rescalings * (1 - chunks.starts)

    def step(later: Array, row: tuple[Array, Array, Array]) -> _Pair:
        likelihood, factor, start = row
        return _apply(chunks.transition, later * likelihood) * factor + start, later

    last = outgoing / _total(filtered[-1] * outgoing)
    first, backward = lax.scan(step, last, (chunks.likelihoods, carried, chunks.starts), reverse=True)

    before = jnp.concatenate([incoming[None], filtered[:-1]])
    arriving = backward * chunks.likelihoods * carried[:, None]
    log_evidence = chunks.log_peaks - jnp.log(rescalings)
    without_own = _total(_predict(chunks, before, chunks.starts[:, None], 1) * backward)
    transition = _by_lane(chunks.transition)
    lane_counts = transition * (before[:, :, None] * arriving[:, None]).sum(0)
    shared = chunks.transition.ndim == 2
    return SmoothedChunks(
        log_likelihood=log_evidence.sum(),
        probs=filtered * backward,
        transition_counts=chunks.transition * outer_sum(before, arriving) if shared else lane_counts.sum(2),
        log_held_out=log_evidence - jnp.log(without_own),
        edges=(filtered[-1], first / _total(first)),
        lane_log_likelihoods=log_evidence.sum(0),
        lane_transition_counts=lane_counts,
    )


def guess_edges(heads: Chunks, tails: Chunks) -> Messages:
    """The `edges` of `smooth_chunks`, judged from only the first and the last few steps of each chunk."""
    flat = jnp.full_like(heads.likelihoods[0], 1 / len(heads.initial))

    def step(later: Array, row: _Pair) -> tuple[Array, None]:
        likelihood, start = row
        weights = later * likelihood
        return _apply(heads.transition, weights) * ((1 - start) / _total(weights)) + start, None

    first, _ = lax.scan(step, flat, (heads.likelihoods, heads.starts), reverse=True)
    return _filter(tails, flat)[0][-1], first / _total(first)


def edge_error(transition: Transition, guessed: Messages, found: Messages) -> Float[Array, ""]:
    """The summed relative error of guessed edges. The recursions only shrink such errors."""
    forward = _apply(transition.T, guessed[0]) / _apply(transition.T, found[0])
    return jnp.abs(forward - 1).sum() + jnp.abs(guessed[1] / found[1] - 1).sum()


def sample_chunks(key: PRNGKeyArray, chunks: Chunks) -> Path:
    """Draw a path from p(x | y), in time order. The chunks are all of the data."""
    incoming, _ = chunk_messages(chunk_operators(chunks))
    filtered = from_lanes(_filter(chunks, incoming)[0]).T
    ends = jnp.roll(from_lanes(chunks.starts), -1)
    weights = filtered[:, None] * (chunks.transition[..., None] * (1 - ends) + ends)
    return draw_linked_states(key, weights, reverse=True)


def _filter(chunks: Chunks, incoming: Message) -> tuple[ByState, ByStep]:
    """The filtered probabilities, and the factor that normalised each."""

    def step(carry: _Pair, row: _Pair) -> tuple[_Pair, _Pair]:
        (weights, rescaling), (likelihood, start) = carry, row
        weights = _predict(chunks, weights * rescaling, start, 1) * likelihood
        carry = (weights, 1 / _total(weights))
        return carry, carry

    carry = (incoming, jnp.ones_like(incoming[0]))
    _, rows = lax.scan(step, carry, (chunks.likelihoods, chunks.starts))
    weights, rescalings = rows
    return weights * rescalings[:, None], rescalings


def _predict(chunks: Chunks, weights: Array, start: Array, total: Array | int) -> Array:
    initial = chunks.initial.reshape(len(chunks.initial), -1)
    return _apply(chunks.transition.swapaxes(0, 1), weights) * (1 - start) + initial * (start * total)


def _pass_through(matrices: Float[Array, "lanes states states"], reverse: bool) -> Message:
    if in_parallel():
        return time_parallel.pass_through(matrices, reverse)

    def step(message: Array, matrix: Array) -> _Pair:
        passed = (message[:, None] * matrix).sum(0)
        return passed / passed.sum(), message

    flat = jnp.full(matrices.shape[1], 1 / matrices.shape[1], matrices.dtype)
    return lax.scan(step, flat, matrices, reverse=reverse)[1].T


def _apply(matrix: Transitions, weights: Float[Array, "*rest states lanes"]) -> Array:
    matrix = _by_lane(matrix)
    return reduce(jnp.add, (matrix[:, j] * weights[..., j, None, :] for j in range(len(matrix))))


def _by_lane(matrix: Transitions) -> Float[Array, "states states #lanes"]:
    return matrix.reshape(*matrix.shape[:2], -1)


def _total(weights: Float[Array, "*rest states lanes"]) -> Array:
    return reduce(jnp.add, jnp.unstack(weights, axis=-2))


def outer_sum(left: ByState, right: ByState) -> Transition:
    if left.shape[1] <= 4:  # too small for a matrix product to pay
        return (left[:, :, None] * right[:, None]).sum((0, 3))
    return jnp.einsum("til,tjl->tij", left, right).sum(0)
