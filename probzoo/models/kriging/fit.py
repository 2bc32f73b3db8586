"""A fitted kriging model."""

from concurrent.futures import Executor
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from probzoo.core.checks import generator, true_or_false
from probzoo.core.prediction import Prediction
from probzoo.core.regression import REGRESSION, Regression
from probzoo.core.result import Result
from probzoo.core.running.scope import float64
from probzoo.core.schema import Schema, Stored, settings_of
from probzoo.engines.gp.batches import predicting
from probzoo.engines.gp.likelihood import information
from probzoo.engines.gp.problem import Problem
from probzoo.engines.gp.student import student_prediction
from probzoo.engines.gp.summaries import log_covariance, named, positive_rows, trend_rows
from probzoo.kernels.correlations import Correlation
from probzoo.models.kriging.estimation import Estimate
from probzoo.models.kriging.surface import Surface, check_paths

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.kriging.model import Kriging

_LEAST_EXPLAINED = 0.2  # of the variance, by leaving one out
_MOST_INFLATION = 5.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class KrigingFit(Result):
    """`nugget` is a share of scale^2, and `nugget_rule` says why it is there: "none", "condition number",
    "estimated" or "fixed". `inflation` is the factor by which cross-validation widened the predictions.
    """

    model: "Kriging"
    correlation: str
    nugget: float
    nugget_rule: str
    inflation: float
    scale: float
    log_likelihood: float
    _lengths: np.ndarray  # of the inputs that vary, in their ranges
    _data: Regression

    _kind: ClassVar[str] = "kriging.fit"
    _schema: ClassVar[Schema] = {
        "model": settings_of("Kriging"),
        "data": Stored("_data", codec=REGRESSION),
        "correlation": "correlation",
        "nugget": "nugget",
        "nugget_rule": "nugget_rule",
        "inflation": "inflation",
        "scale": "scale",
        "log_likelihood": "log_likelihood",
        "lengths": Stored("_lengths", ("input",)),
    }

    @property
    def lengths(self) -> Any:
        """In the units of each input. An input with a long one matters little."""
        return self._problem.box.user_lengths(self._lengths, self._data)

    @property
    def intercept(self) -> float:
        return float(self._trend[0][0])

    @property
    def slopes(self) -> Any:
        """Zero under a constant trend."""
        return self._data.by_input(self._trend[0][1:].copy())

    @property
    def noise_scale(self) -> float:
        """The standard deviation of the noise that the nugget stands for."""
        return self.scale * self.nugget**0.5

    def predict(
        self,
        X: Any,
        level: float = 0.95,
        *,
        noise: bool = True,
        device: Any = None,
        executor: Executor | None = None,
    ) -> Prediction:
        """The output of a new run at each row of X. With `noise=False`, the surface without its nugget."""
        unit, index = self._problem.box.points(X, self._data)
        with predicting(device, executor):
            return self._predict(unit, index, level, true_or_false("noise", noise))

    def paths(self, X: Any, draws: int = 100, *, seed: int = 0) -> np.ndarray:
        """Joint draws of the surface, with the axes (draw, row of X)."""
        problem, unit = self._problem, self._problem.box.points(X, self._data)[0]
        with float64():
            drawn = self._surface.paths(unit, check_paths(len(unit), draws), generator(seed), self.inflation)
        return problem.center + problem.unit * drawn

    def leave_one_out(self, level: float = 0.95) -> Prediction:
        """Each run as the others predict it, at the fitted lengths."""
        errors, scales = (part[self._problem.places, None] * self._problem.unit for part in self._left_out)
        centers = self._data.response[:, None] - errors
        return student_prediction(centers, scales, max(self._surface.freedom - 1, 3), level, self._data.index)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The trend, the lengths, an estimated nugget and the scale, with Wald's intervals."""
        box, labels = self._problem.box, self._data.labels
        trend = trend_rows("slopes", box, labels, self._trend, level)
        names = np.array([*named("lengths", labels[box.active]), "nugget", "scale"])[self._estimated]
        values = np.array([*self._lengths * box.width, self.nugget, self.scale])[self._estimated]
        return pd.concat(
            [trend, positive_rows(names.tolist(), values, np.sqrt(np.diag(self._covariance)), level)]
        )

    def table(self) -> pd.DataFrame:
        """Each run with its leave-one-out prediction, and that prediction's standardised error."""
        mean, sd, _, _ = self.leave_one_out()
        return self._data.table({"loo_mean": mean, "loo_sd": sd, "loo_z": (self._data.response - mean) / sd})

    def plot(self) -> "Figure":
        """The surface, or the main effects of several inputs, and the leave-one-out check."""
        from probzoo.models.kriging.plot import plot_kriging

        return plot_kriging(self, self)

    def __repr__(self) -> str:
        return f"<Kriging fit: {self._data.describe()}, {self.correlation} correlation>"

    @classmethod
    def _of(cls, model: "Kriging", problem: Problem, found: Estimate) -> Self:
        surface = Surface(Correlation(found.correlation, model.power), problem, found.lengths, found.nugget)
        restricted, left_out = model.method == "reml", surface.left_out()
        freedom = problem.count - restricted * problem.terms
        notes = [] if found.converged else ["The search for the lengths has not converged. Raise restarts."]
        notes += problem.box.notes(problem.data.labels, model.trend == "linear")
        if (explained := 1 - np.mean(left_out[0] ** 2)) < _LEAST_EXPLAINED:
            notes.append(
                f"Left out one at a time, the runs are predicted poorly: {max(explained, 0):.0%} of the "
                "variance is explained. The output is mostly noise, or needs more runs."
            )
        elif found.inflation > _MOST_INFLATION:
            notes.append(
                f"Cross-validation widened the intervals {found.inflation:.0f} times, "
                "so some runs do not fit "
                "the rest. Look for an outlier or a jump in the plot."
            )
        fit = cls(
            model=model,
            correlation=found.correlation,
            nugget=found.nugget,
            nugget_rule=found.nugget_rule,
            inflation=found.inflation,
            scale=problem.unit * (float(surface.fitted.scatter) / freedom) ** 0.5,
            log_likelihood=surface.log_likelihood(restricted) - freedom * float(np.log(problem.unit)),
            converged=found.converged,
            notes=tuple(notes),
            _lengths=found.lengths,
            _data=problem.data,
        )
        vars(fit).update(_problem=problem, _surface=surface, _left_out=left_out)  # spare the work of caching
        return fit

    @cached_property
    def _problem(self) -> Problem:
        return Problem(self._data, self.model.trend == "linear")

    @property
    def _correlation(self) -> Correlation:
        return Correlation(self.correlation, self.model.power)

    @cached_property
    def _surface(self) -> Surface:
        with float64():
            return Surface(self._correlation, self._problem, self._lengths, self.nugget)

    @cached_property
    def _left_out(self) -> tuple[np.ndarray, np.ndarray]:
        with float64():
            return self._surface.left_out()

    @cached_property
    def _trend(self) -> np.ndarray:
        """The intercept and the slopes, above their standard errors."""
        fitted = self._surface.fitted
        root = np.linalg.inv(fitted.trend_root) * self._surface.variance**0.5
        return self._problem.user_trend(np.asarray(fitted.coefficients), root)

    @property
    def _logs(self) -> np.ndarray:
        return np.log(np.append(self._lengths, max(self.nugget, self._problem.least_nugget)))

    @property
    def _estimated(self) -> np.ndarray:
        """Which of the lengths, the nugget and the scale were."""
        return np.array([True] * len(self._lengths) + [self.nugget_rule == "estimated", True])

    @cached_property
    def _covariance(self) -> np.ndarray:
        """Of the logarithms of those."""
        with float64():
            known = np.asarray(information(self._correlation, self._problem.runs, self._logs))
        return log_covariance(known[np.ix_(self._estimated, self._estimated)])

    def _predict(self, unit: np.ndarray, index: pd.Index, level: float, noise: bool) -> Prediction:
        with float64():
            centers, scales = (
                part[:, None] * self._problem.unit for part in self._surface.at(unit, noise, self.inflation)
            )
        return student_prediction(self._problem.center + centers, scales, self._surface.freedom, level, index)

    def _headline(self) -> dict[str, Any]:
        names = ("correlation", "nugget", "nugget_rule", "noise_scale", "inflation", "log_likelihood")
        loo_rmse = self._problem.unit * np.sqrt(np.mean(self._left_out[0] ** 2))
        answers = {name: getattr(self, name) for name in names}
        return {"model": "kriging", "settings": asdict(self.model), **answers, "loo_rmse": loo_rmse}
