"""Draws of the lengths, the trend and the scale, and predictions that average over them."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import numpy as np
import pandas as pd

from probzoo.core.checks import generator, true_or_false
from probzoo.core.parameters import Labels, Parameter
from probzoo.core.posterior import mixing_problem, normal_log_density
from probzoo.core.prediction import Prediction
from probzoo.core.running.blas import serial_blas
from probzoo.core.running.jobs import map_jobs
from probzoo.core.running.scope import float64
from probzoo.engines.gp.batches import predicting
from probzoo.engines.gp.posterior import EmulatorPosterior
from probzoo.engines.gp.student import student_prediction
from probzoo.models.kriging.fit import KrigingFit
from probzoo.models.kriging.surface import Surface, check_paths

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COMPONENTS = 200
_POINTS = 8192  # at a time, each with all its components


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class KrigingPosterior(EmulatorPosterior):
    """Draws of `intercept`, `lengths` and `scale`, and of `slopes` and `nugget` where the model has them."""

    fit: KrigingFit

    _kind: ClassVar[str] = "kriging.posterior"
    _parameters = (
        Parameter("intercept"),
        Parameter("slopes", ("sloped_input",)),
        Parameter("lengths", ("input",)),
        Parameter("nugget"),
        Parameter("scale"),
    )

    def predict(
        self,
        X: Any,
        level: float = 0.95,
        *,
        noise: bool = True,
        device: Any = None,
        executor: Executor | None = None,
    ) -> Prediction:
        """As `fit.predict`, for the mixture over 200 of the draws."""
        unit, index = self.fit._problem.box.points(X, self.fit._data)
        with predicting(device, executor):
            return self._predict(unit, index, level, true_or_false("noise", noise))

    def paths(self, X: Any, draws: int = 100, *, seed: int = 0) -> np.ndarray:
        """Joint draws of the surface, with the axes (draw, row of X). Each has a draw of the lengths."""
        problem, unit, rng = (
            self.fit._problem,
            self.fit._problem.box.points(X, self.fit._data)[0],
            generator(seed),
        )
        numbers, counts = np.unique(
            rng.choice(self._thinned(_COMPONENTS), check_paths(len(unit), draws)), return_counts=True
        )
        with float64():
            drawn = [
                self._surface(n).paths(unit, count, rng) for n, count in zip(numbers, counts, strict=True)
            ]
        return problem.center + problem.unit * rng.permutation(np.vstack(drawn))

    def plot(self) -> "Figure":
        """As `fit.plot`, with the surface averaged over the draws."""
        from probzoo.models.kriging.plot import plot_kriging

        return plot_kriging(self.fit, self)

    @classmethod
    def _of(cls, fit: KrigingFit, drawn: dict[str, np.ndarray]) -> Self:
        problem, box = fit._problem, fit._problem.box
        trend = problem.unit * drawn["trend"] @ box.to_user_trend(len(fit._data.labels)).T
        draws = {"intercept": problem.center + trend[..., 0]}
        if len(box.sloped):
            draws["slopes"] = trend[..., box.sloped_columns + 1]
        draws["lengths"] = np.exp(drawn["logs"][..., :-1]) * box.width
        if fit.nugget_rule == "estimated":
            draws["nugget"] = np.exp(drawn["logs"][..., -1])
        draws["scale"] = problem.unit * drawn["scale"]
        return cls(fit=fit, draws=draws, **cls._verdict(mixing_problem(draws, "Take more draws."), fit))

    def _surface(self, number: int) -> Surface:
        fit, problem = self.fit, self.fit._problem
        nugget = self._flat("nugget")[number] if "nugget" in self.draws else np.exp(fit._logs[-1])
        return Surface(fit._correlation, problem, self._flat("lengths")[number] / problem.box.width, nugget)

    def _component(self, unit: np.ndarray, number: int, noise: bool) -> tuple[np.ndarray, np.ndarray]:
        return self._surface(number).at(unit, noise)

    def _predict(self, unit: np.ndarray, index: pd.Index, level: float, noise: bool) -> Prediction:
        problem, parts = self.fit._problem, []
        for first in range(0, len(unit), _POINTS):
            with float64(), serial_blas():
                component = partial(KrigingPosterior._component, noise=noise)
                each = map_jobs(
                    component, self._thinned(_COMPONENTS).tolist(), self, unit[first : first + _POINTS]
                )
            centers, scales = problem.unit * np.array(each).transpose(1, 2, 0)
            freedom = problem.count - problem.terms
            parts.append(list(student_prediction(problem.center + centers, scales, freedom, level, index)))
        mean, sd, lower, upper = np.hstack(parts)
        return Prediction(mean, sd, lower, upper, index)

    def _labels(self) -> Labels:
        box, labels = self.fit._problem.box, self.fit._data.labels
        return {"input": labels[box.active].tolist(), "sloped_input": labels[box.sloped_columns].tolist()}

    def _observed(self) -> tuple[np.ndarray, np.ndarray]:
        kept = self.fit._problem.kept
        return kept.copy(), self.fit._data.response[kept]

    def _pointwise_log_likelihood(self) -> np.ndarray:
        """Given the others, y_i has error g_i / Q_ii and variance 1 / Q_ii, with g = Q (y - trend)."""
        problem, (kept, response) = self.fit._problem, self._observed()
        residuals = response - self._flat("intercept")[:, None]
        if "slopes" in self.draws:
            residuals -= self._flat("slopes") @ self.fit._data.inputs[kept][:, problem.box.sloped_columns].T
        values, real = np.empty(residuals.shape), slice(problem.count)
        with float64():
            for number, scale in enumerate(self._flat("scale")):
                inverse = np.asarray(_inverse(self._surface(number).fitted))[real, real]
                precisions = np.diag(inverse)
                values[number] = normal_log_density(
                    inverse @ residuals[number] / precisions, 0 * response, scale**2 / precisions
                )
        return values.reshape(*self.draws["scale"].shape, -1)


_inverse = jax.jit(lambda fitted: fitted.inverse())
