"""The average of the subsamples' fits."""

from concurrent.futures import Executor
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from probzoo.core.checks import true_or_false
from probzoo.core.prediction import Prediction
from probzoo.core.regression import REGRESSION, Regression
from probzoo.core.result import Result
from probzoo.core.running.scope import float64
from probzoo.core.schema import Schema, Stored, settings_of
from probzoo.engines.gp.batches import predicting
from probzoo.engines.gp.problem import Problem
from probzoo.engines.gp.student import student_prediction
from probzoo.engines.gp.summaries import named, positive_rows, trend_rows
from probzoo.kernels.correlations import Correlation
from probzoo.models.subagging.estimation import Subsamples
from probzoo.models.subagging.neighbours import Predictor, residual_predictor
from probzoo.models.subagging.subsamples import Plan

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.subagging.model import SubaggedGP

_LEAST_CONVERGED = 0.8  # of the subsamples


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SubaggedGPFit(Result):
    """`blocks` is the number along each input. `sizes` and `penalties` have an entry for each subsample."""

    model: "SubaggedGP"
    correlation: str
    blocks: int
    sizes: np.ndarray
    penalties: np.ndarray
    scale: float
    # These are in standardised units.
    _trends: np.ndarray
    _trend_covariance: np.ndarray
    _logs: np.ndarray  # of the lengths and of the nugget
    _log_errors: np.ndarray  # of those, and of the scale
    _subsample_logs: np.ndarray
    _uses: np.ndarray  # for each distinct run, the subsamples that hold it
    _data: Regression

    _kind: ClassVar[str] = "subagging.fit"
    _schema: ClassVar[Schema] = {
        "model": settings_of("SubaggedGP"),
        "data": Stored("_data", codec=REGRESSION),
        "correlation": "correlation",
        "blocks": "blocks",
        "scale": "scale",
        "sizes": Stored("sizes", ("subsample",)),
        "penalties": Stored("penalties", ("subsample",)),
        "trends": Stored("_trends", ("subsample", "term")),
        "trend_covariance": "_trend_covariance",
        "logs": "_logs",
        "log_errors": "_log_errors",
        "subsample_logs": "_subsample_logs",
        "uses": "_uses",
    }

    @property
    def frequencies(self) -> Any:
        """For each input, the share of the subsamples that selected it, with the commoner sign."""
        return self._data.by_input(self._frequencies)

    @property
    def selected(self) -> list[Any]:
        """The names, or else the positions, of the inputs that at least half of the subsamples selected."""
        return self._data.labels[self._frequencies >= 0.5].tolist()

    @property
    def coefficients(self) -> Any:
        """The mean slope over the subsamples, and zero for an input that is not selected."""
        return self._data.by_input(self._user_trend[0, 1:])

    @property
    def standard_errors(self) -> Any:
        """Of the coefficients, as they would be with every input in the trend."""
        return self._data.by_input(self._user_trend[1, 1:])

    @property
    def intercept(self) -> float:
        return float(self._user_trend[0, 0])

    @property
    def lengths(self) -> Any:
        """Those that suit all subsamples best, in the units of each input."""
        return self._problem.box.user_lengths(np.exp(self._logs[:-1]), self._data)

    @property
    def subsample_lengths(self) -> np.ndarray:
        """Each subsample's own, in a row."""
        return np.array(
            [self._problem.box.user_lengths(np.exp(row[:-1]), self._data) for row in self._subsample_logs]
        )

    @property
    def nugget(self) -> float:
        return float(np.exp(self._logs[-1]))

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
        problem, noise = self._problem, true_or_false("noise", noise)
        unit, index = problem.box.points(X, self._data)
        with predicting(device, executor):
            mean, share = self._surface(unit)
        # Inside the box, the neighbours correct an error in the slopes.
        beyond = (unit - unit.clip(0, 1))[:, problem.box.sloped]
        variance = (self.scale / problem.unit) ** 2 * (share + noise * self.nugget + problem.least_nugget)
        variance += (beyond @ self._trend_covariance[1:, 1:] * beyond).sum(1)
        freedom = int(np.count_nonzero(self._uses)) - problem.terms
        return student_prediction(
            mean[:, None], problem.unit * np.sqrt(variance)[:, None], max(freedom, 3), level, index
        )

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The trend, the lengths, an estimated nugget and the scale, with Wald's intervals."""
        box, labels = self._problem.box, self._data.labels
        trend = trend_rows("coefficients", box, labels, self._user_trend, level)
        values = np.append(np.exp(self._logs) * np.append(box.width, 1), self.scale)
        rest = positive_rows(
            [*named("lengths", labels[box.active]), "nugget", "scale"], values, self._log_errors, level
        )
        return pd.concat([trend, rest if self.model.nugget == "estimate" else rest.drop("nugget")])

    def table(self) -> pd.DataFrame:
        """Each run with its trend, what the process adds to that, and how many subsamples held it."""
        trend = self.intercept + self._data.inputs @ self._user_trend[0, 1:]
        uses = self._uses[self._problem.places]
        return self._data.table({"trend": trend, "residual": self._data.response - trend, "subsamples": uses})

    def plot(self) -> "Figure":
        """The main effects beside the trend, and the selection frequencies."""
        from probzoo.models.subagging.plot import plot_subagging

        return plot_subagging(self)

    def __repr__(self) -> str:
        fitted = (
            f"{len(self.sizes)} subsamples of about {self.sizes.mean():.0f}"
            if len(self.sizes) > 1
            else "all at once"
        )
        return f"<Subagged GP fit: {self._data.describe()}, {fitted}>"

    @classmethod
    def _of(cls, drawn: Subsamples, plan: Plan) -> Self:
        problem, found = drawn.problem, drawn.fit()
        logs, log_errors = drawn.pool(found.logs)
        scale, covariance = drawn.scale_and_covariance(logs)
        converged = bool(found.converged.mean() >= _LEAST_CONVERGED)
        trouble = f"{np.sum(~found.converged)} of the {len(found.logs)} fits have not converged."
        fit = cls(
            model=drawn.model,
            correlation=drawn.correlation.family,
            blocks=plan.blocks,
            sizes=drawn.counts.astype(int),
            penalties=found.strengths,
            scale=problem.unit * float(scale),
            converged=converged,
            notes=(trouble,) * (not converged) + tuple(problem.box.notes(problem.data.labels, linear=True)),
            _trends=found.trends,
            _trend_covariance=covariance,
            _logs=logs,
            _subsample_logs=found.logs,
            _log_errors=log_errors,
            _uses=np.bincount(np.concatenate(drawn.rows), minlength=problem.count),
            _data=problem.data,
        )
        vars(fit).update(_problem=problem)
        return fit

    @cached_property
    def _problem(self) -> Problem:
        return Problem(self._data, linear=True)

    @property
    def _frequencies(self) -> np.ndarray:
        shares = np.zeros(len(self._data.labels))
        shares[self._problem.box.sloped_columns] = np.maximum(
            (self._trends[:, 1:] > 0).mean(0), (self._trends[:, 1:] < 0).mean(0)
        )
        return shares

    @property
    def _trend(self) -> np.ndarray:
        """An average of sparse estimates is not sparse, so the frequencies decide."""
        return self._trends.mean(0) * np.append(
            True, self._frequencies[self._problem.box.sloped_columns] >= 0.5
        )

    @property
    def _user_trend(self) -> np.ndarray:
        values, vectors = np.linalg.eigh(self._trend_covariance)
        return (
            self._problem.user_trend(self._trend, vectors * np.sqrt(np.maximum(values, 0))) + 0.0
        )  # no minus zero

    @cached_property
    def _residual_at(self) -> Predictor:
        problem = self._problem
        residuals = problem.response - problem.box.basis(problem.inputs) @ self._trend
        return residual_predictor(
            Correlation(self.correlation, self.model.power), problem.inputs, residuals, self._logs
        )

    def _surface(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean in the user's units, and the variance over scale^2."""
        with float64():
            residual, share = self._residual_at(unit)
        problem = self._problem
        return problem.center + problem.unit * (problem.box.basis(unit) @ self._trend + residual), share

    def _headline(self) -> dict[str, Any]:
        return {
            "model": "subagging",
            "settings": asdict(self.model),
            **{
                name: getattr(self, name) for name in ("correlation", "selected", "blocks", "sizes", "nugget")
            },
            "frequencies": dict(zip(self._data.labels.tolist(), self._frequencies, strict=True)),
        }
