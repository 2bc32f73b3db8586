"""Raised regions on a flat background, with at least one background probe between any two.

With heights on a grid this is a hidden Markov model, so all sets of regions can be summed and drawn at once.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtri
from jaxtyping import Bool, Float, Int

from probzoo.kernels.special import NEVER

Origins = Int[Array, "probes"]  # the first probe of each probe's unbroken run
Count = Int[Array, ""]
Uniforms = Float[Array, "room 3"]


class Sums(NamedTuple):
    """Over probes whose variance is divided by their weight w."""

    counts: Any
    weights: Any
    values: Any  # w y
    squares: Any  # w y^2

    def about(self, center: Any) -> "Sums":
        values = self.values - center * self.weights
        return Sums(self.counts, self.weights, values, self.squares - center * (self.values + values))

    def between(self, starts: Any, stops: Any) -> "Sums":
        """From running sums that begin with zero."""
        return Sums(*(own[stops] - own[starts] for own in self))

    def log_likelihood(self, mean: Any, variance: Any) -> Array:
        """But for terms in 2 pi and the weights."""
        return -(self.about(mean).squares / variance + self.counts * jnp.log(variance)) / 2


class Levels(NamedTuple):
    """The background, and the means and variances that a region may have."""

    baseline: Any
    variance: Any
    means: Float[Any, "levels"]
    variances: Float[Any, "levels"]
    log_priors: Float[Any, "levels"]  # with the odds of one more region

    def log_ratios(self, sums: Sums) -> Float[Array, "*regions levels"]:
        """The log likelihood of each level over that of the background."""
        sums = Sums(*(own[..., None] for own in sums))
        raised = sums.log_likelihood(self.means, self.variances)
        return raised - sums.log_likelihood(self.baseline, self.variance)


class Table(NamedTuple):
    """Log weights, relative to no region at all, of the sets of regions among the first t probes."""

    totals: Float[Array, "bounds"]
    ending: Float[Array, "bounds levels"]  # of those whose last region ends at t with this level


def advance(
    levels: Levels, old: tuple[Array, ...], probe: Sums, first: Bool[Array, ""], enter: Callable[..., Array]
) -> tuple[Array, Array, Array]:
    """(totals at t - 1, totals at t, ending at t), one probe on. No region runs into a `first` probe.

    Totals may have an axis for the number of regions, which `enter` then shifts.
    """
    before, totals, ending = old
    entering = enter(jnp.where(first, totals, before))[..., None] + levels.log_priors
    ending = jnp.logaddexp(jnp.where(first, NEVER, ending), entering) + levels.log_ratios(probe)
    return totals, jnp.logaddexp(totals, jax.nn.logsumexp(ending, -1)), ending


def forward(levels: Levels, running: Sums, origins: Origins) -> Table:
    def step(old: tuple[Array, Array, Array], own: tuple[Sums, Array]) -> tuple[Any, Table]:
        return advance(levels, old, *own, lambda totals: totals), Table(*old[1:])

    zero, probes = jnp.zeros_like(levels.means[0]), Sums(*(jnp.diff(own, append=own[-1:]) for own in running))
    firsts = jnp.append(origins == jnp.arange(len(origins)), True)
    return lax.scan(step, (zero, zero, jnp.full_like(levels.means, NEVER)), (probes, firsts))[1]


def draw_regions(
    levels: Levels, table: Table, running: Sums, origins: Origins, size: Count, uniforms: Uniforms
) -> tuple[Int[Array, "room"], Int[Array, "room"], Count]:
    """Starts, stops and their number, from right to left among `size` probes. Spare entries are zero.

    Both searches are bisections, so a draw costs O(regions log probes). A number above `room` voids the draw.
    """
    logs = jnp.log1p(-uniforms)

    def last_stop(limit: Array, count: Array) -> Array:
        wanted = table.totals[limit] + logs[count % len(logs), 0]
        return _first_true(lambda stop: table.totals[stop] >= wanted, jnp.zeros_like(limit), limit)

    def add(state: Any) -> Any:
        starts, stops, count, stop = state
        _, for_level, for_start = logs[count % len(logs)]
        weights = jnp.exp(table.ending[stop] - table.ending[stop].max())
        below = (jnp.tri(len(weights), dtype=weights.dtype) * weights).sum(1)
        level = (below[:-1] < below[-1] * jnp.exp(for_level)).sum()
        own = Levels(*levels[:2], *(values[level, None] for values in levels[2:]))

        def begun_by(start: Array) -> Array:
            rest = own.log_ratios(running.between(start + 1, stop))[0]
            return table.ending[start + 1, level] + rest >= table.ending[stop, level] + for_start

        start = _first_true(begun_by, origins[stop - 1], stop - 1)
        put = partial(lax.dynamic_update_index_in_dim, index=count, axis=0)
        starts, stops = put(starts, start), put(stops, stop)
        return starts, stops, count + 1, last_stop(start - (origins[start] != start), count + 1)

    none = jnp.zeros(len(logs), origins.dtype)
    first = none, none, none[0], last_stop(size, none[0])
    return lax.while_loop(lambda state: state[3] > 0, add, first)[:3]


def log_normal_mass(low: Float[Array, "*shape"], high: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(Phi(high) - Phi(low)), far into either tail."""
    near, far = log_ndtr(jnp.minimum(high, -low)), log_ndtr(jnp.minimum(low, -high))
    return near + jnp.log(-jnp.expm1(far - near))


def truncated_normal_quantile(prob: Array, low: Array, high: Array) -> Array:
    """Or that of 1 - prob, whichever is the more precise."""
    sign, far, near = jnp.where(low + high > 0, -1, 1), jnp.minimum(low, -high), jnp.minimum(high, -low)
    below = jnp.exp(jnp.logaddexp(log_ndtr(far), jnp.log(prob) + log_normal_mass(low, high)))
    return sign * jnp.clip(jnp.where(below > 0, ndtri(below), jnp.inf), far, near)


def _first_true(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The least number from `low` on at which a rising condition holds, or else `high`."""

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) >> 1
        found = holds(middle)
        return jnp.where(found, bounds[0], middle + 1), jnp.where(found, middle, bounds[1])

    return lax.while_loop(lambda bounds: bounds[0] < bounds[1], halve, (low, high))[0]
