"""The posterior over sets of changes, by whichever method."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from probzoo.inference.subsets import (
    WALKERS,
    Subsets,
    Walk,
    desired_frequencies,
    imprecision,
    run_until_precise,
    slots_for,
    with_slots,
)
from probzoo.models.changepoint.exact import Exact
from probzoo.models.changepoint.moves import ChangeSpace
from probzoo.models.changepoint.particles import draw_by_filter
from probzoo.models.changepoint.series import Series

_MAX_CANDIDATES = 2000
_PILOT_DRAWS = 10_000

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


def solve_exactly(series: Series, most: int, rng: np.random.Generator, tick: Tick) -> Solution:
    exact = Exact(series, most, tick)

    def draw(chains: int, draws: int) -> np.ndarray:
        return exact.draw(chains * draws, rng).reshape(chains, draws, -1)

    answers = exact.count_probs, exact.change_probs(), exact.most_probable()
    return Solution("exact", *answers, exact.beyond_limit, 0.0, None, draw)


def solve_by_sampling(
    series: Series, method: str, most: int, evaluations: int | None, rng: np.random.Generator, tick: Tick
) -> Solution:
    """The filter's draws are the answer, or else give a sampler its starts and its range of counts."""
    unlimited, bests = draw_by_filter(series, rng, tick)
    subsets = unlimited.up_to(most)
    beyond_limit = 1 - subsets.weights.sum() / unlimited.weights.sum()
    if beyond_limit > 0.5:
        # Too few draws obey the limit. The best changes within it lie at or near the unlimited ones.
        candidates = np.unique(np.concatenate(bests))
        if len(candidates) < _MAX_CANDIDATES:
            candidates = np.union1d(candidates, np.linspace(1, len(series) - 1, 500).astype(int))
        exact = Exact(series, most, tick, candidates[:: math.ceil(len(candidates) / (2 * _MAX_CANDIDATES))])
        subsets = Subsets(exact.draw(_PILOT_DRAWS, rng)[None], np.ones((1, _PILOT_DRAWS)), len(series))
        method, bests = "pop-samc" if method == "particle" else method, [exact.most_probable()]
    if method == "particle":
        error = subsets.error()
        problem = imprecision(error, "Split the series, so that each part has fewer changes.")
    else:
        subsets, error, problem = run_until_precise(
            _walk(series, method, most, subsets, rng), evaluations, tick
        )

    some = subsets.resampled(1, max(min(2000, 2_000_000 // subsets.members.shape[2]), 1), rng)[0]
    best_drawn = some[series.score(some).argmax()]
    rivals = [best_drawn[best_drawn < len(series)], *(best for best in bests if len(best) <= most)]
    changes = max((_polished(series, rival) for rival in rivals), key=series.score)
    count_probs = subsets.size_probs()[0][: most + 1]

    def draw(chains: int, draws: int) -> np.ndarray:
        return subsets.resampled(chains, draws, rng)

    return Solution(
        method, count_probs, subsets.member_probs()[0], changes, beyond_limit, error, problem, draw
    )


def _walk(series: Series, method: str, most: int, pilot: Subsets, rng: np.random.Generator) -> Walk:
    probs = pilot.size_probs()[0]
    least, greatest = np.flatnonzero(probs)[[0, -1]]
    greatest = min(greatest + 1, most)
    probs = np.append(probs, 0)[least : greatest + 1] + 1 / pilot.weights.size
    starts = with_slots(pilot.resampled(1, WALKERS, rng)[0], slots_for(greatest), len(series))
    space = jax.device_put(ChangeSpace(series.segments, math.log(series.expected_changes)))
    return Walk(space, method, starts, int(least), np.log(probs), desired_frequencies(probs), rng)


def split_scores(series: Series, left: int, right: int) -> np.ndarray:
    """The log marginal of a stretch with one change, at left + 1, ..., right - 1."""
    places = np.arange(left + 1, right)
    return series.segments.log_marginal(left, places) + series.segments.log_marginal(places, right)


def _polished(series: Series, changes: np.ndarray) -> np.ndarray:
    """Move each change to the best place between its neighbours, until none moves."""
    bounds = np.r_[0, changes, len(series)].astype(int)
    waiting = set(range(1, len(bounds) - 1))
    while waiting:
        number = waiting.pop()
        left, place, right = bounds[number - 1 : number + 2]
        scores = split_scores(series, left, right)
        if scores.max() > scores[place - left - 1] + 1e-9:
            bounds[number] = left + 1 + scores.argmax()
            waiting |= {number - 1, number + 1} - {0, len(bounds) - 1}
    return bounds[1:-1]
