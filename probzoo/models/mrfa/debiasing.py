"""Debiased coefficients and pointwise intervals, from the decorrelated score.

With the intercept as the pivot, the score's regression on the other columns comes down to a direction v with
A v close to phi(x), where A is the Gram matrix plus a ridge. The interval then has the centre
phi'b + v'(m - G b), for the lasso's b, and the variance scale^2 phi'v / n.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use

from probzoo.models.mrfa.basis import Basis

EXACT = 1e-13  # a mean squared error, in variances, below which the statistics have no digits left
_MAX_NEWTON, _MAX_PROXIMAL = 30, 500  # steps. They bound the time where the tests of convergence fail
_CHECKED_RUNS = 4000  # for the scale. They fix a coverage of 95% to a standard error of 0.35%


class Debiased(NamedTuple):
    coefficients: np.ndarray
    root: np.ndarray  # lower, of the Gram matrix plus the ridge
    freedom: float
    loss: float  # the mean squared error, or the mean deviance
    noise: float  # the variance of one run's score


def losses(response: np.ndarray, fitted: np.ndarray, binary: bool) -> np.ndarray:
    """Deviances for log-odds, or else squared errors."""
    if binary:
        return 2 * np.logaddexp(0, np.where(response > 0, -fitted, fitted))
    return (response - fitted) ** 2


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
        tried = [objective(coefficients + own * step, fitted + own * moves) for own in shares]
        share = shares[np.argmin(tried)]
        coefficients, fitted = coefficients + share * step, fitted + share * moves
        if share * (step @ slope) * len(unit) < 0.5:  # the gain in deviance, where a spurious term gains 1
            break
    loss = float(losses(response, fitted, binary=True).mean())
    return Debiased(coefficients, root, _freedom(root, ridge), loss, float(found[0, 0]))


def _logistic_sums(matrix: np.ndarray, response: np.ndarray, probs: np.ndarray) -> np.ndarray:
    scores = matrix @ (response - probs)
    matrix *= np.sqrt(probs * (1 - probs))
    return np.column_stack([matrix @ matrix.T, scores])


def _root(gram: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    jitter = 1e-12 * np.diag(gram)  # above the rounding errors of thousands of columns
    return scipy.linalg.cholesky(gram + np.diag(ridge + jitter), lower=True, check_finite=False)


def _freedom(root: np.ndarray, ridge: np.ndarray) -> float:
    """tr((G + ridge)^-1 G)."""
    return float(len(root) - ridge @ (scipy.linalg.lapack.dtrtri(root, lower=1)[0] ** 2).sum(0))


class Decorrelation(NamedTuple):
    """What an interval needs of a fit. `method` is "ridge" or "lasso"."""

    method: str
    basis: Basis
    coefficients: np.ndarray
    shrunk: np.ndarray
    root: np.ndarray
    runs: int

    def at(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centres, and the leverages h = phi'v / n."""
        function = self._by_ridge if self.method == "ridge" else partial(self._by_lasso, *self._proximal())
        centres, products = self.basis.each(function, unit)
        return centres, products / self.runs

    def tuned_scale(self, unit: np.ndarray, response: np.ndarray, rng: np.random.Generator) -> float:
        """The noise's scale, raised until 95% of runs fall in intervals that were made without them.

        A run's standardised leave-one-out error is its residual over sqrt(1 - h).
        """
        rows = rng.choice(len(unit), min(len(unit), _CHECKED_RUNS), replace=False)
        centres, leverages = self.at(unit[rows])
        errors = np.abs(response[rows] - centres) / np.sqrt(np.maximum(1 - leverages, 1e-6))
        return float(max(np.sqrt(np.mean(errors**2)), np.quantile(errors, 0.95) / 1.96, 1e-9))

    def _by_ridge(self, matrix: np.ndarray) -> np.ndarray:
        """The centres above phi'v, for Sung's D.4: v = A^-1 phi."""
        white = scipy.linalg.solve_triangular(self.root, matrix, lower=True, check_finite=False)
        return np.array([self.coefficients @ matrix, np.einsum("pn,pn->n", white, white)])

    def _proximal(self) -> tuple[np.ndarray, np.ndarray]:
        """A, and the longest safe step for each of its columns."""
        gram = self.root @ self.root.T
        sizes = np.sqrt(np.diag(gram))
        return gram, (1 / (np.linalg.eigvalsh(gram / sizes / sizes[:, None])[-1] * sizes**2))[:, None]

    def _by_lasso(self, gram: np.ndarray, rates: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """The same for his D.3: v minimises v'A v / 2 - phi'v + sqrt(log p / n) |v|_1, by FISTA."""
        limits = np.sqrt(np.log(len(gram)) / self.runs) * rates * (np.arange(len(gram)) > 0)[:, None]
        ahead = now = scipy.linalg.cho_solve((self.root, True), matrix)
        for step in range(_MAX_PROXIMAL):
            moved = ahead + rates * (matrix - gram @ ahead)
            before, now = now, moved - moved.clip(-limits, limits)
            if np.abs(now - ahead).max() < 1e-6:  # far below v, which is of order one
                break
            ahead = now + step / (step + 3) * (now - before)
        scores = gram @ (self.coefficients - self.shrunk)
        return np.array([self.shrunk @ matrix + scores @ now, np.einsum("pn,pn->n", matrix, now)])
