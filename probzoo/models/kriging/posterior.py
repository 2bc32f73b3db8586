"""The posterior, by Metropolis-within-Gibbs, and predictions that average over its draws.

The priors are flat for the trend, 1 / scale^2, uniform for each length, and uniform for the log nugget.
The lengths and the nugget move under the restricted likelihood, in which the trend and the scale are
integrated out. Those two are then drawn exactly.
"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from probzoo.core.checks import generator
from probzoo.core.parameters import Labels
from probzoo.core.posterior import mixing_problem, normal_log_density
from probzoo.core.running.blas import serial_blas
from probzoo.core.running.jobs import map_jobs
from probzoo.core.running.scope import float64
from probzoo.engines.gp.parameters import INTERCEPT, LENGTHS, MAX_NUGGET, NUGGET, SCALE, SLOPES
from probzoo.engines.gp.predictors import Dense, Marginals, host_paths, marginals_in_chunks
from probzoo.engines.gp.results import EmulatorPosterior, Surface
from probzoo.engines.gp.scaling import Problem
from probzoo.inference.adaptive import Directions, run_adaptive
from probzoo.kernels.correlations import Correlation
from probzoo.kernels.kriging import Conditioned, Runs, conditioned
from probzoo.models.kriging.fit import KrigingFit, check_paths, dense_on

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COMPONENTS = 200  # each costs a factorisation, and leaves an error of 7% of the draws' deviation in a mean
_SHORTEST = 1e-9  # length, in ranges. It keeps logarithms finite, and cuts off next to none of the prior


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class KrigingPosterior(Surface, EmulatorPosterior):
    """Draws of `intercept`, `lengths` and `scale`, and of `slopes` and `nugget` where the model has them.

    `predict` gives the mixture over 200 of the draws.

    Example:
        >>> X, y = pz.Kriging().simulate()
        >>> posterior = pz.Kriging("matern").sample(X, y, draws=600, chains=2, warmup=100)
        >>> posterior.draws["lengths"].shape, np.allclose(posterior.predict(X).mean, y)
        ((2, 600, 2), True)
    """

    fit: KrigingFit

    _kind: ClassVar[str] = "kriging.posterior"
    _parameters = (INTERCEPT, SLOPES, LENGTHS, NUGGET, SCALE)
    _points_at_once = 8192  # each of their marginals then takes 13 MB

    def paths(self, X: Any, draws: int = 100, *, seed: int = 0) -> np.ndarray:
        """Joint draws of the surface, with the axes (draw, row of X). Each has a draw of the lengths.

        Args:
            X: A row for each of up to 5,000 points.
            draws, seed: How many paths, and the seed that repeats them.

        Returns:
            The paths, without the nugget's noise.
        """
        (points, _), rng = self._points(X), generator(seed)
        numbers = rng.choice(self._thinned(_COMPONENTS), check_paths(points, draws))
        each = zip(*np.unique(numbers, return_counts=True), strict=True)
        with float64():
            drawn = [host_paths(self._predictor(number), points, count, rng) for number, count in each]
        return self._to_user(rng.permutation(np.vstack(drawn)))

    def plot(self) -> "Figure":
        """As `fit.plot`, with the surface averaged over the draws.

        Returns:
            A new Matplotlib figure.
        """
        return self.fit._plot(self)

    @classmethod
    def _of(cls, fit: KrigingFit, drawn: dict[str, np.ndarray]) -> Self:
        box, values = fit._problem.box, np.exp(drawn["point"])
        standard = {INTERCEPT: drawn["trend"] @ box.origin, SLOPES: drawn["trend"][..., 1:]}
        standard |= {LENGTHS: values[..., :-1], NUGGET: values[..., -1], SCALE: drawn["scale"]}
        absent = [SLOPES] * (not len(box.sloped)) + [NUGGET] * (fit.nugget_rule != "estimated")
        draws = {
            own.name: own.to_user(standard[own], box.units_of(own, fit._problem.units))
            for own in cls._parameters
            if own not in absent
        }
        return cls(fit=fit, draws=draws, **cls._verdict(mixing_problem(draws, "Take more draws."), fit))

    @property
    def _problem(self) -> Problem:
        return self.fit._problem

    @property
    def _freedom(self) -> float:
        return self.fit._freedom

    def _order(self) -> np.ndarray:
        return self.fit._order()

    def _predictor(self, number: int) -> Dense:
        nugget = self._flat("nugget")[number] if "nugget" in self.draws else np.exp(self.fit._logs[-1])
        lengths = LENGTHS.to_standard(self._flat("lengths")[number], self._problem.box.units_of(LENGTHS))
        return dense_on(self._problem, self.fit._correlation, lengths, nugget)

    def _component(self, points: np.ndarray, number: int) -> Marginals:
        return marginals_in_chunks(self._predictor(number), points)

    def _marginals(self, points: np.ndarray) -> Marginals:
        with serial_blas():
            each = map_jobs(KrigingPosterior._component, self._thinned(_COMPONENTS).tolist(), self, points)
        return Marginals(*np.array(each).transpose(1, 2, 0))

    def _labels(self) -> Labels:
        return self._problem.box.axis_labels(self.fit._data.labels)

    def _observed(self) -> tuple[np.ndarray, np.ndarray]:
        kept = self._problem.kept
        return kept.copy(), self.fit._data.response[kept]

    def _pointwise_log_likelihood(self) -> np.ndarray:
        """Given the others, y_i has error g_i / Q_ii and variance 1 / Q_ii, with g = Q (y - trend)."""
        problem, (kept, response) = self._problem, self._observed()
        residuals = response - self._flat("intercept")[:, None]
        if "slopes" in self.draws:
            residuals -= self._flat("slopes") @ self.fit._data.inputs[kept][:, problem.box.sloped_columns].T
        values, real = np.empty(residuals.shape), slice(problem.count)
        with float64():
            for number, scale in enumerate(self._flat("scale")):
                inverse = np.asarray(_inverse(self._predictor(number).fitted))[real, real]
                precisions = np.diag(inverse)
                values[number] = normal_log_density(
                    inverse @ residuals[number] / precisions, 0 * response, scale**2 / precisions
                )
        return values.reshape(*self.draws["scale"].shape, -1)


_inverse = jax.jit(Conditioned.inverse)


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

    def _conditioned(self, logs: Array) -> Conditioned:
        return conditioned(self.correlation, self.runs, jnp.exp(logs[:-1]), jnp.exp(logs[-1]))


def sample(fit: KrigingFit, rng: np.random.Generator, *, chains: int, **options: Any) -> KrigingPosterior:
    """The chains start apart, within a factor of e^(1/2) of the fit."""
    problem, inputs = fit._problem, len(fit._lengths)
    free = np.append(np.ones(inputs, bool), fit.nugget_rule == "estimated")
    lower = np.append(np.full(inputs, np.log(_SHORTEST)), np.log(problem.least_nugget))
    upper = np.append(np.full(inputs, np.log(fit.model.max_length)), np.log(MAX_NUGGET))
    # One move for each coordinate, and one along the ridge on which all lengths grow together.
    # The scale grows there too, and so the noise is a falling share of it.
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
        return KrigingPosterior._of(fit, run_adaptive(target, Directions(directions), starts, rng, **options))
