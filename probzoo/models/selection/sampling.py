"""Birth, death and swap moves, which search over the sizes and then sample those that hold the mass."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray
from scipy.special import softmax

from probzoo.inference.proposals import Proposal
from probzoo.inference.resampling import thinned
from probzoo.inference.subsets import (
    GOAL,
    LEAST_EVALUATIONS,
    WALKERS,
    Archive,
    Outcome,
    Space,
    Tick,
    Walk,
    desired_frequencies,
    distinct,
    keys_of,
    run_until_precise,
    slots_for,
    with_slots,
)
from probzoo.kernels.subset_regression import Design, Factor
from probzoo.models.selection.problem import MIXTURE_DRAWS, TOP_MODELS, Problem, Scorer, Solution
from probzoo.models.selection.search import beam_search, stepwise_search

# Judgements, which trade speed on the models already found against the chance of finding others.
_UNIFORM_SHARE = 0.3  # of the proposed inputs, whatever was learnt
_SEARCH_ROUNDS, _SEARCH_PLATEAU = 8, 2000.0
_SEARCH_REACH, _LEAST_SEARCH_SIZE = 16, 47  # the largest size that fits in 48 slots
_NEGLIGIBLE = 10.0  # in log probability, below the best size: odds of 1 in 22,000
_OPEN_EDGE = 1e-3  # more mass on the largest size widens the range; it is a quarter of the goal for errors
_MAX_SLOT_PAIRS = 30_000_000  # 240 MB, in the roots of the models that intervals average over


class Selection(NamedTuple):
    factor: Factor
    size: Int[Array, ""]
    score: Float[Array, ""]

    @property
    def members(self) -> Int[Array, "slots"]:
        return self.factor.members


class InputSpace(NamedTuple):
    design: Design
    scorer: Scorer
    candidates: Int[Array, "entries"]  # inputs are proposed from here, so a promising one has many entries
    log_probs: Float[Array, "inputs+1"]
    frequencies: Float[Array, "inputs"]  # each input's share of recent draws

    @classmethod
    def of(cls, problem: Problem) -> Self:
        nothing: Any = np.zeros(problem.inputs)
        return jax.device_put(cls(problem.design, problem.scorer, *_candidates(nothing), nothing))

    @property
    def items(self) -> int:
        return self.design.blank

    def at(self, members: Int[Array, "slots"]) -> Selection:
        factor, independent = Factor.of(self.design, members)
        return self._scored(factor, jnp.count_nonzero(members < self.items), independent)

    def proposal(self) -> Proposal:
        def draw(key: PRNGKeyArray) -> tuple[Array, Array]:
            place, entry = jax.random.uniform(key, (2,))
            return place, self.candidates[(entry * len(self.candidates)).astype(int)]

        return Proposal(draw, self._move)

    def informed_by(self, members: np.ndarray) -> Self:
        shares = np.bincount(members.ravel(), minlength=self.items + 1)[:-1] / len(members)
        frequencies = shares if not np.any(before := np.asarray(self.frequencies)) else (before + shares) / 2
        return type(self)(self.design, self.scorer, *jax.device_put((*_candidates(frequencies), frequencies)))

    def move_cost(self, slots: int) -> float:
        rows = 0 if self.design.columns is None else self.design.columns.shape[1]
        return 600 + 2 * slots**2 + slots * rows / 2

    def _move(self, noise: tuple[Array, Array], selection: Selection) -> tuple[Selection, Array]:
        """Pick a slot. An empty one gets a birth; a full one a death or a swap, with even chances.

        A subset of k inputs can lie in the S slots in S! / (S - k)! ways, which the ratio makes up for.
        """
        (place, entering), (factor, size, _), slots = noise, selection, len(selection.members)
        slot, heads = divmod((place * 2 * slots).astype(int), 2)
        leaving = factor.members[slot]
        birth = leaving == self.items
        death = ~birth & (heads == 1)
        is_new = death | (factor.members != entering).all()
        entering = jnp.where(death, self.items, entering)
        factor, independent = factor.replaced(self.design, slot, entering)
        growth = birth.astype(int) - death
        log_ratio = (
            self.log_probs[leaving]
            - self.log_probs[entering]
            - growth * jnp.log(2.0 * (slots - size + death))
        )
        return self._scored(factor, size + growth, is_new & independent), log_ratio

    def _scored(self, factor: Factor, size: Array, possible: Array) -> Selection:
        score = self.scorer(size, 1 - factor.projection @ factor.projection)
        return Selection(factor, size, jnp.where(possible, score, -jnp.inf))


def _candidates(frequencies: np.ndarray) -> tuple[Any, Any]:
    """Favour the inputs that come and go. The blank one, which no birth draws, gets a log of zero."""
    count = len(frequencies)
    # With 16 entries an input, the least likely has a few. 0.9 spares one that is always in.
    entries, weights = max(16 * count, 4096), np.sqrt(frequencies * (1 - 0.9 * frequencies))
    shares = _UNIFORM_SHARE / count + (1 - _UNIFORM_SHARE) * (weights + 1e-12) / np.sum(weights + 1e-12)
    repeats = np.diff(np.round(shares.cumsum() * entries), prepend=0).astype(int)
    return np.repeat(np.arange(count, dtype=np.int32), repeats), np.append(np.log(repeats / entries), 0)


def solve_by_sampling(
    problem: Problem, method: str, most: int, evaluations: int | None, rng: np.random.Generator, tick: Tick
) -> Solution:
    scores, models, rank = stepwise_search(problem, most)
    most = min(most, rank)
    space, seen = _search(problem, scores, models, rng, tick)
    seen = beam_search(problem, seen, *_likely_sizes(seen), most)
    low, high = _likely_sizes(seen)
    # Larger models are many, so the search has met a smaller share of their mass.
    high = min(high + 2, most)
    while True:
        walk = _walk(space, method, seen, low, high, rng)
        # A short trial, which costs far less than a whole run on too narrow a range.
        subsets, error, trouble = run_until_precise(walk, LEAST_EVALUATIONS, tick)
        probs, space = np.append(subsets.size_probs()[0], np.zeros(high + 1)), walk.space
        if high == most or probs[high] <= _OPEN_EDGE:
            break
        high = min(high + max(high // 2, 3), most)
    if evaluations or trouble or error > GOAL:
        subsets, error, trouble = run_until_precise(walk, evaluations, tick)
    walk.update_archive()
    return _summarise(problem, method, Outcome(subsets, error, trouble), walk.archive or seen, rng)


def _likely_sizes(seen: Archive) -> tuple[int, int]:
    likely = np.flatnonzero(seen.log_masses > seen.log_masses.max() - _NEGLIGIBLE)
    return int(likely[0]), int(likely[-1])


def _search(
    problem: Problem, scores: np.ndarray, models: list[np.ndarray], rng: np.random.Generator, tick: Tick
) -> tuple[Space, Archive]:
    """Pop-SAMC with a high gain, on every size up to well past the best that stepwise search finds."""
    best = int(np.argmax(scores))
    high = min(max(best + _SEARCH_REACH, _LEAST_SEARCH_SIZE), len(models) - 1)
    low = max(best - 2 * _SEARCH_REACH, 0)
    stepwise = np.array([with_slots(model, slots_for(high), problem.inputs) for model in models[: high + 1]])
    starts = stepwise[np.linspace(low, high, WALKERS).round().astype(int)]
    guesses = scores[low : high + 1]
    walk = Walk(InputSpace.of(problem), "pop-samc", starts, low, guesses, np.ones(len(guesses)), rng)
    found = [(stepwise, scores[: high + 1])]
    for number in range(_SEARCH_ROUNDS):
        outcome = walk.advance(_SEARCH_PLATEAU, number)
        found.append((outcome.members.reshape(-1, starts.shape[1]), outcome.scores.ravel()))
        walk.space = walk.space.informed_by(found[-1][0])
        tick()
    members, all_scores = map(np.concatenate, zip(*found, strict=True))
    return walk.space, Archive(members, all_scores, problem.inputs)


def _walk(space: Space, method: str, seen: Archive, low: int, high: int, rng: np.random.Generator) -> Walk:
    """Walkers start at models drawn by their probability, and so in every mode that matters."""
    log_masses = seen.log_masses
    known = np.flatnonzero(np.isfinite(log_masses))
    guesses = np.interp(np.arange(low, high + 1), known, log_masses[known])
    archive = seen.within(low, high, slots_for(high))
    starts = rng.choice(archive.members, WALKERS, p=softmax(archive.scores))
    return Walk(space, method, starts, low, guesses, desired_frequencies(softmax(guesses)), rng, archive)


def _summarise(
    problem: Problem, method: str, outcome: Outcome, seen: Archive, rng: np.random.Generator
) -> Solution:
    subsets, best = outcome.subsets, slice(TOP_MODELS)
    size_probs = subsets.size_probs()[0]
    slots = max(len(size_probs) - 1, int(seen.sizes[best].max()), 1)
    first, numbers = distinct(subsets.rows)
    shares = np.bincount(numbers, subsets.weights.ravel()) / subsets.weights.sum()
    chosen, weights = thinned(shares, min(MIXTURE_DRAWS, _MAX_SLOT_PAIRS // slots**2), rng)
    mixture = problem.models(with_slots(subsets.rows[first[chosen]], slots, problem.inputs))
    slopes = np.bincount(
        mixture.members.ravel(), (mixture.centers * weights[:, None]).ravel(), problem.inputs
    )

    # Scores give the best models' odds exactly, so the draws have only to estimate their common factor.
    top, scores = with_slots(seen.members[best], slots, problem.inputs), seen.scores[best]
    are_top = np.isin(keys_of(subsets.rows[first]), keys_of(seen.members[best]))
    return Solution(
        method=method,
        size_probs=size_probs,
        inclusion_probs=subsets.member_probs()[0],
        slopes=slopes[: problem.inputs],
        top=(top, softmax(scores) * shares[are_top].sum()),
        mixture=(mixture.members, weights),
        draw=lambda chains, draws: with_slots(subsets.resampled(chains, draws, rng), slots, problem.inputs),
        error=outcome.error,
        problem=outcome.problem,
    )
