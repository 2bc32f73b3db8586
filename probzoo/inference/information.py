"""Standard errors from the observed information."""

from collections.abc import Callable

import numpy as np

from probzoo.core.errors import warn

_STEP = 1e-5  # of a forward difference, whose error is about that share; less would magnify rounding
LEAST_CURVATURE = 1e-3  # an error of over 30 large changes, which is as good as unknown
_NEGLIGIBLE = 0.01  # an error in a quantity: a hundredth of a large change

# Takes displacements from the estimate, one in each row, and gives a row of values for each.
Local = Callable[[np.ndarray], np.ndarray]


def standard_errors(
    score: Local, quantities: Local, size: int, step: float = _STEP
) -> tuple[np.ndarray, bool]:
    """sqrt(diag(J I^-1 J')) for the quantities, and whether the data determine them all.

    I and the Jacobian J are differences of the exact score and of the quantities. Coordinates should be
    scaled so that a unit step is a large change, and so should the quantities. A direction without
    curvature gives a very large error to the quantities that it moves.
    """
    curvatures, directions = principal_curvatures(score, size, step)
    by_direction = (slopes(quantities, size).T @ directions) ** 2 / curvatures
    undetermined = by_direction[:, curvatures == LEAST_CURVATURE].sum(1)
    return np.sqrt(by_direction.sum(1)), bool(undetermined.max() < _NEGLIGIBLE**2)


def warn_unless_identified(identified: bool) -> None:
    if not identified:
        warn("The data do not determine every parameter, so some errors are very large. Fit fewer states.")


def principal_curvatures(score: Local, size: int, step: float = _STEP) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of the observed information, at least `LEAST_CURVATURE`, and its eigenvectors."""
    hessian = slopes(score, size, step)
    curvatures, directions = np.linalg.eigh(-(hessian + hessian.T) / 2)
    return np.maximum(curvatures, LEAST_CURVATURE), directions


def slopes(function: Local, size: int, step: float = _STEP) -> np.ndarray:
    """The derivatives at no displacement, with a row for each coordinate."""
    values = function(np.vstack([np.zeros(size), step * np.eye(size)]))
    return (values[1:] - values[0]) / step
