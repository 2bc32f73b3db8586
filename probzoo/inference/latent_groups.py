"""The group lasso with overlapping groups, from sufficient statistics."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # its submodules load on first use
from jaxtyping import Float

from probzoo.core.checks import float_array, not_negative, whole_number
from probzoo.core.errors import InputError

Columns = Float[np.ndarray, "columns"]
Groups = Float[np.ndarray, "groups"]

_MOST_ENTERING = 24  # groups in one step. Overlapping ones often want the same columns


class GroupLasso(NamedTuple):
    """`coefficients` is b, `norms` has |theta_g| for each group, and `converged` says if `tol` was met."""

    coefficients: Columns
    norms: Groups
    converged: bool


def group_lasso(
    gram: Any,
    moments: Any,
    groups: Sequence[Any],
    penalty: float,
    *,
    weights: Any = None,
    start: Any = None,
    tol: float = 1e-6,
    max_iter: int = 100,
) -> GroupLasso:
    """Minimise b'G b / 2 - m'b + penalty sum_g w_g |theta_g|, where b = sum_g theta_g.

    Each theta_g is zero outside its group, so a column is in the model if any group that holds it is: Jacob,
    Obozinski and Vert, "Group lasso with overlap and graph lasso", 2009. Without overlap it is the usual one.

    Args:
        gram: G, which is X'X / n for least squares.
        moments: m, which is X'y / n.
        groups: For each group, the positions of its columns.
        penalty: Its strength, above zero.
        weights: w, by default the square root of each group's size.
        start: The `norms` of a solution nearby.
        tol: How far, as a share of penalty w_g, a group's gradient may miss its optimality condition.
        max_iter: The most Newton steps.

    Returns:
        `coefficients`, the `norms` of the groups, and whether it `converged`.
    """
    gram, moments = float_array("gram", gram), float_array("moments", moments)
    if moments.ndim != 1 or gram.shape != moments.shape * 2 or np.isnan(gram + moments).any():
        raise InputError("gram must be a complete square matrix, with a row for each of the moments.")
    size = np.abs(gram).max(initial=0)
    if not size or np.abs(gram - gram.T).max() > 1e-8 * size or np.linalg.eigvalsh(gram)[0] < -1e-8 * size:
        raise InputError("gram must be symmetric and positive semidefinite, as X'X / n is.")
    members = np.zeros((len(groups), len(moments)))
    for number, group in enumerate(map(np.asarray, groups)):
        if group.dtype.kind not in "iu" or not group.size or group.min() < 0 or group.max() >= len(moments):
            raise InputError(f"Group {number} must list positions from 0 to {len(moments) - 1}.")
        members[number, group] = 1
    weights = np.sqrt(members.sum(1)) if weights is None else float_array("weights", weights)
    norms = np.zeros(len(groups)) if start is None else float_array("start", start)
    limits = not_negative("penalty", penalty) * weights
    if not len(groups) or {weights.shape, norms.shape} != {(len(groups),)} or not (norms >= 0).all():
        raise InputError("weights and start need a number for each group, and start none below zero.")
    if not (limits > 0).all():
        raise InputError("penalty and weights must be above zero.")
    return solve_groups(
        gram, moments, members, limits, norms, not_negative("tol", tol), whole_number("max_iter", max_iter, 1)
    )


def solve_groups(
    gram: Float[np.ndarray, "columns columns"],
    moments: Columns,
    members: Float[np.ndarray, "groups columns"],
    limits: Groups,
    norms: Groups,
    tol: float,
    max_iter: int = 100,
) -> GroupLasso:
    """Newton's method on the multipliers e_g = |theta_g| / limit_g, of which there is one for each group.

    Given them, b is a ridge fit with the variance k_j = sum of e_g over the groups that hold j. The objective
    is then convex in e, with the slope (limit_g^2 - |s_g|^2) / 2 for the scores s = m - G b. Coordinate
    descent would be slow, since nested groups share most of their columns.
    """
    now = _Ridge(gram, moments, members, norms / limits)
    for _ in range(max_iter):
        ratios = np.sqrt(members @ now.scores**2) / limits
        active = now.multipliers > 0
        if np.where(active, np.abs(ratios - 1), ratios - 1).max() <= tol:
            return GroupLasso(now.coefficients, now.multipliers * limits, True)
        entering = np.argsort(np.where(active, 0, -ratios), kind="stable")[:_MOST_ENTERING]
        working = np.union1d(np.flatnonzero(active), entering[ratios[entering] > 1])
        secular, plain = steps = np.zeros((2, len(limits)))
        steps[:, working] = now.steps(
            members[working], now.multipliers[working], limits[working], ratios[working]
        )
        # Backtracking, down to 3e-8 of the step.
        for step in (secular, *(0.4**cut * plain for cut in range(20))):
            trial = _Ridge(gram, moments, members, np.maximum(now.multipliers + step, 0))
            # The exact change in the objective, whose own values agree to more digits than floats hold.
            if step @ (limits**2 - members @ (now.scores * trial.scores)) < 0:
                break
        else:
            break
        now = trial
    return GroupLasso(now.coefficients, now.multipliers * limits, False)


class _Ridge:
    def __init__(self, gram: np.ndarray, moments: Columns, members: np.ndarray, multipliers: Groups) -> None:
        self.gram, self.multipliers, variances = gram, multipliers, multipliers @ members
        self.used = used = np.flatnonzero(variances)
        matrix = gram[used][:, used]
        matrix[np.diag_indices(len(used))] += 1 / variances[used]
        self.root = scipy.linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        self.coefficients = np.zeros(len(moments))
        self.coefficients[used] = scipy.linalg.cho_solve(self.root, moments[used], check_finite=False)
        self.scores = moments - gram @ self.coefficients
        self.scores[used] = self.coefficients[used] / variances[used]  # the same, without cancellation

    def steps(self, members: np.ndarray, multipliers: Groups, limits: Groups, ratios: Groups) -> list[Groups]:
        """Two Newton steps, within e >= 0, for the Hessian s_g' (G - G (G + K^-1)^-1 G) s_h.

        The first solves for 1 / ratio, which for a lone group is linear in e, and so goes all the way.
        """
        held = np.union1d(np.flatnonzero(members.any(0)), self.used)
        scores = (members * self.scores)[:, held] / limits[:, None]
        product = scores @ self.gram[held][:, held]
        inside = product[:, np.searchsorted(held, self.used)]
        white = scipy.linalg.solve_triangular(self.root[0], inside.T, lower=True, check_finite=False)
        hessian = scores @ product.T - white.T @ white
        sizes = np.sqrt(np.maximum(np.diag(hessian), 1e-30))
        values, vectors = np.linalg.eigh(hessian / sizes / sizes[:, None])
        # Nested groups make it singular. The floor keeps half of float64's digits.
        roots, units = np.sqrt(np.maximum(values, 1e-7)), sizes * limits
        falls = limits * (ratios**2 - 1) / (2 * sizes)

        def within_bounds(wanted: Groups) -> Groups:
            target = roots * (vectors.T @ (units * multipliers)) + vectors.T @ wanted / roots
            moved = scipy.optimize.nnls(roots[:, None] * vectors.T, target, maxiter=50 * len(roots))[0]
            return moved / units - multipliers

        return [within_bounds(falls * 2 * ratios**2 / (ratios + 1)), within_bounds(falls)]
