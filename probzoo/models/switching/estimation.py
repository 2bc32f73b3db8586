"""Maximum likelihood: EM compares the starts, and a quasi-Newton climb finishes the best."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from probzoo.core.running.scope import attainable
from probzoo.engines.markov.chains import as_probabilities, stationary_start
from probzoo.inference.em import EMState, run_em
from probzoo.inference.quasi_newton import ascend
from probzoo.models.switching.coordinates import Coordinates
from probzoo.models.switching.expectation import Expectation, expect
from probzoo.models.switching.maximisation import maximise
from probzoo.models.switching.parameters import Parameters
from probzoo.models.switching.problem import Problem
from probzoo.models.switching.starts import fresh_starts

_FAR = 3.0  # log-likelihood left, above which EM's step is the safer one
_TOL = 1e-6  # for each subject, about the error of its quadrature
_CONVERGED = 2e-3
_ROUNDS = 4
_GLANCE, _CLEAR = 3, 50.0  # iterations of EM, and a lead in merit after them
_PILOT, _WIDEST_PILOT = 2048, 32768
_RIVALS, _CLOSE, _SAME = 3, 6.0, 0.5  # starts that are finished, and gaps in merit on the pilot
_NO_EFFECT = 1e-3  # log-likelihood that an effect scale must earn


class Solution(NamedTuple):
    """Where a climb ended, in standard units and as a batch of one."""

    parameters: Parameters
    expectation: Expectation
    iterations: int
    converged: bool


@dataclass(frozen=True)
class Estimator:
    problem: Problem
    max_iter: int
    tick: Callable[[], object] = lambda: None  # called at each pass over the data

    def expect(self, parameters: Parameters) -> Expectation:
        self.tick()
        return expect(self.problem.panel, parameters)

    def maximise(self, parameters: Parameters, expectation: Expectation) -> Parameters:
        return maximise(parameters, expectation, self.problem.free, self.problem.least_scale)

    def search(self, restarts: int, rng: np.random.Generator) -> tuple[Parameters, Parameters]:
        """The few starts that are worth finishing, best first, and where EM took them on a pilot."""
        problem = self.problem
        least = _PILOT * max(len(problem.orders) - 1, 1)
        size = np.clip(
            problem.panel.counts.sum() // (200 if problem.has_effects else 10), least, _WIDEST_PILOT
        )
        pilot = problem.pilot(int(size))
        whole = pilot.panel is problem.panel
        starts = Parameters.stack(list(islice(fresh_starts(pilot, rng), restarts)))
        # Each way in which two states can differ has a start of its own, so a clear lead is final.
        lead = np.inf if whole or len(problem.orders) > 2 else _CLEAR
        ends, merits = replace(self, problem=pilot).compare(starts, 64 if whole else 28, lead=lead)
        order = np.argsort(-merits, kind="stable")
        distinct = order[np.diff(merits[order], prepend=np.inf) < -_SAME]
        rivals = distinct[merits[distinct] >= merits.max() - _CLOSE / (1 + 2 * whole)][:_RIVALS]
        return starts.take(rivals), ends.take(rivals)

    def compare(
        self, starts: Parameters, max_iter: int, tol: float = 0.02, lead: float = np.inf
    ) -> tuple[Parameters, np.ndarray]:
        """A little accelerated EM from each start: where it ends, and the merit there.

        It stops once the starts that are within `lead` of the best have settled.
        """

        def decided(climb: EMState) -> bool:
            merits = climb.by_products[:, 0]
            return climb.iterations.max() >= _GLANCE and climb.converged[merits > merits.max() - lead].all()

        def step(points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            expectation = self.expect(old := self._unpack(points))
            new = self._pack(self.maximise(old, expectation))
            return expectation.log_likelihood, new, self.merit(old, expectation)[:, None]

        tol = attainable(tol, len(self.problem.panel.values))
        climb = run_em(
            step, self._pack(starts), max_iter=min(max_iter, self.max_iter), tol=tol, enough=decided
        )
        return self._unpack(climb.points), climb.by_products[:, 0]

    def merit(self, parameters: Parameters, expectation: Expectation) -> np.ndarray:
        """The log-likelihood, less what a state gains by sitting on a few points or a repeated value."""
        counts, logs = expectation.moments.counts.sum(1), np.log(parameters.scales)
        collapsed = parameters.scales < min(1.001 * self.problem.least_scale, 0.02)
        suspect = collapsed | (counts < self.problem.few_points)
        sound = counts * ~suspect
        typical = (sound * logs).sum(1, keepdims=True) / np.maximum(sound.sum(1, keepdims=True), 1e-9)
        return expectation.log_likelihood - (counts * suspect * np.maximum(typical - logs, 0)).sum(1)

    def climb(self, parameters: Parameters) -> Solution:
        """To the nearest maximum, from a batch of one."""
        panel = self.problem.panel
        tol = attainable(min(_TOL * panel.subjects, _CONVERGED / 2), len(panel.values))
        expectation, iterations, rounds = self.expect(parameters), 0, 0
        while True:
            local = Coordinates(self.problem, parameters, expectation)
            if local.gap < (10 * tol if rounds else tol) or iterations >= self.max_iter or rounds == _ROUNDS:
                return Solution(parameters, expectation, iterations, local.gap < _CONVERGED)
            if local.gap > _FAR and iterations < self.max_iter // 4:
                expectation = self.expect(parameters := self.maximise(parameters, expectation))
                iterations += 1
                continue
            before = expectation.log_likelihood[0]
            parameters, expectation, taken = self._ascend(local, expectation, self.max_iter - iterations, tol)
            iterations += taken
            rounds = rounds + 1 if expectation.log_likelihood[0] > before + tol else _ROUNDS

    def without_needless_effects(self, solution: Solution) -> Solution:
        """The maximum may lie at an effect scale of exactly zero, which a climb only nears."""
        if not solution.parameters.effect_scale.any():
            return solution
        pooled = solution.parameters._replace(effect_scale=np.zeros(1))
        expectation = self.expect(pooled)
        if expectation.log_likelihood[0] < solution.expectation.log_likelihood[0] - _NO_EFFECT:
            return solution
        return solution._replace(parameters=pooled, expectation=expectation)

    def _ascend(
        self, local: Coordinates, at_base: Expectation, max_iter: int, tol: float
    ) -> tuple[Parameters, Expectation, int]:
        best = (local.base, at_base)

        def objective(displacement: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            expectation = self.expect(there := local.displaced(displacement[None]))
            if expectation.log_likelihood[0] > best[1].log_likelihood[0] - tol:
                best = there, expectation
            return expectation.log_likelihood[0], local.score(displacement, there, expectation)

        at_start = at_base.log_likelihood[0], local.gradient
        iterations = ascend(objective, at_start, local.information, max_iter=max_iter, tol=tol).iterations
        return *best, max(iterations, 1)

    def _pack(self, parameters: Parameters) -> np.ndarray:
        """Coordinates in which EM's path is nearly straight. Square roots let a probability reach zero."""
        weights, scales, transition, _, effect_scale = parameters
        roots = np.sqrt(transition).reshape(len(scales), -1)
        return np.column_stack([weights.reshape(len(scales), -1), np.log(scales), roots, effect_scale])

    def _unpack(self, points: np.ndarray) -> Parameters:
        free = self.problem.free
        rows = points[:, free.size : -1].reshape(len(points), -1, len(free))
        transition = as_probabilities(rows[:, 1:] ** 2)
        return Parameters(
            points[:, : free.size].reshape(-1, *free.shape) * free,
            np.maximum(np.exp(rows[:, 0]), self.problem.least_scale),
            transition,
            stationary_start(transition),
            np.maximum(np.abs(points[:, -1]), self.problem.least_scale / 100) * self.problem.has_effects,
        )
