"""Quasi-Newton ascent in coordinates that a guess at the curvature has made round."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy  # its submodules load on first use
from jaxtyping import Float

Vector = Float[np.ndarray, "size"]
Matrix = Float[np.ndarray, "size size"]


class Point(NamedTuple):
    value: float
    gradient: Vector
    details: Any  # whatever else its caller needs back


def whitening(information: Matrix) -> Matrix:
    """W with W' I W = 1. Directions without information get long, but finite, columns."""
    sizes = np.sqrt(np.maximum(np.diag(information), 1e-200))
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    return vectors / np.sqrt(np.maximum(values, 1e-13)) / sizes[:, None]


def ascend(
    objective: Callable[[Vector], Point], start: Point, information: Matrix, *, max_iter: int, tol: float
) -> tuple[Point, int]:
    """The best point and the iterations of L-BFGS, from no displacement until g' I^-1 g / 2 is near `tol`.

    SciPy's runs it, since Optax's would compile `objective`, in which a quadrature moves its nodes.
    """
    basis, best = whitening(information), start
    # L-BFGS takes a first step of unit length, so that is made the length of the Newton step.
    length = max(float(np.linalg.norm(basis.T @ start.gradient)), 1e-100)

    def loss(step: Vector) -> tuple[float, Vector]:
        nonlocal best
        found = objective(basis @ step * length) if step.any() else start
        best = found if found.value > best.value - tol and found is not start else best
        return (start.value - found.value) / length**2, -(basis.T @ found.gradient) / length

    # Evaluations are dear and dimensions few: a shorter line search and a longer memory than SciPy's own.
    limits = {"gtol": np.sqrt(2 * tol / len(basis)) / length, "maxiter": max_iter, "maxls": 8, "maxcor": 30}
    found = scipy.optimize.minimize(
        loss, np.zeros(len(basis)), jac=True, method="L-BFGS-B", options={**limits, "ftol": 0}
    )
    return best, found.nit
