"""The average of the subsamples' fits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from probzoo.core.parameters import Estimate, stored
from probzoo.core.plotting import colours, literal
from probzoo.core.schema import Schema, Stored, settings_of
from probzoo.engines.gp.batches import padded_runs
from probzoo.engines.gp.parameters import SCALE, SLOPES
from probzoo.engines.gp.plots import draw_effects
from probzoo.engines.gp.predictors import Dense, Detrended, Marginals, marginals_in_chunks
from probzoo.engines.gp.results import SurfaceFit
from probzoo.engines.gp.subdesigns import Neighbours
from probzoo.models.subagging.estimation import Subsamples

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.subagging.model import SubaggedGP

COEFFICIENTS = replace(SLOPES, name="coefficients")
_LEAST_CONVERGED = 0.8  # of the subsamples. It is a judgement: the average bears a few that stop short
_ALL_UP_TO = 4000  # runs, whose factor takes 130 MB
_NEIGHBOURS = 192  # beyond that. More come closer to kriging from all runs, at a cost of their cube


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SubaggedGPFit(SurfaceFit):
    """`blocks` is the number along each input. `sizes` and `penalties` have an entry for each subsample.

    Attributes:
        correlation: The family that was given, or that "auto" chose.
        blocks, sizes: As above. A size is a number of runs.
        penalties: The strengths of SCAD, in standard errors of a slope.
        scale: The standard deviation of the process.

    Example:
        >>> X, y = pz.SubaggedGP().simulate(400, 2, coefficients=[1, 0])
        >>> pz.SubaggedGP("exponential", subsamples=4).fit(X, y).coefficients.round()
        array([1., 0.])
    """

    model: "SubaggedGP"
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

    _kind: ClassVar[str] = "subagging.fit"
    _schema: ClassVar[Schema] = {
        "model": settings_of("SubaggedGP"),
        "blocks": "blocks",
        **stored(SCALE),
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
        return self._problem.box.for_every_input(self._frequencies, self._data)

    @property
    def selected(self) -> list[Any]:
        """The names, or else the positions, of the inputs that at least half of the subsamples selected."""
        return self._data.labels[self._problem.box.sloped_columns[self._frequencies >= 0.5]].tolist()

    @property
    def coefficients(self) -> Any:
        """The mean slope over the subsamples, and zero for an input that is not selected."""
        return self._problem.box.for_every_input(self._user_trend[1].value, self._data)

    @property
    def standard_errors(self) -> Any:
        """Of the coefficients, as they would be with every input in the trend."""
        return self._problem.box.for_every_input(self._user_trend[1].error, self._data)

    @property
    def intercept(self) -> float:
        return float(self._user_trend[0].value)

    @property
    def subsample_lengths(self) -> np.ndarray:
        """Each subsample's own, in a row."""
        each = np.exp(self._subsample_logs[:, :-1])
        return np.array([self._problem.box.user_lengths(own, self._data) for own in each])

    @property
    def nugget(self) -> float:
        return float(np.exp(self._logs[-1]))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The trend, the lengths, an estimated nugget and the scale, with Wald's intervals.

        Args:
            level: The probability that each interval holds.

        Returns:
            A row for each, with `estimate`, `se`, `lower` and `upper`.
        """
        noisy, scale_error = self.model.nugget == "estimate", self.scale * self._log_errors[-1]
        process = self._lengths_and_nugget(self.nugget, self._log_errors[:-1])[: 1 + noisy]
        return self._summary([*self._user_trend, *process, Estimate(SCALE, self.scale, scale_error)], level)

    def table(self) -> pd.DataFrame:
        """Each run with its trend, what the process adds to that, and how many subsamples held it.

        Returns:
            The response, `trend`, `residual` and `subsamples`.
        """
        trend = self.intercept + self._data.inputs @ np.asarray(self.coefficients)
        uses = self._uses[self._problem.places]
        return self._data.table({"trend": trend, "residual": self._data.response - trend, "subsamples": uses})

    def plot(self) -> "Figure":
        """The main effects beside the trend, and the selection frequencies.

        Returns:
            A new Matplotlib figure.
        """
        figure, axes, bars, columns = self._panels()
        grids, effects = self._draw_effects(axes, columns, points=13, background=24, label="main effect")
        slopes, labels = np.asarray(self.coefficients)[columns, None], self._data.labels[columns]
        lines = effects.mean(1, keepdims=True) + slopes * (grids - grids.mean(1, keepdims=True))
        dashed = {"color": colours(2)[1], "linestyle": "--", "linewidth": 1, "label": "trend"}
        draw_effects(axes, grids, lines, labels, f"mean {self._data.name}", **dashed)
        axes[0].legend(frameon=False, fontsize=8)
        bars.barh(np.arange(len(columns)), np.asarray(self.frequencies)[columns], color=colours(3)[2])
        bars.axvline(0.5, color="0.4", linewidth=0.8)
        bars.set_yticks(np.arange(len(columns)), [literal(f"{label!s:.14}") for label in labels])
        bars.set(xlabel="selection frequency", xlim=(0, 1), ylim=(len(columns) - 0.4, -0.6))
        return figure

    def __repr__(self) -> str:
        many = f"{len(self.sizes)} subsamples of about {self.sizes.mean():.0f}"
        return f"<Subagged GP fit: {self._data.describe()}, {many if len(self.sizes) > 1 else 'all at once'}>"

    @classmethod
    def _of(cls, drawn: Subsamples, blocks: int) -> Self:
        problem, found = drawn.problem, drawn.fit()
        logs, log_errors = drawn.pool(found.logs)
        scale, covariance = drawn.scale_and_covariance(logs)
        converged = bool(found.converged.mean() >= _LEAST_CONVERGED)
        trouble = f"{np.sum(~found.converged)} of the {len(found.logs)} fits have not converged."
        fit = cls(
            model=drawn.model,
            correlation=drawn.correlation.family,
            blocks=blocks,
            sizes=drawn.counts,
            penalties=found.strengths,
            scale=SCALE.to_user(float(scale), problem.units),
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

    @property
    def _lengths(self) -> np.ndarray:
        return np.exp(self._logs[:-1])

    @property
    def _freedom(self) -> float:
        return max(float(np.count_nonzero(self._uses)) - self._problem.terms, 3.0)

    @property
    def _frequencies(self) -> np.ndarray:
        return np.maximum((self._trends[:, 1:] > 0).mean(0), (self._trends[:, 1:] < 0).mean(0))

    @property
    def _trend(self) -> np.ndarray:
        """An average of sparse estimates is not sparse, so the frequencies decide."""
        return np.where(np.append(True, self._frequencies >= 0.5), self._trends.mean(0), 0)

    @property
    def _user_trend(self) -> tuple[Estimate, Estimate]:
        values, vectors = np.linalg.eigh(self._trend_covariance)
        root = vectors * np.sqrt(np.maximum(values, 0))
        return self._problem.box.trend(self._trend, root, self._problem.units, COEFFICIENTS)

    def _order(self) -> np.ndarray:
        box = self._problem.box
        return np.lexsort((self._lengths, -np.abs(np.asarray(self.coefficients)[box.active] * box.width)))

    @cached_property
    def _predictor(self) -> Detrended | Callable[[np.ndarray], Detrended]:
        """The trend, and kriging of its residuals: from all runs if they are few, or else the nearest."""
        problem, correlation, floor = self._problem, self._correlation, self._problem.least_nugget
        residuals = problem.response - problem.box.basis(problem.inputs) @ self._trend
        trend = problem.box.sloped, self._trend, self._trend_covariance[1:, 1:], self._freedom
        given = {"squared_scale": SCALE.to_standard(self.scale, problem.units) ** 2, "floor": floor}
        if problem.count > _ALL_UP_TO:
            near = Neighbours(correlation, problem.inputs, residuals, self._logs)
            return partial(_from_nearest, near, given, trend)
        runs = padded_runs(problem.inputs, np.ones((problem.count, 1)), residuals)
        dense = Dense.of(correlation, runs, np.empty(0, int), self._lengths, self.nugget, floor)
        return Detrended(replace(dense, **given), *trend)

    def _marginals(self, points: np.ndarray) -> Marginals:
        return marginals_in_chunks(self._predictor, points, 32 if callable(self._predictor) else 256)

    def _headline(self) -> dict[str, Any]:
        frequencies = dict(zip(self._data.labels.tolist(), np.asarray(self.frequencies), strict=True))
        return {**self._answers("selected", "blocks", "sizes", "nugget"), "frequencies": frequencies}


def _from_nearest(near: Neighbours, given: dict[str, Any], trend: Any, points: np.ndarray) -> Detrended:
    """They are nearest in the norm in which near means correlated."""
    norm = 1 if near.correlation.family in ("exponential", "spherical") else 2
    return Detrended(replace(near.predictor(near.nearest(points, _NEIGHBOURS, norm)), **given), *trend)
