"""Lengths and scales by Laplace's method or by PQPL, and a Gaussian that stands for the likelihood."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from probzoo.inference.bfgs import Maxima, maximise
from probzoo.inference.information import principal_curvatures
from probzoo.kernels import latent_process as lp
from probzoo.kernels.latent_process import Design, Factor, Latent, Process
from probzoo.models.binary.priors import log_prior, usual_length
from probzoo.models.binary.problem import Problem

_LENGTHS, _SCALES = (0.005, 100.0), (0.005, 100.0)
_MAX_NEWTON, _MAX_ROUNDS = 50, 40
_CLOSE = 3e-3  # a change in the log-odds, whose square is what a Newton step leaves
_SMALL = 500_000  # times x settings^2, under which a second start is cheap
_SHARES = 0.5 ** np.arange(12)

_expansion, _averaged_expansion = jax.jit(Design.expansion), jax.jit(Design.averaged_expansion)
factorise = jax.jit(lp.factorise, static_argnums=0)
solve = jax.jit(Factor.solve)
variances_of = jax.jit(lambda factor, design: factor.spread(design)[0])


class Estimate(NamedTuple):
    logs: np.ndarray
    weights: np.ndarray  # W and u of the Gaussian
    targets: np.ndarray
    log_likelihood: float
    converged: bool


class Evidence:
    """Functions of the logarithms of the lengths and the scales.

    Each search for a mode starts at the last.
    """

    def __init__(self, problem: Problem, tick: Callable[[int], Any] = lambda _: None) -> None:
        self.process, self.design, self.tick = problem.process, jax.device_put(problem.design), tick
        self.inputs, self.scales = problem.inputs.shape[1], 1 + problem.process.constant
        self.bounds = np.log(np.array([_LENGTHS] * self.inputs + [_SCALES] * self.scales).T)
        by_setting = np.zeros((problem.times, len(problem.design.inputs)))
        nothing: list[Any] = [
            np.zeros(problem.size),
            by_setting,
            by_setting,
            np.zeros(problem.design.y.shape),
        ]
        self.zero = self.mode = Latent(*nothing)

    def fit(self, method: str) -> Estimate:
        starts = self._starts()
        found = self._climb(self.laplace, starts, tol=2e-3 if method == "laplace" else 0.5)
        best = found.values.argmax()
        logs, converged = found.points[best], bool(found.converged[best])
        if method == "pqpl":
            logs, converged = self._pqpl(logs, found.curvatures[best])
        value, _ = self.laplace(logs)
        weights, targets = (
            self._moment_matched(logs) if method == "laplace" else _expansion(self.design, self.mode.eta)
        )
        value -= float(_prior(logs, self.inputs)[0])
        return Estimate(
            logs, np.array(weights), np.array(targets), value, converged and bool(np.isfinite(value))
        )

    def laplace(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        """Laplace's approximation to the log posterior, with b and G integrated out, and its gradient."""
        if (found := self._find_mode(logs)) is None:
            return -np.inf, np.zeros(len(logs))
        value, gradient = _laplace(self.process, self.design, logs, *found, self.mode)
        return float(value), np.asarray(gradient)

    def covariance(self, logs: np.ndarray) -> np.ndarray:
        """The inverse of the curvature, with no standard error above 2."""
        curvatures, directions = principal_curvatures(
            lambda moves: np.array([self.laplace(logs + move)[1] for move in moves]), len(logs), 0.05
        )
        return directions / np.maximum(curvatures, 0.25) @ directions.T

    def _starts(self) -> np.ndarray:
        """The best of a few common lengths, or the best two."""
        lengths = usual_length(self.inputs) * np.array([1.5, 0.5, 0.15])
        starts = np.log([[length] * self.inputs + [1.0] * self.scales for length in lengths])
        order = np.argsort([-self.laplace(start)[0] for start in starts])
        return starts[order[: 1 + (self.zero.duals.size * len(self.design.inputs) < _SMALL)]]

    def _climb(
        self, function: Callable[[np.ndarray], tuple[Any, Any]], starts: np.ndarray, **options: Any
    ) -> Maxima:
        def objective(points: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = zip(*map(function, points), strict=True)
            return np.array(values), np.array(gradients)

        return maximise(objective, starts, *self.bounds, max_iter=150, **options)

    def _find_mode(self, logs: np.ndarray) -> tuple[Factor, Array] | None:
        """Newton's method. It gives the last factor, and the log-odds at which that was made."""
        self.tick(1)
        eta, base = self.mode.eta, self.zero  # the last mode's duals mean nothing under another covariance
        for _ in range(_MAX_NEWTON):
            weights, targets = _expansion(self.design, eta)
            factor = factorise(self.process, self.design, logs, weights)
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
        for _ in range(_MAX_ROUNDS):
            if self._find_mode(logs) is None:
                break
            expansion = _expansion(self.design, self.mode.eta)

            def restricted(point: np.ndarray, expansion: Any = expansion) -> tuple[Array, Array]:
                return _working(
                    self.process,
                    self.design,
                    point,
                    factorise(self.process, self.design, point, expansion[0]),
                    expansion[1],
                )

            found = self._climb(restricted, logs[None], curvatures=curvature[None], tol=1e-3)
            if np.abs(found.points[0] - logs).max() < 1e-3:
                return logs, bool(found.converged[0])
            logs, curvature = found.points[0], found.curvatures[0]
        return logs, False

    def _moment_matched(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Expand the likelihood's average over each eta's posterior, and not its value at the mode.

        The mode lies nearer zero than the mean does, which is what shrinks PQPL's slopes. The fixed point is
        the closest Gaussian: Opper and Archambeau, "The variational Gaussian approximation revisited", 2009.
        """
        expansion, before = np.array(_expansion(self.design, self.mode.eta)), np.array(np.inf)
        for _ in range(_MAX_ROUNDS):
            factor = factorise(self.process, self.design, logs, expansion[0])
            eta, variances = (
                np.asarray(solve(factor, self.design, expansion[1]).eta),
                variances_of(factor, self.design),
            )
            if (np.abs(eta - before) < 0.01 * np.sqrt(variances) + 1e-9).all():
                break
            # Whole steps can oscillate where the data are nearly separable.
            expansion, before = (
                0.4 * expansion + 0.6 * np.array(_averaged_expansion(self.design, eta, variances)),
                eta,
            )
        return expansion[0], expansion[1]


@jax.jit
def _newton_step(
    design: Design, factor: Factor, targets: Array, base: Latent, eta: Array
) -> tuple[Latent, Array]:
    """The best of a few points between `base` and Newton's, and how far Newton's is from `eta`."""
    whole = factor.solve(design, targets)

    def between(share: Array) -> Latent:
        return jax.tree.map(lambda old, new: old + share * (new - old), base, whole)

    shares = jnp.asarray(_SHARES, eta.dtype)
    values = jax.vmap(lambda share: lp.log_joint(design, between(share)))(shares)
    return between(shares[(values + 1e-6 * shares).argmax()]), jnp.abs(
        (whole.eta - eta) * design.present
    ).max()


_prior = jax.jit(jax.value_and_grad(log_prior), static_argnums=1)


@partial(jax.jit, static_argnums=0)
def _laplace(
    process: Process, design: Design, logs: Array, factor: Factor, eta: Array, mode: Latent
) -> tuple[Array, Array]:
    gradient, skew = lp.evidence_gradient(
        process, design, logs, factor, mode, -factor.weights * jnp.tanh(eta / 2)
    )
    prior, prior_gradient = _prior(logs, design.inputs.shape[1])
    # The factor is one Newton step old, and `skew` carries its determinant to the mode.
    value = lp.log_joint(design, mode) - factor.log_det / 2 + (skew * (mode.eta - eta)).sum()
    return value + prior, gradient + prior_gradient


@partial(jax.jit, static_argnums=0)
def _working(
    process: Process, design: Design, logs: Array, factor: Factor, targets: Array
) -> tuple[Array, Array]:
    mean = factor.solve(design, targets)
    return lp.working_evidence(factor, targets, mean), lp.evidence_gradient(
        process, design, logs, factor, mean, 0 * targets
    )[0]
