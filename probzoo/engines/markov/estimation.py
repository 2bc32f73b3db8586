"""Maximum likelihood for any emission and chain: EM from given starts, and the search among many."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from math import inf
from typing import Any, NamedTuple

import numpy as np

from probzoo.core.running.scope import attainable
from probzoo.engines.markov.chains import Chain, FreeStart, Rows, as_probabilities
from probzoo.engines.markov.emission import Emission, Parameters, Statistics
from probzoo.engines.markov.panel import Panel
from probzoo.engines.markov.smoothing import Smoother
from probzoo.inference.em import EMState, run_em
from probzoo.inference.restarts import Candidate, Stage, ranked, successive_halving

LONE_POINT = 1.5  # a state's count: nearer to one than to two
_ROUGH_TOL, _TIE = 0.05, 0.02  # in log-likelihood; far less than the 1 that AIC charges for a parameter
# Iterations trade time against the chance of dropping the best start. The benchmarks show the maxima reached.
_STAGES = (Stage(4, 8), Stage(10, 3), Stage(30, 3))
_CHEAP_WORK, _CHEAP_STAGES = 4000, (Stage(100),)  # up to so many points times states, all starts go on
_LEAST_ITERATIONS = 3  # before a lead counts


class Solution(NamedTuple):
    """Where one run of EM ended: one set, in standard units."""

    parameters: Parameters
    statistics: Statistics
    objective: float  # the log-likelihood, less the emission's penalty
    iterations: int
    converged: bool
    held_back: bool = False  # stopped on a plateau, beyond which a state collapses

    def reordered(self, order: np.ndarray) -> "Solution":
        own = self.statistics
        packed = np.append(own.log_likelihood, np.vstack([own.firsts, own.moves[order], own.sums])[:, order])
        statistics = Statistics(packed, len(order))
        return self._replace(parameters=self.parameters.reordered(order), statistics=statistics)


@dataclass(frozen=True)
class EM:
    smoother: Any  # with `emission`, `panel` and `statistics(parameters)`
    chain: Chain
    states: int
    tick: Callable[[], object] = lambda: None  # called at each pass over the data

    def run(
        self, starts: Sequence[Parameters], max_iter: int, tol: float, lead: float = inf
    ) -> list[Solution]:
        """From each start, until those within `lead` of the best have converged."""

        def step(points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            statistics = self.expect(old := self.unpack(points))
            return (
                statistics.log_likelihood.copy(),
                self.pack(*self.update(old, statistics)),
                statistics.packed,
            )

        def objectives(state: EMState) -> np.ndarray:
            statistics = Statistics(state.by_products, self.states)
            return state.objectives - self.smoother.emission.penalty(self.unpack(state.points), statistics)

        def decided(state: EMState) -> bool:
            if lead == inf or state.iterations.max() < _LEAST_ITERATIONS:
                return False
            return bool(state.converged[(found := objectives(state)) > found.max() - lead].all())

        points, tol = self.points(starts), attainable(tol, len(self.smoother.panel.y))
        end = run_em(step, points, max_iter=max_iter, tol=tol, enough=decided)
        parameters = map(self.unpack(end.points).take, range(len(starts)))
        statistics = (Statistics(row, self.states) for row in end.by_products)
        outcomes = (own.tolist() for own in (objectives(end), end.iterations, end.converged))
        return list(map(Solution, parameters, statistics, *outcomes))

    def expect(self, parameters: Parameters) -> Any:
        self.tick()
        return self.smoother.statistics(parameters)

    def update(self, old: Parameters, statistics: Statistics) -> tuple[Any, Rows]:
        """The M-steps of the emission and of the chain."""
        rows = self.chain.update(old.transition, statistics.moves, statistics.firsts)
        return self.smoother.emission.update(old.emission, statistics), rows

    def maximise(self, old: Parameters, statistics: Statistics) -> Parameters:
        emission, rows = self.update(old, statistics)
        return Parameters(emission, *self.chain.probabilities(rows))

    def points(self, sets: Sequence[Parameters]) -> np.ndarray:
        emission, transition, initial = Parameters.stack(sets)
        return self.pack(emission, self.chain.rows(transition, initial))

    def pack(self, emission: Any, rows: Rows) -> np.ndarray:
        """Square roots let a probability reach zero."""
        return np.hstack([self.smoother.emission.pack(emission), np.sqrt(rows).reshape(len(rows), -1)])

    def unpack(self, points: np.ndarray) -> Parameters:
        cut = -self.chain.size(self.states)
        rows = as_probabilities(points[:, cut:].reshape(len(points), -1, self.states) ** 2)
        return Parameters(self.smoother.emission.unpack(points[:, :cut]), *self.chain.probabilities(rows))


@dataclass(frozen=True)
class Search:
    """EM with restarts. On long data the starts are compared on a pilot."""

    emission: Emission
    chain: Chain
    panel: Panel
    rng: np.random.Generator
    restarts: int = 10
    max_iter: int = 1000
    tol: float = 1e-4
    tick: Callable[[], object] = lambda: None
    # With the number of states fixed, giving one to a single outlier would merge two real ones.
    avoid_lone_points: bool = True

    def best(self, states: int, found: Solution | None = None) -> Solution:
        """From the best of many starts, or from `found`."""
        on_pilot = self._on_pilot(states)
        if found is None:
            field = self._explore(on_pilot)
        else:
            field = self._race(on_pilot, [found.parameters]) if self._uses_pilot else [found]
        field = self._refined(on_pilot, field)
        if not self._uses_pilot:
            return self._finish(on_pilot, field[0])
        if found is None and len(field) == 1:  # nothing to compare, so go straight to the end
            return self.em(states).run([_off_the_boundary(field[0])], self.max_iter, self.tol)[0]
        finalists = [self._on_all_data(field[:3]), *([found] if found else [])]
        return self._finish(self.em(states), self._ranked(finalists)[0])

    def rough(self, states: int, extra_starts: Sequence[Parameters] = ()) -> Solution:
        """The best of many starts, converged well enough to compare with other fits."""
        return self._on_all_data(self._explore(self._on_pilot(states), extra_starts)[:2])

    def em(self, states: int, panel: Panel | None = None, chain: Chain | None = None) -> EM:
        return EM(Smoother(self.emission, panel or self.panel), chain or self.chain, states, self.tick)

    @property
    def _uses_pilot(self) -> bool:
        return self.panel.pilot is not self.panel

    def _on_pilot(self, states: int) -> EM:
        """Its stretches are not a fair sample of first states."""
        return self.em(states, self.panel.pilot, FreeStart() if self._uses_pilot else None)

    def _explore(self, em: EM, extra_starts: Sequence[Parameters] = ()) -> list[Solution]:
        fresh = self.emission.starts(self.panel.pilot, em.states, self.rng)
        starts = list(islice(fresh, self.restarts if em.states > 1 else 1))
        return self._retried(em, starts, self._race(em, [*starts, *extra_starts]))

    def _retried(self, em: EM, starts: list[Parameters], field: list[Solution]) -> list[Solution]:
        """A subclass may try the fresh starts in another way."""
        return field

    def _refined(self, em: EM, field: list[Solution]) -> list[Solution]:
        """A subclass may make new starts from the best ends."""
        return field

    def _finish(self, em: EM, leader: Solution) -> Solution:
        return em.run([leader.parameters], self.max_iter, self.tol)[0]

    def _race(self, em: EM, starts: list[Parameters]) -> list[Solution]:
        """Distinct ends, the best first."""
        cheap = len(em.smoother.panel.y) * em.states <= _CHEAP_WORK
        stages, tol = (_CHEAP_STAGES, _ROUGH_TOL / 5) if cheap else (_STAGES, _ROUGH_TOL)

        def improve(points: list[Parameters], iterations: int) -> Iterable[Candidate]:
            return map(self._candidate, em.run(points, min(iterations, self.max_iter), tol))

        return [own.details for own in successive_halving(improve, starts, stages, _TIE)]

    def _on_all_data(self, finalists: list[Solution]) -> Solution:
        """A pilot's maximum is near that of all the data, so a few iterations rank the finalists."""
        if not self._uses_pilot:
            return finalists[0]
        em, starts = self.em(finalists[0].parameters.states), list(map(_off_the_boundary, finalists))
        best = self._ranked(em.run(starts, min(_LEAST_ITERATIONS, self.max_iter), _ROUGH_TOL))[0]
        return best if best.converged else em.run([best.parameters], min(15, self.max_iter), _ROUGH_TOL)[0]

    def _ranked(self, solutions: list[Solution]) -> list[Solution]:
        return [own.details for own in ranked(map(self._candidate, solutions), _TIE)]

    def _candidate(self, solution: Solution) -> Candidate:
        lone = self.avoid_lone_points and solution.statistics.counts.min() < LONE_POINT
        return Candidate(solution.parameters, solution.objective, solution.converged, solution, lone)


def _off_the_boundary(solution: Solution) -> Parameters:
    """With a tenth of a move added to each row, since EM cannot leave zero when more data come."""
    statistics = solution.statistics
    transition = as_probabilities(statistics.moves + 0.1 / statistics.states)
    return Parameters(solution.parameters.emission, transition, as_probabilities(statistics.counts + 1))
