"""Bounded quasi-Newton ascent from many starts in step, so that each round is one batched evaluation.

Optax's L-BFGS has no bounds, and compiles the objective into its loop: on a kriging likelihood of 160 runs,
it took 1.3 s longer at first use and was a fifth quicker after that.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

Points = Float[np.ndarray, "lanes size"]
Curvatures = Float[np.ndarray, "lanes size size"]
# From the points of the lanes that still move, and those lanes' numbers, to values and gradients.
Objective = Callable[[Points, Int[np.ndarray, "lanes"]], tuple[Float[np.ndarray, "lanes"], Points]]

MAX_ITER = 300  # it only ends a search that has gone wrong, which then counts as not converged
_LONGEST_STEP, _SHORTEST_STEP = 2.0, 1e-3  # for logarithms, a factor of 7 and a change of 0.1%


class Maxima(NamedTuple):
    points: Points
    values: Float[np.ndarray, "lanes"]  # minus infinity where a start could not be evaluated
    converged: Bool[np.ndarray, "lanes"]
    curvatures: Curvatures


def maximise(
    objective: Objective,
    starts: Points,
    lower: np.ndarray,
    upper: np.ndarray,
    *,
    curvatures: Curvatures | None = None,
    tol: float = 1e-4,
    max_iter: int = MAX_ITER,
) -> Maxima:
    """Maximise within bounds by BFGS with a trust radius, in coordinates where a unit step is large.

    A lane stops once its Newton step would gain less than `tol`, or once steps of 0.001 fail, as they do
    where rounding errors drown the slope. A coordinate whose bounds are equal is fixed.
    """
    lower, upper = np.broadcast_to(lower, starts.shape), np.broadcast_to(upper, starts.shape)
    points = np.clip(starts, lower, upper)
    values, slopes = _finite(*objective(points, np.arange(len(points))))
    if curvatures is None:
        steepest = np.maximum(np.abs(slopes * (lower < upper)).max(1), 1)
        curvatures = np.sqrt(steepest)[:, None, None] * np.eye(points.shape[1])
    curvatures, radii, done = curvatures.copy(), np.ones(len(points)), np.isinf(values)
    for _ in range(max_iter):
        steps, gains = _steps(slopes, curvatures, lower - points, upper - points, radii)
        done |= (gains < tol) | (radii < _SHORTEST_STEP)
        if not len(lanes := np.flatnonzero(~done)):
            break
        trials = np.clip(points + steps, lower, upper)[lanes]
        new_values, new_slopes = _finite(*objective(trials, lanes))
        better, sound = new_values > values[lanes], np.isfinite(new_values)
        falls = (slopes[lanes] - new_slopes) * (lower < upper)[lanes]
        curvatures[lanes[sound]] = _updated(curvatures[lanes[sound]], steps[lanes[sound]], falls[sound])
        taken = np.abs(steps[lanes]).max(1)
        radii[lanes] = np.where(better, np.clip(2 * taken, radii[lanes], _LONGEST_STEP), taken / 3)
        moved = lanes[better]
        points[moved], values[moved], slopes[moved] = trials[better], new_values[better], new_slopes[better]
    return Maxima(points, values, done & np.isfinite(values), curvatures)


def _finite(values: np.ndarray, slopes: Points) -> tuple[np.ndarray, Points]:
    sound = np.isfinite(values) & np.isfinite(slopes).all(1)
    return np.where(sound, values, -np.inf), np.where(sound[:, None], slopes, 0)


def _steps(
    slopes: Points, curvatures: Curvatures, below: Points, above: Points, radii: np.ndarray
) -> tuple[Points, np.ndarray]:
    """A step inside the bounds and the radius, and the gain g'B^-1 g / 2 of the whole Newton step."""

    def blocked(direction: Points) -> np.ndarray:
        return np.where(direction > 0, above, -below) < 1e-9

    def newton(held: np.ndarray) -> Points:
        free = ~held
        system = curvatures * free[:, None] * free[..., None] + np.eye(free.shape[1]) * (held + 1e-8)[:, None]
        return np.linalg.solve(system, (slopes * free)[..., None])[..., 0]

    def gain(steps: Points) -> np.ndarray:
        return (steps * (slopes - np.einsum("lij,lj->li", curvatures, steps) / 2)).sum(1)

    held = blocked(slopes)
    whole = newton(held)
    promised = gain(whole)
    while (outward := blocked(whole) & ~held).any():
        whole = newton(held := held | outward)
    room = np.minimum(np.where(whole > 0, above, -below), radii[:, None])
    shortened = whole / np.maximum((np.abs(whole) / np.maximum(room, 1e-9)).max(1, keepdims=True), 1)
    clipped = np.clip(whole, -room, room)
    return np.where((gain(clipped) > gain(shortened))[:, None], clipped, shortened), promised


def _updated(curvatures: Curvatures, steps: Points, falls: Points) -> Curvatures:
    """B - B s s'B / s'B s + y y' / s'y, with y damped as Powell does, so that B stays positive."""
    expected = np.einsum("lij,lj->li", curvatures, steps)
    bend, seen = (steps * expected).sum(1) + 1e-300, (steps * falls).sum(1)
    share = np.where(seen < 0.2 * bend, 0.8 * bend / np.maximum(bend - seen, 1e-300), 1)[:, None]
    falls = share * falls + (1 - share) * expected

    def outer(vectors: Points, sizes: np.ndarray) -> Curvatures:
        return vectors[:, :, None] * vectors[:, None] / sizes[:, None, None]

    return curvatures - outer(expected, bend) + outer(falls, (steps * falls).sum(1) + 1e-300)
