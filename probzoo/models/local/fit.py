"""The runs, with the lengths by which sub-designs are chosen from them."""

from concurrent.futures import Executor
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import scipy  # its submodules load on first use

from probzoo.core.checks import tail_of, true_or_false
from probzoo.core.prediction import Prediction
from probzoo.core.regression import REGRESSION, Regression
from probzoo.core.result import Result
from probzoo.core.schema import Schema, Stored, settings_of
from probzoo.engines.gp.batches import predicting
from probzoo.engines.gp.problem import Problem
from probzoo.engines.gp.student import student_prediction
from probzoo.engines.gp.summaries import named, positive_rows
from probzoo.models.local.estimation import Estimate
from probzoo.models.local.surface import Surface

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.local.model import LocalGP

_CHECKS, _MAX_TABLE = 400, 10_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LocalGPFit(Result):
    """`loo_rmse` and `inflation` come from up to 400 runs, each predicted from the others.

    Intervals are widened by `inflation`, so that they would have covered 95% of those runs.
    """

    model: "LocalGP"
    correlation: str
    loo_rmse: float
    inflation: float
    _logs: np.ndarray  # of the lengths in ranges, and of the nugget
    _log_errors: np.ndarray  # zero for what was given
    _data: Regression

    _kind: ClassVar[str] = "local-gp.fit"
    _schema: ClassVar[Schema] = {
        "model": settings_of("LocalGP"),
        "data": Stored("_data", codec=REGRESSION),
        "correlation": "correlation",
        "loo_rmse": "loo_rmse",
        "inflation": "inflation",
        "logs": Stored("_logs", ("parameter",)),
        "log_errors": Stored("_log_errors", ("parameter",)),
    }

    @property
    def lengths(self) -> Any:
        """In the units of each input."""
        return self._problem.box.user_lengths(np.exp(self._logs[:-1]), self._data)

    @property
    def nugget(self) -> float:
        return float(np.exp(self._logs[-1]))

    def predict(
        self,
        X: Any,
        level: float = 0.95,
        *,
        noise: bool = True,
        progress: bool | None = None,
        device: Any = None,
        executor: Executor | None = None,
    ) -> Prediction:
        """The output of a new run at each row of X. With `noise=False`, the surface without its nugget."""
        noise, _ = true_or_false("noise", noise), tail_of(level)
        unit, index = self._problem.box.points(X, self._data)
        with predicting(device, executor):
            return self._student(self._surface.at(unit, progress), noise, level, index)

    def subdesigns(self, X: Any, *, progress: bool | None = None) -> np.ndarray:
        """For each row of X, the positions of the runs that predict it, in the order chosen."""
        unit, _ = self._problem.box.points(X, self._data)
        return self._problem.kept[self._surface.subdesigns(unit, progress)[0]]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The lengths and the nugget, with Wald's intervals. One that was given has no error."""
        box = self._problem.box
        names = [*named("lengths", self._data.labels[box.active]), "nugget"]
        return positive_rows(names, np.exp(self._logs) * np.append(box.width, 1), self._log_errors, level)

    def table(self) -> pd.DataFrame:
        """Each run with its prediction from the others. Of more than 10,000 runs, a sample of that many."""
        rows, (mean, sd, _, _) = self._tabled
        columns = {"loo_mean": mean.copy(), "loo_sd": sd.copy()}
        return self._data.rows(rows).table(columns)

    def plot(self) -> "Figure":
        """The main effects, and how well runs are predicted from the others."""
        from probzoo.models.local.plot import plot_local

        return plot_local(self)

    def __repr__(self) -> str:
        return f"<Local GP fit: {self._data.describe()}, from {self._surface.size} at a time>"

    @classmethod
    def _of(cls, model: "LocalGP", problem: Problem, found: Estimate, rng: np.random.Generator) -> Self:
        surface = Surface(model, problem, found)
        runs = rng.choice(problem.count, min(_CHECKS, problem.count), replace=False)
        mean, _, squares = surface.left_out(runs, progress=False)
        errors = np.abs(problem.response[runs] - mean)
        usual = scipy.special.stdtrit(min(surface.size, problem.count - 1) - 1, 0.975)
        trouble = "The search for the lengths has not converged. Try another correlation."
        fit = cls(
            model=model,
            correlation=found.correlation,
            loo_rmse=problem.unit * float(np.sqrt(np.mean(errors**2))),
            inflation=max(1.0, float(np.quantile(errors / np.sqrt(squares), 0.95) / usual)),
            converged=found.converged,
            notes=(trouble,) * (not found.converged) + tuple(problem.box.notes(problem.data.labels, False)),
            _logs=found.logs,
            _log_errors=found.log_errors,
            _data=problem.data,
        )
        vars(fit).update(_problem=problem, _surface=surface)
        return fit

    @cached_property
    def _problem(self) -> Problem:
        return Problem(self._data, linear=False)

    @cached_property
    def _surface(self) -> Surface:
        found = Estimate(self.correlation, self._logs, self._log_errors, self.converged)
        return Surface(self.model, self._problem, found)

    @cached_property
    def _tabled(self) -> tuple[np.ndarray, Prediction]:
        return self._left_out(_MAX_TABLE)

    def _left_out(self, most: int) -> tuple[np.ndarray, Prediction]:
        rows = np.sort(np.random.default_rng(0).permutation(len(self._data.response))[:most])
        found = self._surface.left_out(self._problem.places[rows], progress=None)
        return rows, self._student(found, True, 0.95, self._data.index[rows])

    def _student(self, found: np.ndarray, noise: bool, level: float, index: pd.Index) -> Prediction:
        problem, mean, scales = self._problem, found[0], self.inflation * np.sqrt(found[1 + noise])
        centers, scales = problem.center + problem.unit * mean[:, None], problem.unit * scales[:, None]
        return student_prediction(centers, scales, self._surface.size - 1, level, index)

    def _headline(self) -> dict[str, Any]:
        answers = {name: getattr(self, name) for name in ("correlation", "nugget", "loo_rmse", "inflation")}
        return {"model": "local-gp", "settings": asdict(self.model), **answers}
