"""The physical curve: kernel logistic regression tuned by leave-one-out log loss, and a bias correction."""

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
_CENTRES = 128  # with more distinct settings, the kernel is expanded on this many. Time grows as the square
# From nearly white to nearly linear, and from flat to a step. Each point of these grids costs a fit.
_LENGTHS = np.geomspace(0.05, 3.2, 7)  # times the root of the number of inputs
_SCALES = np.geomspace(0.1, 25.6, 17)  # of the log-odds. Sung's penalty is 1 / (2 n scale^2)
_CHUNK = 512  # points, whose correlations with the centres take half a megabyte
_NEIGHBOURS = 6  # the least trials to a node, and nodes to a trial. More count trials evenly, but blur

_path = jax.jit(ridge_path)


class Basis(NamedTuple):
    """An intercept, and Nystrom's features, whose inner products give the kernel, exactly at the centres."""

    centres: np.ndarray
    length: float
    whitening: np.ndarray

    @classmethod
    def of(cls, centres: np.ndarray, length: float) -> "Basis":
        size, real = padded_size(len(centres)), slice(len(centres))
        padded = pad_rows(centres, size)
        matrix = np.asarray(CORRELATION(padded, padded, np.full(centres.shape[1], length)))
        values, vectors = np.linalg.eigh(matrix[real, real])
        whitening = np.zeros((size, size))
        whitening[real, real] = vectors / np.sqrt(np.maximum(values, 1e-10))  # well above rounding
        return cls(padded, length, whitening)

    def __call__(self, unit: np.ndarray) -> np.ndarray:
        lengths = np.full(unit.shape[1], self.length)
        cross = in_chunks(lambda some: CORRELATION(some, self.centres, lengths), _CHUNK, unit)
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
    centres, size, fits = _farthest_points(unit[np.unique(first_twins(unit))]), padded_size(len(y)), []
    for length in _LENGTHS * unit.shape[1] ** 0.5:
        basis = Basis.of(centres, float(length))
        penalties = np.outer(_SCALES**-2, np.ones(len(basis.centres) + 1))
        penalties[:, 0] = COEFFICIENT_SCALE**-2
        padded = (pad_rows(part, size) for part in (basis(unit), y, np.ones(len(y))))
        losses, coefficients, roots = jax.device_get(_path(*padded, penalties))
        best = np.nanargmin(losses)
        fits.append(Physical(basis, float(_SCALES[best]), losses[best], coefficients[best], roots[best]))
    return min(fits, key=lambda fit: fit.log_loss)


def _farthest_points(points: np.ndarray) -> np.ndarray:
    """Each the farthest from those before it."""
    chosen, gaps = [], np.full(len(points), np.inf)
    for _ in range(min(len(points), _CENTRES)):
        chosen.append(points[gaps.argmax()])
        gaps = np.minimum(gaps, ((points - chosen[-1]) ** 2).sum(1))
    return np.array(chosen)


class Corrected:
    """eta(node) + the mean residual of the nearest trials.

    Cross-validation suits the curve, and flattens it. The projection takes only integrals of the curve, in
    which noise averages out and that bias does not. The residuals remove it to first order.
    """

    def __init__(self, physical: Physical, trials: np.ndarray, y: np.ndarray, nodes: np.ndarray) -> None:
        self.root = physical.root
        self.features, self.node_features = physical.basis(trials), physical.basis(nodes)
        self.fitted, self.smooth = physical.probs(trials), physical.probs(nodes)
        self.averaging = _averaging(trials, nodes)
        self.values = self.smooth + self.averaging @ (y - self.fitted)

    def covariance(self, weights: np.ndarray) -> np.ndarray:
        """Of weights' values: the sum over trials of eta (1 - eta) times each one's squared influence."""
        variances, direct = (self.fitted * (1 - self.fitted))[:, None], self.averaging.T @ weights
        gradient = self.node_features.T * (self.smooth * (1 - self.smooth)) @ weights  # in the coefficients
        gradient -= self.features.T @ (variances * direct)
        influence = direct + self.features @ scipy.linalg.cho_solve((self.root, True), gradient)
        return influence.T @ (variances * influence)


def _averaging(trials: np.ndarray, nodes: np.ndarray) -> "scipy.sparse.csr_array":
    """From trials to nodes. Neighbourhoods overlap enough to count trials evenly, and take settings whole."""
    firsts, places, counts = np.unique(first_twins(trials), return_inverse=True, return_counts=True)
    wanted = max(_NEIGHBOURS, _NEIGHBOURS * len(trials) / len(nodes))
    count = min(int(np.ceil(wanted * len(firsts) / len(trials))), len(firsts))
    near = scipy.spatial.KDTree(trials[firsts]).query(nodes, list(range(1, count + 1)))[1]
    shares = np.repeat(1 / counts[near].sum(1), count)
    entries = np.repeat(np.arange(len(nodes)), count), near.ravel()
    return scipy.sparse.csr_array((shares, entries), (len(nodes), len(firsts)))[:, places]
