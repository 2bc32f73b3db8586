"""Independent draws in linear time: a particle filter over the current segment's start, then sampling back.

Fearnhead and Liu, "On-line inference for multiple changepoint problems", 2007.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from probzoo.core.padding import bucket
from probzoo.core.running.jobs import map_jobs
from probzoo.engines.segments.families import Segments
from probzoo.inference.subsets import Subsets, with_slots

# These trade time and memory against Monte Carlo error, which `changepoint.samplers` measures.
CHUNK, _PARTICLES = 128, 896  # observations between two thinnings, and starts kept; 1,024 are open in all
_LEAST_FILTERS, _MOST_FILTERS, _FILTERED_POINTS = 4, 16, 400_000
_MOST_DRAWS, _LEAST_DRAWS, _KEPT_VALUES = 40_000, 800, 20_000_000  # over all filters
_PILOT_DRAWS, _MAX_PILOTS = 200, 8
_EVEN = 0.2  # an sd of the log weights that loses about 4% of the effective draws


class Particles(NamedTuple):
    """The starts open to the segments that end in a chunk, each with the log weight of what precedes it."""

    starts: Int[Array, "*chunks particles"]
    log_weights: Float[Array, "*chunks particles"]
    best_starts: Int[Array, "*chunks chunk"]  # for each end, on its most probable segmentation


@jax.jit
def filter_starts(segments: Segments, log_odds: Array, uniforms: Float[Array, "chunks"]) -> Particles:
    """a(t) = odds * sum_s a(s) m(s, t), where old starts s are thinned without bias."""

    def advance(carry: tuple[Array, ...], inputs: tuple[Array, Array]) -> tuple[tuple[Array, ...], Particles]:
        (old, old_totals, old_bests), (number, uniform) = carry, inputs
        ends = jnp.minimum(number * CHUNK + 1 + jnp.arange(CHUNK), segments.length)
        far, near = (segments.log_marginal(starts, ends[:, None]) for starts in (old, ends))
        near = jnp.where(ends < ends[:, None], near, -jnp.inf)

        def end_here(row: int, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            # Each new start passes its weight on to the ends after it.
            totals, bests = sums
            column = log_odds + near[:, row]
            return jnp.logaddexp(totals, totals[row] + column), jnp.maximum(bests, bests[row] + column)

        first = log_odds + jax.nn.logsumexp(old_totals + far, axis=1), log_odds + (old_bests + far).max(1)
        totals, bests = lax.fori_loop(0, CHUNK, end_here, first)
        starts, totals, bests = map(jnp.append, (old, old_totals, old_bests), (ends, totals, bests))
        best_starts = starts[(bests + jnp.hstack([far, near])).argmax(1)]

        chances = _chances(old, old_totals + far[-1], ends[-1], _PARTICLES - CHUNK)
        chances = jnp.append(chances, jnp.ones(CHUNK))  # a new start has too few data to be judged
        drawn = jnp.diff(jnp.floor(jnp.cumsum(chances) + uniform), prepend=0) > 0
        (kept,) = jnp.nonzero(drawn, size=_PARTICLES, fill_value=-1)
        gone = jnp.where(kept < 0, -jnp.inf, 0)
        carry = starts[kept], totals[kept] - jnp.log(chances[kept]) + gone, bests[kept] + gone
        return carry, Particles(starts, totals, best_starts)

    only_zero = jnp.full(_PARTICLES, -jnp.inf, segments.running.dtype).at[0].set(0)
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

    # The level rises to its limit from below, so too few rounds would only leave some room unused.
    return jnp.minimum(lax.fori_loop(0, 12, raise_level, jnp.zeros_like(priorities[0])) * priorities, 1)


def draw_by_filter(
    segments: Segments, rng: np.random.Generator, tick: Callable[[], object]
) -> tuple[Subsets, list[np.ndarray]]:
    """Weighted draws, and each filter's most probable set of changes.

    The filter gives every change the same prior odds. Weights correct that to the Poisson prior, and the
    odds are matched to the number of changes, so that the weights stay even.
    """
    count = 0.0
    for _ in range(_MAX_PILOTS):
        log_odds = segments.log_odds(count)
        first = _filter(segments, log_odds, rng)
        counts = segments.counts(_draw(segments, first, _PILOT_DRAWS, rng))
        count = counts.mean()
        tick()
        if abs(segments.log_odds(count) - log_odds) * counts.std() < _EVEN:
            break
    # One filter's draws share its error, so only the spread between filters shows it.
    filters = int(np.clip(_FILTERED_POINTS // segments.length, _LEAST_FILTERS, _MOST_FILTERS))
    draws = int(np.clip(_KEPT_VALUES / (count + 1), _LEAST_DRAWS, _MOST_DRAWS)) // filters

    jobs = [(None if n else first, log_odds, draws, own) for n, own in enumerate(rng.spawn(filters))]
    drawn, bests = zip(*map_jobs(_filter_and_draw, jobs, segments, tick=tick), strict=True)
    slots = max(changes.shape[1] for changes in drawn)
    members = np.array([with_slots(changes, slots, segments.length) for changes in drawn])
    counts = segments.counts(members)
    log_weights = segments.log_prior(counts) - counts * log_odds
    return Subsets(members, np.exp(log_weights - log_weights.max()), segments.length), list(bests)


def _filter_and_draw(
    segments: Segments, job: tuple[Particles | None, float, int, np.random.Generator]
) -> tuple[np.ndarray, np.ndarray]:
    done, log_odds, draws, rng = job
    chunks = done or _filter(segments, log_odds, rng)
    best_starts, ends = chunks.best_starts.ravel(), [segments.length]
    while start := best_starts[ends[-1] - 1]:
        ends.append(int(start))
    return _draw(segments, chunks, draws, rng), np.array(ends[:0:-1], int)


def _filter(segments: Segments, log_odds: float, rng: np.random.Generator) -> Particles:
    uniforms = rng.random(bucket(segments.length) // CHUNK)
    return jax.device_get(filter_starts(segments, log_odds, uniforms))


def _draw(segments: Segments, chunks: Particles, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Each draw's changes, in no order. P(start s | end t) is in proportion to a(s) m(s, t)."""
    ends, counts = np.full(draws, segments.length), np.zeros(draws, int)
    changes = np.full((draws, 1), segments.length, np.int32)
    while (chunk := (ends.max() - 1) // CHUNK) >= 0:
        starts, log_weights, first = chunks.starts[chunk], chunks.log_weights[chunk], chunk * CHUNK + 1
        starts, log_weights = (array[log_weights > -np.inf] for array in (starts, log_weights))
        cumulative, known = np.zeros((CHUNK, len(starts))), np.zeros(CHUNK, bool)
        cumulative += np.arange(CHUNK)[:, None]  # row r runs from r to r + 1, so one search serves all rows
        while len(here := np.flatnonzero(ends >= first)):
            rows = ends[here] - first
            new = np.unique(rows[~known[rows]])
            stops = first + new[:, None]
            logits = np.where(starts < stops, log_weights + segments.log_marginal(starts, stops), -np.inf)
            mass = np.exp(logits - logits.max(1, keepdims=True)).cumsum(1)
            cumulative[new] += mass / mass[:, -1:]
            known[new] = True
            marks = rows + rng.uniform(1e-12, 1 - 1e-12, len(rows))
            ends[here] = starts[np.searchsorted(cumulative.ravel(), marks) - rows * len(starts)]
            moved = here[ends[here] > 0]
            if counts.max() == changes.shape[1]:
                changes = np.hstack([changes, np.full_like(changes, segments.length)])
            changes[moved, counts[moved]] = ends[moved]
            counts[moved] += 1
    return changes[:, : counts.max() + 1]
