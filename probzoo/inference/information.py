"""Standard errors from the observed information."""

from collections.abc import Callable
from statistics import NormalDist

import numpy as np

_STEP = 1e-5
_LEAST_CURVATURE = 1e-3
_NEGLIGIBLE = 0.01  # an error in a quantity

# Takes displacements from the estimate, one in each row, and gives a row of values for each.
Local = Callable[[np.ndarray], np.ndarray]


def standard_errors(score: Local, quantities: Local, size: int) -> tuple[np.ndarray, bool]:
    """sqrt(diag(J I^-1 J')) for the quantities, and whether the data determine them all.

    I and the Jacobian J are differences of the exact score and of the quantities. Coordinates should be
    scaled so that a unit step is a large change, and so should the quantities. A direction without
    curvature gives a very large error to the quantities that it moves.
    """
    displacements = np.vstack([np.zeros(size), _STEP * np.eye(size)])
    hessian, jacobian = ((f[1:] - f[0]) / _STEP for f in (score(displacements), quantities(displacements)))
    curvatures, directions = np.linalg.eigh(-(hessian + hessian.T) / 2)
    by_direction = (jacobian.T @ directions) ** 2 / np.maximum(curvatures, _LEAST_CURVATURE)
    undetermined = by_direction[:, curvatures <= _LEAST_CURVATURE].sum(1)
    return np.sqrt(by_direction.sum(1)), bool(undetermined.max() < _NEGLIGIBLE**2)


def normal_quantile(level: float) -> float:
    """z such that P(|Z| < z) = level."""
    return -NormalDist().inv_cdf((1 - level) / 2)


def probability_interval(
    probs: np.ndarray, errors: np.ndarray, trials: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Wilson's interval, with n = p (1 - p) / se^2 effective trials, but no more than `trials`.

    Unlike p +- z se, it stays inside [0, 1] and keeps a width when the event was never seen.
    """
    spread = probs * (1 - probs)
    effective = np.where(errors > 0, spread / np.maximum(errors, 1e-150) ** 2, trials)
    pull = normal_quantile(level) ** 2 / np.maximum(np.minimum(effective, trials), 1e-12)
    centre, half = probs + pull / 2, np.sqrt(pull * np.maximum(spread, 0) + pull**2 / 4)
    return np.clip((centre - half) / (1 + pull), 0, probs), np.clip((centre + half) / (1 + pull), probs, 1)
