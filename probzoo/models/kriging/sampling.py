"""Metropolis-within-Gibbs.

The priors are flat for the trend, 1 / scale^2, uniform for each length, and uniform for the log nugget.
The lengths and the nugget move under the restricted likelihood, in which the trend and the scale are
integrated out. Those two are then drawn exactly.
"""

from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from probzoo.core.checks import jax_key
from probzoo.core.running.blas import serial_blas
from probzoo.engines.gp.likelihood import MAX_NUGGET
from probzoo.inference.chains import run_chains
from probzoo.inference.sweeps import Position, Sampler, accept, gibbs
from probzoo.kernels.correlations import Correlation
from probzoo.kernels.kriging import Runs, condition, correlation_of

if TYPE_CHECKING:
    from probzoo.models.kriging.fit import KrigingFit

_ACCEPTANCE = 0.4
_SHORTEST = 1e-9


class _Target(NamedTuple):
    runs: Runs
    lower: Any  # of the logarithms of the lengths and of the nugget
    upper: Any
    directions: Any  # a row for each move
    warmup: Any


def sample(
    fit: "KrigingFit", rng: np.random.Generator, *, chains: int, warmup: int, **options: Any
) -> dict[str, np.ndarray]:
    """Draws of `logs`, `trend` and `scale`, in standardised units."""
    problem, free, inputs = fit._problem, fit._estimated[:-1], len(fit._lengths)
    lower = np.append(np.full(inputs, np.log(_SHORTEST)), np.log(problem.least_nugget))
    upper = np.append(np.full(inputs, np.log(fit.model.max_length)), np.log(MAX_NUGGET))
    # One move for each coordinate, and one along the ridge on which all lengths grow together.
    directions = np.eye(inputs + 1)[free]
    if free.sum() > 1:
        ridge = np.zeros(inputs + 1)
        ridge[:-1], ridge[-1] = 1, -3 * free[-1]
        directions = np.vstack([directions, ridge])
    starts = np.where(free, np.clip(fit._logs, lower + 0.5, upper - 0.5), fit._logs)
    upper[-1] = max(upper[-1], starts[-1] + 1)
    unknown = {"trend": np.zeros(problem.terms), "scale": np.ones(()), "sweep": np.zeros(())}
    positions = [
        {
            "logs": starts + free * rng.uniform(-0.5, 0.5, inputs + 1),
            "steps": np.ones(len(directions)),
            **unknown,
        }
        for _ in range(chains)
    ]
    target = _Target(problem.runs, lower - 1e-9, upper, directions, warmup)
    with serial_blas():
        keep = ("logs", "trend", "scale")
        return run_chains(
            _builder(fit._correlation), target, positions, jax_key(rng), keep=keep, warmup=warmup, **options
        )


@cache  # compiled code is kept for each function object
def _builder(correlation: Correlation) -> Any:
    return partial(_build, correlation)


def _build(correlation: Correlation, target: _Target) -> Sampler:
    runs = target.runs

    def conditioned(logs: Array) -> Any:
        return condition(correlation_of(correlation, runs, jnp.exp(logs[:-1])), runs, jnp.exp(logs[-1]))

    def log_density(logs: Array) -> Array:
        """The sum is the Jacobian of a uniform prior in logarithms."""
        inside = ((target.lower <= logs) & (logs <= target.upper)).all()
        value = conditioned(logs).log_likelihood(runs.present.sum(), True) + logs[:-1].sum()
        return jnp.where(inside & jnp.isfinite(value), value, -jnp.inf)

    def move_lengths(key: Array, position: Position) -> Position:
        def move(
            state: tuple[Array, Array], proposal: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], Array]:
            trial = state[0] + proposal[0]
            value = log_density(trial)
            taken = accept(proposal[1], value - state[1])
            return (jnp.where(taken, trial, state[0]), jnp.where(taken, value, state[1])), taken

        steps, logs, sweep = position["steps"], position["logs"], position["sweep"]
        keys = jax.random.split(key, len(steps) + 1)
        jumps = (steps * jax.random.normal(keys[0], steps.shape))[:, None] * target.directions
        (logs, _), taken = lax.scan(move, (logs, log_density(logs)), (jumps, keys[1:]))
        tuning = (sweep < target.warmup) * (taken - _ACCEPTANCE) / jnp.sqrt(1 + sweep / 2)
        return {"logs": logs, "steps": steps * jnp.exp(tuning), "sweep": sweep + 1}

    def draw_scale_and_trend(key: Array, position: Position) -> Position:
        fitted, (first, second) = conditioned(position["logs"]), jax.random.split(key)
        count = runs.present.sum()
        squares = jax.random.normal(first, runs.present.shape) ** 2
        chi_square = squares @ (jnp.arange(len(squares)) < fitted.freedom(count, True))
        scale = jnp.sqrt(fitted.scatter / chi_square)
        deviation = solve_triangular(fitted.trend_root, jax.random.normal(second, fitted.coefficients.shape))
        return {"scale": scale, "trend": fitted.coefficients + scale * deviation}

    return gibbs([move_lengths, draw_scale_and_trend])
