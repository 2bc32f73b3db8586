"""A particle filter over the start of the current segment, in time linear in the length.

Fearnhead and Liu, "On-line inference for multiple changepoint problems", 2007.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from probzoo.kernels.segments import Segments

BLOCK = 128  # observations between two thinnings
_PARTICLES = 896


class Block(NamedTuple):
    """The starts open to the segments that end in one block, each with the log weight of what precedes it.

    Block b holds the ends from 128 b + 1 to 128 (b + 1).
    """

    starts: Int[Array, "*blocks particles"]
    log_weights: Float[Array, "*blocks particles"]
    best_starts: Int[Array, "*blocks block"]  # for each end, on its most probable segmentation


@jax.jit
def filter_starts(segments: Segments, log_odds: Array, uniforms: Float[Array, "blocks"]) -> Block:
    """a(t) = odds * sum_s a(s) m(s, t), where old starts s are thinned without bias."""

    def advance(carry: tuple[Array, ...], inputs: tuple[Array, Array]) -> tuple[tuple[Array, ...], Block]:
        (old, old_totals, old_bests), (number, uniform) = carry, inputs
        ends = jnp.minimum(number * BLOCK + 1 + jnp.arange(BLOCK), segments.length)
        far, near = (segments.log_marginal(starts, ends[:, None]) for starts in (old, ends))
        near = jnp.where(ends < ends[:, None], near, -jnp.inf)

        def end_here(row: int, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            # Each new start passes its weight on to the ends after it.
            totals, bests = sums
            column = log_odds + near[:, row]
            return jnp.logaddexp(totals, totals[row] + column), jnp.maximum(bests, bests[row] + column)

        first = log_odds + jax.nn.logsumexp(old_totals + far, axis=1), log_odds + (old_bests + far).max(1)
        totals, bests = lax.fori_loop(0, BLOCK, end_here, first)
        starts, totals, bests = map(jnp.append, (old, old_totals, old_bests), (ends, totals, bests))
        best_starts = starts[(bests + jnp.hstack([far, near])).argmax(1)]

        chances = _chances(old, old_totals + far[-1], ends[-1], _PARTICLES - BLOCK)
        chances = jnp.append(chances, jnp.ones(BLOCK))  # a new start has not yet had the data to prove itself
        drawn = jnp.diff(jnp.floor(jnp.cumsum(chances) + uniform), prepend=0) > 0
        (kept,) = jnp.nonzero(drawn, size=_PARTICLES, fill_value=-1)
        gone = jnp.where(kept < 0, -jnp.inf, 0)
        carry = starts[kept], totals[kept] - jnp.log(chances[kept]) + gone, bests[kept] + gone
        return carry, Block(starts, totals, best_starts)

    only_zero = jnp.full(_PARTICLES, -jnp.inf, segments.sums.dtype).at[0].set(0)
    carry: tuple[Array, ...] = jnp.zeros(_PARTICLES, int), only_zero, only_zero
    return lax.scan(advance, carry, (jnp.arange(len(uniforms)), uniforms))[1]


def _chances(starts: Array, log_weights: Array, now: Array, room: int) -> Float[Array, "particles"]:
    """Each start's chance to be kept, which sum to at most `room`.

    Half of the priority follows the weight. Half keeps starts evenly spaced in the logarithm of their age,
    since a small change shows itself only long after it happened.
    """
    alive = log_weights > -jnp.inf
    by_weight = jax.nn.softmax(log_weights / 2)
    by_age = alive * jnp.abs(jnp.diff(starts, prepend=-1)) / (now - starts + 1)
    priorities = by_weight + by_age / by_age.sum()

    def raise_level(_: int, level: Array) -> Array:
        certain = level * priorities >= 1
        rest = jnp.where(certain, 0, priorities).sum()
        return jnp.where(rest > 0, (room - certain.sum()) / rest, level)

    return jnp.minimum(lax.fori_loop(0, 12, raise_level, jnp.zeros_like(priorities[0])) * priorities, 1)
