"""Learn theta, hold it fixed, and keep draws until the answer is precise enough.

With theta fixed the walkers are independent, so their spread gives honest errors.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from probzoo.inference.flatness import histogram_problem
from probzoo.inference.subsets.draws import Subsets
from probzoo.inference.subsets.walk import ROUND_EVALUATIONS, WALKERS, Round, Walk

GOAL, _TOLERATED = 0.004, 0.015  # Monte Carlo errors of a probability
_PLATEAU = 100.0
_NEGLIGIBLE = 0.005
_LEARNING_ROUNDS, _FIRST_ROUNDS = 4, 8
LEAST_EVALUATIONS = (_LEARNING_ROUNDS + _FIRST_ROUNDS) * ROUND_EVALUATIONS
_DEFAULT_COST = 5e10
_MAX_KEPT_VALUES = 30_000_000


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


def run_until_precise(walk: Walk, evaluations: int | None, tick: Callable[[], object]) -> Outcome:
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


def _learn(walk: Walk, rounds: int, tick: Callable[[], object]) -> None:
    thetas, visits = np.zeros_like(walk.theta), np.zeros_like(walk.theta)
    for number in range(rounds):
        outcome = walk.advance(_PLATEAU * rounds / _LEARNING_ROUNDS, number)
        walk.space = walk.space.informed_by(outcome.members.reshape(-1, outcome.members.shape[2]))
        if number >= rounds // 2:
            thetas, visits = thetas + outcome.theta / (rounds - rounds // 2), visits + outcome.visits
        tick()
    walk.file_draws()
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
        # A size that holds no mass cannot spoil the answer.
        log_masses = np.log(self._visits + 1e-300) + self._walk.theta.mean(0)
        matters = (softmax(log_masses) > _NEGLIGIBLE) | (self._walk.desired > 0.2)
        return histogram_problem(
            self._visits * matters, self._walk.desired * matters, "size", self._walk.least
        )
