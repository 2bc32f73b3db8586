"""Lengths and scales by Laplace's method or by PQPL, and a Gaussian that stands for the likelihood."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from probzoo.core.catalogue import model_class, result_class
from probzoo.core.padding import pad
from probzoo.core.progress import progress_bar
from probzoo.core.running.blas import serial_blas
from probzoo.core.running.scope import float64
from probzoo.core.schema import Converted
from probzoo.engines.gp.latent import LatentProblem, log_prior, median_length
from probzoo.engines.gp.latent_predictors import LatentPredictor
from probzoo.inference.bfgs import Maxima, maximise
from probzoo.inference.information import principal_curvatures
from probzoo.inference.restarts import Candidate, Stage, successive_halving
from probzoo.kernels import latent_process as lp
from probzoo.kernels.latent_process import Design, Factor, Latent, Process

_BOUNDS = np.log([0.005, 100.0])  # of lengths and scales. They stop a search that the priors have not
_START_LENGTHS = np.array([1.5, 0.5, 0.15])  # times the prior's median. Each costs a search for a mode
_SMALL = 500_000  # times x settings^2, under which a second start is cheap
_MAX_NEWTON, _MAX_ROUNDS, _MAX_BFGS = 50, 40, 150  # they bound the time of a fit that does not converge
_CLOSE = 3e-3  # a change in the log-odds, whose square is what a Newton step leaves
# Gains in log posterior at which a search stops: 0.06 standard errors from the top, or 1 for PQPL's start.
_TOLERANCES = {"laplace": 2e-3, "pqpl": 0.5}
_STEP_SIZES = 0.5 ** np.arange(12)  # of Newton's, which are tried at once

_expansion, _averaged_expansion = jax.jit(Design.expansion), jax.jit(Design.averaged_expansion)
_factorise, _solve = jax.jit(lp.factorise, static_argnums=0), jax.jit(Factor.solve)
_variances = jax.jit(lambda factor, design: factor.variances(design)[0])
_prior = jax.jit(jax.value_and_grad(log_prior), static_argnums=1)


@dataclass(frozen=True, eq=False)
class Approximation:
    """The posterior at estimated lengths and scales, with exp(u'eta - eta'W eta / 2) for the likelihood."""

    problem: LatentProblem
    logs: np.ndarray
    weights: np.ndarray  # W and u, by time and run
    targets: np.ndarray
    log_likelihood: float
    converged: bool

    @cached_property
    def predictor(self) -> LatentPredictor:
        problem, (weights, targets) = self.problem, self.padded()
        with float64(), serial_blas():
            factor = _factorise(problem.process, problem.design, self.logs, weights)
            mean = jax.block_until_ready(_solve(factor, problem.design, targets))
        inputs, sloped = problem.design.inputs, problem.box.sloped
        return LatentPredictor(problem.process, inputs, sloped, self.logs, factor, mean)

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of `logs`, from differences of the gradient. An error is cut at 2, where the prior's is 1.5."""
        with float64(), serial_blas():
            evidence = Evidence(self.problem)

            def gradients(moves: np.ndarray) -> np.ndarray:
                return np.array([evidence.laplace(self.logs + move)[1] for move in moves])

            # The step is long, since a mode is found only to `_CLOSE`.
            curvatures, directions = principal_curvatures(gradients, len(self.logs), 0.05)
        return directions / np.maximum(curvatures, 0.25) @ directions.T

    @property
    def coefficients(self) -> np.ndarray:
        return np.asarray(self.predictor.latent.coefficients)

    def padded(self) -> list[np.ndarray]:
        return [pad(part, len(self.problem.design.present), 0) for part in (self.weights, self.targets)]

    def log_odds(self) -> list[np.ndarray]:
        """The mean and the sd, by run and time."""
        with float64():
            both = self.predictor.latent.eta, np.sqrt(_variances(self.predictor.factor, self.problem.design))
        return [np.asarray(part).T[: self.problem.runs] for part in both]


def approximate(problem: LatentProblem, method: str, progress: bool | None) -> Approximation:
    with serial_blas(), progress_bar("Fitting", None, progress) as bar:
        return Evidence(problem, bar.update).maximum(method)


def as_binary_fit(approximation: Approximation) -> Any:
    """What `BinaryGP(0).fit` returns for runs of one outcome, for a fit that holds it as its emulator."""
    correlation = approximation.problem.process.correlation
    model = model_class("BinaryGP")(0, correlation=correlation.family, power=correlation.power)
    return result_class("binary-gp.fit")._of(model, approximation)


BINARY_FIT = Converted(  # how such a fit is saved inside another
    lambda fit: fit._codec().encode(fit), lambda record: result_class("binary-gp.fit")._codec().decode(record)
)


class Evidence:
    """The marginal likelihood of `logs`. Each search for a mode of the log-odds starts at the last."""

    def __init__(self, problem: LatentProblem, tick: Callable[[int], Any] = lambda _: None) -> None:
        self.problem, self.tick = problem, tick
        self.process, self.design = problem.process, jax.device_put(problem.design)
        by_setting = problem.times, len(problem.design.inputs)
        shapes = problem.size, by_setting, by_setting, problem.design.y.shape
        self.zero = self.mode = Latent._make(map(np.zeros, shapes))

    def maximum(self, method: str) -> Approximation:
        def improve(points: list[np.ndarray], iterations: int) -> Iterable[Candidate]:
            found = _maximise(self.laplace, np.array(points), iterations, tol=_TOLERANCES[method])
            return map(Candidate, *found)

        inputs, scales = self.problem.inputs.shape[1], [1.0] * (1 + self.process.constant)
        starts = [np.log([length] * inputs + scales) for length in median_length(inputs) * _START_LENGTHS]
        survivors = 1 + (self.zero.duals.size * len(self.design.inputs) < _SMALL)
        best = successive_halving(improve, starts, [Stage(0, survivors), Stage(_MAX_BFGS)])[0]
        logs, converged = best.point, best.converged
        if method == "pqpl":
            logs, converged = self._pqpl(logs, best.details)
        value = self.laplace(logs)[0] - float(_prior(logs, inputs)[0])
        expansion = _expansion(self.design, self.mode.eta)
        expansion = self._moment_matched(logs, np.array(expansion)) if method == "laplace" else expansion
        weights, targets = (np.asarray(part)[:, : self.problem.runs].copy() for part in expansion)
        converged = bool(converged and np.isfinite(value))
        return Approximation(self.problem, logs, weights, targets, value, converged)

    def laplace(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        """Laplace's approximation to the log posterior, with b and G integrated out, and its gradient."""
        if (found := self._find_mode(logs)) is None:
            return -np.inf, np.zeros(len(logs))
        value, gradient = _laplace(self.process, self.design, logs, *found, self.mode)
        return float(value), np.asarray(gradient)

    def _find_mode(self, logs: np.ndarray) -> tuple[Factor, Array] | None:
        """The last factor, and the log-odds at which it was made.

        Newton's method, and no general optimiser, since the gradient needs this factor of the Hessian anyway.
        """
        self.tick(1)
        eta, base = self.mode.eta, self.zero  # the last mode's duals mean nothing under another covariance
        for _ in range(_MAX_NEWTON):
            weights, targets = _expansion(self.design, eta)
            factor = _factorise(self.process, self.design, logs, weights)
            base, change = _newton_step(self.design, factor, targets, base, eta)
            if not np.isfinite(change):
                break
            if change < _CLOSE:
                self.mode = base
                return factor, eta
            eta = base.eta
        return None

    def _pqpl(self, logs: np.ndarray, curvature: np.ndarray) -> tuple[np.ndarray, bool]:
        """Sung's A.1: iterated weighted least squares, then REML on its working response, in turn."""

        def restricted(weights: Array, targets: Array, point: np.ndarray) -> tuple[Array, Array]:
            factor = _factorise(self.process, self.design, point, weights)
            return _working(self.process, self.design, point, factor, targets)

        for _ in range(_MAX_ROUNDS):
            if self._find_mode(logs) is None:
                break
            objective = partial(restricted, *_expansion(self.design, self.mode.eta))
            found = _maximise(objective, logs[None], _MAX_BFGS, curvatures=curvature[None], tol=1e-3)
            if np.abs(found.points[0] - logs).max() < 1e-3:  # lengths and scales hold to three digits
                return logs, bool(found.converged[0])
            logs, curvature = found.points[0], found.curvatures[0]
        return logs, False

    def _moment_matched(self, logs: np.ndarray, expansion: np.ndarray) -> np.ndarray:
        """Expand the likelihood's average over each eta's posterior, and not its value at the mode.

        The mode lies nearer zero than the mean does, which is what shrinks PQPL's slopes. The fixed point is
        the closest Gaussian: Opper and Archambeau, "The variational Gaussian approximation revisited", 2009.
        """
        before = np.array(np.inf)
        for _ in range(_MAX_ROUNDS):
            factor = _factorise(self.process, self.design, logs, expansion[0])
            eta = np.asarray(_solve(factor, self.design, expansion[1]).eta)
            variances = _variances(factor, self.design)
            if (np.abs(eta - before) < 0.01 * np.sqrt(variances) + 1e-9).all():  # a hundredth of its sd
                break
            # Whole steps can oscillate where the data are nearly separable, and short ones are slow.
            averaged = np.array(_averaged_expansion(self.design, eta, variances))
            expansion, before = 0.4 * expansion + 0.6 * averaged, eta
        return expansion


def _maximise(function: Callable[..., Any], starts: np.ndarray, max_iter: int, **options: Any) -> Maxima:
    def objective(points: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = zip(*map(function, points), strict=True)
        return np.array(values), np.array(gradients)

    return maximise(objective, starts, *_BOUNDS, max_iter=max_iter, **options)


@jax.jit
def _newton_step(
    design: Design, factor: Factor, targets: Array, base: Latent, eta: Array
) -> tuple[Latent, Array]:
    """The best of a few points between `base` and Newton's, and how far Newton's is from `eta`."""
    whole = factor.solve(design, targets)

    def between(size: Array) -> Latent:
        return jax.tree.map(lambda old, new: old + size * (new - old), base, whole)

    sizes = jnp.asarray(_STEP_SIZES, eta.dtype)
    values = jax.vmap(lambda size: lp.log_joint(design, between(size)))(sizes)
    best = sizes[(values + 1e-6 * sizes).argmax()]  # a tie within rounding goes to the longer step
    return between(best), jnp.abs((whole.eta - eta) * design.present).max()


@partial(jax.jit, static_argnums=0)
def _laplace(process: Process, design: Design, logs: Array, factor: Factor, eta: Array, mode: Latent) -> Any:
    weight_slopes = -factor.weights * jnp.tanh(eta / 2)
    gradient, skew = lp.evidence_gradient(process, design, logs, factor, mode, weight_slopes)
    prior, prior_gradient = _prior(logs, design.inputs.shape[1])
    # The factor is one Newton step old, and `skew` carries its determinant to the mode.
    value = lp.log_joint(design, mode) - factor.log_det / 2 + (skew * (mode.eta - eta)).sum()
    return value + prior, gradient + prior_gradient


@partial(jax.jit, static_argnums=0)
def _working(process: Process, design: Design, logs: Array, factor: Factor, targets: Array) -> Any:
    mean = factor.solve(design, targets)
    gradient, _ = lp.evidence_gradient(process, design, logs, factor, mean, 0 * targets)
    return lp.working_evidence(factor, targets, mean), gradient
