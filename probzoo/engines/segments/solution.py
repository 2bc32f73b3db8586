"""The posterior over sets of changes, by whichever method, and the moves of the samplers among them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from probzoo.engines.segments.exact import Exact
from probzoo.engines.segments.families import Segments
from probzoo.engines.segments.particles import draw_by_filter
from probzoo.inference import subsets
from probzoo.inference.proposals import Proposal
from probzoo.inference.subsets import Subsets, Walk

# These trade time and memory against the quality of a sampler's starts, and of the most probable set.
_MAX_CANDIDATES, _GRID, _PILOT_DRAWS = 2000, 500, 10_000
_SCORED_DRAWS, _SCORED_VALUES = 2000, 2_000_000

Tick = Callable[[], object]


class Solution(NamedTuple):
    method: str
    count_probs: np.ndarray
    change_probs: np.ndarray
    changes: np.ndarray
    beyond_limit: float  # roughly the posterior mass that the limit on the count cuts off
    error: float
    problem: str | None
    draw: Callable[[int, int], np.ndarray]  # from chains and draws to sorted rows of changes


def solve_exactly(segments: Segments, most: int, rng: np.random.Generator, tick: Tick) -> Solution:
    exact = Exact(segments, most, tick)

    def draw(chains: int, draws: int) -> np.ndarray:
        return exact.draw(chains * draws, rng).reshape(chains, draws, -1)

    answers = exact.count_probs, exact.change_probs(), exact.most_probable()
    return Solution("exact", *answers, exact.beyond_limit, 0.0, None, draw)


def solve_by_sampling(
    segments: Segments, method: str, most: int, evaluations: int | None, rng: np.random.Generator, tick: Tick
) -> Solution:
    """The filter's draws are the answer, or else give a sampler its starts and its range of counts."""
    unlimited, bests = draw_by_filter(segments, rng, tick)
    drawn = unlimited.up_to(most)
    beyond_limit = 1 - drawn.weights.sum() / unlimited.weights.sum()
    if beyond_limit > 0.5:
        # Too few draws obey the limit. The best changes within it lie at or near the unlimited ones.
        candidates = np.unique(np.concatenate(bests))
        if len(candidates) < _MAX_CANDIDATES:
            candidates = np.union1d(candidates, np.linspace(1, segments.length - 1, _GRID).astype(int))
        exact = Exact(segments, most, tick, candidates[:: math.ceil(len(candidates) / (2 * _MAX_CANDIDATES))])
        drawn = Subsets(exact.draw(_PILOT_DRAWS, rng)[None], np.ones((1, _PILOT_DRAWS)), segments.length)
        method, bests = "pop-samc" if method == "particle" else method, [exact.most_probable()]
    if method == "particle":
        error = drawn.error()
        problem = subsets.imprecision(error, "Split the series, so that each part has fewer changes.")
    else:
        walk = _walk(segments, method, most, drawn, rng)
        drawn, error, problem = subsets.run_until_precise(walk, evaluations, tick)

    some = drawn.resampled(1, max(min(_SCORED_DRAWS, _SCORED_VALUES // drawn.members.shape[2]), 1), rng)[0]
    best_drawn = some[segments.score(some).argmax()]
    bests = [best_drawn[best_drawn < segments.length], *(best for best in bests if len(best) <= most)]
    changes = max((_locally_best(segments, own) for own in bests), key=segments.score)
    answers = drawn.size_probs()[0][: most + 1], drawn.member_probs()[0], changes
    return Solution(method, *answers, beyond_limit, error, problem, partial(drawn.resampled, rng=rng))


def _walk(segments: Segments, method: str, most: int, pilot: Subsets, rng: np.random.Generator) -> Walk:
    probs = pilot.size_probs()[0]
    least, greatest = np.flatnonzero(probs)[[0, -1]]
    greatest = min(greatest + 1, most)
    probs = np.append(probs, 0)[least : greatest + 1] + 1 / pilot.weights.size
    starts = pilot.resampled(1, subsets.WALKERS, rng)[0]
    starts = subsets.with_slots(starts, subsets.slots_for(greatest), segments.length)
    space = jax.device_put(ChangeSpace(segments))
    return Walk(space, method, starts, int(least), np.log(probs), subsets.desired_frequencies(probs), rng)


def _locally_best(segments: Segments, changes: np.ndarray) -> np.ndarray:
    """Move each change to the best place between its neighbours, until none moves."""
    bounds = np.r_[0, changes, segments.length].astype(int)
    waiting = set(range(1, len(bounds) - 1))
    while waiting:
        number = waiting.pop()
        left, place, right = bounds[number - 1 : number + 2]
        scores = segments.split_scores(left, right)
        if scores.max() > scores[place - left - 1] + 1e-9:
            bounds[number] = left + 1 + scores.argmax()
            waiting |= {number - 1, number + 1} - {0, len(bounds) - 1}
    return bounds[1:-1]


class Changes(NamedTuple):
    members: Int[Array, "slots"]  # in order; the unused ones, of which there is at least one, hold n
    size: Int[Array, ""]
    score: Float[Array, ""]


class ChangeSpace(NamedTuple):
    """Wu's birth, death and shift moves. They change the dimension, which no sampler of BlackJAX does."""

    segments: Segments

    @property
    def items(self) -> Any:
        return self.segments.length

    def at(self, members: Int[Array, "slots"]) -> Changes:
        return Changes(members, self.segments.counts(members), self.segments.score(members))

    def proposal(self) -> Proposal:
        return Proposal(lambda key: jax.random.uniform(key, (3,)), self._move)

    def informed_by(self, members: np.ndarray) -> Self:
        return self

    def move_cost(self, slots: int) -> float:
        return 800 + 10 * slots  # rough, as it only sets the default limit of a run

    def _move(self, uniforms: Float[Array, "3"], changes: Changes) -> tuple[Changes, Array]:
        """Rewrite the stretch between two neighbouring changes, `left` and `right`.

        A birth is anywhere. A shift is anywhere in the stretch, or a short step. An impossible move has
        the score minus infinity. Births and deaths must be equally frequent; the other shares, and the
        longest step of 32, affect only the mixing.
        """
        (kind, which, where), (members, size, score), n = uniforms, changes, self.items
        birth, death = kind < 0.3, (kind >= 0.3) & (kind < 0.6)
        born = 1 + (where * (n - 1)).astype(members.dtype)
        slot = jnp.where(birth, jnp.count_nonzero(members < born), (which * size).astype(int))
        left, right = jnp.where(slot > 0, members[slot - 1], 0), members[slot + ~birth]
        old = jnp.where(birth, left, members[slot])
        step = jnp.sign(where - 0.5) * jnp.floor(32 ** jnp.abs(2 * where - 1))
        shifted = jnp.where(kind < 0.75, left + 1 + jnp.floor(where * (right - left - 1)), old + step)
        new = jnp.select([birth, death], [born, left], shifted.astype(members.dtype))
        possible = (birth | (size > 0)) & (death | ((left < new) & (new < right)))
        new = jnp.clip(new, left, right)

        starts, ends = jnp.stack([left, new, left, old]), jnp.stack([new, right, old, right])
        parts = self.segments.log_marginal(starts, ends)
        growth, larger = birth.astype(int) - death, jnp.maximum(size + birth, 1)
        log_prior_gain = growth * self.segments.log_odds(larger - 1)
        score = jnp.where(possible, score + parts[:2].sum() - parts[2:].sum() + log_prior_gain, -jnp.inf)

        slots, without = jnp.arange(len(members)), jnp.append(members[1:], members[-1])
        tail = jnp.select([birth, death], [jnp.roll(members, 1), without], members)
        members = jnp.where(slots < slot, members, jnp.where((slots == slot) & ~death, new, tail))
        moved = Changes(members.astype(changes.members.dtype), size + growth, score)
        return moved, growth * jnp.log((n - 1) / larger)
