"""Pointwise intervals from the decorrelated score.

With the intercept as the pivot, the score's regression on the other columns comes down to a direction v with
A v close to phi(x), where A is the Gram matrix plus a ridge. The interval then has the centre
phi'b + v'(m - G b), for the lasso's b, and the variance scale^2 phi'v / n.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy  # its submodules load on first use

from probzoo.models.mrfa.basis import Basis

_CHECKS = 4000
_MAX_STEPS = 500


def centres_and_spreads(
    method: str,
    basis: Basis,
    coefficients: np.ndarray,
    shrunk: np.ndarray,
    root: np.ndarray,
    runs: int,
    unit: np.ndarray,
) -> np.ndarray:
    if method == "ridge":
        return basis.each(partial(_by_ridge, coefficients, root), unit)
    gram = root @ root.T
    sizes = np.sqrt(np.diag(gram))
    rates = (1 / (np.linalg.eigvalsh(gram / sizes / sizes[:, None])[-1] * sizes**2))[:, None]
    limits = np.sqrt(np.log(len(gram)) / runs) * rates * (np.arange(len(gram)) > 0)[:, None]
    return basis.each(
        partial(_by_lasso, shrunk, gram @ (coefficients - shrunk), gram, root, rates, limits), unit
    )


def _by_ridge(coefficients: np.ndarray, root: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The centres above phi'v, for Sung's D.4: v = A^-1 phi."""
    white = scipy.linalg.solve_triangular(root, matrix, lower=True, check_finite=False)
    return np.array([coefficients @ matrix, np.einsum("pn,pn->n", white, white)])


def _by_lasso(
    shrunk: np.ndarray,
    scores: np.ndarray,
    gram: np.ndarray,
    root: np.ndarray,
    rates: np.ndarray,
    limits: np.ndarray,
    matrix: np.ndarray,
) -> np.ndarray:
    """The same for his D.3: v minimises v'A v / 2 - phi'v + sqrt(log p / n) |v|_1, by accelerated steps."""
    ahead = now = scipy.linalg.cho_solve((root, True), matrix)
    for step in range(_MAX_STEPS):
        moved = ahead + rates * (matrix - gram @ ahead)
        before, now = now, moved - moved.clip(-limits, limits)
        if np.abs(now - ahead).max() < 1e-6:
            break
        ahead = now + step / (step + 3) * (now - before)
    return np.array([shrunk @ matrix + scores @ now, np.einsum("pn,pn->n", matrix, now)])


def tuned_scale(
    at: Callable[[np.ndarray], np.ndarray], unit: np.ndarray, response: np.ndarray, rng: np.random.Generator
) -> float:
    """The noise's scale, raised until 95% of runs fall in intervals that were made without them.

    For a leverage h = phi'v / n, a run's standardised leave-one-out error is its residual over sqrt(1 - h).
    """
    rows = rng.choice(len(unit), min(len(unit), _CHECKS), replace=False)
    centres, spreads = at(unit[rows])
    errors = np.abs(response[rows] - centres) / np.sqrt(np.maximum(1 - spreads / len(unit), 1e-6))
    return float(max(np.sqrt(np.mean(errors**2)), np.quantile(errors, 0.95) / 1.96, 1e-9))
