"""A good model of each size, from which the samplers start."""

import numpy as np

from probzoo.kernels.subset_regression import LEAST_PIVOT
from probzoo.models.selection.problem import Problem

_LEAST_REACH = 96


def stepwise_models(problem: Problem, most: int) -> tuple[list[tuple[float, np.ndarray]], int]:
    """The score and the members for sizes 0, 1, ...: the better of forward and backward selection.

    Going far past the best size and coming back finds inputs that help only together. The second
    result is the rank of the inputs if the search ran into it, and else `most`.
    """
    order, unexplained, exhausted = _forward(problem, most)
    scores = problem.scorer(np.arange(len(unexplained)), np.array(unexplained))
    found = [(float(score), order[:size]) for size, score in enumerate(scores)]
    members = order
    while len(members):
        inverse = np.linalg.inv(problem.design.gram_of(members))
        slopes = inverse @ (correlations := problem.design.correlations[members])
        losses = slopes**2 / inverse.diagonal()
        members = np.delete(members, losses.argmin())
        score = float(problem.scorer(len(members), 1 - slopes @ correlations + losses.min()))
        if score > found[len(members)][0]:
            found[len(members)] = score, members
    return found, len(order) if exhausted else most


def _forward(problem: Problem, most: int) -> tuple[np.ndarray, list[float], bool]:
    """A Cholesky factorisation whose pivot is the input that explains most of what is left."""
    everything = np.arange(problem.inputs + 1)
    correlations, pivots = problem.design.correlations.copy(), np.append(np.ones(problem.inputs), 0)
    factor, order, unexplained = np.zeros((most, len(everything))), [], [1.0]
    for size in range(most):
        best_size = problem.scorer(np.arange(size + 1), np.array(unexplained)).argmax()
        usable = pivots > 10 * LEAST_PIVOT
        if not usable.any() or size >= max(_LEAST_REACH, 2 * best_size):
            break
        gains = np.where(usable, correlations**2 / np.where(usable, pivots, 1), -1)
        order.append(chosen := gains.argmax())
        column = (
            problem.design.cross(everything, everything[[chosen]])[:, 0]
            - factor[:size, chosen] @ factor[:size]
        )
        factor[size] = column / np.sqrt(pivots[chosen])
        correlations -= factor[size] * correlations[chosen] / np.sqrt(pivots[chosen])
        pivots -= factor[size] ** 2
        unexplained.append(unexplained[-1] - gains[chosen])
    return np.array(order, int), unexplained, not (pivots > 10 * LEAST_PIVOT).any()
