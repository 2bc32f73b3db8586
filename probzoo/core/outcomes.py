"""Inputs with binary outcomes, checked once on entry."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from probzoo.core.checks import float_array
from probzoo.core.errors import InputError
from probzoo.core.labels import TRUTH_VALUES, storable
from probzoo.core.regression import REGRESSION, Regression, as_regression, check_values
from probzoo.core.schema import Group


@dataclass(frozen=True, eq=False)
class Outcomes(Regression):
    """`response` has a row for each run and a column for each time."""

    times: pd.Index | None  # None if it came as a vector

    def describe(self) -> str:
        count = self.response.shape[1]
        return super().describe() + f" at {count:,} times" * (count > 1)

    def long_index(self, runs: pd.Index, count: int) -> pd.Index:
        """Of a table with a row for each of `count` times of each run."""
        if self.times is None and count == 1:
            return runs
        times = self.times if self.times is not None and len(self.times) >= count else pd.RangeIndex(count)
        return pd.MultiIndex.from_product(
            [runs, times[:count]], names=["run" if runs.name in ("index", "time") else runs.name, "time"]
        )

    def long_table(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        index = self.long_index(self.index, self.response.shape[1])
        columns = {"y": self.response, **columns}
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


OUTCOMES = Group(Outcomes, {**REGRESSION.schema, "times": "times"})


def as_outcomes(X: Any, Y: Any, name: str = "Y") -> Outcomes:
    check_values("X", X)
    values = zeros_and_ones(name, Y)
    if values.ndim not in (1, 2) or not values.size:
        raise InputError(
            f"{name} must have a row for each run, and a column for each time, not shape {values.shape}."
        )
    if values.min() == values.max():
        only = "ones" if values.any() else "zeros"
        raise InputError(f"{name} is all {only}. Both outcomes are needed to fit anything.")
    series = values.reshape(len(values), -1)
    first: Any = series[:, 0]
    if isinstance(Y, pd.Series | pd.DataFrame):
        first = pd.Series(first, Y.index, name=Y.name if isinstance(Y, pd.Series) else None)
    if getattr(X, "ndim", 0) and len(X) != len(values):
        raise InputError(
            f"{name} has {len(values):,} rows, and its inputs have {len(X):,}. Give each run one row."
        )
    times = None if values.ndim == 1 else pd.Index(np.arange(series.shape[1]))
    if isinstance(Y, pd.DataFrame):
        times = storable(Y.columns).rename(None)
    return Outcomes(**{**vars(as_regression(X, first)), "response": series}, times=times)


def zeros_and_ones(name: str, values: Any) -> np.ndarray:
    """From numbers, booleans, or the words yes, no, true and false."""
    check_values(name, values)
    try:
        cells = np.asanyarray(values)
    except ValueError:
        raise InputError(f"{name} has series of unequal length. Cut them to one length.") from None
    if cells.dtype.kind in "OUT":
        words = np.frompyfunc(
            lambda cell: TRUTH_VALUES.get(cell.strip().lower(), cell) if isinstance(cell, str) else cell, 1, 1
        )
        cells = words(cells.astype(object))
    numbers = np.atleast_1d(float_array(name, cells))
    if len(wrong := np.argwhere((numbers != 0) & (numbers != 1))):
        value, row = numbers[tuple(wrong[0])], wrong[0, 0]
        if np.isnan(value):
            raise InputError(f"{name} is missing at row {row}. Drop the run, or fill it in.")
        raise InputError(f"{name} holds {value:g} at row {row}. Write outcomes as 0 and 1, or as no and yes.")
    return numbers
