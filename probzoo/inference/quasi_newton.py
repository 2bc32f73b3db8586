"""Quasi-Newton ascent in coordinates that a guess at the curvature has made round."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use
from jaxtyping import Float

Vector = Float[np.ndarray, "size"]
Matrix = Float[np.ndarray, "size size"]


class Ascent(NamedTuple):
    displacement: Vector
    iterations: int


def whitening(information: Matrix) -> Matrix:
    """W with W' I W = 1. Directions without information get long, but finite, columns."""
    sizes = np.sqrt(np.maximum(np.diag(information), 1e-200))
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    return vectors / np.sqrt(np.maximum(values, 1e-13)) / sizes[:, None]


def ascend(
    objective: Callable[[Vector], tuple[float, Vector]],
    at_start: tuple[float, Vector],
    information: Matrix,
    *,
    max_iter: int,
    tol: float,
) -> Ascent:
    """Maximise from a displacement of zero by L-BFGS, until g' I^-1 g / 2 is below about `tol`.

    `objective` gives the value and the gradient g. It is host code, since a quadrature moves its nodes.
    """
    basis = whitening(information)
    # L-BFGS takes a first step of unit length, so that is made the length of the Newton step.
    length = max(float(np.linalg.norm(basis.T @ at_start[1])), 1e-100)

    def loss(point: Vector) -> tuple[float, Vector]:
        value, gradient = objective(basis @ point * length) if point.any() else at_start
        return (at_start[0] - value) / length**2, -(basis.T @ gradient) / length

    limits = {"gtol": np.sqrt(2 * tol / len(basis)) / length, "ftol": 0, "maxiter": max_iter, "maxls": 8}
    found = scipy.optimize.minimize(
        loss, np.zeros(len(basis)), jac=True, method="L-BFGS-B", options={**limits, "maxcor": 30}
    )
    return Ascent(basis @ found.x * length, found.nit)
