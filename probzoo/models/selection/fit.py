"""The posterior over models, and what averaging over them gives."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.linalg import qr

from probzoo.core.checks import tail_of, whole_number
from probzoo.core.parameters import Estimate, estimate_table
from probzoo.core.prediction import Prediction
from probzoo.core.regression import REGRESSION, Regression
from probzoo.core.result import Result
from probzoo.core.schema import Schema, Stored, settings_of
from probzoo.kernels.subset_regression import LEAST_PIVOT
from probzoo.models.selection.averaging import Average
from probzoo.models.selection.problem import COEFFICIENTS, INTERCEPT, MAX_SIZE, SCALE, Problem, Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.selection.model import VariableSelection

_NOTABLE = 0.01  # a smaller probability earns no note
_LISTED = 5  # names in a note
_MAX_PAIRED, _MAX_FACTORED = 1000, 200  # inputs checked for collinearity, at a square and a cubic cost
_CLEAR = 16  # a squared t statistic, which chance passes about once in 16,000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SelectionFit(Result):
    """Inputs go by their names if X was a DataFrame, and else by their positions.

    Attributes:
        method, g: Those that were used.
        size_probs: Entry k is the probability of k inputs.
        monte_carlo_error: The largest among the probabilities of sizes and of inputs.

    Example:
        >>> fit = pz.VariableSelection().fit(*pz.VariableSelection().simulate(coefficients=[1, 0, -2, 0]))
        >>> fit.top_models(1)["inputs"].tolist()
        [(0, 2)]
    """

    model: "VariableSelection"
    method: str
    g: float
    size_probs: np.ndarray
    monte_carlo_error: float
    _inclusion_probs: np.ndarray
    _coefficients: np.ndarray
    _top_members: np.ndarray
    _top_probs: np.ndarray
    _mixture_members: np.ndarray
    _mixture_weights: np.ndarray
    _data: Regression

    _kind: ClassVar[str] = "select.fit"
    _schema: ClassVar[Schema] = {
        "model": settings_of("VariableSelection"),
        "data": Stored("_data", codec=REGRESSION),
        "method": "method",
        "g": "g",
        "monte_carlo_error": "monte_carlo_error",
        "size_probs": Stored("size_probs", ("model_size",)),
        "inclusion_probs": Stored("_inclusion_probs", COEFFICIENTS.axes),
        COEFFICIENTS.name: Stored("_coefficients", COEFFICIENTS.axes),
        "top_members": "_top_members",
        "top_probs": "_top_probs",
        "mixture_members": "_mixture_members",
        "mixture_weights": "_mixture_weights",
    }

    @property
    def inclusion_probs(self) -> Any:
        """The probability that each input is in the model: an array, or a Series for named inputs."""
        return self._data.by_input(self._inclusion_probs)

    @property
    def coefficients(self) -> Any:
        """Posterior means, averaged over the models: an array, or a Series for named inputs."""
        return self._data.by_input(self._coefficients)

    @property
    def intercept(self) -> float:
        return float(self._mean(np.zeros((1, len(self._coefficients))))[0])

    @property
    def best_model(self) -> np.ndarray:
        """The inputs of the most probable model."""
        return self._named(self._top_members[0]).to_numpy()

    def top_models(self, count: int = 10) -> pd.DataFrame:
        """The most probable models, up to 100 of them, best first.

        Args:
            count: The most to list.

        Returns:
            A row for each model, with its `probability`, `size` and `inputs`.
        """
        best = slice(whole_number("count", count, 1))
        inputs = [tuple(self._named(row).tolist()) for row in self._top_members[best]]
        columns = {"probability": self._top_probs[best], "size": list(map(len, inputs)), "inputs": inputs}
        return pd.DataFrame(columns).rename_axis("rank")

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The intercept, each coefficient and the noise's `scale`, averaged over the models.

        Args:
            level: The posterior probability that each interval holds.

        Returns:
            A row for each, with `estimate`, `sd`, `lower`, `upper` and `inclusion_prob`.
        """
        tail, units = tail_of(level), self._problem.units
        origin = np.zeros((1, len(self._coefficients)))
        found = {
            INTERCEPT: self.predict(origin, level, noise=False).table().iloc[0],
            COEFFICIENTS: (self._coefficients, *COEFFICIENTS.to_user(self._slopes(tail), units)),
            SCALE: SCALE.to_user(self._average.scale(tail), units),
        }
        rows = (Estimate(own, mean, sd, bounds=(low, high)) for own, (mean, sd, low, high) in found.items())
        table = estimate_table(rows, level, {"input": self._data.labels.tolist()})
        return table.rename(columns={"se": "sd"}).assign(inclusion_prob=np.r_[1, self._inclusion_probs, 1])

    def predict(self, X: Any, level: float = 0.95, *, noise: bool = True) -> Prediction:
        """For a new observation at each row of X; with `noise=False`, for its expected value.

        Args:
            X: New rows. Named columns are matched by name.
            level, noise: The probability that each interval holds, and whether it includes the noise.

        Returns:
            The `mean`, `sd`, `lower` and `upper` of each row.
        """
        return self._predict(*self._data.new_inputs(X), level, noise)

    def table(self) -> pd.DataFrame:
        """Each observation with its fitted value, that value's 95% interval, and its residual.

        Returns:
            The response, `fitted`, `lower`, `upper` and `residual`, under the data's index.
        """
        mean, _, lower, upper = self._predict(self._data.inputs, self._data.index, 0.95, noise=False)
        return self._data.table(
            {"fitted": mean, "lower": lower, "upper": upper, "residual": self._data.response - mean}
        )

    def plot(self) -> "Figure":
        """The most probable inputs, the posterior of the size, and the response against its fitted values.

        Returns:
            A new Matplotlib figure.
        """
        from probzoo.models.selection.plot import plot_selection

        return plot_selection(self)

    def __repr__(self) -> str:
        return f"<Variable selection: {self._data.describe()}, {len(self.best_model)} in the best model>"

    @classmethod
    def _of(cls, model: "VariableSelection", problem: Problem, solution: Solution, most: int) -> Self:
        unreached = len(problem.data.labels) + 1 - len(solution.size_probs)
        return cls(
            model=model,
            method=solution.method,
            g=problem.g,
            size_probs=np.pad(solution.size_probs, (0, unreached)),
            monte_carlo_error=solution.error,
            converged=solution.problem is None,
            notes=tuple(_notes(problem, solution, most, model.max_size)),
            _inclusion_probs=problem.for_all_columns(solution.inclusion_probs),
            _coefficients=COEFFICIENTS.to_user(problem.for_all_columns(solution.slopes), problem.units),
            _top_members=solution.top[0],
            _top_probs=solution.top[1],
            _mixture_members=solution.mixture[0],
            _mixture_weights=solution.mixture[1],
            _data=problem.data,
        )

    @cached_property
    def _problem(self) -> Problem:
        return Problem(self._data, self.g, self.model.intercept == "shrunk")

    @cached_property
    def _average(self) -> Average:
        return Average(self._problem, self._problem.models(self._mixture_members), self._mixture_weights)

    @cached_property
    def _known_slopes(self) -> dict[float, np.ndarray]:
        return {}

    def _slopes(self, tail: float) -> np.ndarray:
        """Kept, since they take seconds on thousands of inputs, and a command asks twice."""
        if tail not in self._known_slopes:
            self._known_slopes[tail] = self._average.slopes(tail)
        return self._known_slopes[tail]

    def _named(self, members: np.ndarray) -> pd.Index:
        return self._data.labels[self._problem.active[members[members < self._problem.inputs]]]

    def _mean(self, inputs: np.ndarray) -> np.ndarray:
        problem = self._problem
        return problem.level[0] + (inputs - problem.for_all_columns(problem.x.center)) @ self._coefficients

    def _predict(self, inputs: np.ndarray, index: pd.Index, level: float, noise: bool) -> Prediction:
        standard = self._average.predictions(inputs, tail_of(level), bool(noise))
        mean, (sd, below, above) = self._mean(inputs), SCALE.to_user(standard, self._problem.units)
        return Prediction(mean, sd, mean + below, mean + above, index)

    def _headline(self) -> dict[str, Any]:
        answers = {name: getattr(self, name) for name in ("method", "g", "best_model", "monte_carlo_error")}
        return {
            "model": "select",
            "settings": asdict(self.model),
            **answers,
            "inclusion_probs": dict(zip(self._data.labels.tolist(), self._inclusion_probs, strict=True)),
            "size_probs": np.trim_zeros(self.size_probs, "b"),
            "top_models": self.top_models(),
        }


def _notes(problem: Problem, solution: Solution, most: int, max_size: int | None) -> Iterator[str]:
    if solution.problem:
        yield solution.problem
    at_limit = solution.size_probs[most:].sum()
    if most < problem.inputs and at_limit > _NOTABLE:
        limit = f"max_size={most}" if most == max_size else f"of {most} inputs"
        mend = "Raise max_size." if most < min(problem.rows - 1, MAX_SIZE) else "Use fewer inputs."
        yield f"The limit {limit} binds: that size has a probability of {at_limit:.2f}. {mend}"
    labels = problem.data.labels
    if constant := labels.delete(problem.active).tolist():
        more = f" and {len(constant) - _LISTED:,} more" if len(constant) > _LISTED else ""
        yield f"Constant inputs were left out: {', '.join(map(repr, constant[:_LISTED]))}{more}."
    likely = np.flatnonzero(solution.inclusion_probs > _NOTABLE)[:_MAX_PAIRED]
    copies = np.argwhere(np.triu(1 - problem.design.cross(likely, likely) ** 2 < LEAST_PIVOT, 1))
    if len(copies):
        first, second = labels[problem.active[likely[copies[0]]]].tolist()
        more = f" So do {len(copies) - 1:,} more pair(s)." if len(copies) > 1 else ""
        yield f"The inputs {first!r} and {second!r} are (nearly) copies, and share probability.{more}"
    if (name := _lost_to_collinearity(problem, solution.inclusion_probs)) is not None:
        yield (
            f"The input {name!r} is too nearly a combination of others to enter a model with them, yet the "
            f"little that sets it apart explains {problem.data.name}. The best model may be missing. "
            "Centre inputs before taking powers, or replace one input by its difference from another."
        )


def _lost_to_collinearity(problem: Problem, inclusion_probs: np.ndarray) -> object:
    """A QR factorisation resolves directions that are lost in the Gram matrix."""
    likely = np.argsort(-inclusion_probs, kind="stable")[: min(problem.rows - 3, _MAX_FACTORED)]
    if np.linalg.eigvalsh(problem.design.gram_of(likely))[0] > LEAST_PIVOT:
        return None
    basis, triangle, order = qr(problem.x.values[:, likely], mode="economic", pivoting=True)
    pivots = triangle.diagonal() ** 2
    gains = (problem.y.values @ basis) ** 2 * (pivots > 1e-26)  # smaller ones are rounding errors
    lost = gains * (pivots < LEAST_PIVOT)
    if lost.max() < _CLEAR * max(1 - gains.sum(), 1e-10) / (problem.rows - 1 - len(likely)):
        return None
    return problem.data.labels.tolist()[problem.active[likely[order[lost.argmax()]]]]
