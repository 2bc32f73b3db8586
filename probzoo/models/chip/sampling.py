"""The Metropolis-within-Gibbs sweep: the regions with their heights integrated out, and then the rest.

A position holds `starts`, `stops`, `heights` and `variances`, with room to spare; `baseline` and `variance`;
and how many regions were last `proposed`, which is -1 at first. BlackJAX has no move over such sets.
"""

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import PRNGKeyArray

from probzoo.core.checks import jax_key
from probzoo.core.padding import bucket, pad
from probzoo.inference.chains import run_chains
from probzoo.inference.sweeps import Position, Sampler, accept, gibbs
from probzoo.kernels import regions
from probzoo.kernels.regions import Levels, Sums, Table
from probzoo.models.chip.probes import BACKGROUND_PRIOR, REGION_PRIOR, Probes, grid
from probzoo.models.chip.sums import LISTS

if TYPE_CHECKING:
    from probzoo.models.chip.model import BoundRegions

# The proposal affects the mixing and not the answer, so all its numbers trade acceptance against time.
_CELLS, _CELLS_WITH_VARIANCES, _VARIANCES = 32, 20, 7
_AFRESH_UP_TO, _ROUNDS = 128, 12  # probes, and pilot runs
_LEAST_ROOM = 32  # so that most small fits share their compiled code
_KEEP = (*LISTS, "baseline", "variance", "proposed")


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


def run(
    model: "BoundRegions", probes: Probes, rng: np.random.Generator, digest: Any, chains: int, **options: Any
) -> dict[str, np.ndarray]:
    """Every chain starts with regions, a baseline and a variance of its own."""
    target, baseline, variance, room = _tuned(model, probes, rng)
    jitters = rng.normal(size=(chains, 2)) * min(3 / np.sqrt(len(probes)), 0.5)
    positions = [_empty(room, baseline + shift, variance * np.exp(log)) for shift, log in jitters]
    return run_chains(sampler, target, positions, jax_key(rng), keep=_KEEP, digest=digest, **options)


def _tuned(
    model: "BoundRegions", probes: Probes, rng: np.random.Generator
) -> tuple[Target, float, float, int]:
    """Move the proposal to where short runs go, until they stay."""
    afresh, w, y = len(probes) <= _AFRESH_UP_TO, probes.weights, probes.values
    size = _AFRESH_UP_TO // (4 if 4 * len(y) <= _AFRESH_UP_TO else 1) if afresh else bucket(len(y))
    terms = np.ones_like(w), w, w * y, w * y**2
    running = Sums(*(np.append(0, pad(own, size, 0).cumsum()) for own in terms))
    prior = REGION_PRIOR if model.variances == "region" else None
    arrays = jax.device_put((running, pad(probes.origins, size, len(y)), np.int32(len(y)), probes.heights))
    baseline, variance, count = 0.0, 1.0, np.sqrt(model.rate * len(y))
    room = _room_for(len(y) / 400)
    for _ in range(_ROUNDS):
        target = Target(*arrays, np.log(model.rate), np.log(model.rate / (count + 1)), prior, None)  # type: ignore[call-arg]
        if not afresh:
            target = target._replace(proposal=propose_at(target, np.float64(baseline), np.float64(variance)))
        start, key = [_empty(room, baseline, variance)], jax_key(rng)
        drawn = run_chains(sampler, target, start, key, keep=_KEEP, warmup=5, draws=20, progress=False)
        proposed, old = drawn["proposed"].mean(), (baseline, np.log(variance))
        baseline, variance = np.median(drawn["baseline"]), np.median(drawn["variance"])
        near = np.abs(np.subtract(old, (baseline, np.log(variance)))).max() < 0.01 + 2 / np.sqrt(len(y))
        if _room_for(proposed) > room:
            room = _room_for(proposed)
        elif near and abs(proposed - count) < 1 + np.sqrt(count) / 2:
            break
        # Where regions are doubtful their number is inverse to `count`, and where sure it ignores it.
        count = (proposed + 1) ** 0.7 * (count + 1) ** 0.3 - 1
    return target, baseline, variance, room


def _room_for(regions: float) -> int:
    """Ten standard deviations above a Poisson count, as a power of two."""
    return max(_LEAST_ROOM, 1 << int(regions + 10 * np.sqrt(regions) + 10).bit_length())


def _empty(room: int, baseline: float, variance: float) -> dict[str, Any]:
    lists = dict(zip(LISTS, (*np.zeros((2, room), np.int32), *np.ones((2, room))), strict=True))
    scalars = {"baseline": np.float64(baseline), "variance": np.float64(variance), "proposed": np.int32(-1)}
    return {**lists, **scalars}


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
    *drawn, proposed = regions.draw_regions(levels, table, *target[:3], uniforms)
    starts, stops = jnp.append(position["starts"], drawn[0]), jnp.append(position["stops"], drawn[1])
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
    ahead = jnp.array([jnp.searchsorted(-second, -first), jnp.searchsorted(-first, -second, "right")])
    ranks = (jnp.arange(len(first)) + ahead).ravel()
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
    baseline, variance = position["baseline"], position["variance"]
    mean, sd, low, high = _height_posterior(target, baseline, sums, variances)
    best = sums.log_likelihood(baseline + mean, variances) - sums.log_likelihood(baseline, variance)
    log_width = jnp.log(jnp.sqrt(2 * jnp.pi) * sd / jnp.ptp(target.heights))
    return best + log_width + regions.log_normal_mass(low, high)


def _heights(target: Target, key: PRNGKeyArray, position: Position) -> dict[str, Any]:
    sums = target.running.between(position["starts"], jnp.maximum(position["stops"], 1))
    mean, sd, low, high = _height_posterior(target, position["baseline"], sums, position["variances"])
    standard = regions.truncated_normal_quantile(jax.random.uniform(key, sd.shape), low, high)
    return {"heights": mean + sd * standard}


def _residuals(target: Target, position: Position) -> tuple[Sums, Sums]:
    """The sums over the background, and over each region less its height."""
    inside = target.running.between(position["starts"], position["stops"])
    whole = target.running.between(0, target.size)
    outside = (own - part.sum() for own, part in zip(whole, inside, strict=True))
    return Sums(*outside), inside.about(position["heights"])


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
