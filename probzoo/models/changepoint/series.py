"""A series without its gaps, in standard units, and with its prior."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import gammaln

from probzoo.core.errors import InputError
from probzoo.core.padding import bucket, pad
from probzoo.core.sequences import Sequences, as_sequences
from probzoo.kernels.segments import Conditional, Segments

MAX_POINTS = 2_000_000
_PRECISION = 1e-12
_MAX_MAGNITUDE = 1e140  # variances are reported, and must not overflow


def as_series(y: Any) -> Sequences:
    """One sequence. A DataFrame may hold one column of numbers and one of dates."""
    if isinstance(y, pd.DataFrame) and y.shape[1] == 2:
        numeric = [pd.api.types.is_numeric_dtype(dtype) for dtype in y.dtypes]
        if sum(numeric) == 1:
            y = y.iloc[:, numeric.index(True)].set_axis(pd.Index(y.iloc[:, numeric.index(False)]))
    if isinstance(y, pd.DataFrame) and y.shape[1] > 1:
        raise InputError(f"y is a DataFrame with {y.shape[1]} columns. Pass the one that holds the series.")
    data = as_sequences(y, limit=MAX_POINTS)
    if len(data.lengths) > 1:
        raise InputError(f"y holds {len(data.lengths):,} sequences. Fit them one at a time.")
    if isinstance(data.index, pd.DatetimeIndex) and (back := data.index[1:] < data.index[:-1]).any():
        raise InputError(f"The dates of {data.name} run backwards at row {back.argmax() + 1}. Sort the rows.")
    if np.count_nonzero(~np.isnan(data.values)) < 2:
        raise InputError(f"{data.name} has one observation, and a change needs at least two.")
    if not ((size := np.nanmax(np.abs(data.values))) == 0 or 1 / _MAX_MAGNITUDE < size < _MAX_MAGNITUDE):
        raise InputError(f"{data.name} reaches {size:g}, whose square is out of range. Change its units.")
    return data


@dataclass(frozen=True, eq=False)
class Series:
    """y = center + unit * values. Changes count observed values, and `rows` maps those to the user's rows."""

    values: np.ndarray
    rows: np.ndarray
    center: float
    unit: float
    prior: Conditional
    least_variance: float
    expected_changes: float

    @classmethod
    def of(cls, y: np.ndarray, prior: str, expected_changes: float) -> Self:
        rows = np.flatnonzero(~np.isnan(y))
        center = float(np.median(y[rows]))
        values = y[rows] - center
        if prior == "flat":
            return cls(values, rows, center, 1.0, Conditional(0, 0.0, 0.0, 0.5), 0.0, expected_changes)
        unit = _noise_scale(values)
        _refuse_wild_values(y, rows, values)
        values = values / unit
        # Means may lie about four times as far from the centre as the data do.
        count = 1 / (16 * max(float(np.mean(values**2)), 1))
        conjugate = Conditional(0, count, 1.0, 1.0)
        return cls(values, rows, center, unit, conjugate, _rounding_variance(values), expected_changes)

    @classmethod
    def given(cls, y: np.ndarray, center: float, unit: float, prior: list[float], **rest: float) -> Self:
        rows = np.flatnonzero(~np.isnan(y))
        return cls((y[rows] - center) / unit, rows, center, unit, Conditional(*prior), **rest)

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def segments(self) -> Segments:
        terms = np.zeros((2, len(self) + 1))
        terms[:, 1:] = self.values, self.values**2
        sums = terms.cumsum(1)
        errors = (terms - np.diff(sums, prepend=0)).cumsum(1)
        size = bucket(len(self) + 1)
        table = np.ascontiguousarray(pad(np.vstack([sums, errors]), size, 0).T)
        return Segments(table, self._log_constants(size), self.prior, self.least_variance, len(self))

    def log_prior(self, counts: Any) -> Any:
        """Of one set of k changes, up to a constant: k log(lambda) + log (n - 1 - k)! - log (n - 1)!.

        So k is Poisson, and the sets of one size are equally likely.
        """
        return counts * math.log(self.expected_changes) + gammaln(len(self) - counts) - gammaln(len(self))

    def log_odds(self, count: float = 0) -> float:
        """What one more change adds to `log_prior`."""
        return math.log(self.expected_changes / max(len(self) - 1 - count, 1))

    def bounds(self, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The starts and the ends of the segments. Unused slots, which hold n, give empty segments."""
        zeros = np.zeros((*changes.shape[:-1], 1), changes.dtype)
        return np.concatenate([zeros, changes], -1), np.concatenate([changes, zeros + len(self)], -1)

    def score(self, changes: np.ndarray) -> Any:
        """The log posterior, up to a constant."""
        log_likelihood = self.segments.log_marginal(*self.bounds(changes)).sum(-1)
        return log_likelihood + self.log_prior(np.count_nonzero(changes < len(self), axis=-1))

    def posterior(self, changes: np.ndarray) -> Conditional:
        """Of each segment's mean and variance, in the user's units."""
        center, count, shape, scale = self.segments.conditional(*self.bounds(changes))
        return Conditional(self.center + self.unit * center, count, shape, scale * self.unit**2)

    def _log_constants(self, size: int) -> np.ndarray:
        _, count, shape, scale = self.prior
        lengths = np.maximum(np.arange(size), 1)
        of_mean = math.log(count if count else 2 * math.pi) / 2
        alpha = shape if count else shape + 0.5
        by_length = (
            gammaln(shape + lengths / 2) - (np.log(lengths + count) + lengths * math.log(2 * math.pi)) / 2
        )
        return alpha * math.log(scale) - gammaln(alpha) + of_mean + by_length


def _noise_scale(values: np.ndarray) -> float:
    """From the differences of neighbours, which few changes disturb. Ties say nothing of the noise."""
    steps = np.abs(np.diff(values))
    if not (moved := steps[steps > 0]).size:
        return 1.0
    robust = np.median(moved) / (0.6745 * math.sqrt(2))
    largest = moved.max()
    # The floor keeps the sums of squares within the precision of a float.
    return float(
        max(min(robust, largest * np.sqrt(np.mean((steps / largest) ** 2) / 2)), largest * _PRECISION)
    )


def _refuse_wild_values(y: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """Beside a fill value such as 1e20, the noise and every real change would be lost to rounding."""
    steps = np.abs(np.diff(values))
    # Steps in the last digits of their values are no noise.
    real = steps[steps > 1e-13 * np.abs(y[rows[1:]])]
    if real.size and np.median(real) < _PRECISION * real.max():
        row = rows[np.abs(values).argmax()]
        raise InputError(
            f"y is {y[row]:g} at row {row}, which is over {1 / _PRECISION:g} times its noise. "
            "If that stands for a missing value, set it to NaN."
        )


def _rounding_variance(values: np.ndarray) -> float:
    """Values rounded to a step d cannot show a variance under d^2 / 12, so ties make no new segment."""
    levels = np.unique(values)
    return min(float(np.diff(levels).min()) ** 2 / 12, 1.0) if 1 < len(levels) < len(values) else 0.0
