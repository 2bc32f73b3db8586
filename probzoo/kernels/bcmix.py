"""Segments whose state is a Markov chain, and whose mean and variance are drawn anew at each change.

The filter is a mixture over the start of the current segment. BCMIX keeps a bounded number of starts for
each state; with a slot for every start it is exact. Mo, "A Stochastic Segmentation Model for Categorical and
Continuous Features of Various Biological Sequential Data", 2012.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from probzoo.kernels import special
from probzoo.kernels.loops import as_one_kernel
from probzoo.kernels.segments import Conditional


class Steps(NamedTuple):
    """What was observed at each locus. A count of zero is a missing value."""

    counts: Int[Any, "*loci"]
    averages: Float[Any, "*loci"]
    scatters: Float[Any, "*loci"]  # about the average
    firsts: Bool[Any, "*loci"]  # of a chromosome


class Law(NamedTuple):
    """The model with its hyperparameters fixed."""

    prior: Conditional  # of arrays with a value for each state; every shape is at least 1
    initial: Float[Any, "states"]
    transition: Float[Any, "states states"]
    newest: Any  # so many of the latest starts are never dropped


class Filter(NamedTuple):
    """A start of the current segment in each slot, with the posterior of its mean and variance."""

    lengths: Float[Array, "slots states"]  # in loci
    counts: Float[Array, "slots states"]  # of observations
    shifts: Float[Array, "slots states"]  # of the center from the prior's
    scales: Float[Array, "slots states"]
    log_priors: Float[Array, "slots states"]  # its log weight, but for the normaliser of that posterior
    dropped: Int[Array, "states"]  # the slot that the next start will take
    log_totals: Float[Array, "states"]  # log p(y so far, state)


class History(NamedTuple):
    """The filter after each locus."""

    shares: Float[Any, "*loci slots states"]  # of the state's weight
    born: Int[Any, "*loci states"]  # the slot of the segment that starts here
    log_totals: Float[Any, "*loci states"]
    fields: tuple[Any, ...]  # those of the filter that were asked for


def empty_filter(law: Law, slots: int) -> Filter:
    zeros = jnp.zeros((slots, len(law.initial)), law.initial.dtype)
    first = jnp.zeros(len(law.initial), jnp.int32)
    return Filter(zeros + slots, zeros, zeros, zeros + 1, zeros + special.NEVER, first, jnp.log(law.initial))


def in_slots(slots: Int[Array, "states"], count: int) -> Bool[Array, "slots states"]:
    return jnp.arange(count, dtype=slots.dtype)[:, None] == slots


def flows(law: Law, log_totals: Float[Any, "*loci states"], first: Any) -> Any:
    """Entry [k, l] is the weight of a segment in state l that starts after one in state k, never quite zero.

    It is relative to the likeliest state. At a chromosome's start, l does not depend on k.
    """
    xp = log_totals.__array_namespace__()
    tiny = xp.finfo(log_totals.dtype).tiny
    weights = xp.exp(log_totals - log_totals.max(-1, keepdims=True))
    moves = xp.where(first, law.initial, law.transition * (1 - xp.eye(len(law.initial), dtype=weights.dtype)))
    return (weights[..., None] + tiny**0.5) * (moves + tiny**0.25)


def run_filter(
    law: Law, carried: Filter, steps: Steps, fields: tuple[str, ...] = (), narrow: bool = False
) -> tuple[Filter, History]:
    """At each locus, a new start takes the slot of the least probable old one. It can be differentiated.

    `narrow` keeps the large arrays of the history in float32.
    """
    prior, dtype = law.prior, law.initial.dtype
    at_birth, log_stays = _log_normaliser(*prior[1:]), jnp.log(jnp.diag(law.transition))

    def step(old: Filter, new: Steps) -> tuple[Filter, History]:
        entering = old.log_totals.max() + jnp.log(flows(law, old.log_totals, new.firsts).sum(0)) - at_birth
        born = in_slots(old.dropped, len(old.counts))
        log_priors = jnp.where(
            born, entering, jnp.where(new.firsts, special.NEVER, old.log_priors + log_stays)
        )
        lengths, counts = jnp.where(born, 1, old.lengths + 1), jnp.where(born, 0, old.counts) + new.counts
        earlier = jnp.where(born, 0, old.shifts)
        gaps, pulls = new.averages - prior.center - earlier, new.counts / (prior.count + counts)
        scatters = new.scatters + new.counts * (1 - pulls) * gaps**2
        scales = jnp.where(born, prior.scale, old.scales) + scatters / 2

        log_weights = log_priors + _log_normaliser(prior.count + counts, prior.shape + counts / 2, scales)
        largest = lax.stop_gradient(log_weights.max(0))
        weights = jnp.exp(log_weights - largest)
        dropped = lax.argmin(jnp.where(lengths <= law.newest, jnp.inf, log_weights), 0, jnp.int32)
        log_totals = largest + jnp.log(weights.sum(0))
        now = Filter(lengths, counts, earlier + pulls * gaps, scales, log_priors, dropped, log_totals)
        large = weights * (1 / weights.sum(0)), *(getattr(now, name) for name in fields)
        shares, *kept = (own.astype(jnp.float32 if narrow else dtype) for own in large)
        return now, History(shares, old.dropped, log_totals, tuple(kept))

    return lax.scan(step, carried, steps._replace(counts=steps.counts.astype(dtype)))


@partial(jax.jit, static_argnums=(3, 4))
def filter_chunk(
    law: Law, carried: Filter, steps: Steps, fields: tuple[str, ...], narrow: bool
) -> tuple[Filter, Array, History]:
    """The filter for the next chunk of loci, log p(this chunk | those before), and the history."""
    last, history = as_one_kernel(partial(run_filter, fields=fields, narrow=narrow), law, carried, steps)
    total = jax.nn.logsumexp(last.log_totals)
    return (
        last._replace(log_priors=last.log_priors - total, log_totals=last.log_totals - total),
        total,
        history,
    )


def _log_normaliser(count: Array, shape: Array, scale: Array) -> Array:
    """log Z, for Z = Gamma(shape) / (sqrt(count) (2 pi scale)^shape). A segment's marginal is Z' / Z."""
    return special.log_gamma_over_root(shape, count) - shape * special.log(2 * math.pi * scale)
