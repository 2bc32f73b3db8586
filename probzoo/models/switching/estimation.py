"""Maximum likelihood. EM compares the starts, and quasi-Newton steps or Monte Carlo EM finish the best."""

from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import jax
import numpy as np

from probzoo.core.checks import jax_key
from probzoo.core.running.scope import attainable
from probzoo.engines.markov.autoregression import Autoregression, complete_information
from probzoo.engines.markov.chains import StationaryStart, stationary_start
from probzoo.engines.markov.coordinates import Coordinates
from probzoo.engines.markov.effects import Expectation, MixedSmoother, normal_equations
from probzoo.engines.markov.effects_gibbs import Subjects, advance_effects
from probzoo.engines.markov.emission import Parameters
from probzoo.engines.markov.estimation import EM
from probzoo.engines.markov.panel import Panel
from probzoo.inference.quasi_newton import Point, ascend, whitening
from probzoo.inference.restarts import Candidate, Stage, ranked, successive_halving

DRAWS = {"mcem": 20, "altman": 500}  # most draws from the prior get no weight, so that needs far more
# In log-likelihood. A point at g below the maximum is sqrt(2 g) standard errors from it.
_FAR = 3.0  # above this, EM's step is the safer one
_TOL = 1e-6  # for each subject, about the error of its quadrature
_CONVERGED, _MONTE_CARLO_CONVERGED = 2e-3, 5e-3  # a sixteenth and a tenth of a standard error
_NO_EFFECT = 1e-3  # what an effect scale must earn: above the error of the optimiser
_TIE, _CLOSE, _CLEAR = 0.5, 6.0, 50.0  # gaps on a pilot: one maximum, a rival, and a lead that ends the race
# These trade time against the chance of missing the best maximum.
_PILOT, _WIDEST_PILOT, _STRETCH, _RIVALS = 2048, 32768, 256, 3
_ROUNDS = 4  # of L-BFGS, each from a fresh curvature
_CHECK_EVERY = 10  # iterations of Monte Carlo EM, since a check costs a quadrature


class Maximum(NamedTuple):
    """In standard units, and as a batch of one."""

    parameters: Parameters
    expectation: Expectation
    iterations: int
    converged: bool


class Curvature(Coordinates):
    """With the information that seeing the states would give, which makes the likelihood nearly round."""

    def __init__(
        self, emission: Autoregression, base: Parameters, at_base: Expectation, rare: float = 0
    ) -> None:
        super().__init__(emission, StationaryStart(), base, at_base, rare)
        self.information = complete_information(base, at_base)[np.ix_(self.free, self.free)]
        self.basis, self.gradient = whitening(self.information), self.score(base, at_base)[0]
        self.gap = float(((self.basis.T @ self.gradient) ** 2).sum() / 2)  # about the least left to gain


class Estimator:
    def __init__(
        self, emission: Autoregression, panel: Panel, max_iter: int, tick: Callable[[], object]
    ) -> None:
        self.emission, self.panel, self.max_iter = emission, panel, max_iter
        self.em = EM(MixedSmoother(emission, panel), StationaryStart(), len(emission.orders), tick)

    def search(self, restarts: int, rng: np.random.Generator) -> list[Candidate]:
        """The ends of EM on a pilot that are worth finishing, best first, with their starts as details."""
        states = self.em.states
        size = self.panel.observed // (
            200 if self.emission.has_effects else 10
        )  # a quadrature makes many passes
        size = int(np.clip(size, _PILOT * max(states - 1, 1), _WIDEST_PILOT))
        pilot = self.em.smoother.thinned(size, _STRETCH)
        whole = pilot is self.em.smoother
        # Each way in which two states can differ has a start of its own, so a clear lead is final.
        lead = np.inf if whole or states > 2 else _CLEAR

        def improve(starts: list[Parameters], iterations: int) -> list[Candidate]:
            ends = replace(self.em, smoother=pilot).run(starts, iterations, 0.02, lead)
            pairs = zip(starts, ends, strict=True)
            return ranked(Candidate(end.parameters, end.objective, end.converged, own) for own, end in pairs)

        starts = list(islice(self.emission.starts(pilot.panel, states, rng), restarts))
        stage = Stage(min(64 if whole else 28, self.max_iter), _RIVALS, _CLOSE / (1 + 2 * whole))
        return successive_halving(improve, starts, [stage], _TIE)

    def maximise(self, parameters: Parameters) -> Maximum:
        """The nearest maximum to a batch of one."""
        tol = attainable(min(_TOL * self.panel.subjects, _CONVERGED / 2), len(self.panel.y))
        expectation, iterations, rounds = self.em.expect(parameters), 0, 0

        def objective(displacement: np.ndarray) -> Point:
            found = self.em.expect(there := local.displaced(displacement[None]))
            return Point(found.log_likelihood[0], local.score(there, found)[0], (there, found))

        while True:
            local, left = Curvature(self.emission, parameters, expectation), self.max_iter - iterations
            if local.gap < (10 * tol if rounds else tol) or left <= 0 or rounds == _ROUNDS:
                parameters = _with_effect_scale(parameters, np.abs(parameters.emission.effect_scale))
                return Maximum(parameters, expectation, iterations, local.gap < _CONVERGED)
            if local.gap > _FAR and iterations < self.max_iter // 4:
                expectation = self.em.expect(parameters := self.em.maximise(parameters, expectation))
                iterations += 1
                continue
            start = Point(expectation.log_likelihood[0], local.gradient, (parameters, expectation))
            best, taken = ascend(objective, start, local.information, max_iter=left, tol=tol)
            (parameters, expectation), iterations = best.details, iterations + max(taken, 1)
            rounds = rounds + 1 if best.value > start.value + tol else _ROUNDS

    def monte_carlo_em(self, start: Parameters, method: str, draws: int, rng: np.random.Generator) -> Maximum:
        """The average of the later iterates, on effects from their posterior, or from their prior (Altman's).

        Quadrature takes no part in the steps. It starts the chains, and tells if the average is near a peak.
        """
        em, data, parameters = self.em, Subjects.of(self.em.smoother), start
        # From zero, a long subject's chains can take one state for another, and bend the first steps to suit.
        effects, iterates = np.repeat(em.expect(start).means.T, draws, axis=1), []
        while True:
            if method == "altman":
                effects = parameters.emission.effect_scale * rng.standard_normal(effects.shape)
            else:
                key = jax_key(rng)
                effects = np.array(advance_effects(Autoregression, key, data, parameters.take(0), effects))
            em.tick()
            expectation = em.smoother.on_draws(parameters, effects, weighted=method == "altman")
            old, parameters = parameters.emission, em.maximise(parameters, expectation)
            # The chains follow the shift that the M-step gave their effects.
            steps = (parameters.emission.weights - old.weights).reshape(1, -1)
            effects += normal_equations(old, expectation.grams, expectation.means).shifts_after(steps).T
            iterates.append(parameters)
            last = len(iterates) == self.max_iter
            if last or len(iterates) % _CHECK_EVERY == 0:
                average = jax.tree.map(lambda *own: np.mean(own, 0), *iterates[len(iterates) // 2 :])
                exact = em.expect(average := average._replace(initial=stationary_start(average.transition)))
                if (close := Curvature(self.emission, average, exact).gap < _MONTE_CARLO_CONVERGED) or last:
                    return Maximum(average, exact, len(iterates), close)

    def objective(self, maximum: Maximum) -> float:
        return (maximum.expectation.log_likelihood - self.emission.penalty(*maximum[:2]))[0]

    def without_needless_effects(self, maximum: Maximum) -> Maximum:
        """The maximum may lie at an effect scale of exactly zero, which an optimiser only nears."""
        if not maximum.parameters.emission.effect_scale.any():
            return maximum
        expectation = self.em.expect(pooled := _with_effect_scale(maximum.parameters, np.zeros(1)))
        needed = expectation.log_likelihood[0] < maximum.expectation.log_likelihood[0] - _NO_EFFECT
        return maximum if needed else maximum._replace(parameters=pooled, expectation=expectation)


def _with_effect_scale(parameters: Parameters, effect_scale: np.ndarray) -> Parameters:
    return parameters._replace(emission=parameters.emission._replace(effect_scale=effect_scale))
