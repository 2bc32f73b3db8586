"""The L2 projection and its error. Parameters are shares of their bounds, and derivatives are differences."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use

from probzoo.models.calibration.physical import Physical
from probzoo.models.calibration.problem import Problem
from probzoo.models.calibration.simulators import Emulator, Function
from probzoo.models.calibration.target import Target

_STEP = 3e-3
_SCREENED = 128
_FLAT = 1e-7  # a curvature of the squared distance that is none
_UNKNOWN = 10.0  # the standard error along a flat direction
_DISTINCT = 0.1  # of a range, between two minima


class Projection(NamedTuple):
    point: np.ndarray
    distance: float
    physical_covariance: np.ndarray
    emulator_covariance: np.ndarray
    rival: np.ndarray | None  # a distant minimum that fits about as well
    converged: bool


class Projector:
    def __init__(
        self,
        problem: Problem,
        physical: Physical,
        simulator: Function | Emulator,
        nodes: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        self.physical, self.simulator, self.nodes, self.weights = physical, simulator, nodes, weights
        self.bounds, box, data = problem.bounds, problem.box, problem.data
        self.target = Target(physical, box.unit(data.inputs), data.response[:, 0], box.unit(nodes))

    def project(self, starts: int, rng: np.random.Generator) -> Projection:
        """Bounded least squares from the best of many points, skipping those that lie near a better one."""
        tried = scipy.stats.qmc.Sobol(len(self.bounds), rng=rng).random(_SCREENED)
        chosen: list[np.ndarray] = []
        for point in tried[
            np.argsort([(self._residuals(point) ** 2).sum() for point in tried], kind="stable")
        ]:
            if len(chosen) < starts and all(np.abs(point - other).max() > _DISTINCT for other in chosen):
                chosen.append(point)
        options = {"bounds": (0, 1), "jac": partial(_slopes, self._residuals), "xtol": 1e-6, "gtol": 1e-12}
        found = [
            scipy.optimize.least_squares(self._residuals, start, max_nfev=300, **options) for start in chosen
        ]
        best, *others = sorted(found, key=lambda result: result.cost)
        physical, emulator = self._covariances(best.x)
        reach = np.maximum(2 * np.sqrt(np.diag(physical + emulator)), _DISTINCT)
        distant = (other.x for other in others if (np.abs(other.x - best.x) > reach).any())
        rival = next((point for point in distant if self._rivals(point, best.x)), None)
        distance = np.sqrt(self.weights @ (self._gaps(best.x) + self.target.values - self.target.smooth) ** 2)
        return Projection(best.x, float(distance), physical, emulator, rival, bool(best.success))

    def theta(self, point: np.ndarray) -> np.ndarray:
        return np.clip(self.bounds[:, 0] + point * np.ptp(self.bounds, axis=1), *self.bounds.T)

    def _gaps(self, point: np.ndarray) -> np.ndarray:
        return self.simulator.probs(self.nodes, self.theta(point)) - self.target.values

    def _residuals(self, point: np.ndarray) -> np.ndarray:
        """Their squares add up to the expected squared distance, so a match that an emulator only guesses
        counts less.
        """
        probs, errors = self.simulator.probs_and_errors(self.nodes, self.theta(point))
        return (np.array([probs - self.target.values, errors]) * np.sqrt(self.weights)).ravel()

    def _covariances(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """V^-1 W V^-1, for the error of the physical curve and for that of the emulator.

        The projection solves psi = integral of (p - eta) dp/dtheta = 0. V is psi's derivative, W its
        covariance.
        """
        slopes, (ups, downs) = _slopes(self._gaps, point), _around(point, _STEP)
        widths, size = np.diag(ups - downs), len(point)
        moved = np.vstack([ups, downs])
        gaps = np.array([self._gaps(own) for own in moved]) * self.weights
        psi = np.array([gap @ _slopes(self._gaps, own) for gap, own in zip(gaps, moved, strict=True)])
        curvature = (psi[:size] - psi[size:]) / widths[:, None]
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        if (
            values[0] < _FLAT or on_bound(point).any()
        ):  # no minimum of the distance, so leave out the discrepancy
            values, vectors = np.linalg.eigh((slopes.T * self.weights) @ slopes)
        flat = values < _FLAT
        inverse = vectors[:, ~flat] / values[~flat] @ vectors[:, ~flat].T
        physical = self.target.covariance(self.weights[:, None] * slopes)
        # psi is the derivative of half the squared distance, whose error is the integral of (p - eta) dp.
        signs = np.vstack([np.diag(1 / widths), -np.diag(1 / widths)])
        emulator = self.simulator.covariance(
            self.nodes, np.array([self.theta(own) for own in moved]), gaps[..., None] * signs[:, None]
        )
        return inverse @ physical @ inverse + _UNKNOWN**2 * vectors[:, flat] @ vectors[
            :, flat
        ].T, inverse @ emulator @ inverse

    def _rivals(self, other: np.ndarray, best: np.ndarray) -> bool:
        """Whether the two squared distances differ by less than two standard errors."""
        gaps = np.array([self._gaps(other), self._gaps(best)])
        weights = (gaps * self.weights * np.array([[2], [-2]]))[..., None]
        variance = self.target.covariance(weights.sum(0))
        variance += self.simulator.covariance(
            self.nodes, np.array([self.theta(other), self.theta(best)]), weights
        )
        return bool(
            self.weights @ (gaps[0] ** 2 - gaps[1] ** 2) < 2 * np.sqrt(max(variance.item(), 0)) + 1e-9
        )


def on_bound(point: np.ndarray) -> np.ndarray:
    return np.abs(point - 0.5) > 0.499


def _around(point: np.ndarray, step: float) -> np.ndarray:
    """A step up and a step down along each parameter, within the bounds."""
    return np.clip(point + np.multiply.outer([step, -step], np.eye(len(point))), 0, 1)


def _slopes(function: Callable[[np.ndarray], np.ndarray], point: np.ndarray) -> np.ndarray:
    ups, downs = _around(point, _STEP / 10)
    return np.array([function(up) - function(down) for up, down in zip(ups, downs, strict=True)]).T / np.diag(
        ups - downs
    )
