"""The Metropolis-within-Gibbs sweep: the regions with their heights integrated out, and then the rest.

A position holds `starts`, `stops`, `heights` and `variances`, with room to spare; `baseline` and `variance`;
and how many regions were last `proposed`, which is -1 at first.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import PRNGKeyArray

from probzoo.inference.sweeps import Position, Sampler, accept, gibbs
from probzoo.kernels import regions
from probzoo.kernels.regions import Levels, Sums, Table
from probzoo.models.chip.probes import BACKGROUND_PRIOR, REGION_PRIOR, grid

_CELLS, _CELLS_WITH_VARIANCES, _VARIANCES = 32, 20, 7


class Proposal(NamedTuple):
    """The posterior of the regions at one baseline and variance, with gridded heights and fixed odds."""

    levels: Levels
    table: Table


class Target(NamedTuple):
    running: Sums  # padded past `size`
    origins: Array
    size: Array
    heights: Array
    log_rate: Array  # of the prior rate^K / K! on a set of K regions
    log_odds: Array  # of one more region, near the usual K
    region_prior: tuple[float, float] | None  # None if the regions share the background's variance
    proposal: Proposal | None  # None to make it afresh at each sweep, where the variance is too unsure to fix


@jax.jit
def propose_at(target: Target, baseline: Array, variance: Array) -> Proposal:
    sizes = (_CELLS, 0) if target.region_prior is None else (_CELLS_WITH_VARIANCES, _VARIANCES)
    levels = grid(baseline, variance, target.heights, *sizes)
    levels = levels._replace(log_priors=levels.log_priors + target.log_odds)
    return Proposal(levels, regions.forward(levels, target.running, target.origins))


def sampler(target: Target) -> Sampler:
    return gibbs([partial(update, target) for update in (_regions, _heights, _baseline, _variances)])


def _regions(target: Target, key: PRNGKeyArray, position: Position) -> dict[str, Any]:
    """Draw a second set of regions from the proposal, and swap with it in each cluster where the two touch.

    Clusters are independent under fixed odds, so each has its own Metropolis step. One more step for all
    of them corrects the odds to rate^K / K!.
    """
    keys, room = jax.random.split(key, 4), len(position["starts"])
    levels, table = target.proposal or propose_at(target, position["baseline"], position["variance"])
    uniforms = jax.random.uniform(keys[0], (room, 3))
    *drawn, proposed = regions.draw_regions(
        levels, table, target.running, target.origins, target.size, uniforms
    )
    starts, stops = (
        jnp.append(position[name], new) for name, new in zip(("starts", "stops"), drawn, strict=True)
    )
    real, fresh = stops > starts, jnp.arange(2 * room) >= room
    sums = target.running.between(starts, jnp.maximum(stops, 1))

    variances, log_weights = _with_variances(target, keys[1], position, sums)
    log_weights += _log_marginal(target, position, sums, variances) + target.log_odds
    log_weights -= jax.nn.logsumexp(levels.log_ratios(sums) + levels.log_priors, 1)
    # Both sets run from right to left already, with the spare entries last.
    order = _merged_order(stops[:room], stops[room:])
    reach = jnp.append(target.size + 1, lax.cummin(starts[order])[:-1])
    clusters = jnp.zeros_like(order).at[order].set(jnp.cumsum(stops[order] < reach) - 1)
    gains = jax.ops.segment_sum(jnp.where(real, jnp.where(fresh, 1, -1) * log_weights, 0), clusters, 2 * room)
    # Start with a plain draw. A state that is hardly ever proposed, such as no region, is hard to leave.
    starting = position["proposed"] < 0
    chosen = real & ((starting | accept(keys[2], gains))[clusters] == fresh)

    def log_correction(count: Array) -> Array:
        return count * (target.log_rate - target.log_odds) - gammaln(count + 1.0)

    old, new = real[:room].sum(), chosen.sum()
    fits = jnp.maximum(jnp.maximum(proposed, new), old + proposed - new) <= room
    moved = fits & (starting | accept(keys[3], log_correction(new) - log_correction(old)))
    chosen = jnp.where(moved, chosen, real & ~fresh)
    kept = order[jnp.nonzero(chosen[order], size=room)[0]]
    used = jnp.arange(room) < chosen.sum()
    lists = {"starts": starts[kept] * used, "stops": stops[kept] * used, "variances": variances[kept]}
    return {**lists, "proposed": proposed}


def _merged_order(first: Array, second: Array) -> Array:
    """The order that merges two falling lists, laid end to end."""
    own = jnp.arange(len(first))
    ranks = jnp.append(
        own + jnp.searchsorted(-second, -first), own + jnp.searchsorted(-first, -second, "right")
    )
    return jnp.zeros_like(ranks).at[ranks].set(jnp.arange(len(ranks)))


def _with_variances(target: Target, key: PRNGKeyArray, position: Position, sums: Sums) -> tuple[Array, Array]:
    """The variances of old and proposed regions, and the log of their prior over their proposal's density.

    The proposal is their posterior for a height without bounds.
    """
    room = len(position["starts"])
    if target.region_prior is None:
        return jnp.full(2 * room, position["variance"]), jnp.zeros(2 * room)
    shape, scale = target.region_prior
    shapes, scales = shape + (sums.counts - 1) / 2, scale + sums.about(sums.values / sums.weights).squares / 2
    variances = jnp.append(position["variances"], scales[room:] / jax.random.gamma(key, shapes[room:]))

    def log_density(shape: Any, scale: Any) -> Array:
        return shape * jnp.log(scale / variances) - scale / variances - gammaln(shape)

    return variances, log_density(shape, scale) - log_density(shapes, scales)


def _height_posterior(target: Target, baseline: Array, sums: Sums, variances: Array) -> tuple[Array, ...]:
    """The mean and the sd of a normal, and the prior's bounds in those terms."""
    mean, sd = sums.values / sums.weights - baseline, jnp.sqrt(variances / sums.weights)
    return mean, sd, (target.heights[0] - mean) / sd, (target.heights[1] - mean) / sd


def _log_marginal(target: Target, position: Position, sums: Sums, variances: Array) -> Array:
    """The likelihood ratio at the best height, times sqrt(2 pi) sd (Phi(high) - Phi(low)) / range."""
    baseline = position["baseline"]
    mean, sd, low, high = _height_posterior(target, baseline, sums, variances)
    best = sums.log_likelihood(baseline + mean, variances) - sums.log_likelihood(
        baseline, position["variance"]
    )
    return (
        best
        + jnp.log(jnp.sqrt(2 * jnp.pi) * sd / jnp.ptp(target.heights))
        + regions.log_normal_mass(low, high)
    )


def _heights(target: Target, key: PRNGKeyArray, position: Position) -> dict[str, Any]:
    sums = target.running.between(position["starts"], jnp.maximum(position["stops"], 1))
    mean, sd, low, high = _height_posterior(target, position["baseline"], sums, position["variances"])
    return {
        "heights": mean + sd * regions.truncated_normal_quantile(jax.random.uniform(key, sd.shape), low, high)
    }


def _residuals(target: Target, position: Position) -> tuple[Sums, Sums]:
    """The sums over the background, and over each region less its height."""
    inside, whole = (
        target.running.between(position["starts"], position["stops"]),
        target.running.between(0, target.size),
    )
    return Sums(*(own - part.sum() for own, part in zip(whole, inside, strict=True))), inside.about(
        position["heights"]
    )


def _baseline(target: Target, key: PRNGKeyArray, position: Position) -> dict[str, Any]:
    outside, inside = _residuals(target, position)
    precision = outside.weights / position["variance"] + (inside.weights / position["variances"]).sum()
    total = outside.values / position["variance"] + (inside.values / position["variances"]).sum()
    return {"baseline": total / precision + jax.random.normal(key) / jnp.sqrt(precision)}


def _variances(target: Target, key: PRNGKeyArray, position: Position) -> dict[str, Any]:
    def draw(key: PRNGKeyArray, prior: Any, sums: Sums) -> Array:
        squares = jnp.maximum(sums.about(position["baseline"]).squares, 0)
        return (prior[1] + squares / 2) / jax.random.gamma(key, prior[0] + sums.counts / 2)

    (outside, inside), keys = _residuals(target, position), jax.random.split(key)
    if target.region_prior is not None:
        variance = jnp.minimum(draw(keys[0], BACKGROUND_PRIOR, outside), 1e100)  # the background may be empty
        return {"variance": variance, "variances": draw(keys[1], REGION_PRIOR, inside)}
    whole = Sums(*(own + part.sum() for own, part in zip(outside, inside, strict=True)))
    variance = draw(keys[0], BACKGROUND_PRIOR, whole)
    return {"variance": variance, "variances": jnp.full_like(position["variances"], variance)}
