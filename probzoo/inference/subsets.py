"""Sampling over subsets, such as change points or a regression's inputs, with a region for each size.

A run learns theta, holds it fixed, and keeps draws until the answer is precise enough. With theta fixed the
walkers are independent, so their spread gives honest errors.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray
from scipy.special import softmax

from probzoo.core.checks import jax_key
from probzoo.core.running.checkpoints import checkpointed
from probzoo.core.running.jobs import map_jobs
from probzoo.inference.population import (
    Partition,
    decaying_gain,
    histogram_problem,
    pop_samc,
    run_thinned,
)
from probzoo.inference.proposals import Proposal
from probzoo.inference.resampling import ratio_estimate, systematic

METHODS = ("pop-samc", "samc", "rjmcmc")
# Monte Carlo errors of a probability. Two of them are under 0.01 at the goal, and 0.03 at the most.
GOAL, _TOLERATED = 0.004, 0.015
# Judgements. Jobs share the cores and lanes share the cost of a step; a longer round spends less time in
# Python, and overshoots the goal by more.
_JOBS, _LANES, _STEPS = 4, 16, 2000
WALKERS = _JOBS * _LANES
ROUND_EVALUATIONS = WALKERS * _STEPS
_LEARNING_ROUNDS, _FIRST_ROUNDS = 4, 8  # few, since both double until they suffice
LEAST_EVALUATIONS = (_LEARNING_ROUNDS + _FIRST_ROUNDS) * ROUND_EVALUATIONS
_PLATEAU = 100.0  # T0 of the gain, as in `pop_samc` by default
_NEGLIGIBLE = 0.005  # a size with so little mass cannot move an answer by much more than the goal
_DEFAULT_COST = 5e10  # in nanoseconds of moves: under a minute
_MAX_KEPT_VALUES, _MAX_ROUND_VALUES = 30_000_000, 2560  # 120 MB in all, and 10 kB from a walker in a round
# A larger or a fresher archive covers more of the mass, and takes more time to sort.
_CAPACITY, _ROUNDS_PER_UPDATE = 50_000, 16

Tick = Callable[[], object]


class Subsets(NamedTuple):
    """Draws in groups that are independent of each other. `items` marks an unused slot."""

    members: Int[np.ndarray, "groups draws slots"]
    weights: Float[np.ndarray, "groups draws"]
    items: int

    @property
    def sizes(self) -> Int[np.ndarray, "groups draws"]:
        return np.count_nonzero(self.members != self.items, axis=-1)

    @property
    def rows(self) -> Int[np.ndarray, "all_draws slots"]:
        return self.members.reshape(self.weights.size, -1)

    def size_probs(self) -> tuple[np.ndarray, float]:
        """The probability of each size, and the largest Monte Carlo error."""
        return self._shares(self.sizes[..., None], int(self.sizes.max()) + 1)

    def member_probs(self) -> tuple[np.ndarray, float]:
        """The probability that each item is in the subset, and the largest Monte Carlo error."""
        return self._shares(self.members, self.items)

    def error(self) -> float:
        return max(self.size_probs()[1], self.member_probs()[1])

    def up_to(self, size: int) -> Self:
        return self._replace(weights=self.weights * (self.sizes <= size))

    def resampled(
        self, chains: int, draws: int, rng: np.random.Generator
    ) -> Int[np.ndarray, "chains draws slots"]:
        """Plain draws. Each chain is a run of whole or partial groups, so chains that differ show it."""
        return self.rows[systematic(self.weights.ravel(), chains * draws, rng)].reshape(chains, draws, -1)

    def _shares(self, labels: np.ndarray, count: int) -> tuple[np.ndarray, float]:
        weights = self.weights / self.weights.sum()
        masses = (
            np.bincount(group.ravel(), own.repeat(group.shape[1]), count)[:count]
            for group, own in zip(labels, weights, strict=True)
        )
        shares, errors = ratio_estimate(masses, weights.sum(1))
        return shares, float(errors.max())


def with_slots(members: np.ndarray, slots: int, items: int) -> np.ndarray:
    """The same subsets, sorted, in rows of `slots`. None may be larger than that."""
    resized = np.full((*members.shape[:-1], slots), items, np.int32)
    resized[..., : members.shape[-1]] = np.sort(members, axis=-1)[..., :slots]
    return resized


def keys_of(members: Int[np.ndarray, "rows slots"]) -> np.ndarray:
    """A sum of random words, which ignores the order of the slots and is much quicker to sort than a row."""
    words = np.random.PCG64(0).random_raw(members.max(initial=0) + 1)
    keys = np.zeros(len(members), np.uint64)
    for slot in members.T:
        keys += words[slot]
    return keys


def distinct(members: Int[np.ndarray, "rows slots"]) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct subset, and for every row its number among those."""
    _, first, numbers = np.unique(keys_of(members), return_index=True, return_inverse=True)
    return first, numbers


class Archive:
    """Their odds are known exactly, so a walker at one of them can be redrawn among all of them.

    That is a Gibbs step. It crosses between modes that no chain of single moves joins in good time.
    """

    def __init__(
        self, members: Int[np.ndarray, "subsets slots"], scores: Float[np.ndarray, "subsets"], items: int
    ) -> None:
        first = distinct(members)[0]
        first = first[np.isfinite(scores[first])]
        best = first[np.argsort(-scores[first], kind="stable")[:_CAPACITY]]
        self.members, self.scores, self.items = members[best], scores[best], items  # best first
        self.sizes = np.count_nonzero(self.members < items, axis=1)
        self._keys = np.sort(keys_of(self.members))
        self.log_masses = np.full(members.shape[1] + 1, -np.inf)  # for each size
        np.logaddexp.at(self.log_masses, self.sizes, self.scores)
        self._by_size = np.argsort(self.sizes, kind="stable")
        self._cumulative = np.exp(self.scores - self.log_masses[self.sizes])[self._by_size].cumsum()

    def including(self, members: np.ndarray, scores: np.ndarray) -> Self:
        """Both may have any leading axes. Members have as many slots as the archive's."""
        members = np.vstack([self.members, members.reshape(scores.size, -1)])
        return type(self)(members, np.append(self.scores, scores), self.items)

    def within(self, least: int, most: int, slots: int) -> Self:
        kept = (self.sizes >= least) & (self.sizes <= most)
        return type(self)(with_slots(self.members[kept], slots, self.items), self.scores[kept], self.items)

    def redrawn(
        self,
        members: Int[np.ndarray, "rows slots"],
        tilts: Float[np.ndarray, "#rows sizes"],
        rng: np.random.Generator,
    ) -> Int[np.ndarray, "rows slots"]:
        """Replace the rows that are in the archive by draws in proportion to exp(score - tilts[size])."""
        keys, members = keys_of(members), members.copy()
        rows = self._keys[np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)] == keys
        logits = np.broadcast_to(self.log_masses - tilts, (len(rows), len(self.log_masses)))[rows]
        sizes = np.argmax(logits + rng.gumbel(size=logits.shape), axis=1)
        # Each size that is present adds one to the cumulative sum. The margins exceed its rounding errors.
        marks = np.isfinite(self.log_masses).cumsum()[sizes] - rng.uniform(1e-9, 1 - 1e-9, len(sizes))
        members[rows] = self.members[self._by_size[np.searchsorted(self._cumulative, marks)]]
        return members


class Space(Protocol):
    """A model's subsets. It is a pytree, so new data of the same shape compile nothing."""

    @property
    def items(self) -> Any:
        """Members run from 0 to this number, which itself marks an unused slot."""

    def at(self, members: Int[Array, "slots"]) -> Any:
        """A position, with the fields `members`, `size` and `score`, which is its log posterior."""

    def proposal(self) -> Proposal: ...

    def informed_by(self, members: Int[np.ndarray, "draws slots"]) -> Self:
        """The same space, with a proposal that has learnt from earlier draws."""

    def move_cost(self, slots: int) -> float:
        """Roughly in nanoseconds. It sets the default length of a run."""


class Round(NamedTuple):
    members: Int[np.ndarray, "walkers keeps slots"]
    scores: Float[np.ndarray, "walkers keeps"]
    regions: Int[np.ndarray, "walkers keeps"]
    theta: Float[np.ndarray, "walkers regions"]  # averaged over the round
    visits: Int[np.ndarray, "walkers regions"]


def slots_for(size: int) -> int:
    """The least of 8, 16, 24, 32, 48, 64, 96, ... above `size`."""
    power = max(8, 1 << int(size).bit_length())
    return power * 3 // 4 if power > 16 and size < power * 3 // 4 else power


class Walk:
    """Region i holds the subsets of size `least` + i. `log_masses` is a first guess at their probabilities.

    Under "pop-samc" all walkers share theta, under "samc" each has its own, and under "rjmcmc" it is zero.
    """

    def __init__(
        self,
        space: Space,
        method: str,
        starts: Int[np.ndarray, "walkers slots"],
        least: int,
        log_masses: Float[np.ndarray, "sizes"],
        desired: Float[np.ndarray, "sizes"],
        rng: np.random.Generator,
        archive: Archive | None = None,
    ) -> None:
        self.space, self.method, self.members, self.least, self._rng = space, method, starts, least, rng
        self.desired, self.theta = np.zeros(starts.shape[1]), np.zeros(starts.shape)
        self.desired[: len(desired)] = desired / desired.sum()
        if method != "rjmcmc":
            self.theta[:, : len(desired)] = log_masses - log_masses.max() - np.log(desired)
        self.archive, self._pending = archive, list[Round]()

    def advance(self, plateau: float = 0.0, rounds_before: int = 0) -> Round:
        """One round with the gain plateau / max(plateau, t). The default leaves theta as it is."""
        populations = _LANES if self.method == "samc" else 1
        members = self.members.reshape(_JOBS, populations, _LANES // populations, -1)
        thetas = self.theta.reshape(members.shape)[:, :, 0]
        plateau = float(plateau) * (self.method != "rjmcmc")
        settings = self.least, self.desired, plateau, rounds_before * _STEPS
        jobs = [(*settings, jax_key(self._rng), *pair) for pair in zip(members, thetas, strict=True)]

        def moved() -> list[np.ndarray]:
            outcomes = jax.device_get(map_jobs(_job, jobs, self.space))
            return [np.concatenate(parts) for parts in zip(*outcomes, strict=True)]

        theta, *arrays = checkpointed(moved)
        kept = Round._make(array.reshape(WALKERS, *array.shape[2:]) for array in arrays)
        self.members, self.theta = kept.members[:, -1], self.shared(theta.reshape(WALKERS, -1))
        if self.archive is None:
            return kept
        tilts = np.zeros((WALKERS, len(self.archive.log_masses)))
        tilts[:, self.least :] = np.pad(self.theta, ((0, 0), (0, 1)))[:, : tilts.shape[1] - self.least]
        self.members = self.archive.redrawn(self.members, tilts, self._rng)
        self._pending.append(kept)
        # Redrawing the kept ones too, under the target itself, keeps their weights and lowers the error.
        members = self.archive.redrawn(kept.members.reshape(kept.scores.size, -1), 0 * tilts[:1], self._rng)
        if len(self._pending) == _ROUNDS_PER_UPDATE:
            self.update_archive()
        return kept._replace(members=members.reshape(kept.members.shape))

    def update_archive(self) -> None:
        """Let the archive take in the latest rounds."""
        if self.archive is not None and self._pending:
            members, scores, *_ = map(np.array, zip(*self._pending, strict=True))
            self.archive, self._pending = self.archive.including(members, scores), []

    def shared(self, values: Float[np.ndarray, "walkers regions"]) -> Float[np.ndarray, "walkers regions"]:
        """Each walker's values, averaged over its population."""
        return values if self.method == "samc" else np.tile(values.mean(0), (WALKERS, 1))


def _job(space: Space, job: tuple[Any, ...]) -> list[Array]:
    return _round(space, *job)


@jax.jit
def _round(
    space: Space,
    least: Array,
    desired: Float[Array, "regions"],
    plateau: Array,
    iteration: Array,
    key: PRNGKeyArray,
    members: Int[Array, "populations walkers slots"],
    thetas: Float[Array, "populations regions"],
) -> list[Array]:
    """Each walker's last theta, then the fields of `Round`."""
    keeps = next(
        count for count in (40, 20, 10, 4, 1) if count * len(desired) <= _MAX_ROUND_VALUES or count == 1
    )
    most = least + jnp.count_nonzero(desired) - 1
    sampler = pop_samc(
        lambda position: position.score,
        space.proposal(),
        Partition(len(desired), lambda x, _: jnp.where(x.size <= most, x.size - least, -1)),
        gain=partial(decaying_gain, plateau),
        desired=desired,
    )

    def population(key: PRNGKeyArray, members: Array, theta: Array) -> list[Array]:
        # Built anew from the members, so that rounding errors do not outlive a round.
        positions = jax.vmap(space.at)(members)
        state, kept = run_thinned(sampler, key, positions, theta, iteration, keeps, _STEPS // keeps)
        last, mean = (jnp.broadcast_to(own, state.visits.shape) for own in (state.theta, kept.theta.mean(0)))
        return [
            last,
            kept.position.members.swapaxes(0, 1),
            kept.log_density.T,
            kept.region.T,
            mean,
            state.visits,
        ]

    return jax.vmap(population)(jax.random.split(key, len(members)), members, thetas)


class Outcome(NamedTuple):
    subsets: Subsets
    error: float  # the largest Monte Carlo error among the probabilities of sizes and of members
    problem: str | None


def desired_frequencies(probs: np.ndarray) -> np.ndarray:
    """Flatter than the target, so that walkers pass freely between sizes, yet mostly where the mass is."""
    return np.sqrt(probs) / np.sqrt(probs).sum() + 0.1 / len(probs)


def imprecision(error: float, mend: str) -> str | None:
    if error <= _TOLERATED:
        return None
    return f"The run was too short: a probability has a Monte Carlo error of {error:.3f}. {mend}"


def run_until_precise(walk: Walk, evaluations: int | None, tick: Tick) -> Outcome:
    """Use all of `evaluations`; or, without it, stop at the goal or at a limit that suits the moves' cost."""
    allowed = evaluations or _DEFAULT_COST / walk.space.move_cost(walk.members.shape[1])
    left = int(max(allowed, LEAST_EVALUATIONS) // ROUND_EVALUATIONS)
    learning = max(_LEARNING_ROUNDS, left // 10 if evaluations else 0)
    while True:
        _learn(walk, learning, tick)
        left -= learning
        kept, wanted = _Kept(walk), _FIRST_ROUNDS
        learning *= 2
        while True:
            for _ in range(rounds := min(wanted, left)):
                kept.add(walk.advance())
                tick()
            left -= rounds
            subsets, uneven = kept.subsets(), kept.histogram_problem()
            error = subsets.error()
            if not left or (error <= GOAL and not uneven and not evaluations):
                return Outcome(subsets, error, uneven or imprecision(error, "Raise evaluations."))
            if uneven and left >= 3 * learning:
                break
            wanted = kept.rounds


def _learn(walk: Walk, rounds: int, tick: Tick) -> None:
    thetas, visits = np.zeros_like(walk.theta), np.zeros_like(walk.theta)
    for number in range(rounds):
        outcome = walk.advance(_PLATEAU * rounds / _LEARNING_ROUNDS, number)
        walk.space = walk.space.informed_by(outcome.members.reshape(-1, outcome.members.shape[2]))
        if number >= rounds // 2:
            thetas, visits = thetas + outcome.theta / (rounds - rounds // 2), visits + outcome.visits
        tick()
    walk.update_archive()
    thetas, reached = walk.shared(thetas), walk.shared(visits) > 0
    # An empty region's theta falls without end, and would trap the first walker to find it.
    walk.theta = np.where(reached, thetas - thetas.max(1, keepdims=True, where=reached, initial=-np.inf), 0)


class _Kept:
    """Draws under one theta. When they grow too many, every other round is dropped."""

    def __init__(self, walk: Walk) -> None:
        self._walk, self._visits = walk, np.zeros(len(walk.desired))
        self._draws: list[tuple[np.ndarray, np.ndarray]] = []
        self.rounds, self._stride = 0, 1

    def add(self, outcome: Round) -> None:
        if self.rounds % self._stride == 0:
            self._draws.append((outcome.members, outcome.regions))
        if len(self._draws) * outcome.members.size > _MAX_KEPT_VALUES:
            self._draws, self._stride = self._draws[::2], 2 * self._stride
        self.rounds, self._visits = self.rounds + 1, self._visits + outcome.visits.sum(0)

    def subsets(self) -> Subsets:
        members, regions = (np.concatenate(parts, axis=1) for parts in zip(*self._draws, strict=True))
        log_weights = np.take_along_axis(self._walk.theta, regions, axis=1)
        population = 1 if self._walk.method == "samc" else None
        weights = np.exp(log_weights - log_weights.max(population, keepdims=True))
        weights /= weights.sum(population, keepdims=True)
        return Subsets(members, weights / WALKERS, int(self._walk.space.items))

    def histogram_problem(self) -> str | None:
        if self._walk.method == "rjmcmc":
            return None
        # A size that holds no mass cannot spoil the answer, unless the run was meant to dwell on it.
        log_masses = np.log(self._visits + 1e-300) + self._walk.theta.mean(0)
        matters = (softmax(log_masses) > _NEGLIGIBLE) | (self._walk.desired > 0.2)
        return histogram_problem(
            self._visits * matters, self._walk.desired * matters, "size", self._walk.least
        )
