"""A fitted kriging model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from probzoo.core.checks import generator, whole_number
from probzoo.core.errors import InputError
from probzoo.core.parameters import Estimate, stored
from probzoo.core.plotting import colours, literal
from probzoo.core.prediction import Prediction
from probzoo.core.running.scope import float64
from probzoo.core.schema import Schema, Stored, settings_of
from probzoo.engines.gp.likelihood import Likelihood, Optimum
from probzoo.engines.gp.parameters import LENGTHS, NUGGET, SCALE, log_covariance
from probzoo.engines.gp.plots import draw_band, draw_effects
from probzoo.engines.gp.predictors import (
    Dense,
    Marginals,
    host_paths,
    marginals_in_chunks,
    student_prediction,
)
from probzoo.engines.gp.results import Surface, SurfaceFit
from probzoo.engines.gp.scaling import Problem
from probzoo.engines.gp.search import nugget_and_rule
from probzoo.kernels.correlations import Correlation
from probzoo.kernels.kriging import Conditioned

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.kriging.model import Kriging

# Where the notes begin. Both are judgements, set so far out that a usable fit raises neither.
_LEAST_EXPLAINED, _MOST_INFLATION = 0.2, 5.0
_MAX_PATH_POINTS, _MAX_PATH_VALUES = 5000, 100_000_000  # 200 MB of covariances, and 800 MB of draws


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class KrigingFit(SurfaceFit):
    """`nugget` is a share of scale^2, and `nugget_rule` says why it is there: "none", "condition number",
    "estimated" or "fixed". `inflation` is the factor by which cross-validation widened the predictions.

    Attributes:
        correlation: The family that was given, or that "auto" chose.
        nugget, nugget_rule, inflation: As above.
        scale: The standard deviation of the process.
        log_likelihood: At the maximum. With "reml" it is the restricted one.

    Example:
        >>> X, y = pz.Kriging().simulate()
        >>> np.allclose(pz.Kriging("matern").fit(X, y).predict(X).mean, y)
        True
    """

    model: "Kriging"
    nugget: float
    nugget_rule: str
    inflation: float
    scale: float
    log_likelihood: float
    _unit_lengths: np.ndarray

    _kind: ClassVar[str] = "kriging.fit"
    _schema: ClassVar[Schema] = {
        "model": settings_of("Kriging"),
        **stored(NUGGET, SCALE),
        **{name: name for name in ("nugget_rule", "inflation", "log_likelihood")},
        "lengths": Stored("_unit_lengths", LENGTHS.axes),
    }

    @property
    def intercept(self) -> float:
        return float(self._trend[0].value)

    @property
    def slopes(self) -> Any:
        """Zero under a constant trend."""
        return self._problem.box.for_every_input(self._trend[1].value, self._data)

    @property
    def noise_scale(self) -> float:
        """The standard deviation of the noise that the nugget stands for."""
        return self.scale * self.nugget**0.5

    def paths(self, X: Any, draws: int = 100, *, seed: int = 0) -> np.ndarray:
        """Joint draws of the surface, with the axes (draw, row of X).

        Args:
            X: A row for each of up to 5,000 points.
            draws, seed: How many paths, and the seed that repeats them.

        Returns:
            The paths, without the nugget's noise.
        """
        (points, _), rng = self._points(X), generator(seed)
        with float64():
            return self._to_user(host_paths(self._predictor, points, check_paths(points, draws), rng))

    def leave_one_out(self, level: float = 0.95) -> Prediction:
        """Each run as the others predict it, at the fitted lengths.

        Args:
            level: The probability that an interval holds.

        Returns:
            A prediction for each row of the data. It is not widened by `inflation`.
        """
        places, sd = self._problem.places, self._problem.units.response
        errors, scales = (sd * part[places, None] for part in self._left_out)
        centers = self._data.response[:, None] - errors
        return student_prediction(centers, scales, max(self._freedom - 1, 3), level, self._data.index)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The trend, the lengths, an estimated nugget and the scale, with Wald's intervals.

        Args:
            level: The probability that each interval holds.

        Returns:
            A row for each, with `estimate`, `se`, `lower` and `upper`.
        """
        noisy, scale_error = self.nugget_rule == "estimated", self.scale * self._log_errors[-1]
        process = self._lengths_and_nugget(self.nugget, self._log_errors[:-1])[: 1 + noisy]
        return self._summary([*self._trend, *process, Estimate(SCALE, self.scale, scale_error)], level)

    def table(self) -> pd.DataFrame:
        """Each run with its leave-one-out prediction, and that prediction's standardised error.

        Returns:
            The response, `loo_mean`, `loo_sd` and `loo_z`.
        """
        mean, sd, _, _ = self.leave_one_out()
        return self._data.table({"loo_mean": mean, "loo_sd": sd, "loo_z": (self._data.response - mean) / sd})

    def plot(self) -> "Figure":
        """The surface, or the main effects of several inputs, and the leave-one-out check.

        Returns:
            A new Matplotlib figure.
        """
        return self._plot(self)

    def __repr__(self) -> str:
        return f"<Kriging fit: {self._data.describe()}, {self.correlation} correlation>"

    @classmethod
    def _of(cls, model: "Kriging", problem: Problem, best: Optimum, inflation: float) -> Self:
        lengths, (nugget, rule) = np.exp(best.logs[:-1]), nugget_and_rule(problem, best, model.nugget)
        dense, restricted = dense_on(problem, best.correlation, lengths, nugget), model.method == "reml"
        left_out, freedom = _left_out(dense, problem.count), problem.count - restricted * problem.terms
        notes = [] if best.converged else ["The search for the lengths has not converged. Raise restarts."]
        notes += problem.box.notes(problem.data.labels, model._linear)
        if (explained := 1 - np.mean(left_out[0] ** 2)) < _LEAST_EXPLAINED:
            notes.append(
                f"Left out one at a time, the runs are predicted poorly: {max(explained, 0):.0%} of the "
                "variance is explained. The output is mostly noise, or needs more runs."
            )
        elif inflation > _MOST_INFLATION:
            notes.append(
                f"Cross-validation widened the intervals {inflation:.0f} times, so some runs do not fit "
                "the rest. Look for an outlier or a jump in the plot."
            )
        standard = float(_log_likelihood(dense.fitted, problem.count, restricted))
        fit = cls(
            model=model,
            correlation=best.correlation.family,
            nugget=nugget,
            nugget_rule=rule,
            inflation=inflation,
            scale=SCALE.to_user((float(dense.fitted.scatter) / freedom) ** 0.5, problem.units),
            log_likelihood=standard - freedom * float(np.log(problem.units.response)),
            converged=best.converged,
            notes=tuple(notes),
            _unit_lengths=lengths,
            _data=problem.data,
        )
        vars(fit).update(_problem=problem, _dense=dense, _left_out=left_out)  # spare the work of caching
        return fit

    @cached_property
    def _dense(self) -> Dense:
        with float64():
            return dense_on(self._problem, self._correlation, self._lengths, self.nugget)

    @property
    def _predictor(self) -> Dense:
        return replace(self._dense, squared_scale=self._dense.squared_scale * self.inflation**2)

    @property
    def _lengths(self) -> np.ndarray:
        return self._unit_lengths

    @property
    def _freedom(self) -> float:
        return self._problem.count - self._problem.terms

    def _marginals(self, points: np.ndarray) -> Marginals:
        return marginals_in_chunks(self._predictor, points)

    @cached_property
    def _left_out(self) -> tuple[np.ndarray, np.ndarray]:
        with float64():
            return _left_out(self._dense, self._problem.count)

    @cached_property
    def _trend(self) -> tuple[Estimate, Estimate]:
        fitted = self._dense.fitted
        root = np.linalg.inv(fitted.trend_root) * self._dense.squared_scale**0.5
        return self._problem.box.trend(np.asarray(fitted.coefficients), root, self._problem.units)

    @property
    def _logs(self) -> np.ndarray:
        return np.log(np.append(self._lengths, max(self.nugget, self._problem.least_nugget)))

    @cached_property
    def _log_errors(self) -> np.ndarray:
        """Of the lengths, the nugget and the scale. A nugget that is held is kept apart from the others."""
        free = np.array([True] * len(self._lengths) + [self.nugget_rule == "estimated", True])
        whole = Likelihood(self._correlation, self._problem.subsamples([slice(None)]), True)
        with float64():
            (known,) = whole.information(self._logs)
        return np.sqrt(np.diag(log_covariance(known * free * free[:, None])))

    def _plot(self, surface: Surface) -> "Figure":
        """With the surface of this fit, or of its posterior."""
        data, box, (figure, axes, check, columns) = self._data, self._problem.box, surface._panels()
        if len(box.active) == 1:
            points = np.linspace(0, 1, 400)[:, None]
            with float64():
                found = surface._marginals(points)
            mean, _, lower, upper = surface._prediction(found, True, 0.95, pd.RangeIndex(400))
            grid = box.lower + box.width * points[:, 0]
            draw_band(axes[0], grid, lower, upper)
            draw_effects(axes, grid[None], mean[None], data.labels[columns], data.name)
            axes[0].plot(data.inputs[:, columns[0]], data.response, ".", color="black", markersize=5)
        else:
            surface._draw_effects(axes, columns, points=21, background=24)
        (mean, _, lower, upper), orange = self.leave_one_out(), colours(2)[1]
        check.vlines(data.response, lower, upper, color=orange, linewidth=0.8, alpha=0.6)
        check.plot(data.response, mean, ".", color=orange, markersize=4)
        check.axline((data.response[0], data.response[0]), slope=1, color="0.6", linewidth=0.8)
        check.set(xlabel=literal(data.name), ylabel="predicted when left out")
        return figure

    def _headline(self) -> dict[str, Any]:
        loo_rmse = self._problem.units.response * np.sqrt(np.mean(self._left_out[0] ** 2))
        answers = self._answers("nugget", "nugget_rule", "noise_scale", "inflation", "log_likelihood")
        return {**answers, "loo_rmse": loo_rmse}


def dense_on(problem: Problem, correlation: Correlation, lengths: np.ndarray, nugget: float) -> Dense:
    return Dense.of(correlation, problem.runs, problem.box.sloped, lengths, nugget, problem.least_nugget)


def check_paths(points: np.ndarray, draws: Any) -> int:
    if len(points) > _MAX_PATH_POINTS:
        raise InputError(
            f"X has {len(points):,} rows, and joint paths take up to {_MAX_PATH_POINTS:,}. Use predict."
        )
    return whole_number("draws", draws, 1, _MAX_PATH_VALUES // len(points))


def _left_out(dense: Dense, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each run's error a_i / P_ii when the others predict it, and the scale of that error.

    P is K^-1 less the trend's part, so the trend and the scale are fitted again, and the lengths are not.
    """
    weights, precisions = (np.asarray(part)[:count] for part in _precisions(dense.fitted))
    precisions = np.maximum(precisions, 1e-12)  # a run that alone determines a slope has none
    scatter = float(dense.fitted.scatter)
    remaining = np.maximum(scatter - weights**2 / precisions, 1e-12 * scatter)
    return weights / precisions, np.sqrt(remaining / (dense.freedom - 1) / precisions)


_log_likelihood = jax.jit(Conditioned.log_likelihood)


@jax.jit
def _precisions(fitted: Conditioned) -> tuple[Array, Array]:
    return fitted.weights(), jnp.diag(fitted.inverse()) - (fitted.trend_weights() ** 2).sum(1)
