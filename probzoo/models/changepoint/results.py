"""The posterior of the changes with the most probable segments, and draws of whole segmentations."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.special import gammainccinv, softmax, stdtrit

from probzoo.core import plotting
from probzoo.core.checks import tail_of
from probzoo.core.parameters import Estimate, estimate_table, stored, to_user
from probzoo.core.posterior import ModelPosterior, mixing_problem, normal_log_density
from probzoo.core.result import Result
from probzoo.core.schema import Group, Schema, Stored, settings_of
from probzoo.core.sequences import SEQUENCES, Sequences
from probzoo.engines.segments.solution import Solution
from probzoo.models.changepoint.series import CHANGES, COUNT, MEANS, VARIANCES, Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.changepoint.model import ChangePoint

# Both warnings trade false alarms against silence.
_BINDING, _CORRELATED = 0.01, 0.3  # the posterior mass past the limit, and the residuals' lag-one correlation
_MAX_MARKERS, _BINS = 20_000, 500  # about what a figure can show; a long series has its changes binned
_SERIES = Group(dict, {name: name for name in ("center", "unit", "prior", "least_variance")})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ChangePointFit(Result):
    """Positions are rows of the data, counted from 0 with the missing ones.

    Attributes:
        method: The one that was used.
        count_probs: Entry k is the probability of k changes; past its end that is negligible.
        change_probs: Entry t is the probability that a segment starts at row t.
        changes: The most probable set.
        monte_carlo_error: The largest among the probabilities.

    Example:
        >>> fit = pz.ChangePoint().fit(pz.ChangePoint().simulate(120, means=[2, 10]).y)
        >>> fit.changes, fit.means.round()
        (array([60]), array([ 2., 10.]))
    """

    model: "ChangePoint"
    method: str
    count_probs: np.ndarray
    change_probs: np.ndarray
    changes: np.ndarray
    monte_carlo_error: float
    _data: Sequences
    _series: Series

    _kind: ClassVar[str] = "changepoint.fit"
    _schema: ClassVar[Schema] = {
        "model": settings_of("ChangePoint"),
        "data": Stored("_data", codec=SEQUENCES),
        "series": Stored("_series", codec=_SERIES),
        "method": "method",
        "monte_carlo_error": "monte_carlo_error",
        "count_probs": Stored("count_probs", ("changes_counted",)),
        "change_probs": Stored("change_probs", ("observation",)),
        **stored(CHANGES),
    }

    @property
    def means(self) -> np.ndarray:
        """Of the segments between `changes`."""
        return self._quantiles(0.5)[0]

    @property
    def variances(self) -> np.ndarray:
        """Of the segments between `changes`, as posterior medians."""
        return self._quantiles(0.5)[1]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each segment's mean and variance: the posterior median and interval, given `changes`.

        Args:
            level: The probability that each interval holds.

        Returns:
            The columns `estimate`, `lower` and `upper`.
        """
        tail = tail_of(level)
        each = zip((MEANS, VARIANCES), *map(self._quantiles, (0.5, tail, 1 - tail)), strict=True)
        estimates = (Estimate(own, median, None, bounds=(low, high)) for own, median, low, high in each)
        return estimate_table(estimates, level)

    def segments(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each segment y[start:end], with intervals for its start, its mean and its variance.

        The interval of a start takes the changes on either side as given.

        Args:
            level: The probability that each interval holds.

        Returns:
            `start`, `end`, `mean` and `variance` with their bounds, after the data's `label` if any.
        """
        tail = tail_of(level)
        series, starts = self._series, np.append(0, self.changes)
        bounds, limits = np.r_[0, self._observed_changes, len(series)], np.zeros((len(starts), 2), int)
        for number in range(1, len(starts)):
            left, _, right = bounds[number - 1 : number + 2]
            below = softmax(series.segments.split_scores(left, right)).cumsum()
            limits[number] = series.rows[left + 1 + np.searchsorted(below[:-1], [tail, 1 - tail])]
        columns = {
            "start": starts,
            "start_lower": np.minimum(limits[:, 0], starts),
            "start_upper": np.maximum(limits[:, 1], starts),
            "end": np.append(self.changes, len(self.change_probs)),
        }
        lower, median, upper = map(self._quantiles, (tail, 0.5, 1 - tail))
        for number, name in enumerate(("mean", "variance")):
            columns |= {name: median[number], f"{name}_lower": lower[number], f"{name}_upper": upper[number]}
        labels = {} if self._data.index is None else {"label": self._data.index[starts]}
        return pd.DataFrame({**labels, **columns}).rename_axis("segment")

    def table(self) -> pd.DataFrame:
        """Each observation with its probability of a change, its segment, and that segment's parameters.

        Returns:
            The data, with `change_prob`, `segment`, `segment_mean` and `segment_variance`.
        """
        segment = np.searchsorted(self.changes, np.arange(len(self.change_probs)), side="right")
        parameters = {"segment_mean": self.means[segment], "segment_variance": self.variances[segment]}
        return self._data.table({"change_prob": self.change_probs, "segment": segment, **parameters})

    def plot(self) -> "Figure":
        """The series with its segments, over the probability of a change, beside that of their number.

        Returns:
            A new Matplotlib figure.
        """
        return _plot(self)

    def __repr__(self) -> str:
        return f"<Change-point fit: {self._describe()}>"

    def _describe(self) -> str:
        return f"{len(self.changes):,} change{'s' * (len(self.changes) != 1)}, {self._data.describe()}"

    @classmethod
    def _of(cls, model: "ChangePoint", data: Sequences, series: Series, solution: Solution) -> Self:
        counts = len(solution.count_probs) if model.max_changes is None else model.max_changes + 1
        counts = max(min(counts, len(series)), len(solution.count_probs), len(solution.changes) + 1)
        return cls(
            model=model,
            method=solution.method,
            count_probs=np.pad(solution.count_probs, (0, counts - len(solution.count_probs))),
            change_probs=np.bincount(series.rows, solution.change_probs, len(data.values)),
            changes=series.rows[solution.changes],
            monte_carlo_error=solution.error,
            converged=solution.problem is None,
            notes=tuple(_notes(data.name, series, solution, model.max_changes)),
            _data=data,
            _series=series,
        )

    @cached_property
    def _observed_changes(self) -> np.ndarray:
        return np.searchsorted(self._series.rows, self.changes)

    def _quantiles(self, prob: float) -> tuple[np.ndarray, np.ndarray]:
        """The mean is a Student's t with 2 shape degrees of freedom, and the variance an inverse gamma."""
        center, count, shape, scale = self._series.posterior(self._observed_changes)
        deviation = 0 if prob == 0.5 else stdtrit(2 * shape, prob) * np.sqrt(scale / shape / count)
        units, variances = self._series.units, scale / gammainccinv(shape, prob)
        return MEANS.to_user(center + deviation, units), VARIANCES.to_user(variances, units)

    def _headline(self) -> dict[str, Any]:
        names = "method", "changes", "count_probs", "monte_carlo_error"
        answers = {**{name: getattr(self, name) for name in names}, "segments": self.segments()}
        return {"model": "changepoint", "settings": asdict(self.model), **answers}

    @classmethod
    def _from_stored(cls, **attributes: Any) -> Self:
        values, expected = attributes["_data"].values, attributes["model"].expected_changes
        series = Series.given(values, expected_changes=expected, **attributes.pop("_series"))
        return cls(_series=series, **attributes)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ChangePointPosterior(ModelPosterior):
    """Draws of `count`, and of the `means` and `variances` at the middle of each of `fit`'s segments.

    Unlike the intervals of `fit`, these include the doubt about where the changes are.

    Example:
        >>> y, _ = pz.ChangePoint().simulate(120, means=[2, 10])
        >>> pz.ChangePoint().sample(y, draws=500, chains=2).draws["means"].mean((0, 1)).round()
        array([ 2., 10.])
    """

    fit: ChangePointFit
    # With the axes (chain, draw, slot). Ends count observed values, and unused slots are empty segments.
    _ends: np.ndarray
    _means: np.ndarray
    _variances: np.ndarray

    _kind: ClassVar[str] = "changepoint.posterior"
    _parameters = COUNT, MEANS, VARIANCES
    _schema: ClassVar[Schema] = {"slot_ends": "_ends", "slot_means": "_means", "slot_variances": "_variances"}

    def changes(self, chain: int, draw: int) -> np.ndarray:
        """The rows at which one draw has its changes.

        Args:
            chain, draw: Which draw, counted from 0.

        Returns:
            The first row of each segment but the first.
        """
        ends = self._ends[divmod(self._draw_number(chain, draw), self._ends.shape[1])]
        return self.fit._series.rows[ends[ends < len(self.fit._series)]]

    def table(self) -> pd.DataFrame:
        """Each observation with its probability of a change, and the posterior mean and sd of its level.

        Returns:
            The data, with `change_prob`, `mean` and `sd`.
        """
        series, starts = self.fit._series, (self._ends - self._lengths).ravel()
        levels = np.where(self._lengths > 0, self._means - series.center, 0)

        def average(values: np.ndarray) -> np.ndarray:
            jumps = np.diff(values, axis=2, prepend=0).ravel()
            return np.bincount(starts, jumps, len(series)).cumsum() / self.draws["count"].size

        rows = np.arange(len(self.fit.change_probs))  # a missing one belongs to the segment before it
        observed = np.maximum(np.searchsorted(series.rows, rows, "right") - 1, 0)
        mean, square = average(levels)[observed], average(levels**2)[observed]
        columns = {"mean": series.center + mean, "sd": np.sqrt(np.maximum(square - mean**2, 0))}
        return self.fit._data.table({"change_prob": self.fit.change_probs, **columns})

    def plot(self) -> "Figure":
        """The plot of `fit`, with the posterior mean of the level.

        Returns:
            A new Matplotlib figure.
        """
        return _plot(self.fit, self.table().iloc[:, -2].to_numpy())

    @classmethod
    def _draw(cls, fit: ChangePointFit, changes: np.ndarray, rng: np.random.Generator) -> Self:
        segments, counts = fit._series.segments, fit._series.segments.counts(changes)
        starts, ends = segments.bounds(changes[..., : counts.max()].astype(np.int32))
        drawn = segments.family.draw(rng, *segments.sums(starts, ends))
        drawn = to_user(cls._parameters, drawn, fit._series.units)
        middles = np.add(*segments.bounds(fit._observed_changes)) // 2
        slots = np.apply_along_axis(np.searchsorted, 2, ends, middles, side="right")
        draws = {COUNT.name: counts} | {name: np.take_along_axis(a, slots, 2) for name, a in drawn.items()}
        problem = mixing_problem(draws, "Take more draws.") if fit.converged else None
        return cls(
            fit=fit,
            draws=draws,
            converged=fit.converged and problem is None,
            notes=fit.notes if problem is None else (problem, *fit.notes),
            _ends=ends,
            _means=drawn["means"],
            _variances=drawn["variances"],
        )

    @property
    def _lengths(self) -> np.ndarray:
        return np.diff(self._ends, axis=2, prepend=0)

    def _observed(self) -> tuple[np.ndarray, np.ndarray]:
        rows = self.fit._series.rows
        return rows, self.fit._data.values[rows]

    def _pointwise_log_likelihood(self) -> np.ndarray:
        means, variances = (
            np.repeat(values, self._lengths.ravel()).reshape(*values.shape[:2], -1)
            for values in (self._means, self._variances)
        )
        return normal_log_density(self._observed()[1], means, variances)


def _notes(name: str, series: Series, solution: Solution, max_changes: int | None) -> Iterator[str]:
    least = max(_CORRELATED, 4 / np.sqrt(len(series)))  # four standard errors
    if solution.problem:
        yield solution.problem
    if solution.beyond_limit > _BINDING:
        yield (
            f"The limit max_changes={max_changes} binds: without it, about {solution.beyond_limit:.0%} of "
            "the posterior lies on more changes. Raise it, or leave it out."
        )
    elif len(solution.changes) and (correlation := _residual_correlation(series, solution.changes)) > least:
        yield (
            f"Neighbouring residuals of {name} have a correlation of {correlation:.2f}, and the model takes "
            "them to be independent. Drift and slow noise show up as extra changes, so check the plot."
        )
    if not series.values.any():
        yield f"{name} is constant, so the variance and the intervals come from the prior alone."


def _residual_correlation(series: Series, changes: np.ndarray) -> float:
    starts, ends = series.segments.bounds(changes)
    _, _, shape, scale = series.posterior(changes)
    averages = np.add.reduceat(series.values, starts) / (ends - starts)
    segment = np.repeat(np.arange(len(starts)), ends - starts)
    residuals = (series.values - averages[segment]) / np.sqrt(scale / shape)[segment]
    # The one keeps the rounding errors of constant segments from counting as residuals.
    return float(residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1))


def _plot(fit: ChangePointFit, averaged: np.ndarray | None = None) -> "Figure":
    figure, (blue, orange), literal = plotting.new_figure(11, 5), plotting.colours(2), plotting.literal
    axes = figure.subplot_mosaic("sc;pc", width_ratios=[4, 1], height_ratios=[3, 1])
    x, x_name, dated = plotting.time_axis(fit._data)
    top, below, y = axes["s"], axes["p"], fit._data.values
    below.sharex(top)

    shown, dots = slice(None, None, -(-len(y) // _MAX_MARKERS)), 3 if len(y) < 3000 else 1
    top.plot(x[shown], y[shown], ".", color="0.6", markersize=dots, rasterized=True)
    edges, means, reach = x[np.r_[0, fit.changes, -1]], fit.means, 2 * np.sqrt(fit.variances)
    top.stairs(means + reach, edges, baseline=means - reach, fill=True, color=blue, alpha=0.15, lw=0)
    top.stairs(means, edges, baseline=None, color=blue, lw=1.6, zorder=3, label="segment mean, with 2 sd")
    if averaged is not None:
        top.plot(x[shown], averaged[shown], color=orange, lw=1.2, zorder=4, label="posterior mean")
    top.use_sticky_edges = False
    top.set(ylabel=literal(fit._data.name))
    top.set_title(literal(fit._describe()), loc="left", fontsize=10)
    top.tick_params(labelbottom=False)
    top.legend(frameon=False, fontsize=8, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.98))

    firsts = np.arange(0, len(y), width := -(-len(y) // _BINS) if len(y) > 4 * _BINS else 1)
    below.vlines(x[firsts], 0, np.add.reduceat(fit.change_probs, firsts), color=orange, linewidth=1.2)
    below.set(xlabel=literal(x_name), ylabel="P(change)" if width == 1 else f"changes in\n{width:,} points")
    below.set_ylim(0, max(below.get_ylim()[1], 0.1))
    if dated:
        plotting.label_dates(below)

    plotting.draw_counts(axes["c"], fit.count_probs, "number of changes")
    return plotting.unboxed(figure)
