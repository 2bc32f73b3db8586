"""Maximum likelihood: the kinetics given the drifts, and then both in turn until they agree."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from probzoo.core.running.jobs import thread_map
from probzoo.core.running.scope import attainable, float64
from probzoo.engines.markov.autoregression import Autoregression, complete_information
from probzoo.engines.markov.chains import StationaryStart, stationary_start
from probzoo.engines.markov.coordinates import full_score
from probzoo.engines.markov.effects import MixedSmoother
from probzoo.engines.markov.estimation import EM
from probzoo.engines.markov.panel import Panel
from probzoo.inference.information import LEAST_CURVATURE, principal_curvatures, slopes
from probzoo.inference.quasi_newton import Point, ascend, whitening
from probzoo.inference.restarts import Candidate, ranked
from probzoo.models.kinetics import drift
from probzoo.models.kinetics.parameters import Kinetics

QUIETER = 0.85  # a bond's scale against the unbound one's: between Wang's 0.58 and no difference
BRIEF = 3.0  # frames; a state that lasts less is more like heavy-tailed noise
# In log-likelihood. A point at g below the maximum is sqrt(2 g) standard errors from it.
_TOL, _CONVERGED, _ROUGH = 1e-5, 2e-3, 0.05
_DRIFT_TOL = 0.02  # for each trace; its drift has about as many degrees of freedom as terms
# Caps on the time that is spent on traces without a clear maximum.
_ROUNDS, _STEPS_IN_A_ROUND, _EM_STEPS, _DRIFT_ROUNDS = 6, 25, 8, 16
_ROUNDS_OF_CHOICE = 6  # after which the degrees stay, or they might go round in circles
_PILOT, _STRETCH = 1 << 17, 1 << 12  # frames; at Wang's setting, over a hundred bonds and four in a stretch
_LONGEST_STEP = 2.0  # of the first step in a round, in any coordinate: a factor of 7 in a rate
# Starts: the share of time bound, and the frames that a bond lasts. The first is near Wang's setting.
_STARTS = ((0.05, 50), (0.4, 300), (0.4, 15), (0.9, 100))


class Maximum(NamedTuple):
    kinetics: Kinetics
    log_likelihood: float
    converged: bool


@dataclass(frozen=True)
class Likelihood:
    """Of traces in standard units, whose drift has been taken off."""

    smoother: MixedSmoother
    tick: Callable[[], object] = lambda: None  # called at each pass over the data

    @classmethod
    def of(cls, panel: Panel, tick: Callable[[], object] = lambda: None) -> Self:
        return cls(MixedSmoother(Autoregression((panel.order,) * 2), panel), tick)

    @property
    def panel(self) -> Panel:
        return self.smoother.panel

    def state_probs(self, kinetics: Kinetics) -> np.ndarray:
        return self.smoother.state_probs(kinetics.regression(self.panel.order))

    def evaluate(self, point: np.ndarray) -> Point:
        """Its details are the point, and the information that seeing the states would give."""
        self.tick()
        order, emission = self.panel.order, self.smoother.emission

        def regression_coordinates(displacements: np.ndarray) -> np.ndarray:
            regressions, transition, _ = Kinetics.unpack(point + displacements, order).regression(order)
            return np.hstack([emission.pack(regressions), np.log(transition).reshape(len(transition), -1)])

        parameters = Kinetics.unpack(point[None], order).regression(order)
        expectation, jacobian = (
            self.smoother.statistics(parameters),
            slopes(regression_coordinates, len(point)),
        )
        information = jacobian @ complete_information(parameters, expectation) @ jacobian.T
        gradient = jacobian @ full_score(emission, StationaryStart(), parameters, expectation)[0]
        information += LEAST_CURVATURE * np.eye(len(point))
        return Point(float(expectation.log_likelihood[0]), gradient, (point, information))

    def maximise(self, start: Kinetics, tol: float = _TOL, rounds: int = _ROUNDS) -> Maximum:
        """Quasi-Newton steps. Each round takes its first curvature from where the last one ended."""
        best, tol = self.evaluate(start.pack(self.panel.order)), attainable(tol, len(self.panel.y))

        def objective(displacement: np.ndarray) -> Point:
            return self.evaluate(point + displacement)

        for remaining in range(rounds, -1, -1):
            value, gradient, (point, information) = best
            step = np.linalg.solve(information, gradient)
            if (gap := gradient @ step / 2) < tol or not remaining:
                break
            information = information * max(np.abs(step).max() / _LONGEST_STEP, 1)
            best, _ = ascend(objective, best, information, max_iter=_STEPS_IN_A_ROUND, tol=tol)
        return Maximum(
            Kinetics.unpack(point, self.panel.order).in_order(), value, bool(gap < max(tol, _CONVERGED))
        )

    def covariance_root(self, estimate: Kinetics) -> tuple[np.ndarray, bool]:
        """R with R R' the inverse of the observed information, and whether the data determine everything."""
        _, gradient, (point, information) = self.evaluate(estimate.pack(self.panel.order))
        basis = whitening(information)

        def score(displacements: np.ndarray) -> np.ndarray:
            rows = [
                self.evaluate(point + step)[1] if step.any() else gradient for step in displacements @ basis.T
            ]
            return np.array(rows) @ basis

        curvatures, directions = principal_curvatures(score, len(point))
        return basis @ directions / np.sqrt(curvatures), bool(curvatures.min() > LEAST_CURVATURE)

    @cached_property
    def without_bonds(self) -> Maximum:
        """One state, which least squares fits."""
        y, *lags = self.panel.columns
        mean, correlation, noise = y.mean(), 0.0, y.std()
        if lags:
            correlation = np.clip((y - mean) @ (lags[0] - mean) / (len(y) * lags[0].var()), -0.999, 0.999)
            noise = np.std(y - correlation * lags[0])
        state = np.array([[mean], [noise / np.sqrt(1 - correlation**2)], [correlation]])
        kinetics = Kinetics._make([*state, np.empty(0), np.empty(0)])
        return Maximum(kinetics, float(-len(y) * (np.log(noise) + (np.log(2 * np.pi) + 1) / 2)), True)

    def is_clear(self, guess: Kinetics) -> bool:
        """Whether a sample of the data bears out a quieter state."""
        sample = replace(self, smoother=self.smoother.thinned(_PILOT, _STRETCH))
        value = sample.evaluate(guess.pack(self.panel.order))[0]
        better = sample.bic(Maximum(guess, value, False)) < sample.bic(sample.without_bonds)
        return better and guess.scales[1] < QUIETER * guess.scales[0]

    def first_bond(self, hint: Kinetics | None = None) -> Kinetics:
        """A start with one type of bond: the best end of a little EM from several guesses."""
        sample, order = self.panel.thinned(_PILOT, _STRETCH), self.panel.order
        (mean,), (scale,), (correlation,), *_ = self.without_bonds.kinetics
        guesses = [] if hint is None else [hint.regression(order)]
        for share, lifetime in _STARTS if hint is None else _STARTS[:1]:
            scales = (
                np.array([1, 0.6]) * scale / np.sqrt(1 - 0.64 * share)
            )  # Wang's ratio, and the same variance
            rates = np.array([share / (1 - share)]) / lifetime, np.array([1 / lifetime])
            guesses.append(
                Kinetics(np.full(2, mean), scales, np.full(2, correlation), *rates).regression(order)
            )
        smoother = MixedSmoother(Autoregression((order, order), scale / 100), sample, self.smoother.steps)
        ends = EM(smoother, StationaryStart(), 2, self.tick).run(guesses, _EM_STEPS, tol=0.1)
        brief = [np.diag(end.parameters.transition).min() <= 1 - 1 / BRIEF for end in ends]
        field = (
            Candidate(end.parameters, end.objective, end.converged, suspect=own)
            for end, own in zip(ends, brief, strict=True)
        )
        (weights, scales, _), transition, _ = ranked(field)[0].point
        correlations = weights[:, 1].clip(-0.99, 0.999) if order else np.zeros(2)
        # The logarithm of a two-state matrix: the rates sum to -log(1 - P01 - P10).
        rates = -np.log(max(np.trace(transition) - 1, 0.3)) * stationary_start(transition).clip(1e-4)
        means, scales = weights[:, 0] / (1 - correlations), scales / np.sqrt(1 - correlations**2)
        return Kinetics(means, scales, correlations, rates[1:], rates[:1]).in_order()

    def another_type(self, fewer: Kinetics) -> Maximum:
        """The best way found to split a type of bond in two, by its lifetime, its scale or its shift."""
        sample = replace(self, smoother=self.smoother.thinned(4 * _PILOT, 4 * _STRETCH))
        ends = [sample.maximise(start, tol=0.02, rounds=1) for start in _splits(fewer)]
        return self.maximise(max(ends, key=lambda end: end.log_likelihood).kinetics)

    def bic(self, maximum: Maximum) -> float:
        size = len(maximum.kinetics.pack(self.panel.order))
        return float(-2 * maximum.log_likelihood + size * np.log(self.panel.observed))


def _splits(fewer: Kinetics) -> Iterator[Kinetics]:
    """Far enough apart for an optimiser to tell the two, and near enough to keep the fit."""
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


class Joint(NamedTuple):
    maximum: Maximum
    coefficients: list[np.ndarray]
    likelihood: Likelihood  # of the traces less those drifts
    scores: pd.DataFrame  # for each number of bond types that was tried

    @property
    def has_bonds(self) -> bool:
        return bool(self.scores["bic"].iloc[1:].min() < self.scores["bic"].iloc[0])


@dataclass(frozen=True)
class JointFitter:
    """For traces in standard units."""

    traces: list[np.ndarray]
    order: int
    degree: int | str
    tick: Callable[[], object] = lambda: None

    def fit(self, most_types: int, choose: bool) -> Joint:
        """With `most_types` types of bond, or with as many as lower the BIC if `choose`."""
        levelled = self._levelled()
        guess = levelled.first_bond()
        guess = guess if levelled.is_clear(guess) else levelled.without_bonds.kinetics
        coefficients, means, _ = self._first_drifts(levelled, guess)
        likelihood = self.likelihood(coefficients)
        rows = [self._scores(likelihood, likelihood.without_bonds)]
        start = likelihood.first_bond(guess._replace(means=means) if guess.types else None)
        fits: list[tuple[Maximum, list[np.ndarray], Likelihood]] = []
        for _ in range(most_types):
            fits.append(self._alternate(start, coefficients, likelihood))
            maximum, coefficients, likelihood = fits[-1]
            rows.append(self._scores(likelihood, maximum))
            if len(fits) == 1:  # on the same drifts, so that the two differ only in the bonds
                rows[0] = self._scores(likelihood, likelihood.without_bonds)
            if len(fits) == most_types or (choose and rows[-1]["bic"] >= rows[-2]["bic"]):
                break
            start = likelihood.another_type(maximum.kinetics).kinetics
        scores = pd.DataFrame(rows, pd.Index(np.arange(len(rows)), name="bond_types"))
        return Joint(*fits[int(scores["bic"].iloc[1:].argmin()) if choose else -1], scores)

    def follow(self, kinetics: Kinetics) -> list[np.ndarray]:
        """The drifts under kinetics that are held fixed."""
        coefficients = self._first_drifts(self._levelled(), kinetics, hold_means=True).coefficients
        for number in range(_DRIFT_ROUNDS):
            update = self._update(self.likelihood(coefficients), coefficients, kinetics, number, True)
            coefficients = update.coefficients
            if update.gain < _DRIFT_TOL * len(self.traces):
                break
        return coefficients

    def likelihood(self, coefficients: list[np.ndarray]) -> Likelihood:
        return self._of([y - drift.curve(c, len(y)) for y, c in zip(self.traces, coefficients, strict=True)])

    def _of(self, parts: list[np.ndarray]) -> Likelihood:
        return Likelihood.of(
            Panel(np.concatenate(parts), np.array(list(map(len, parts))), self.order), self.tick
        )

    def _levelled(self) -> Likelihood:
        return self._of(thread_map(drift.levelled, self.traces))

    def _first_drifts(
        self, levelled: Likelihood, kinetics: Kinetics, hold_means: bool = False
    ) -> drift.Update:
        """From states that the noise alone shows. A drift that began by following a bond would keep to it."""
        probs = levelled.panel.split(levelled.state_probs(kinetics._replace(means=0 * kinetics.means)))
        cubics = [drift.least_squares(y, min(drift.highest_degree(y, self.degree), 3)) for y in self.traces]
        return drift.update(
            self.traces, cubics, probs, kinetics, self.order, self.degree, hold_means=hold_means
        )

    def _alternate(
        self, kinetics: Kinetics, coefficients: list[np.ndarray], likelihood: Likelihood
    ) -> tuple[Maximum, list[np.ndarray], Likelihood]:
        for number in range(_DRIFT_ROUNDS):
            maximum = likelihood.maximise(kinetics, _ROUGH, rounds=1)
            if number and likelihood.bic(maximum) > likelihood.bic(likelihood.without_bonds):
                # There are no bonds, and so nothing to agree on.
                return maximum, coefficients, likelihood
            update = self._update(likelihood, coefficients, maximum.kinetics, number, False)
            coefficients, kinetics = update.coefficients, maximum.kinetics._replace(means=update.means)
            likelihood = self.likelihood(coefficients)
            if agreed := update.gain < _DRIFT_TOL * len(self.traces):
                break
        with float64():
            maximum = likelihood.maximise(kinetics)
        return maximum._replace(converged=maximum.converged and agreed), coefficients, likelihood

    def _update(
        self, likelihood: Likelihood, old: list[np.ndarray], kinetics: Kinetics, number: int, hold: bool
    ) -> drift.Update:
        probs = likelihood.panel.split(likelihood.state_probs(kinetics))
        setting = self.degree if number < _ROUNDS_OF_CHOICE else None
        return drift.update(self.traces, old, probs, kinetics, self.order, setting, hold_means=hold)

    @staticmethod
    def _scores(likelihood: Likelihood, maximum: Maximum) -> dict[str, float]:
        return {"log_likelihood": maximum.log_likelihood, "bic": likelihood.bic(maximum)}
