"""Free coordinates about one parameter set, for the quasi-Newton climb and for standard errors."""

import numpy as np

from probzoo.engines.markov.chains import as_probabilities, stationary_start
from probzoo.inference.quasi_newton import whitening
from probzoo.kernels.hmm_chunks import MIN_PROBABILITY
from probzoo.models.switching import maximisation
from probzoo.models.switching.expectation import Expectation
from probzoo.models.switching.parameters import Parameters
from probzoo.models.switching.problem import Problem

_FURTHEST = 25.0  # in a logarithm; a line search may try anything


class Coordinates:
    """Displacements in the coordinates of `maximisation.score`, less those that are fixed or on a boundary.

    The effect scale is a signed coordinate. The likelihood is even in it, so zero is an ordinary point.
    """

    def __init__(
        self, problem: Problem, base: Parameters, expectation: Expectation, least_moves: float = 0.0
    ) -> None:
        """`base` is a batch of one. A move that is made fewer than `least_moves` times is held fixed."""
        self.problem, self.base = problem, base
        states, score = len(problem.orders), maximisation.score(base, expectation)[0]
        rising = score[problem.free.size :][:states] > 0
        moves = (expectation.moments.moves[0].sum(0) >= least_moves) & (
            base.transition[0] > 2 * MIN_PROBABILITY
        )
        moves[np.arange(states), base.transition[0].argmax(1)] = False
        scales = rising | (base.scales[0] > 1.001 * problem.least_scale)
        self.free = np.concatenate([problem.free.ravel(), scales, moves.ravel(), base.effect_scale > 0])
        self.information = maximisation.complete_information(base, expectation)[np.ix_(self.free, self.free)]
        self.basis, self.gradient = whitening(self.information), score[self.free]

    @property
    def gap(self) -> float:
        """g' I^-1 g / 2, about the least log-likelihood that is left to gain."""
        return float(((self.basis.T @ self.gradient) ** 2).sum() / 2)

    def displaced(self, displacements: np.ndarray) -> Parameters:
        """A parameter set for each row."""
        base, steps = self.base, np.zeros((len(displacements), len(self.free)))
        steps[:, self.free] = displacements
        states, count = base.scales.shape[1], base.weights.size
        factors = np.exp(steps[:, count:-1].clip(-_FURTHEST, _FURTHEST)).reshape(len(steps), -1, states)
        transition = as_probabilities(base.transition * factors[:, 1:])
        return Parameters(
            base.weights + steps[:, :count].reshape(-1, *base.weights.shape[1:]),
            np.maximum(base.scales * factors[:, 0], self.problem.least_scale),
            transition,
            stationary_start(transition),
            np.maximum(np.abs(base.effect_scale + steps[:, -1]), 1e-6 * base.effect_scale),
        )

    def score(self, displacement: np.ndarray, there: Parameters, expectation: Expectation) -> np.ndarray:
        score = maximisation.score(there, expectation)[0]
        score[there.weights.size :][: there.scales.size] *= there.scales[0] > self.problem.least_scale
        if self.free[-1] and self.base.effect_scale[0] + displacement[-1] < 0:
            score[-1] *= -1
        return score[self.free]
