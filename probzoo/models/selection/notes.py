"""Reasons to read a fit with care."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import qr

from probzoo.kernels.subset_regression import LEAST_PIVOT
from probzoo.models.selection.problem import MAX_SIZE, Problem
from probzoo.models.selection.solution import Solution

_BINDING = 0.01
_LISTED = 5
_MAX_CHECKED = 200
_CLEAR = 16  # a squared t statistic


def fit_notes(problem: Problem, solution: Solution, most: int, max_size: int | None) -> Iterator[str]:
    if solution.problem:
        yield solution.problem
    at_limit = solution.size_probs[most:].sum()
    if most < problem.inputs and at_limit > _BINDING:
        limit = f"max_size={most}" if most == max_size else f"of {most} inputs"
        mend = "Raise max_size." if most < min(problem.rows - 1, MAX_SIZE) else "Use fewer inputs."
        yield f"The limit {limit} binds: that size has a probability of {at_limit:.2f}. {mend}"
    labels = problem.data.labels
    if constant := labels.delete(problem.active).tolist():
        more = f" and {len(constant) - _LISTED:,} more" if len(constant) > _LISTED else ""
        yield f"Constant inputs were left out: {', '.join(map(repr, constant[:_LISTED]))}{more}."
    likely = np.flatnonzero(solution.inclusion_probs > _BINDING)[:1000]
    twins = np.argwhere(np.triu(1 - problem.design.cross(likely, likely) ** 2 < LEAST_PIVOT, 1))
    if len(twins):
        first, second = labels[problem.active[likely[twins[0]]]].tolist()
        more = f" So do {len(twins) - 1:,} more pair(s)." if len(twins) > 1 else ""
        yield f"The inputs {first!r} and {second!r} are (nearly) copies, and share probability.{more}"
    if (name := _lost_to_collinearity(problem, solution.inclusion_probs)) is not None:
        yield (
            f"The input {name!r} is too nearly a combination of others to enter a model with them, yet the "
            f"little that sets it apart explains {problem.data.name}. The best model may be missing. "
            "Centre inputs before taking powers, or replace one input by its difference from another."
        )


def _lost_to_collinearity(problem: Problem, inclusion_probs: np.ndarray) -> object:
    """A QR factorisation resolves directions that are lost in the Gram matrix."""
    likely = np.argsort(-inclusion_probs, kind="stable")[: min(problem.rows - 3, _MAX_CHECKED)]
    if np.linalg.eigvalsh(problem.design.gram_of(likely))[0] > LEAST_PIVOT:
        return None
    basis, triangle, order = qr(problem.x.values[:, likely], mode="economic", pivoting=True)
    pivots = triangle.diagonal() ** 2
    gains = (problem.y.values @ basis) ** 2 * (pivots > 1e-26)
    lost = gains * (pivots < LEAST_PIVOT)
    if lost.max() < _CLEAR * max(1 - gains.sum(), 1e-10) / (problem.rows - 1 - len(likely)):
        return None
    return problem.data.labels.tolist()[problem.active[likely[order[lost.argmax()]]]]
