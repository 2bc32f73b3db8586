"""Recursions along a chain in logarithmic depth, for devices that pay dearly for each sequential step.

They do about `states` times the work of the plain ones, so a CPU is better off without them. Hassan, Sarkka
and Garcia-Fernandez, "Temporal parallelization of inference in hidden Markov models", 2021.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Integer

_STEPS = 64  # in a chunk. One matrix is held for each chunk, and not for each step


def scan_chain(
    step: Callable[[Array, tuple[Array, Array]], tuple[Array, Any]],
    total: Callable[[Array], Array],
    log_initial: Float[Array, "states"],
    log_transition: Float[Array, "states states"],
    log_likelihoods: Float[Array, "time states"],
    starts: Bool[Array, "time"],
) -> tuple[Array, Any]:
    """`lax.scan(step, ...)` for a step that gives v_t(j) = total_i (v_{t-1}(i) + log P_ij) + log p(y_t | j).

    `total` is the log of a sum over the first axis, or its maximum. Either makes a step a matrix product,
    which is associative. So a prefix scan finds what enters each chunk, and the chunks then run side by side.
    """

    def product(left: Array, right: Array) -> Array:
        matrix = total(jnp.moveaxis(left[..., None] + right[..., None, :, :], -2, 0))
        peak = lax.stop_gradient(matrix.max((-2, -1), keepdims=True))
        return matrix - jnp.where(jnp.isneginf(peak), 0, peak)

    @jax.checkpoint
    def absorb(matrix: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        return product(matrix, jnp.where(row[1], log_initial, log_transition) + row[0]), None

    # Sequences of one missing point, in front, fill the first chunk.
    spare, states = -len(starts) % _STEPS, len(log_initial)
    rows = (
        jnp.pad(log_likelihoods, ((spare, 0), (0, 0))).reshape(-1, _STEPS, states),
        jnp.pad(starts, (spare, 0), constant_values=True).reshape(-1, _STEPS),
    )
    identity = jnp.log(jnp.eye(states, dtype=log_initial.dtype))
    matrices = jax.vmap(lambda own: lax.scan(absorb, identity, own)[0])(rows)
    leaving = lax.associative_scan(product, matrices)[:-1, 0]  # after a start, all rows are the same
    totals = total(leaving.T)[:, None]
    entering = jnp.vstack([log_initial, leaving - jnp.where(jnp.isneginf(totals), 0, totals)])
    last, outputs = jax.vmap(lambda carry, own: lax.scan(step, carry, own))(entering, rows)
    return last[-1], jax.tree.map(lambda own: own.reshape(-1, *own.shape[2:])[spare:], outputs)


def follow(
    pointers: Integer[Array, "time states"], state: Int[Array, ""], reverse: bool
) -> Int[Array, "time"]:
    """x_t = pointers[t, x_{t-1}], by composing the rows as maps from state to state."""
    composed = lax.associative_scan(
        lambda first, then: jnp.take_along_axis(then, first, -1), pointers.astype(jnp.int32), reverse=reverse
    )
    return composed[:, state].astype(int)


def pass_through(
    matrices: Float[Array, "lanes states states"], reverse: bool
) -> Float[Array, "states lanes"]:
    """For each lane, a flat vector times the positive matrices before it, scaled to a sum of one."""

    def scaled(values: Array) -> Array:
        return values / values.sum((-2, -1), keepdims=True)

    ordered = scaled(matrices[::-1] if reverse else matrices)
    products = lax.associative_scan(lambda first, then: scaled(first @ then), ordered)
    messages = jnp.vstack([jnp.full_like(ordered[0, 0], 1 / ordered.shape[1]), products[:-1].sum(1)])
    return (messages[::-1] if reverse else messages).T
