"""The L2 projection and its error. A `point` is theta in shares of its bounds.

Derivatives are differences, and the search is SciPy's, since the user's simulator is not JAX code.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use

from probzoo.inference.restarts import Candidate, Stage, successive_halving
from probzoo.models.calibration.physical import Corrected, fit_physical
from probzoo.models.calibration.problem import Emulator, Function, Problem

_STEP = 3e-3  # for second differences. It multiplies a simulator's rounding by 1e5, and is off by about 1e-5
_SCREENED = 128  # Sobol points, each a call of the simulator
_MAX_EVALUATIONS = 300  # from one start. It bounds the time of a search that does not converge
_FLAT = 1e-7  # a curvature of the squared distance that is none: the whole range moves p by about 3e-4
_UNKNOWN = 10.0  # the standard error along a flat direction, in ranges: plainly too large, but finite
_DISTINCT = 0.1  # of a range, between two starts or minima. Nearer ones mostly lie in one basin


class Projection(NamedTuple):
    point: np.ndarray
    distance: float
    physical_covariance: np.ndarray
    emulator_covariance: np.ndarray
    alternative: np.ndarray | None  # a distant minimum that fits about as well
    converged: bool


class Projector:
    def __init__(
        self, problem: Problem, simulator: Function | Emulator, nodes: np.ndarray, weights: np.ndarray
    ) -> None:
        self.problem, self.theta, self.simulator = problem, problem.theta, simulator
        trials, y = problem.box.unit(problem.data.inputs), problem.data.response[:, 0]
        self.physical, self.nodes, self.weights = fit_physical(trials, y), nodes, weights
        self.target = Corrected(self.physical, trials, y, problem.box.unit(nodes))

    def project(self, starts: int, rng: np.random.Generator) -> Projection:
        """Bounded least squares from the best of many points, skipping those that lie near a better one."""

        def improve(points: list[np.ndarray], evaluations: int) -> Iterator[Candidate]:
            if not evaluations:
                return islice(screen(points), starts)
            return (self._least_squares(point, evaluations) for point in points)

        def screen(points: list[np.ndarray]) -> Iterator[Candidate]:
            costs, kept = [(self._residuals(point) ** 2).sum() / 2 for point in points], list[np.ndarray]()
            for number in np.argsort(costs, kind="stable"):
                if all(np.abs(points[number] - other).max() > _DISTINCT for other in kept):
                    kept.append(points[number])
                    yield Candidate(points[number], -costs[number], False)

        tried = scipy.stats.qmc.Sobol(len(self.problem.bounds), rng=rng).random(_SCREENED)
        best, *others = successive_halving(improve, tried, [Stage(0), Stage(_MAX_EVALUATIONS)])
        physical, emulator = self._covariances(best.point)
        reach = np.maximum(2 * np.sqrt(np.diag(physical + emulator)), _DISTINCT)
        distant = (other.point for other in others if (np.abs(other.point - best.point) > reach).any())
        alternative = next((point for point in distant if self._fits_as_well(point, best.point)), None)
        gaps = self._gaps(best.point) + self.target.values - self.target.smooth
        distance = np.sqrt(self.weights @ gaps**2)
        return Projection(best.point, float(distance), physical, emulator, alternative, best.converged)

    def _least_squares(self, start: np.ndarray, evaluations: int) -> Candidate:
        """It ends on a step of 1e-6 ranges. Squared gaps in probability are small, so `gtol` is too."""
        options = {"bounds": (0, 1), "jac": partial(_slopes, self._residuals), "xtol": 1e-6, "gtol": 1e-12}
        found = scipy.optimize.least_squares(self._residuals, start, max_nfev=evaluations, **options)
        return Candidate(found.x, -found.cost, bool(found.success))

    def _gaps(self, point: np.ndarray) -> np.ndarray:
        return self.simulator.probs(self.nodes, self.theta(point)) - self.target.values

    def _residuals(self, point: np.ndarray) -> np.ndarray:
        """Their squares add up to the expected squared distance, so that a guessed match counts less."""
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
        if values[0] < _FLAT or on_bound(point).any():  # not a minimum, so leave out the discrepancy
            values, vectors = np.linalg.eigh((slopes.T * self.weights) @ slopes)
        flat = values < _FLAT
        inverse = vectors[:, ~flat] / values[~flat] @ vectors[:, ~flat].T
        physical = self.target.covariance(self.weights[:, None] * slopes)
        # psi is the derivative of half the squared distance, whose error is the integral of (p - eta) dp.
        signs = np.vstack([np.diag(1 / widths), -np.diag(1 / widths)])
        emulator = self.simulator.covariance(self.nodes, self.theta(moved), gaps[..., None] * signs[:, None])
        unknown = _UNKNOWN**2 * vectors[:, flat] @ vectors[:, flat].T
        return inverse @ physical @ inverse + unknown, inverse @ emulator @ inverse

    def _fits_as_well(self, other: np.ndarray, best: np.ndarray) -> bool:
        """Whether the two squared distances differ by less than two standard errors."""
        gaps = np.array([self._gaps(other), self._gaps(best)])
        weights = (gaps * self.weights * np.array([[2], [-2]]))[..., None]
        variance = self.target.covariance(weights.sum(0))
        variance += self.simulator.covariance(self.nodes, self.theta(np.array([other, best])), weights)
        excess = self.weights @ (gaps[0] ** 2 - gaps[1] ** 2)
        return bool(excess < 2 * np.sqrt(max(variance.item(), 0)) + 1e-9)  # an exact tie has no variance


def on_bound(point: np.ndarray) -> np.ndarray:
    return np.abs(point - 0.5) > 0.499  # the search stays strictly inside, so a thousandth is allowed


def _around(point: np.ndarray, step: float) -> np.ndarray:
    """A step up and a step down along each parameter, within the bounds."""
    return np.clip(point + np.multiply.outer([step, -step], np.eye(len(point))), 0, 1)


def _slopes(function: Callable[[np.ndarray], np.ndarray], point: np.ndarray) -> np.ndarray:
    ups, downs = _around(point, _STEP / 10)
    rises = [function(up) - function(down) for up, down in zip(ups, downs, strict=True)]
    return np.array(rises).T / np.diag(ups - downs)
