"""The walk back over the segments that the BCMIX filter kept, in time O(loci x states x slots).

A segment's posterior probability is its share of its state's filter at its last locus, times the probability
that a segment of that state ends there. That in turn follows from the segments that start at the next locus.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from probzoo.kernels import special
from probzoo.kernels.bcmix import History, Law, flows, in_slots
from probzoo.kernels.loops import as_one_kernel
from probzoo.kernels.segments import Conditional

POSTERIOR = ("shifts", "counts", "scales")


class Later(NamedTuple):
    """What the loci to the right have settled."""

    reaching: Float[Any, "slots states"]  # the probability that the segment in each slot reaches into them
    entered: Float[Any, "states"]  # the probability that a segment starts at the first of them
    first: Bool[Any, ""]  # whether that begins a chromosome


class Walk(NamedTuple):
    ends: Float[Array, "loci states"]  # the probability that a segment of the state ends at the locus
    entries: Float[Array, "loci states"]  # and that one starts there
    state_probs: Float[Array, "loci states"]
    moves: Float[Array, "states states"]  # expected, without the diagonal


class Expected(NamedTuple):
    """Sums over segments, each counted once whatever its length. The precision is tau = 1 / variance."""

    moves: Float[Any, "states states"]  # without the diagonal
    firsts: Float[Any, "states"]
    stays: Float[Any, "states"]
    segments: Float[Any, "states"]
    precisions: Float[Any, "states"]
    log_precisions: Float[Any, "states"]
    shifts: Float[Any, "states"]  # tau (mean - the prior's center)
    squares: Float[Any, "states"]  # tau (mean - the prior's center)^2


class Moments(NamedTuple):
    """Posterior expectations of the mean m and the variance v at a locus."""

    means: Any
    squares: Any  # m^2
    variances: Any
    logs: Any  # log v
    log_squares: Any  # (log v)^2


# At the locus to the right: the slots of the segments that start there, and each slot's sums of the moments.
Held = tuple[Any, Moments]


@jax.jit
def walk_back(law: Law, history: History, firsts: Bool[Array, "loci"], later: Later) -> tuple[Later, Walk]:
    next_firsts = jnp.append(firsts[1:], later.first)[:, None, None]
    flow = flows(law, history.log_totals, next_firsts)
    origins = flow / flow.sum(1, keepdims=True)

    def step(after: tuple[Array, Array], own: tuple[Array, ...]) -> tuple[Any, Any]:
        (reaching, entered), (origins, shares, slots) = after, own
        ends = (origins * entered).sum(1)
        covering, born = reaching + ends * shares, in_slots(slots, len(shares))
        entries = covering.at[slots, jnp.arange(len(slots))].get(mode="promise_in_bounds")
        return (jnp.where(born, 0, covering), entries), (ends, entries, covering.sum(0))

    inputs = origins, history.shares, history.born
    carry, (ends, entries, probs) = as_one_kernel(partial(lax.scan, step, reverse=True), later[:2], inputs)
    moves = (origins * ~next_firsts * jnp.vstack([entries[1:], later.entered])[:, None]).sum(0)
    return Later(carry[0], carry[1], firsts[0]), Walk(ends, entries, probs, moves)


@jax.jit
def expect(law: Law, history: History, firsts: Bool[Array, "loci"], walk: Walk, size: Array) -> Expected:
    """The E-step over the first `size` loci, from a history with the fields `POSTERIOR`."""
    real = (jnp.arange(len(firsts)) < size)[:, None]
    ends, entries, probs = (jnp.where(real, own, 0) for own in walk[:3])
    shift, count, shape, scale = _unpacked(law, history)
    precision = shape / scale
    log_precision = special.digamma(shape) - special.log(scale)
    each = precision, log_precision, precision * shift, precision * shift**2 + 1 / count
    weights = (ends.astype(shift.dtype)[:, None] * history.shares).reshape(shift.shape)
    sums = [(weights * own).sum(0).astype(ends.dtype).reshape(-1, ends.shape[1]).sum(0) for own in each]
    return Expected(walk.moves, (entries * firsts[:, None]).sum(0), (probs - ends).sum(0), ends.sum(0), *sums)


@jax.jit
def smooth(law: Law, history: History, walk: Walk, held: Held) -> tuple[Held, Moments]:
    """For log v, digamma(a) ~ log(a - 1/2 + 1 / (24 a - 8)) and trigamma(a) ~ 1 / (a - 1/2)."""

    def step(held: Held, own: tuple[Array, ...]) -> tuple[Held, Moments]:
        ends, born, *rest = own
        shares, shift, counts, scale, log = (array.astype(ends.dtype) for array in rest)
        center, inverse = law.prior.center + shift, 1 / (law.prior.shape - 1 + counts / 2)
        variance, gone = scale * inverse, in_slots(held[0], len(shares))
        square = center**2 + variance / (law.prior.count + counts)
        each = center, square, variance, log, log**2 + inverse / (1 + inverse / 2)
        sums = [jnp.where(gone, 0, old) + ends * shares * new for old, new in zip(held[1], each, strict=True)]
        return (born, Moments(*sums)), Moments(*(own.sum(0) for own in sums))

    _, _, shape, scale = _unpacked(law, history)
    logs = jnp.log(scale / (shape - 0.5 + 1 / (24 * shape - 8))).reshape(history.shares.shape)
    inputs = walk.ends, history.born, history.shares, *history.fields, logs
    held, sums = as_one_kernel(partial(lax.scan, step, reverse=True), held, inputs)
    return held, Moments(*(own.sum(1) for own in sums))


def _unpacked(law: Law, history: History) -> Conditional:
    """With the axes (loci, slots x states), as long rows are quicker. The center is less the prior's."""
    shift, counts, scale = (own.reshape(len(own), -1) for own in history.fields)
    count, shape = (jnp.tile(own, history.shares.shape[1]).astype(scale.dtype) for own in law.prior[1:3])
    return Conditional(shift, count + counts, shape + counts / 2, scale)
