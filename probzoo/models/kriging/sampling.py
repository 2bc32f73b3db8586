"""Metropolis-within-Gibbs.

The priors are flat for the trend, 1 / scale^2, uniform for each length, and uniform for the log nugget.
The lengths and the nugget move under the restricted likelihood, in which the trend and the scale are
integrated out. Those two are then drawn exactly.
"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from probzoo.core.running.blas import serial_blas
from probzoo.engines.gp.likelihood import MAX_NUGGET
from probzoo.inference.adaptive import Directions, run_adaptive
from probzoo.kernels.correlations import Correlation
from probzoo.kernels.kriging import Runs, condition, correlation_of

if TYPE_CHECKING:
    from probzoo.models.kriging.fit import KrigingFit

_SHORTEST = 1e-9


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Target:
    """A point holds the logarithms of the lengths and of the nugget."""

    correlation: Correlation = field(metadata={"static": True})
    runs: Runs
    lower: Any
    upper: Any

    def log_density(self, logs: Array) -> Array:
        """The sum is the Jacobian of a uniform prior in logarithms."""
        inside = ((self.lower <= logs) & (logs <= self.upper)).all()
        value = self._conditioned(logs).log_likelihood(self.runs.present.sum(), True) + logs[:-1].sum()
        return jnp.where(inside, value, -jnp.inf)

    def draw_collapsed(self, key: Array, logs: Array) -> dict[str, Array]:
        fitted, (first, second) = self._conditioned(logs), jax.random.split(key)
        squares = jax.random.normal(first, self.runs.present.shape) ** 2
        chi_square = squares @ (jnp.arange(len(squares)) < fitted.freedom(self.runs.present.sum(), True))
        scale = jnp.sqrt(fitted.scatter / chi_square)
        deviation = solve_triangular(fitted.trend_root, jax.random.normal(second, fitted.coefficients.shape))
        return {"scale": scale, "trend": fitted.coefficients + scale * deviation}

    def _conditioned(self, logs: Array) -> Any:
        matrix = correlation_of(self.correlation, self.runs, jnp.exp(logs[:-1]))
        return condition(matrix, self.runs, jnp.exp(logs[-1]))


def sample(
    fit: "KrigingFit", rng: np.random.Generator, *, chains: int, **options: Any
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
    starts = starts + free * rng.uniform(-0.5, 0.5, (chains, inputs + 1))
    target = _Target(fit._correlation, problem.runs, lower - 1e-9, upper)
    options |= {"trend": np.zeros(problem.terms), "scale": np.ones(())}
    with serial_blas():
        drawn = run_adaptive(target, Directions(directions), starts, rng, **options)
    return {"logs": drawn.pop("point"), **drawn}
