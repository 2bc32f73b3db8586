"""The parameters, and a series without its gaps, in standard units and with its prior."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from probzoo.core.errors import InputError
from probzoo.core.parameters import LEVEL, VARIANCE, Parameter, Units, distributions
from probzoo.core.sequences import Sequences, as_sequences
from probzoo.engines.segments.families import NormalFamily, Segments
from probzoo.kernels.segments import NormalInverseGamma

MAX_POINTS = 2_000_000  # half of that takes 74 s and 1.3 GB in `changepoint.scaling`
_PRECISION = 1e-12  # of the noise beside the largest step, which leaves it four of float64's digits
_MAX_MAGNITUDE = 1e140  # variances are reported, and must not overflow
# In units of the noise, with means about four times as far out as the data; and Wu's, on the data as given.
PRIORS = {"conjugate": NormalInverseGamma(0, 1 / 16, 1.0, 1.0), "flat": NormalInverseGamma(0, 0.0, 0.0, 0.5)}


def _variance_prior(prior: NormalInverseGamma) -> Any:
    return distributions().InverseGamma(prior.shape if prior.count else prior.shape + 0.5, prior.scale)


def _mean_prior(prior: NormalInverseGamma, sds: Any, flat_width: float) -> Any:
    if prior.count:
        return distributions().Normal(prior.center, sds / np.sqrt(prior.count))
    return distributions().Uniform(prior.center - flat_width / 2, prior.center + flat_width / 2)


COUNT, CHANGES = Parameter("count"), Parameter("changes", ("change",))
MEANS = Parameter("means", ("segment",), "real", LEVEL, _mean_prior)
VARIANCES = Parameter("variances", ("segment",), "positive", VARIANCE, _variance_prior)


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
    prior: NormalInverseGamma
    least_variance: float
    expected_changes: float

    @classmethod
    def of(cls, y: np.ndarray, prior: str, expected_changes: float) -> Self:
        rows = np.flatnonzero(~np.isnan(y))
        center = float(np.median(y[rows]))
        values = y[rows] - center
        if prior == "flat":
            return cls(values, rows, center, 1.0, PRIORS[prior], 0.0, expected_changes)
        unit = _noise_scale(values)
        _refuse_wild_values(y, rows, values)
        values = values / unit
        conjugate = PRIORS[prior]._replace(count=PRIORS[prior].count / max(float(np.mean(values**2)), 1))
        return cls(values, rows, center, unit, conjugate, _rounding_variance(values), expected_changes)

    @classmethod
    def given(cls, y: np.ndarray, center: float, unit: float, prior: list[float], **rest: float) -> Self:
        rows = np.flatnonzero(~np.isnan(y))
        return cls((y[rows] - center) / unit, rows, center, unit, NormalInverseGamma(*prior), **rest)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def units(self) -> Units:
        return Units(self.center, self.unit)

    @cached_property
    def family(self) -> NormalFamily:
        return NormalFamily.of(self.prior, self.least_variance, len(self))

    @cached_property
    def segments(self) -> Segments:
        return Segments.of(self.family, self.values, self.expected_changes)

    def posterior(self, changes: np.ndarray) -> NormalInverseGamma:
        return self.family.posterior(*self.segments.sums(*self.segments.bounds(changes)))


def _noise_scale(values: np.ndarray) -> float:
    """From the differences of neighbours, which few changes disturb. Ties say nothing of the noise."""
    steps = np.abs(np.diff(values))
    if not (moved := steps[steps > 0]).size:
        return 1.0
    robust, largest = np.median(moved) / (0.6745 * math.sqrt(2)), moved.max()  # 0.6745 is the median of |Z|
    plain = largest * np.sqrt(np.mean((steps / largest) ** 2) / 2)
    return float(max(min(robust, plain), largest * _PRECISION))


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
