"""The search for the best fit with a given number of states."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from probzoo.models.hmm.estimation import LONE_POINT, Estimator, Solution
from probzoo.models.hmm.expectation import Smoother
from probzoo.models.hmm.parameters import Parameters
from probzoo.models.hmm.starts import fresh_starts, loosened, rearrangements
from probzoo.models.hmm.trace import Trace

_ROUGH_TOL, _SAME_HEIGHT, _REAL_GAIN = 0.05, 0.02, 1.0  # in log-likelihood
_MAX_REARRANGEMENTS = 4
# Above this many points times states, starts run in heats: (iterations, how many go on).
_CHEAP_WORK = 4000
_HEATS = ((4, 8), (10, 3), (30, 3))


@dataclass(frozen=True)
class Search:
    trace: Trace
    stationary: bool
    restarts: int
    max_iter: int
    tol: float
    rng: np.random.Generator
    tick: Callable[[], object]
    # With the number of states fixed, giving one to a single outlier would merge two real ones.
    avoid_lone_points: bool

    def rough(self, states: int, extra_starts: Sequence[Parameters] = ()) -> Solution:
        """The best of many starts, converged well enough to compare with other fits."""
        return self._on_all_data(self._explore(self._scout(states), extra_starts)[:2])

    def best(self, states: int, found: Solution | None = None) -> Solution:
        """The best of many starts, or `found`, after rearranging states for as long as that helps."""
        scout = self._scout(states)
        if found is None:
            ranked = self._explore(scout)
        else:
            ranked = self._race(scout, [found.parameters]) if self._uses_pilot else [found]
        for _ in range(_MAX_REARRANGEMENTS if self.restarts > 1 and states > 2 else 0):
            leader = ranked[0]
            rivals = self._race(scout, rearrangements(leader, 2 * self.restarts, self.rng))
            ranked = self._ranked([*ranked, *rivals])
            if ranked[0] is leader or 0 < ranked[0].merit - leader.merit < _REAL_GAIN:
                break
        if not self._uses_pilot:
            return self._finish(scout, ranked[0])
        estimator = self.estimator(states)
        if found is None and len(ranked) == 1:  # nothing to compare, so go straight to the end
            return estimator.climb([loosened(ranked[0])], self.max_iter, self.tol)[0]
        finalists = [self._on_all_data(ranked[:3]), *([found] if found else [])]
        return self._finish(estimator, self._ranked(finalists)[0])

    def estimator(self, states: int) -> Estimator:
        return Estimator(Smoother(self.trace, states), self.stationary, self.tick)

    @property
    def _uses_pilot(self) -> bool:
        return self.trace.pilot is not self.trace

    def _scout(self, states: int) -> Estimator:
        if self._uses_pilot:  # its blocks are not a fair sample of first states
            return Estimator(Smoother(self.trace.pilot, states), False, self.tick)
        return self.estimator(states)

    def _explore(self, scout: Estimator, extra_starts: Sequence[Parameters] = ()) -> list[Solution]:
        """Race fresh starts. Heaps of rounded values draw most starts in, so then try without them first."""
        states, pilot = scout.smoother.states, self.trace.pilot
        starts = list(islice(fresh_starts(pilot, states, self.rng), self.restarts if states > 1 else 1))
        ranked = self._race(scout, [*starts, *extra_starts])
        if self.restarts == 1 or not any(solution.heaped for solution in ranked):
            return ranked
        width = np.median(ranked[0].parameters.scales) / 2
        smooth = replace(scout, smoother=Smoother(pilot.dithered(width, self.rng), states))
        detours = [solution.parameters for solution in self._race(smooth, starts)]
        return self._ranked([*ranked, *self._race(scout, detours)])

    def _race(self, estimator: Estimator, starts: list[Parameters]) -> list[Solution]:
        """Climb from all starts, going further with fewer. Distinct ends come back, the best first."""
        if len(estimator.smoother.trace.values) * estimator.smoother.states <= _CHEAP_WORK:
            return self._ranked(estimator.climb(starts, min(100, self.max_iter), _ROUGH_TOL / 5))
        ranked: list[Solution] = []
        for iterations, survivors in _HEATS:
            ends = estimator.climb(starts, min(iterations, self.max_iter), _ROUGH_TOL)
            ranked = self._ranked([*ends, *(end for end in ranked if end.converged)])[:survivors]
            starts = [end.parameters for end in ranked if not end.converged]
            if not starts:
                break
        return ranked

    def _on_all_data(self, finalists: list[Solution]) -> Solution:
        if not self._uses_pilot:
            return finalists[0]
        estimator = self.estimator(finalists[0].states)
        ends = estimator.climb(list(map(loosened, finalists)), min(3, self.max_iter), _ROUGH_TOL)
        leader = self._ranked(ends)[0]
        if leader.converged:
            return leader
        return estimator.climb([leader.parameters], min(15, self.max_iter), _ROUGH_TOL)[0]

    def _finish(self, estimator: Estimator, leader: Solution) -> Solution:
        """Converge fully, unless that leaves a plateau only to slide onto a heap of rounded values."""
        end = estimator.climb([leader.parameters], self.max_iter, self.tol)[0]
        slid = end.heaped and not leader.heaped and end.merit < leader.merit
        return leader._replace(held_back=True) if slid else end

    def _ranked(self, solutions: list[Solution]) -> list[Solution]:
        """Best first, keeping only the earliest of those that end at the same height."""

        def badness(solution: Solution) -> tuple[bool, float]:
            lone = self.avoid_lone_points and solution.statistics.counts.min() < LONE_POINT
            return lone, -solution.merit

        distinct: list[Solution] = []
        for solution in solutions:
            if all(abs(solution.merit - other.merit) > _SAME_HEIGHT for other in distinct):
                distinct.append(solution)
        return sorted(distinct, key=badness)
