"""Draws of whole segmentations."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import pandas as pd

from probzoo.core.parameters import Parameter
from probzoo.core.posterior import ModelPosterior, mixing_problem, normal_log_density
from probzoo.core.schema import Schema
from probzoo.models.changepoint.fit import ChangePointFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ChangePointPosterior(ModelPosterior):
    """Draws of `count`, and of the `means` and `variances` at the middle of each of `fit`'s segments.

    Unlike the intervals of `fit`, these include the doubt about where the changes are.
    """

    fit: ChangePointFit
    # With the axes (chain, draw, slot). Ends count observed values, and unused slots are empty segments.
    _ends: np.ndarray
    _means: np.ndarray
    _variances: np.ndarray

    _kind: ClassVar[str] = "changepoint.posterior"
    _parameters = (
        Parameter("count"),
        Parameter("changes", ("change",)),
        Parameter("means", ("segment",)),
        Parameter("variances", ("segment",)),
    )
    _schema: ClassVar[Schema] = {"slot_ends": "_ends", "slot_means": "_means", "slot_variances": "_variances"}

    def changes(self, chain: int, draw: int) -> np.ndarray:
        """The rows at which one draw has its changes."""
        ends = self._ends[divmod(self._draw_number(chain, draw), self._ends.shape[1])]
        return self.fit._series.rows[ends[ends < len(self.fit._series)]]

    def table(self) -> pd.DataFrame:
        """Each observation with its probability of a change, and the posterior mean and sd of its level."""
        series, count = self.fit._series, self._ends[..., 0].size
        levels = np.where(self._lengths > 0, self._means - series.center, 0)

        def average(values: np.ndarray) -> np.ndarray:
            jumps = np.diff(values, axis=2, prepend=0)
            return (
                np.bincount((self._ends - self._lengths).ravel(), jumps.ravel(), len(series)).cumsum() / count
            )

        # A missing row belongs to the segment before it.
        observed = np.maximum(
            np.searchsorted(series.rows, np.arange(len(self.fit.change_probs)), "right") - 1, 0
        )
        mean, square = average(levels)[observed], average(levels**2)[observed]
        columns = {"mean": series.center + mean, "sd": np.sqrt(np.maximum(square - mean**2, 0))}
        return self.fit._data.table({"change_prob": self.fit.change_probs, **columns})

    def plot(self) -> "Figure":
        """The plot of `fit`, with the posterior mean of the level."""
        from probzoo.models.changepoint.plot import plot_changes

        return plot_changes(self.fit, self.table().iloc[:, -2].to_numpy())

    @classmethod
    def _draw(cls, fit: ChangePointFit, changes: np.ndarray, rng: np.random.Generator) -> Self:
        series = fit._series
        counts = np.count_nonzero(changes < len(series), axis=2)
        changes = changes[..., : counts.max()].astype(np.int32)
        center, count, shape, scale = series.posterior(changes)
        variances = scale / rng.gamma(shape)
        means = rng.normal(center, np.sqrt(variances / count))
        middles = np.add(*series.bounds(fit._observed_changes)) // 2
        ends = series.bounds(changes)[1]
        slots = np.apply_along_axis(np.searchsorted, 2, ends, middles, side="right")
        draws = {
            "count": counts,
            "means": np.take_along_axis(means, slots, 2),
            "variances": np.take_along_axis(variances, slots, 2),
        }
        problem = mixing_problem(draws, "Take more draws.") if fit.converged else None
        return cls(
            fit=fit,
            draws=draws,
            converged=fit.converged and problem is None,
            notes=fit.notes if problem is None else (problem, *fit.notes),
            _ends=ends,
            _means=means,
            _variances=variances,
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
