"""The runs, with the lengths by which sub-designs are chosen from them."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import scipy  # its submodules load on first use

from probzoo.core.plotting import colours, literal
from probzoo.core.prediction import Prediction
from probzoo.core.schema import Schema, Stored, settings_of
from probzoo.engines.gp.batches import predicting
from probzoo.engines.gp.likelihood import Optimum
from probzoo.engines.gp.predictors import Marginals
from probzoo.engines.gp.results import SurfaceFit
from probzoo.engines.gp.scaling import Problem
from probzoo.engines.gp.subdesigns import QUICK_SEARCHES, Subdesigns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.local.model import LocalGP

_CHECKS = 400  # runs, which measure a coverage of 95% to about one point
_MAX_TABLE = 10_000  # each row costs a search


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LocalGPFit(SurfaceFit):
    """`loo_rmse` and `inflation` come from up to 400 runs, each predicted from the others.

    Attributes:
        correlation: The family that was given, or that "auto" chose.
        loo_rmse: The root mean square of those runs' errors.
        inflation: Intervals are widened by it, so that they would have covered 95% of those runs.

    Example:
        >>> X, y = pz.LocalGP().simulate(300, noise=0.05)
        >>> fit = pz.LocalGP(20, correlation="matern", candidates=100).fit(X, y)
        >>> fit.subdesigns(X[:3])[:, 0]  # at a run, the sub-design begins with that run
        array([0, 1, 2])
    """

    model: "LocalGP"
    loo_rmse: float
    inflation: float
    _logs: np.ndarray  # of the lengths in ranges, and of the nugget
    _log_errors: np.ndarray  # zero for what was given

    _kind: ClassVar[str] = "local-gp.fit"
    _schema: ClassVar[Schema] = {
        "model": settings_of("LocalGP"),
        "loo_rmse": "loo_rmse",
        "inflation": "inflation",
        "logs": Stored("_logs", ("parameter",)),
        "log_errors": Stored("_log_errors", ("parameter",)),
    }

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
        """The output of a new run at each row of X. With `noise=False`, the surface without its nugget.

        Args:
            X, level, noise, device, executor: As for a fit of `Kriging`.
            progress: Whether to show a progress bar.

        Returns:
            The mean, standard deviation and interval at each row, from its own sub-design.
        """
        with predicting(device, executor):
            return self._predict(X, level, noise, progress=progress)

    def subdesigns(self, X: Any, *, progress: bool | None = None) -> np.ndarray:
        """For each row of X, the positions of the runs that predict it, in the order chosen.

        Args:
            X, progress: As for `predict`.

        Returns:
            An array with the axes (row of X, run).
        """
        return self._problem.kept[self._subdesigns.choose(self._points(X)[0], progress)[0]]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The lengths and the nugget, with Wald's intervals. One that was given has no error.

        Args:
            level: The probability that each interval holds.

        Returns:
            A row for each, with `estimate`, `se`, `lower` and `upper`.
        """
        return self._summary(self._lengths_and_nugget(self.nugget, self._log_errors), level)

    def table(self) -> pd.DataFrame:
        """Each run with its prediction from the others. Of more than 10,000 runs, a sample of that many.

        Returns:
            The response, `loo_mean` and `loo_sd`.
        """
        rows, (mean, sd, _, _) = self._tabled
        return self._data.rows(rows).table({"loo_mean": mean.copy(), "loo_sd": sd.copy()})

    def plot(self) -> "Figure":
        """The main effects, and how well runs are predicted from the others.

        Returns:
            A new Matplotlib figure.
        """
        figure, axes, checks, columns = self._panels()
        slow = self.model.search not in QUICK_SEARCHES
        quick = replace(self, model=replace(self.model, search="candidates")) if slow else self
        quick._draw_effects(axes, columns, points=max(15, 200 // len(columns) ** 2), background=12)
        rows, (mean, *_) = self._left_out(_CHECKS)
        checks.plot(mean, self._data.response[rows] - mean, ".", color=colours(2)[1], markersize=3)
        checks.axhline(0, color="0.4", linewidth=0.8)
        checks.set(xlabel=literal(f"predicted {self._data.name}"), ylabel="leave-one-out error")
        return figure

    def __repr__(self) -> str:
        return f"<Local GP fit: {self._data.describe()}, from {self._subdesigns.size} at a time>"

    @classmethod
    def _of(
        cls,
        model: "LocalGP",
        problem: Problem,
        best: Optimum,
        log_errors: np.ndarray,
        rng: np.random.Generator,
    ) -> Self:
        subdesigns = Subdesigns(model._rule, best.correlation, problem, best.logs)
        runs = rng.choice(problem.count, min(_CHECKS, problem.count), replace=False)
        mean, squared_scale, noise = subdesigns.left_out(runs, problem.inputs[runs], progress=False)
        errors = np.abs(problem.response[runs] - mean)
        usual = scipy.special.stdtrit(min(model.size, problem.count - 1) - 1, 0.975)
        trouble = "The search for the lengths has not converged. Try another correlation."
        fit = cls(
            model=model,
            correlation=best.correlation.family,
            loo_rmse=problem.units.response * float(np.sqrt(np.mean(errors**2))),
            inflation=max(1.0, float(np.quantile(errors / np.sqrt(squared_scale + noise), 0.95) / usual)),
            converged=best.converged,
            notes=(trouble,) * (not best.converged) + tuple(problem.box.notes(problem.data.labels, False)),
            _logs=best.logs,
            _log_errors=log_errors,
            _data=problem.data,
        )
        vars(fit).update(_problem=problem, _subdesigns=subdesigns)
        return fit

    @cached_property
    def _subdesigns(self) -> Subdesigns:
        return Subdesigns(self.model._rule, self._correlation, self._problem, self._logs)

    @property
    def _lengths(self) -> np.ndarray:
        return np.exp(self._logs[:-1])

    @property
    def _freedom(self) -> float:
        return self._subdesigns.size - 1

    def _marginals(self, points: np.ndarray, progress: bool | None = False) -> Marginals:
        return self._subdesigns.marginals(points, progress).widened(self.inflation)

    @cached_property
    def _tabled(self) -> tuple[np.ndarray, Prediction]:
        return self._left_out(_MAX_TABLE)

    def _left_out(self, most: int) -> tuple[np.ndarray, Prediction]:
        rows = np.sort(np.random.default_rng(0).permutation(len(self._data.response))[:most])
        runs = self._problem.places[rows]
        found = self._subdesigns.left_out(runs, self._problem.inputs[runs], None).widened(self.inflation)
        return rows, self._prediction(found, True, 0.95, self._data.index[rows])

    def _headline(self) -> dict[str, Any]:
        return self._answers("nugget", "loo_rmse", "inflation")
