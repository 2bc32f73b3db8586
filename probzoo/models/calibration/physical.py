"""Kernel logistic regression for the physical data, tuned by leave-one-out log loss."""

from typing import NamedTuple

import jax
import numpy as np
import scipy  # its submodules load on first use

from probzoo.engines.gp.batches import in_chunks, pad_rows, padded_size
from probzoo.engines.gp.scaling import first_twins
from probzoo.kernels.correlations import Correlation
from probzoo.kernels.latent_process import COEFFICIENT_SCALE
from probzoo.kernels.logistic import ridge_path

CORRELATION = Correlation("matern-3/2")
_CENTRES = 128  # with more distinct settings, the kernel is expanded on this many
_LENGTHS = np.geomspace(0.05, 3.2, 7)  # times the root of the number of inputs
_SCALES = np.geomspace(0.1, 25.6, 17)  # of the log-odds. Sung's penalty is 1 / (2 n scale^2)

_path = jax.jit(ridge_path)


class Basis(NamedTuple):
    """An intercept, and features whose inner products give the kernel: Nystrom's, which are exact at the
    centres.
    """

    centres: np.ndarray
    length: float
    whitening: np.ndarray

    @classmethod
    def of(cls, centres: np.ndarray, length: float) -> "Basis":
        size, real = padded_size(len(centres)), slice(len(centres))
        padded = pad_rows(centres, size)
        values, vectors = np.linalg.eigh(
            np.asarray(CORRELATION(padded, padded, np.full(centres.shape[1], length)))[real, real]
        )
        whitening = np.zeros((size, size))
        whitening[real, real] = vectors / np.sqrt(np.maximum(values, 1e-10))
        return cls(padded, length, whitening)

    def __call__(self, unit: np.ndarray) -> np.ndarray:
        cross = in_chunks(
            lambda some: CORRELATION(some, self.centres, np.full(unit.shape[1], self.length)), 512, unit
        )
        return np.column_stack([np.ones(len(unit)), cross @ self.whitening])


class Physical(NamedTuple):
    basis: Basis
    scale: float
    log_loss: float
    coefficients: np.ndarray
    root: np.ndarray  # of the penalised log-likelihood's curvature

    def probs(self, unit: np.ndarray) -> np.ndarray:
        return scipy.special.expit(self.basis(unit) @ self.coefficients)

    def band(self, unit: np.ndarray) -> np.ndarray:
        """The probabilities, above the ends of their 95% intervals."""
        features = self.basis(unit)
        errors = np.linalg.norm(scipy.linalg.solve_triangular(self.root, features.T, lower=True), axis=0)
        return scipy.special.expit(features @ self.coefficients + np.outer([0, -1.96, 1.96], errors))


def fit_physical(unit: np.ndarray, y: np.ndarray) -> Physical:
    centres, size, fits = _spread_out(unit[np.unique(first_twins(unit))]), padded_size(len(y)), []
    for length in _LENGTHS * unit.shape[1] ** 0.5:
        basis = Basis.of(centres, float(length))
        penalties = np.outer(_SCALES**-2, np.ones(len(basis.centres) + 1))
        penalties[:, 0] = COEFFICIENT_SCALE**-2
        losses, coefficients, roots = jax.device_get(
            _path(*(pad_rows(part, size) for part in (basis(unit), y, np.ones(len(y)))), penalties)
        )
        best = np.nanargmin(losses)
        fits.append(
            Physical(basis, float(_SCALES[best]), float(losses[best]), coefficients[best], roots[best])
        )
    return min(fits, key=lambda fit: fit.log_loss)


def _spread_out(points: np.ndarray) -> np.ndarray:
    """Each the farthest from those before it."""
    chosen, gaps = [], np.full(len(points), np.inf)
    for _ in range(min(len(points), _CENTRES)):
        chosen.append(points[gaps.argmax()])
        gaps = np.minimum(gaps, ((points - chosen[-1]) ** 2).sum(1))
    return np.array(chosen)
