"""From the lasso's coefficients to those at which every point's decorrelated score is zero."""

from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use

from probzoo.models.mrfa.basis import Basis

EXACT = 1e-13  # a mean squared error, in variances, below which the statistics have no digits left
_MAX_NEWTON = 30


class Debiased(NamedTuple):
    coefficients: np.ndarray
    root: np.ndarray  # lower, of the Gram matrix plus the ridge
    freedom: float
    loss: float  # the mean squared error, or the mean deviance
    noise: float  # the variance of one run's score


def losses(response: np.ndarray, fitted: np.ndarray, binary: bool) -> np.ndarray:
    """Deviances for log-odds, or else squared errors."""
    return (
        2 * np.logaddexp(0, np.where(response > 0, -fitted, fitted)) if binary else (response - fitted) ** 2
    )


def debias_squared(
    gram: np.ndarray, moments: np.ndarray, square: float, shrunk: np.ndarray, ridge: np.ndarray, runs: int
) -> Debiased:
    """b + (G + ridge)^-1 (m - G b). `square` is the output's mean square."""
    root = _root(gram, ridge)
    coefficients = shrunk + scipy.linalg.cho_solve((root, True), moments - gram @ shrunk)
    loss = max(float(square - coefficients @ (2 * moments - gram @ coefficients)), EXACT)
    freedom = _freedom(root, ridge)
    return Debiased(coefficients, root, freedom, loss, loss * runs / max(runs - freedom, 1))


def debias_logistic(
    basis: Basis, unit: np.ndarray, response: np.ndarray, shrunk: np.ndarray, ridge: np.ndarray
) -> Debiased:
    """The same step, repeated with new weights. One alone leaves much of the shrinkage."""

    def objective(values: np.ndarray, log_odds: np.ndarray) -> float:
        return losses(response, log_odds, binary=True).mean() + ridge @ (values - shrunk) ** 2

    coefficients, fitted = shrunk, basis.surface(shrunk, unit)
    for _ in range(_MAX_NEWTON):
        probs = scipy.special.expit(fitted)
        found = basis.total(_logistic_sums, unit, response, probs) / len(unit)
        root, slope = _root(found[:, :-1], ridge), found[:, -1] - ridge * (coefficients - shrunk)
        step = scipy.linalg.cho_solve((root, True), slope)
        moves, shares = basis.surface(step, unit), (1.0, 0.5, 0.1, 0.0)
        share = shares[
            np.argmin([objective(coefficients + own * step, fitted + own * moves) for own in shares])
        ]
        coefficients, fitted = coefficients + share * step, fitted + share * moves
        if share * (step @ slope) * len(unit) < 0.5:  # the gain in deviance
            break
    loss = float(losses(response, fitted, binary=True).mean())
    return Debiased(coefficients, root, _freedom(root, ridge), loss, float(found[0, 0]))


def _logistic_sums(matrix: np.ndarray, response: np.ndarray, probs: np.ndarray) -> np.ndarray:
    scores = matrix @ (response - probs)
    matrix *= np.sqrt(probs * (1 - probs))
    return np.column_stack([matrix @ matrix.T, scores])


def _root(gram: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    return scipy.linalg.cholesky(
        gram + np.diag(ridge + 1e-12 * np.diag(gram)), lower=True, check_finite=False
    )


def _freedom(root: np.ndarray, ridge: np.ndarray) -> float:
    """tr((G + ridge)^-1 G)."""
    return float(len(root) - ridge @ (scipy.linalg.lapack.dtrtri(root, lower=1)[0] ** 2).sum(0))
