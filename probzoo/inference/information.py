"""Standard errors from the observed information."""

from collections.abc import Callable, Mapping
from statistics import NormalDist

import numpy as np
import pandas as pd

from probzoo.core.errors import warn
from probzoo.core.posterior import element_names

_STEP = 1e-5
LEAST_CURVATURE = 1e-3
_NEGLIGIBLE = 0.01  # an error in a quantity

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


def estimate_table(blocks: Mapping[str, tuple[np.ndarray, ...]]) -> pd.DataFrame:
    """A fit's summary. Each block holds four arrays of one shape: estimate, se, lower and upper."""
    names = [element for name, block in blocks.items() for element in element_names(name, block[0].shape)]
    rows = np.vstack([np.stack(block, axis=-1).reshape(-1, 4) for block in blocks.values()])
    return pd.DataFrame(rows, pd.Index(names, name="parameter"), ["estimate", "se", "lower", "upper"])


def scale_block(scales: np.ndarray, errors: np.ndarray, level: float) -> tuple[np.ndarray, ...]:
    """With Wald's interval for the logarithm: scale exp(+- z se / scale)."""
    ratios = np.exp(np.minimum(normal_quantile(level) * errors / scales, 50))
    return scales, errors, scales / ratios, scales * ratios


def chain_blocks(
    transition: np.ndarray,
    stationary: np.ndarray,
    errors: Mapping[str, np.ndarray],
    counts: np.ndarray,
    level: float,
) -> dict[str, tuple[np.ndarray, ...]]:
    """With Wilson's intervals. `counts` are the observations in each state."""
    return {
        name: (probs, errors[name], *probability_interval(probs, errors[name], trials, level))
        for name, probs, trials in (
            ("transition", transition, counts[:, None]),
            ("stationary", stationary, counts.sum()),
        )
    }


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
