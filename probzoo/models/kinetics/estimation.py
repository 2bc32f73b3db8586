"""Maximum likelihood for traces whose drift has been taken off."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from probzoo.core.running.scope import attainable
from probzoo.engines.markov.chains import stationary_start
from probzoo.inference.information import LEAST_CURVATURE, principal_curvatures, slopes
from probzoo.inference.quasi_newton import ascend, whitening
from probzoo.models.kinetics.parameters import Kinetics
from probzoo.models.switching import maximisation
from probzoo.models.switching.estimation import Estimator
from probzoo.models.switching.expectation import expect
from probzoo.models.switching.panel import Panel
from probzoo.models.switching.parameters import Parameters
from probzoo.models.switching.problem import Problem, pilot

QUIETER = 0.85  # a bond's scale against the unbound one's
BRIEF = 3.0  # frames; a state that lasts less is more like heavy-tailed noise
TOL = 1e-5
_CONVERGED = 2e-3
_ROUNDS, _STEPS_IN_A_ROUND = 6, 25
_EM_STEPS = 8
_PILOT, _STRETCH = 1 << 17, 1 << 12
_LONGEST_STEP = 2.0  # of the first step in a round, in any coordinate
# Starts: the share of time bound, and the frames that a bond lasts.
_STARTS = ((0.05, 50), (0.4, 300), (0.4, 15), (0.9, 100))


class Maximum(NamedTuple):
    kinetics: Kinetics
    log_likelihood: float
    converged: bool


@dataclass(frozen=True)
class Likelihood:
    panel: Panel
    tick: Callable[[], object] = lambda: None  # called at each pass over the data

    def evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood, its gradient, and the information that seeing the states would give."""
        self.tick()
        order = self.panel.order

        def regression_coordinates(displacements: np.ndarray) -> np.ndarray:
            weights, scales, transition, _, none = Kinetics.unpack(point + displacements, order).regression(
                order
            )
            parts = weights, np.log(scales), np.log(transition), none
            return np.hstack([part.reshape(len(none), -1) for part in parts])

        parameters = Kinetics.unpack(point[None], order).regression(order)
        expectation, jacobian = expect(self.panel, parameters), slopes(regression_coordinates, len(point))
        information = jacobian @ maximisation.complete_information(parameters, expectation) @ jacobian.T
        gradient = jacobian @ maximisation.score(parameters, expectation)[0]
        return float(expectation.log_likelihood[0]), gradient, information + 1e-3 * np.eye(len(point))

    def climb(self, start: Kinetics, tol: float = TOL, rounds: int = _ROUNDS) -> Maximum:
        """Quasi-Newton steps. Each round takes its first curvature from where the last one ended."""
        point, tol = start.pack(self.panel.order), attainable(tol, len(self.panel.values))
        best = point, *self.evaluate(point)

        def objective(displacement: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            found = self.evaluate(point + displacement)
            if found[0] > best[1] - tol:
                best = point + displacement, *found
            return found[:2]

        for remaining in range(rounds, -1, -1):
            point, value, gradient, information = best
            step = np.linalg.solve(information, gradient)
            if (gap := gradient @ step / 2) < tol or not remaining:
                break
            information = information * max(np.abs(step).max() / _LONGEST_STEP, 1)
            ascend(objective, (value, gradient), information, max_iter=_STEPS_IN_A_ROUND, tol=tol)
        return Maximum(
            Kinetics.unpack(point, self.panel.order).in_order(), value, bool(gap < max(tol, _CONVERGED))
        )

    def covariance_root(self, estimate: Kinetics) -> tuple[np.ndarray, bool]:
        """R with R R' the inverse of the observed information, and whether the data determine everything."""
        point = estimate.pack(self.panel.order)
        _, gradient, information = self.evaluate(point)
        basis = whitening(information)

        def score(displacements: np.ndarray) -> np.ndarray:
            steps = displacements @ basis.T
            return (
                np.array([self.evaluate(point + step)[1] if step.any() else gradient for step in steps])
                @ basis
            )

        curvatures, directions = principal_curvatures(score, len(point))
        return basis @ directions / np.sqrt(curvatures), bool(curvatures.min() > LEAST_CURVATURE)

    @cached_property
    def without_bonds(self) -> Maximum:
        """One state, which least squares fits."""
        y, *lags = (column[self.panel.used] for column in self.panel.columns)
        mean = y.mean()
        correlation = (
            float(np.clip((y - mean) @ (lags[0] - mean) / (len(y) * lags[0].var()), -0.999, 0.999))
            if lags
            else 0.0
        )
        noise = np.std(y - correlation * lags[0] if lags else y)
        scale = noise / np.sqrt(1 - correlation**2)
        kinetics = Kinetics(
            np.array([mean]), np.array([scale]), np.array([correlation]), np.empty(0), np.empty(0)
        )
        return Maximum(kinetics, float(-len(y) * (np.log(noise) + (np.log(2 * np.pi) + 1) / 2)), True)

    def is_clear(self, guess: Kinetics) -> bool:
        """Whether a sample of the data bears out a quieter state."""
        sample = replace(self, panel=pilot(self.panel, _PILOT, _STRETCH))
        value = sample.evaluate(guess.pack(self.panel.order))[0]
        better = sample.bic(Maximum(guess, value, False)) < sample.bic(sample.without_bonds)
        return better and guess.scales[1] < QUIETER * guess.scales[0]

    def first_bond(self, hint: Kinetics | None = None) -> Kinetics:
        """A start with one type of bond: the best end of a little EM from several guesses."""
        sample, order = pilot(self.panel, _PILOT, _STRETCH), self.panel.order
        (mean,), (scale,), (correlation,), *_ = self.without_bonds.kinetics
        guesses = [] if hint is None else [hint.regression(order)]
        for share, lifetime in _STARTS if hint is None else _STARTS[:1]:
            scales = np.array([1, 0.6]) * scale / np.sqrt(1 - 0.64 * share)
            rates = np.array([share / (1 - share)]) / lifetime, np.array([1 / lifetime])
            guesses.append(
                Kinetics(np.full(2, mean), scales, np.full(2, correlation), *rates).regression(order)
            )
        estimator = Estimator(
            Problem(sample, (order, order), 0.0, 1.0, scale / 100, False), _EM_STEPS, self.tick
        )
        ends, merits = estimator.compare(Parameters.stack(guesses), _EM_STEPS, tol=0.1)
        lasting = np.einsum("skk->sk", ends.transition).min(1) > 1 - 1 / BRIEF
        weights, scales, transition, *_ = ends.take(np.lexsort((merits, lasting))[-1])
        correlations = weights[:, 1].clip(-0.99, 0.999) if order else np.zeros(2)
        # The logarithm of a two-state matrix: the rates sum to -log(1 - P01 - P10).
        rates = -np.log(max(np.trace(transition) - 1, 0.3)) * stationary_start(transition).clip(1e-4)
        means, scales = weights[:, 0] / (1 - correlations), scales / np.sqrt(1 - correlations**2)
        return Kinetics(means, scales, correlations, rates[1:], rates[:1]).in_order()

    def another_type(self, fewer: Kinetics) -> Maximum:
        """The best way found to split a type of bond in two, by its lifetime, its scale or its shift."""
        sample = replace(self, panel=pilot(self.panel, 4 * _PILOT, 4 * _STRETCH))
        ends = [sample.climb(start, tol=0.02, rounds=1) for start in _splits(fewer)]
        return self.climb(max(ends, key=lambda end: end.log_likelihood).kinetics)

    def bic(self, maximum: Maximum) -> float:
        size = len(maximum.kinetics.pack(self.panel.order))
        return float(-2 * maximum.log_likelihood + size * np.log(self.panel.counts.sum()))


def _splits(fewer: Kinetics) -> Iterator[Kinetics]:
    for old in range(fewer.types):
        states, types = np.r_[np.arange(fewer.types + 1), old + 1], np.r_[np.arange(fewer.types), old]
        side = np.zeros(len(states))
        side[[old + 1, -1]] = -1, 1
        means, scales, correlations = (array[states] for array in fewer[:3])
        halved = Kinetics(
            means, scales, correlations, fewer.on[types] / (1 + side[1:] ** 2), fewer.off[types]
        )
        yield halved._replace(on=halved.on * 2.0 ** -side[1:], off=halved.off * 3.0 ** -side[1:])
        yield halved._replace(scales=scales * 1.2**side)
        yield halved._replace(means=means + scales * side / 2)
