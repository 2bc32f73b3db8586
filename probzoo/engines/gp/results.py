"""What the results of emulators share: predictions and main effects in the user's units, and draws."""

from abc import abstractmethod
from concurrent.futures import Executor
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from probzoo.core.checks import tail_of, true_or_false
from probzoo.core.parameters import Estimate, estimate_table
from probzoo.core.posterior import ModelPosterior
from probzoo.core.prediction import Prediction
from probzoo.core.regression import MAX_VALUES, REGRESSION, Regression
from probzoo.core.result import Result
from probzoo.core.running.scope import float64
from probzoo.core.schema import Schema, Stored
from probzoo.engines.gp.batches import predicting
from probzoo.engines.gp.parameters import LENGTHS, NUGGET
from probzoo.engines.gp.plots import MAX_EFFECTS, draw_effects, main_effects, panels
from probzoo.engines.gp.predictors import Marginals, student_prediction
from probzoo.engines.gp.scaling import Problem
from probzoo.kernels.correlations import Correlation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Surface:
    """A result that predicts a numeric output, through the marginals of its predictors."""

    _points_at_once: ClassVar[int] = MAX_VALUES

    def predict(
        self,
        X: Any,
        level: float = 0.95,
        *,
        noise: bool = True,
        device: Any = None,
        executor: Executor | None = None,
    ) -> Prediction:
        """The output of a new run at each row of X. With `noise=False`, the surface without its nugget.

        Args:
            X: A row for each point. Named columns are matched by name.
            level: The probability that an interval holds.
            noise: Whether the intervals include the nugget.
            device, executor: How it runs, as docs/devices.md describes.

        Returns:
            The mean, standard deviation and interval at each row.
        """
        with predicting(device, executor):
            return self._predict(X, level, noise)

    @property
    @abstractmethod
    def _problem(self) -> Problem: ...

    @property
    @abstractmethod
    def _freedom(self) -> float: ...

    @abstractmethod
    def _order(self) -> np.ndarray:
        """The inputs that vary, from the one that matters most."""

    @abstractmethod
    def _marginals(self, points: np.ndarray) -> Marginals:
        """In standard units. A mixture has its components along a second axis."""

    def _points(self, X: Any) -> tuple[np.ndarray, pd.Index]:
        return self._problem.box.points(X, self._problem.data)

    def _predict(self, X: Any, level: float, noise: bool, **options: Any) -> Prediction:
        noise, _, (points, index) = true_or_false("noise", noise), tail_of(level), self._points(X)
        chunks = np.split(points, range(self._points_at_once, len(points), self._points_at_once))
        parts = (self._prediction(self._marginals(own, **options), noise, level, index) for own in chunks)
        mean, sd, lower, upper = np.hstack([list(own) for own in parts])
        return Prediction(mean, sd, lower, upper, index)

    def _prediction(self, found: Marginals, noise: bool, level: float, index: pd.Index) -> Prediction:
        parts = self._to_user(found.center), np.sqrt(found.squared_scale + noise * found.noise)
        centers, scales = (part.reshape(len(part), -1) for part in parts)
        return student_prediction(centers, self._problem.units.response * scales, self._freedom, level, index)

    def _to_user(self, response: np.ndarray) -> np.ndarray:
        return self._problem.units.center + self._problem.units.response * response

    def _panels(self) -> tuple["Figure", list["Axes"], "Axes", np.ndarray]:
        """A panel for each of the inputs that matter most, a last one, and those inputs' columns."""
        columns = self._problem.box.active[np.sort(self._order()[:MAX_EFFECTS])]
        figure, (*axes, last) = panels(len(columns) + 1, repr(self).strip("<>"))
        return figure, axes, last, columns

    def _draw_effects(
        self, axes: list["Axes"], columns: np.ndarray, points: int, background: int, **style: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each input is moved over `points` values, at `background` of the runs. More cost time."""
        data, box = self._problem.data, self._problem.box

        def mean(inputs: np.ndarray) -> np.ndarray:
            return self._to_user(self._marginals(box.unit(inputs)).center.reshape(len(inputs), -1).mean(1))

        with float64():
            grids, effects = main_effects(mean, data.inputs, columns, points, background)
        draw_effects(axes, grids, effects, data.labels[columns], f"mean {data.name}", **style)
        return grids, effects


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurfaceFit(Surface, Result):
    model: Any
    correlation: str
    _data: Regression

    _schema: ClassVar[Schema] = {"data": Stored("_data", codec=REGRESSION), "correlation": "correlation"}

    @property
    def lengths(self) -> Any:
        """In the units of each input. An input with a long one matters little."""
        return self._problem.box.user_lengths(self._lengths, self._data)

    @cached_property
    def _problem(self) -> Problem:
        return Problem(self._data, self.model._linear)

    @property
    def _correlation(self) -> Correlation:
        return Correlation(self.correlation, self.model.power)

    @property
    @abstractmethod
    def _lengths(self) -> np.ndarray:
        """Of the inputs that vary, in their ranges."""

    def _order(self) -> np.ndarray:
        return np.argsort(self._lengths, kind="stable")

    def _lengths_and_nugget(self, nugget: float, log_errors: np.ndarray) -> list[Estimate]:
        lengths = self._problem.box.estimate(LENGTHS, self._lengths, self._lengths * log_errors[:-1])
        return [lengths, Estimate(NUGGET, nugget, nugget * log_errors[-1])]

    def _summary(self, estimates: list[Estimate], level: float) -> pd.DataFrame:
        return estimate_table(estimates, level, self._problem.box.axis_labels(self._data.labels))

    def _answers(self, *names: str) -> dict[str, Any]:
        answers = {name: getattr(self, name) for name in ("correlation", *names)}
        return {"model": self._kind.removesuffix(".fit"), "settings": asdict(self.model), **answers}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EmulatorPosterior(ModelPosterior):
    """`fit` is the estimate from which the chains started."""

    def _flat(self, name: str) -> np.ndarray:
        """With one axis for all chains' draws."""
        return self.draws[name].reshape(self.draws["scale"].size, *self.draws[name].shape[2:])

    def _thinned(self, most: int) -> np.ndarray:
        """The numbers of evenly spaced draws."""
        total = self.draws["scale"].size
        return np.linspace(0, total - 1, min(most, total)).astype(int)
