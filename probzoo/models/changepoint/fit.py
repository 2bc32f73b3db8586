"""The posterior of the changes, and the most probable segments."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.special import gammainccinv, softmax, stdtrit

from probzoo.core.checks import tail_of
from probzoo.core.posterior import element_names
from probzoo.core.result import Result
from probzoo.core.schema import Group, Schema, Stored, settings_of
from probzoo.core.sequences import SEQUENCES, Sequences
from probzoo.models.changepoint.notes import fit_notes
from probzoo.models.changepoint.series import Series
from probzoo.models.changepoint.solution import Solution, split_scores

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.changepoint.model import ChangePoint


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ChangePointFit(Result):
    """Positions are rows of the data, counted from 0 with the missing ones."""

    model: "ChangePoint"
    method: str  # the one that was used
    count_probs: np.ndarray  # entry k is the probability of k changes; past its end that is negligible
    change_probs: np.ndarray  # entry t is the probability that a segment starts at row t
    changes: np.ndarray  # the most probable set
    monte_carlo_error: float  # the largest among the probabilities
    _data: Sequences
    _series: Series

    _kind: ClassVar[str] = "changepoint.fit"
    _schema: ClassVar[Schema] = {
        "model": settings_of("ChangePoint"),
        "data": Stored("_data", codec=SEQUENCES),
        "series": Stored(
            "_series",
            codec=Group(
                dict,
                {"center": "center", "unit": "unit", "prior": "prior", "least_variance": "least_variance"},
            ),
        ),
        "method": "method",
        "monte_carlo_error": "monte_carlo_error",
        "count_probs": Stored("count_probs", ("changes_counted",)),
        "change_probs": Stored("change_probs", ("observation",)),
        "changes": Stored("changes", ("change",)),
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
        """Each segment's mean and variance: the posterior median and interval, given `changes`."""
        tail = tail_of(level)
        names = [
            element for name in ("means", "variances") for element in element_names(name, self.means.shape)
        ]
        columns = {"estimate": 0.5, "lower": tail, "upper": 1 - tail}
        return pd.DataFrame(
            {name: np.concatenate(self._quantiles(prob)) for name, prob in columns.items()},
            pd.Index(names, name="parameter"),
        )

    def segments(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each segment y[start:end], with intervals for its start, its mean and its variance.

        The interval of a start takes the changes on either side as given.
        """
        tail = tail_of(level)
        series, starts = self._series, np.append(0, self.changes)
        bounds, limits = np.r_[0, self._observed_changes, len(series)], np.zeros((len(starts), 2), int)
        for number in range(1, len(starts)):
            left, _, right = bounds[number - 1 : number + 2]
            below = softmax(split_scores(series, left, right)).cumsum()
            limits[number] = series.rows[left + 1 + np.searchsorted(below[:-1], [tail, 1 - tail])]
        columns = {
            "start": starts,
            "start_lower": np.minimum(limits[:, 0], starts),
            "start_upper": np.maximum(limits[:, 1], starts),
            "end": np.append(self.changes, len(self.change_probs)),
        }
        quantiles = {
            "": self._quantiles(0.5),
            "_lower": self._quantiles(tail),
            "_upper": self._quantiles(1 - tail),
        }
        for number, name in enumerate(("mean", "variance")):
            columns |= {name + suffix: pair[number] for suffix, pair in quantiles.items()}
        labels = {} if self._data.index is None else {"label": self._data.index[starts]}
        return pd.DataFrame({**labels, **columns}).rename_axis("segment")

    def table(self) -> pd.DataFrame:
        """Each observation with its probability of a change, its segment, and that segment's parameters."""
        segment = np.searchsorted(self.changes, np.arange(len(self.change_probs)), side="right")
        parameters = {"segment_mean": self.means[segment], "segment_variance": self.variances[segment]}
        return self._data.table({"change_prob": self.change_probs, "segment": segment, **parameters})

    def plot(self) -> "Figure":
        """The series with its segments, over the probability of a change, beside that of their number."""
        from probzoo.models.changepoint.plot import plot_changes

        return plot_changes(self)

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
            notes=tuple(fit_notes(data.name, series, solution, model.max_changes)),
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
        return center + deviation, scale / gammainccinv(shape, prob)

    def _headline(self) -> dict[str, Any]:
        answers = {
            name: getattr(self, name) for name in ("method", "changes", "count_probs", "monte_carlo_error")
        }
        return {
            "model": "changepoint",
            "settings": asdict(self.model),
            **answers,
            "segments": self.segments(),
        }

    @classmethod
    def _from_stored(cls, **attributes: Any) -> Self:
        values, expected = attributes["_data"].values, attributes["model"].expected_changes
        series = Series.given(values, expected_changes=expected, **attributes.pop("_series"))
        return cls(_series=series, **attributes)
