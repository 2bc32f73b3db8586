"""The kinetics and the drifts of a set of traces, fitted in turn until they agree."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from probzoo.core.running.jobs import thread_map
from probzoo.core.running.scope import float64
from probzoo.models.kinetics import drift
from probzoo.models.kinetics.estimation import Likelihood, Maximum
from probzoo.models.kinetics.parameters import Kinetics
from probzoo.models.switching.panel import Panel

_ROUNDS, _ROUNDS_OF_CHOICE = 16, 6  # after which the degrees stay, or they might go round in circles
_SETTLED = 0.02  # log-likelihood for each trace; its drift has about as many degrees of freedom as terms
_ROUGH = 0.05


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
            fits.append(self._settle(start, coefficients, likelihood))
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
        for number in range(_ROUNDS):
            update = self._update(self.likelihood(coefficients), coefficients, kinetics, number, True)
            coefficients = update.coefficients
            if update.gain < _SETTLED * len(self.traces):
                break
        return coefficients

    def likelihood(self, coefficients: list[np.ndarray]) -> Likelihood:
        return self._of([y - drift.curve(c, len(y)) for y, c in zip(self.traces, coefficients, strict=True)])

    def _of(self, parts: list[np.ndarray]) -> Likelihood:
        return Likelihood(
            Panel(np.concatenate(parts), np.array(list(map(len, parts))), self.order), self.tick
        )

    def _levelled(self) -> Likelihood:
        return self._of(thread_map(drift.levelled, self.traces))

    def _first_drifts(
        self, levelled: Likelihood, kinetics: Kinetics, hold_means: bool = False
    ) -> drift.Update:
        """From states that the noise alone shows. A drift that began by following a bond would keep to it."""
        panel = levelled.panel
        probs = np.split(state_probs(panel, kinetics._replace(means=0 * kinetics.means)), panel.offsets[1:])
        cubics = [drift.least_squares(y, min(drift.highest_degree(y, self.degree), 3)) for y in self.traces]
        return drift.update(
            self.traces, cubics, probs, kinetics, self.order, self.degree, hold_means=hold_means
        )

    def _settle(
        self, kinetics: Kinetics, coefficients: list[np.ndarray], likelihood: Likelihood
    ) -> tuple[Maximum, list[np.ndarray], Likelihood]:
        for number in range(_ROUNDS):
            maximum = likelihood.climb(kinetics, _ROUGH, rounds=1)
            if number and likelihood.bic(maximum) > likelihood.bic(likelihood.without_bonds):
                # There are no bonds, and so nothing to settle.
                return maximum, coefficients, likelihood
            update = self._update(likelihood, coefficients, maximum.kinetics, number, False)
            coefficients, kinetics = update.coefficients, maximum.kinetics._replace(means=update.means)
            likelihood = self.likelihood(coefficients)
            if settled := update.gain < _SETTLED * len(self.traces):
                break
        with float64():
            maximum = likelihood.climb(kinetics)
        return maximum._replace(converged=maximum.converged and settled), coefficients, likelihood

    def _update(
        self,
        likelihood: Likelihood,
        coefficients: list[np.ndarray],
        kinetics: Kinetics,
        number: int,
        hold: bool,
    ) -> drift.Update:
        probs = np.split(state_probs(likelihood.panel, kinetics), likelihood.panel.offsets[1:])
        setting = self.degree if number < _ROUNDS_OF_CHOICE else None
        return drift.update(self.traces, coefficients, probs, kinetics, self.order, setting, hold_means=hold)

    @staticmethod
    def _scores(likelihood: Likelihood, maximum: Maximum) -> dict[str, float]:
        return {"log_likelihood": maximum.log_likelihood, "bic": likelihood.bic(maximum)}


def state_probs(panel: Panel, kinetics: Kinetics) -> np.ndarray:
    return panel.plain_probs(kinetics.regression(panel.order).take(None))
