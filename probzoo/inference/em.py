"""EM on a batch of starts, with Anderson acceleration.

The loop runs on the host: the model's compiled E-step is nearly all of the cost, and starts that have
converged can leave the batch.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_MEMORY = 8  # past steps. More span more directions, but are staler and nearer to collinear
_RIDGE = 1e-8  # against a unit diagonal, so the solve keeps half of float64's digits
_MAX_JUMP = 1.0  # in any one coordinate; coordinates should be of order one

# (points, their rows in the batch) -> (objective at each, its EM update, a row of by-products)
Step = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


class EMState(NamedTuple):
    """Where each start has got to. `objectives` and `by_products` belong to `points`."""

    points: np.ndarray
    objectives: np.ndarray
    by_products: np.ndarray
    iterations: np.ndarray
    converged: np.ndarray


def run_em(
    step: Step,
    starts: np.ndarray,
    *,
    max_iter: int,
    tol: float,
    accelerate: bool = True,
    enough: Callable[[EMState], bool] = lambda state: False,
) -> EMState:
    """Iterate x <- F(x) from each row of `starts`, until less than about `tol` is left to gain.

    That is when two steps in a row gain less than `tol`, or when gains fall so fast that the sum of
    the geometric series is less. `enough` can end the whole batch sooner.

    With residuals r = F(x) - x, the accelerated step is F(x) - dF g, where g minimises |r - dR g| over
    the last few differences dR and dF. One that lowers the objective is dropped for the plain step,
    so the objective rises whenever plain EM's does. `step` must accept any real vector.
    """
    rows = np.arange(len(starts))
    points = starts.copy()
    objectives, updates, by_products = step(points, rows)
    residual_changes, update_changes = np.zeros((2, len(starts), _MEMORY, starts.shape[1]))
    trust = np.ones(len(starts))
    plain = np.ones(len(starts), bool)
    iterations = np.zeros(len(starts), int)
    recent_gains = np.full((len(starts), 3), np.nan)
    converged = np.zeros(len(starts), bool)

    for iteration in range(max_iter):
        active = rows[~converged]
        if not len(active) or enough(EMState(points, objectives, by_products, iterations, converged)):
            break
        residuals = updates[active] - points[active]
        jumps = _jumps(residuals, residual_changes[active], update_changes[active])
        trials = updates[active] + np.where(plain[active], 0, trust[active])[:, None] * jumps
        trial_objectives, trial_updates, trial_by_products = step(trials, active)
        iterations[active] += 1

        gains = trial_objectives - objectives[active]
        accepted = np.isfinite(gains) & (plain[active] | (gains >= 0))
        # Trust falls faster than it grows, so that jumps which fail half of the time die out.
        trust[active] = np.minimum(trust[active] * np.where(plain[active], 1, np.where(accepted, 3, 0.25)), 1)
        plain[active] = ~accepted | (not accelerate)
        moved = active[accepted]
        slot = iteration % _MEMORY
        residual_changes[active, slot] = update_changes[active, slot] = 0
        residual_changes[moved, slot] = (trial_updates - trials - residuals)[accepted]
        update_changes[moved, slot] = trial_updates[accepted] - updates[moved]
        points[moved], updates[moved] = trials[accepted], trial_updates[accepted]
        objectives[moved], by_products[moved] = trial_objectives[accepted], trial_by_products[accepted]
        recent_gains[moved] = np.column_stack([recent_gains[moved, 1:], np.abs(gains[accepted])])
        converged[moved] = _little_left(recent_gains[moved], trust[moved] == 1, tol)
    return EMState(points, objectives, by_products, iterations, converged)


def _little_left(gains: np.ndarray, smooth: np.ndarray, tol: float) -> np.ndarray:
    rates = (gains[:, 1:] / (gains[:, :-1] + 1e-100)).max(1)
    return (gains[:, 1:] < tol).all(1) | (smooth & (rates < 0.1) & (2 * gains[:, -1] * rates < tol))


def _jumps(residuals: np.ndarray, residual_changes: np.ndarray, update_changes: np.ndarray) -> np.ndarray:
    """How far beyond the plain EM update each run should go."""
    sizes = np.linalg.norm(residual_changes, axis=2, keepdims=True) + 1e-100
    basis = residual_changes / sizes
    weights = np.linalg.solve(basis @ basis.mT + _RIDGE * np.eye(_MEMORY), basis @ residuals[..., None])
    jumps = -(weights / sizes * update_changes).sum(1)
    # A jump against EM's own direction heads for a saddle, so go the other way.
    jumps *= np.where(((jumps + residuals) * residuals).sum(1, keepdims=True) < 0, -1, 1)
    return jumps * (_MAX_JUMP / np.maximum(np.abs(jumps).max(1, keepdims=True), _MAX_JUMP))
