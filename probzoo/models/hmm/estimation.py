"""Maximum likelihood from given starts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from probzoo.core.running.scope import attainable
from probzoo.engines.markov.chains import as_probabilities, stationary_start, update_stationary_chain
from probzoo.inference.em import run_em
from probzoo.models.hmm.expectation import Smoother
from probzoo.models.hmm.maximisation import update_emissions
from probzoo.models.hmm.parameters import Parameters, Statistics
from probzoo.models.hmm.trace import Trace

FEW_POINTS = 5  # fewer say little about a scale
LONE_POINT = 1.5
_LASTING = 0.9  # the chance to stay


class Solution(NamedTuple):
    """Where one run of EM ended, in standard units."""

    parameters: Parameters
    statistics: Statistics
    collapsed: np.ndarray  # states whose scale is at the floor
    merit: float  # the log-likelihood, less what collapsed and tiny states gained by being narrow
    iterations: int
    converged: bool
    held_back: bool = False  # stopped on a plateau, beyond which a state collapses

    @property
    def states(self) -> int:
        return len(self.parameters.means)

    @property
    def heaped(self) -> bool:
        """Whether a state has collapsed on a value that recurs here and there."""
        brief = np.diag(self.parameters.transition) < _LASTING
        return bool((self.collapsed & brief & (self.statistics.counts > LONE_POINT)).any())

    def in_order_of_means(self) -> "Solution":
        order = np.lexsort((self.parameters.scales, self.parameters.means))
        log_likelihood, *by_state, transitions = self.statistics
        statistics = Statistics._make(
            [log_likelihood, *(a[order] for a in by_state), transitions[order][:, order]]
        )
        return self._replace(
            parameters=self.parameters.reordered(order),
            statistics=statistics,
            collapsed=self.collapsed[order],
        )


@dataclass(frozen=True)
class Estimator:
    smoother: Smoother
    stationary: bool  # sequences start from the stationary distribution, not from a free one
    tick: Callable[[], object] = lambda: None  # called at each iteration
    memory: bool = True  # False makes all rows of the transition matrix equal

    def climb(self, starts: list[Parameters], max_iter: int, tol: float) -> list[Solution]:
        points, tol = self.pack(Parameters.stack(starts)), attainable(tol, len(self.smoother.trace.values))
        points, _, packed, iterations, converged = run_em(self._step, points, max_iter=max_iter, tol=tol)
        parameters, statistics = self.unpack(points), Statistics.unpack(packed, self.smoother.states)
        ends = [(parameters.take(row), statistics.take(row)) for row in range(len(starts))]
        return [
            Solution(*end, *_judge(self.smoother.trace, *end), int(iterations[row]), bool(converged[row]))
            for row, end in enumerate(ends)
        ]

    def pack(self, parameters: Parameters) -> np.ndarray:
        """Coordinates in which EM's path is nearly straight. Square roots let a probability reach zero."""
        means, scales, transition, initial = parameters
        roots = [
            np.sqrt(transition).reshape(len(means), -1),
            *([] if self.stationary else [np.sqrt(initial)]),
        ]
        return np.hstack([means, np.log(scales), *roots])

    def unpack(self, points: np.ndarray) -> Parameters:
        states = self.smoother.states
        rows = points.reshape(len(points), -1, states)
        means, probs = rows[:, 0], as_probabilities(rows[:, 2:] ** 2)
        scales = np.maximum(np.exp(rows[:, 1]), self.smoother.trace.least_scales(means))
        transition = probs[:, :states]
        return Parameters(
            means, scales, transition, stationary_start(transition) if self.stationary else probs[:, states]
        )

    def update_chain(self, old: Parameters, statistics: Statistics) -> tuple[np.ndarray, np.ndarray]:
        """The next transition matrix and initial distribution. `pack` drops the latter if it is not free."""
        counts, firsts = statistics.transitions, statistics.firsts
        if not self.memory:
            arrivals = counts.sum(1) + (firsts if self.stationary else 0)
            transition = np.broadcast_to(as_probabilities(arrivals)[:, None], counts.shape)
        elif self.stationary:
            transition = update_stationary_chain(old.transition, counts, firsts)
        else:
            transition = as_probabilities(counts)
        return transition, as_probabilities(firsts)

    def _step(self, points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        self.tick()
        old = self.unpack(points)
        packed = self.smoother.packed_statistics(old)
        statistics = Statistics.unpack(packed, self.smoother.states)
        emissions = update_emissions(self.smoother.trace, old, statistics)
        new = Parameters(*emissions, *self.update_chain(old, statistics))
        return statistics.log_likelihood.copy(), self.pack(new), packed


def _judge(trace: Trace, parameters: Parameters, statistics: Statistics) -> tuple[np.ndarray, float]:
    """Which states collapsed, and the merit by which fits are compared.

    A state on repeated values, or on a few close ones, can raise the likelihood without bound. So no state
    is credited for being narrower than the rounding. A tiny state, or one on a heap of rounded values, is
    credited only as if it were as wide as the others. A constant stretch is no heap, since it lasts.
    """
    scales, counts = parameters.scales, statistics.counts
    collapsed = scales < 1.001 * trace.least_scales(parameters.means)
    rounding = trace.resolution / np.sqrt(2 * np.pi)  # at this scale, one rounding step holds all the mass
    brief = np.diag(parameters.transition) < _LASTING
    suspect = ((collapsed | (scales < rounding)) & brief) | (counts < FEW_POINTS)
    sound = ~suspect & ~collapsed
    typical = np.average(np.log(scales[sound]), weights=counts[sound]) if sound.any() else -np.inf
    fair = np.maximum(np.where(suspect, typical, -np.inf), np.log(rounding))
    return collapsed, float(statistics.log_likelihood - counts @ np.maximum(fair - np.log(scales), 0))
