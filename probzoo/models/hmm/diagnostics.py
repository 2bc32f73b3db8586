"""Checks of a fit: its pairs of neighbouring observations, its memory, and its notes."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple, Self

import numpy as np
import scipy  # its submodules load on first use

from probzoo.core.sequences import Sequences
from probzoo.engines.markov.chains import FreeStart, Rows, StationaryStart, as_probabilities
from probzoo.engines.markov.emission import Parameters
from probzoo.engines.markov.estimation import EM, Solution
from probzoo.engines.markov.gaussian import FEW_POINTS, Gaussian
from probzoo.engines.markov.panel import Panel
from probzoo.engines.markov.results import OUTLYING
from probzoo.engines.markov.smoothing import Smoother

_GRID_SIZE = 40  # each axis of the CDF in steps of 2.5%
_CORRELATED = 0.1  # such noise widens the error of a mean by a tenth
_FALSE_ALARM = 1e-4  # the chance of a note on sound data


class PairDistribution(NamedTuple):
    """Of neighbours. MacKay Altman, "Assessing the goodness-of-fit of hidden Markov models", 2004."""

    grid: np.ndarray  # near quantiles of the data
    empirical: np.ndarray  # the share of pairs with y_t <= grid[i] and y_{t+1} <= grid[j]

    @classmethod
    def of(cls, panel: Panel) -> Self:
        levels = (np.arange(_GRID_SIZE) + 0.5) / _GRID_SIZE
        # Half a step up, so that rounded values are compared with all the mass that rounds to them.
        grid = np.unique(np.nanquantile(panel.y, levels, method="lower")) + panel.resolution / 2
        paired = panel.used[:-1] & panel.used[1:] & ~panel.starts[1:]
        cells, size = np.searchsorted(grid, panel.y), len(grid) + 1
        counts = np.bincount((cells[:-1] * size + cells[1:])[paired], minlength=size**2).reshape(size, size)
        return cls(grid, counts.cumsum(0).cumsum(1)[:-1, :-1] / max(counts.sum(), 1))

    def fitted(self, parameters: Parameters, shares: np.ndarray) -> np.ndarray:
        """F(a, b) = sum_ij shares_i P_ij Phi_i(a) Phi_j(b)."""
        below = scipy.special.ndtr(
            (self.grid[:, None] - parameters.emission.means) / parameters.emission.scales
        )
        return below * shares @ parameters.transition @ below.T


class MemoryTest(NamedTuple):
    statistic: float  # twice the gain in log-likelihood
    p_value: float
    degrees_of_freedom: int
    null_log_likelihood: float


class _MemorylessFreeStart(FreeStart):
    def update(self, transition: np.ndarray, moves: np.ndarray, firsts: np.ndarray) -> Rows:
        return super().update(transition, np.broadcast_to(moves.sum(1)[:, None], moves.shape), firsts)


class _MemorylessStationaryStart(StationaryStart):
    def update(self, transition: np.ndarray, moves: np.ndarray, firsts: np.ndarray) -> Rows:
        return np.broadcast_to(as_probabilities(moves.sum(1) + firsts)[:, None], moves.shape)


def memory_test(smoother: Smoother, estimate: Parameters, stationary: bool, counts: np.ndarray) -> MemoryTest:
    """Test against independent states, in which every row of the transition matrix is the same.

    With two states the null is P[0, 1] >= P[1, 1]. That is one-sided, so the statistic is zero half of the
    time and otherwise chi-square with 1 degree of freedom. With K > 2 it is chi-square with (K - 1)^2.
    """
    states, panel = estimate.states, smoother.panel
    fitted = float(smoother.statistics(estimate.take(None)).log_likelihood[0])
    if states == 2 and estimate.transition[0, 1] >= estimate.transition[1, 1]:
        return MemoryTest(0.0, 1.0, 1, panel.in_user_units(fitted))

    # The fit's own states are the natural start. A few others get a short trial, in case they are not.
    fresh = islice(smoother.emission.starts(panel.pilot, states, np.random.default_rng(0)), 4)
    starts = [estimate._replace(initial=as_probabilities(counts)), *fresh]
    starts = [start._replace(transition=np.tile(start.initial, (states, 1))) for start in starts]
    em = EM(smoother, _MemorylessStationaryStart() if stationary else _MemorylessFreeStart(), states)
    leader = max(em.run(starts, 20, 1e-2), key=lambda solution: solution.objective)
    null = float(em.run([leader.parameters], 1000, 1e-4)[0].statistics.log_likelihood)
    statistic, freedom = max(2 * (fitted - null), 0.0), (states - 1) ** 2
    p_value = scipy.special.chdtrc(freedom, statistic) / (2 if states == 2 else 1)
    return MemoryTest(statistic, float(p_value), freedom, panel.in_user_units(null))


def fit_notes(data: Sequences, panel: Panel, solution: Solution, stationary: bool) -> Iterator[str]:
    """What a user should know before trusting a fit."""
    parameters, statistics, emission = solution.parameters, solution.statistics, Gaussian(panel.resolution)
    (means, scales), collapsed = parameters.emission, emission.collapsed(parameters.emission)
    for state, count in enumerate(statistics.counts):
        mean = panel.units.center + panel.units.response * means[state].round(12)
        if count < FEW_POINTS:
            yield (
                f"State {state}, at {mean:.6g}, holds only {count:.1f} observations, so its estimates mean "
                "little. Look for outliers, or fit fewer states."
            )
        elif collapsed[state]:
            yield (
                f"State {state} sits on the repeated value {mean:.6g}. Its scale is held at a floor, "
                "on which the log-likelihood depends. Set the value to NaN if it is not a measurement."
            )

    if solution.held_back:
        yield (
            "EM was stopped where it had levelled off, because going on collapses a state onto a repeated "
            "value. Some values look coarsely rounded; fewer states may suit them better."
        )

    for position in (int(np.nanargmin(panel.y)), int(np.nanargmax(panel.y))):
        distance = np.min(np.abs(panel.y[position] - means) / scales)
        if distance > OUTLYING:
            yield (
                f"The value {data.values[position]:.6g} at {data.locate(position)} lies {distance:.0f} "
                "scales from the nearest state, and widens it. Set it to NaN if it is a glitch."
            )

    correlation = _correlation_within_states(emission, panel.pilot, parameters)
    if abs(correlation) > _CORRELATED:
        yield (
            f"Noise within states is correlated from point to point ({correlation:.2f}), but the model takes "
            "it as independent. Either a state is missing, or the noise is slow. Slow noise makes intervals "
            'too narrow and "auto" count too many states; averaging blocks of points helps.'
        )

    if stationary and len(means) > 1 and len(data.lengths) >= FEW_POINTS:
        firsts = statistics.firsts + 1e-12
        deviance = 2 * firsts @ np.log(firsts / firsts.sum() / parameters.initial)
        if scipy.special.chdtrc(len(means) - 1, max(deviance, 0)) < _FALSE_ALARM:
            yield (
                "The sequences do not start in equilibrium, which biases the transition matrix. "
                'Use initial="estimated".'
            )


def _correlation_within_states(emission: Gaussian, panel: Panel, parameters: Parameters) -> float:
    """The lag-one correlation of residuals where the state stays; zero unless it is beyond chance."""
    (means, scales), probs = parameters.emission, Smoother(emission, panel).state_probs(parameters)
    residuals = np.nan_to_num((panel.y[:, None] - means) / scales)
    weights = probs[:-1] * probs[1:] * ~panel.starts[1:, None]
    # Uncertain states would lend correlation of their own, so only near-certain pairs count.
    weights *= (weights > 0.8) & ~emission.collapsed(parameters.emission)
    before, after = (np.where(weights > 0, part, 0) for part in (residuals[:-1], residuals[1:]))
    pairs = np.count_nonzero(before * after)
    if pairs < 50:  # too few for the normal law below
        return 0.0
    before, after = (
        np.where(part != 0, part - part.sum(0) / np.maximum((part != 0).sum(0), 1), 0)
        for part in (before, after)
    )
    correlation = (before * after).sum() / (np.linalg.norm(before) * np.linalg.norm(after) + 1e-100)
    return float(correlation) if abs(correlation) * np.sqrt(pairs) > 4.5 else 0.0  # a chance of 7e-6
