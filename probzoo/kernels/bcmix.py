"""Segments whose state is a Markov chain, and whose parameters are drawn anew at each change.

The filter is a mixture over the start of the current segment. BCMIX keeps a bounded number of starts for
each state; with a slot for every start it is exact. Mo, "A Stochastic Segmentation Model for Categorical and
Continuous Features of Various Biological Sequential Data", 2012.

The filter and the walk back take any conjugate prior. `expect` and `smooth` are for normal segments.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from probzoo.kernels import special
from probzoo.kernels.loops import as_one_kernel
from probzoo.kernels.segments import NormalInverseGamma

Statistics = tuple[Float[Array, "loci"] | Int[Array, "loci"], ...]  # all zero at a locus without data
Firsts = Bool[Array, "loci"]  # true where a chromosome begins


class Model(NamedTuple):
    """The model with its hyperparameters fixed."""

    prior: Any  # with a value for each state, and the methods `updated(*statistics)` and `log_normaliser()`
    initial: Float[Any, "states"]
    transition: Float[Any, "states states"]
    newest: Any  # so many of the latest starts are never dropped


class Filter(NamedTuple):
    """A start of the current segment in each slot."""

    lengths: Float[Array, "slots states"]  # in loci
    posterior: Any  # of that segment's parameters
    log_priors: Float[Array, "slots states"]  # its log weight, but for the normaliser of that posterior
    dropped: Int[Array, "states"]  # the slot that the next start will take
    log_totals: Float[Array, "states"]  # log p(y so far, state)


class History(NamedTuple):
    """The filter after each locus."""

    shares: Float[Any, "loci slots states"]  # of the state's weight
    born: Int[Any, "loci states"]  # the slot of the segment that starts here
    log_totals: Float[Any, "loci states"]
    recorded: tuple[Any, ...]


Record = Callable[[Any, Filter], tuple[Array, ...]]  # from the prior and the filter to what a history keeps


def empty_filter(model: Model, slots: int) -> Filter:
    zeros = jnp.zeros((slots, len(model.initial)), model.initial.dtype)
    prior, first = jax.tree.map(zeros.__add__, model.prior), jnp.zeros(len(model.initial), jnp.int32)
    return Filter(zeros + slots, prior, zeros + special.NEVER, first, jnp.log(model.initial))


def flows(model: Model, log_totals: Float[Any, "*loci states"], first: Bool[Any, "..."]) -> Any:
    """Entry [k, l] is the weight of a segment in state l that starts after one in state k, never quite zero.

    It is relative to the likeliest state. At a chromosome's start, l does not depend on k.
    """
    xp = log_totals.__array_namespace__()
    tiny = xp.finfo(log_totals.dtype).tiny
    weights = xp.exp(log_totals - log_totals.max(-1, keepdims=True))
    changes = model.transition * (1 - xp.eye(len(model.initial), dtype=weights.dtype))
    return (weights[..., None] + tiny**0.5) * (xp.where(first, model.initial, changes) + tiny**0.25)


def run_filter(
    model: Model, carried: Filter, statistics: Statistics, firsts: Firsts, record: Record, dtype: Any
) -> tuple[Filter, History]:
    """At each locus, a new start takes the slot of the least probable old one. It can be differentiated.

    `dtype` is that of the history's large arrays.
    """
    at_birth, log_stays = model.prior.log_normaliser(), jnp.log(jnp.diag(model.transition))

    def step(old: Filter, locus: tuple[Any, Array]) -> tuple[Filter, History]:
        (observed, first), born = locus, _in_slots(old.dropped, len(old.lengths))
        entering = old.log_totals.max() + jnp.log(flows(model, old.log_totals, first).sum(0)) - at_birth
        log_priors = jnp.where(born, entering, jnp.where(first, special.NEVER, old.log_priors + log_stays))
        lengths = jnp.where(born, 1, old.lengths + 1)
        posterior = jax.tree.map(partial(jnp.where, born), model.prior, old.posterior).updated(*observed)

        log_weights = log_priors + posterior.log_normaliser()
        largest = lax.stop_gradient(log_weights.max(0))
        weights = jnp.exp(log_weights - largest)
        dropped = lax.argmin(jnp.where(lengths <= model.newest, jnp.inf, log_weights), 0, jnp.int32)
        now = Filter(lengths, posterior, log_priors, dropped, largest + jnp.log(weights.sum(0)))
        shares, *kept = (a.astype(dtype) for a in (weights * (1 / weights.sum(0)), *record(model.prior, now)))
        return now, History(shares, old.dropped, now.log_totals, tuple(kept))

    return lax.scan(step, carried, ([own.astype(model.initial.dtype) for own in statistics], firsts))


@partial(jax.jit, static_argnums=(4, 5))
def filter_chunk(
    model: Model, carried: Filter, statistics: Statistics, firsts: Firsts, record: Record, pruned: bool
) -> tuple[Filter, Float[Array, ""], History]:
    """The filter for the next chunk, log p(this chunk | those before), and a history: float32 if `pruned`."""
    run = partial(run_filter, record=record, dtype=jnp.float32 if pruned else model.initial.dtype)
    last, history = as_one_kernel(run, model, carried, statistics, firsts)
    total = jax.nn.logsumexp(last.log_totals)
    last = last._replace(log_priors=last.log_priors - total, log_totals=last.log_totals - total)
    return last, total, history


class Later(NamedTuple):
    """What the walk back brings from the loci to the right."""

    reaching: Float[Any, "slots states"]  # the probability that the segment in each slot reaches into them
    entered: Float[Any, "states"]  # the probability that a segment starts at the first of them
    first: Bool[Any, ""]  # whether that begins a chromosome


class Walk(NamedTuple):
    ends: Float[Array, "loci states"]  # the probability that a segment of the state ends at the locus
    entries: Float[Array, "loci states"]  # and that one starts there
    state_probs: Float[Array, "loci states"]
    moves: Float[Array, "states states"]  # expected, without the diagonal


@jax.jit
def walk_back(model: Model, history: History, firsts: Firsts, later: Later) -> tuple[Later, Walk]:
    """The smoother, over the segments that the filter kept, in time O(loci x states x slots).

    A segment's probability is its share of its state's filter at its last locus, times the probability that
    a segment of that state ends there. That in turn follows from the segments that start at the next locus.
    """
    next_firsts = jnp.append(firsts[1:], later.first)[:, None, None]
    flow = flows(model, history.log_totals, next_firsts)
    origins = flow / flow.sum(1, keepdims=True)

    def step(after: tuple[Array, Array], own: tuple[Array, ...]) -> tuple[Any, Any]:
        (reaching, entered), (origins, shares, slots) = after, own
        ends = (origins * entered).sum(1)
        covering, born = reaching + ends * shares, _in_slots(slots, len(shares))
        entries = covering.at[slots, jnp.arange(len(slots))].get(mode="promise_in_bounds")
        return (jnp.where(born, 0, covering), entries), (ends, entries, covering.sum(0))

    inputs = origins, history.shares, history.born
    carry, (ends, entries, probs) = as_one_kernel(partial(lax.scan, step, reverse=True), later[:2], inputs)
    moves = (origins * ~next_firsts * jnp.vstack([entries[1:], later.entered])[:, None]).sum(0)
    return Later(carry[0], carry[1], firsts[0]), Walk(ends, entries, probs, moves)


def record_normal(prior: NormalInverseGamma, now: Filter) -> tuple[Array, ...]:
    """The center less the prior's, the number of observations, and the scale. Float32 holds these well."""
    return now.posterior.center - prior.center, 2 * (now.posterior.shape - prior.shape), now.posterior.scale


def recorded_normal(prior: NormalInverseGamma, shifts: Any, counts: Any, scales: Any) -> NormalInverseGamma:
    """The posterior, from what `record_normal` kept of it."""
    return NormalInverseGamma(prior.center + shifts, prior.count + counts, prior.shape + counts / 2, scales)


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


@jax.jit
def expect(model: Model, history: History, firsts: Firsts, walk: Walk, size: Int[Array, ""]) -> Expected:
    """The E-step over the first `size` loci."""
    real = (jnp.arange(len(firsts)) < size)[:, None]
    ends, entries, probs = (jnp.where(real, own, 0) for own in walk[:3])
    shift, count, shape, scale = _flat_posteriors(model, history)
    precision = shape / scale
    log_precision = special.digamma(shape) - special.log(scale)
    each = precision, log_precision, precision * shift, precision * shift**2 + 1 / count
    weights = (ends.astype(shift.dtype)[:, None] * history.shares).reshape(shift.shape)
    sums = [(weights * own).sum(0).astype(ends.dtype).reshape(-1, ends.shape[1]).sum(0) for own in each]
    return Expected(walk.moves, (entries * firsts[:, None]).sum(0), (probs - ends).sum(0), ends.sum(0), *sums)


@jax.jit
def smooth(model: Model, history: History, walk: Walk, later: Any) -> tuple[Any, list[Float[Array, "loci"]]]:
    """At each locus, the expectations of m, m^2, v, log v and (log v)^2, for the mean m and the variance v.

    `later` has the slots of the segments that start at the next locus, and each slot's five sums there.
    For log v, digamma(a) ~ log(a - 1/2 + 1 / (24 a - 8)) and trigamma(a) ~ 1 / (a - 1/2).
    """

    def step(after: Any, own: tuple[Array, ...]) -> tuple[Any, list[Array]]:
        ends, born, *rest = own
        shares, log, *recorded = (array.astype(ends.dtype) for array in rest)
        center, count, shape, scale = recorded_normal(model.prior, *recorded)
        inverse, gone = 1 / (shape - 1), _in_slots(after[0], len(shares))
        variance = scale * inverse
        each = center, center**2 + variance / count, variance, log, log**2 + inverse / (1 + inverse / 2)
        sums = [jnp.where(gone, 0, a) + ends * shares * b for a, b in zip(after[1], each, strict=True)]
        return (born, sums), [own.sum(0) for own in sums]

    _, _, shape, scale = _flat_posteriors(model, history)
    logs = jnp.log(scale / (shape - 0.5 + 1 / (24 * shape - 8))).reshape(history.shares.shape)
    inputs = walk.ends, history.born, history.shares, logs, *history.recorded
    later, sums = as_one_kernel(partial(lax.scan, step, reverse=True), later, inputs)
    return later, [own.sum(1) for own in sums]


def _flat_posteriors(model: Model, history: History) -> NormalInverseGamma:
    """With the axes (loci, slots x states), as long rows are quicker. The center is less the prior's."""
    slots, dtype = history.shares.shape[1], history.shares.dtype
    prior = NormalInverseGamma(0, *(jnp.tile(own, slots).astype(dtype) for own in model.prior[1:]))
    return recorded_normal(prior, *(own.reshape(len(own), -1) for own in history.recorded))


def _in_slots(slots: Int[Array, "states"], count: int) -> Bool[Array, "slots states"]:
    return jnp.arange(count, dtype=slots.dtype)[:, None] == slots
