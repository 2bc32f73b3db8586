"""Inputs and a response, checked once on entry."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from probzoo.core.checks import float_array
from probzoo.core.errors import InputError
from probzoo.core.labels import storable, unused
from probzoo.core.schema import Group

MAX_VALUES = 100_000_000  # 800 MB for each copy


@dataclass(frozen=True, eq=False)
class Regression:
    """Complete rows, with the names that they came with."""

    inputs: np.ndarray
    response: np.ndarray
    names: pd.Index | None  # of the inputs; None if they are just counted
    name: str  # of the response
    index: pd.Index

    @property
    def labels(self) -> pd.Index:
        return (pd.Index(np.arange(self.inputs.shape[1])) if self.names is None else self.names).rename(
            "input"
        )

    def by_input(self, values: np.ndarray) -> Any:
        """A Series if the inputs have names, else an array."""
        return values if self.names is None else pd.Series(values, self.labels)

    def rows(self, rows: np.ndarray) -> "Regression":
        return Regression(self.inputs[rows], self.response[rows], self.names, self.name, self.index[rows])

    def describe(self) -> str:
        rows, inputs = self.inputs.shape
        return f"{rows:,} rows of {self.name} on {inputs:,} input{'s' * (inputs > 1)}"

    def table(self, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
        name = unused(self.name, list(columns))
        index = self.index.rename(unused(str(self.index.name), [*columns, name]))
        return pd.DataFrame({name: self.response, **columns}, index)

    def new_inputs(self, X: Any, name: str = "X") -> tuple[np.ndarray, pd.Index]:
        """Rows to predict at. Named columns are matched by name, and others are ignored."""
        count = self.inputs.shape[1]
        if isinstance(X, pd.Series) and self.names is not None and set(self.names) <= set(X.index):
            X = X.to_frame().T
        if isinstance(X, pd.DataFrame) and self.names is not None:
            given = storable(X.columns)
            if len(absent := self.names.difference(given, sort=False)):
                raise InputError(
                    f"{name} lacks the column {absent[0]!r}, which the fit has. Add it, or pass an array."
                )
            X = X.iloc[:, np.flatnonzero(given.isin(self.names))]
            X = X.iloc[:, _names(X).get_indexer(self.names)]
        inputs = as_matrix(X, count > 1, name)
        if inputs.shape[1] != count:
            raise InputError(f"{name} has {inputs.shape[1]:,} columns, and the fit has {count:,} inputs.")
        return inputs, _index(len(inputs), X)


REGRESSION = Group(
    Regression,
    {"inputs": "inputs", "response": "response", "names": "names", "name": "name", "index": "index"},
)


def rows_of(X: Any) -> int:
    """Without a copy, for a limit that must hold before one is made. Zero for what is no table."""
    return len(X) if getattr(X, "ndim", 0) or isinstance(X, list | tuple | range) else 0


def as_regression(X: Any, y: Any) -> Regression:
    X = X.to_frame() if isinstance(X, pd.Series) else X
    y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) and y.shape[1] == 1 else y
    inputs, response = as_matrix(X), float_array("y", y)
    if response.shape not in ((len(inputs),), (len(inputs), 1)):
        raise InputError(
            f"y has shape {response.shape}, but needs one value for each of X's {len(inputs):,} rows."
        )
    if (missing := np.isnan(response)).any():
        raise InputError(f"y is missing at row {missing.argmax()}. Drop the row, or fill it in.")
    check_row_order(X, y, "y")
    name = getattr(y, "name", None)
    names = _names(X) if isinstance(X, pd.DataFrame) else None
    return Regression(
        inputs, response.ravel(), names, "y" if name is None else str(name), _index(len(inputs), X, y)
    )


def check_values(name: str, X: Any) -> None:
    if (size := np.prod(getattr(X, "shape", 0), dtype=float)) > MAX_VALUES:
        raise InputError(
            f"{name} has {size:,.0f} values; the limit is {MAX_VALUES:,}. Use fewer rows or columns."
        )


def as_matrix(X: Any, one_row: bool = False, name: str = "X") -> np.ndarray:
    """A vector is one column, unless `one_row`."""
    check_values(name, X)
    if isinstance(X, pd.DataFrame) and X.size:
        matrix = np.column_stack([float_array(f"{name}[{label!r}]", column) for label, column in X.items()])
    else:
        matrix = float_array(name, X)
    if matrix.ndim not in (1, 2) or not matrix.size:
        raise InputError(
            f"{name} must have a row for each observation and a column for each input, "
            f"not shape {matrix.shape}."
        )
    if matrix.ndim == 1:
        matrix = matrix[None] if one_row else matrix[:, None]
    if (missing := np.isnan(matrix)).any():
        row, column = np.argwhere(missing)[0].tolist()
        label = X.columns[column] if isinstance(X, pd.DataFrame) else column
        raise InputError(
            f"{name} is missing at row {row}, column {label!r}. Drop the row or the column, or fill it in."
        )
    return matrix


def _names(frame: pd.DataFrame) -> pd.Index:
    names = storable(frame.columns).rename(None)
    if names.dtype.kind in "mM":
        names = pd.Index([str(name) for name in names])
    if names.has_duplicates:
        raise InputError(f"X has two columns named {names[names.duplicated()][0]!r}. Rename one.")
    return names


def _index(rows: int, *given: Any) -> pd.Index:
    labelled = (
        part.index for part in given if isinstance(part, pd.Series | pd.DataFrame) and len(part) == rows
    )
    index = storable(next(labelled, pd.RangeIndex(rows)))
    return index.rename(index.name or "index")


def check_row_order(X: Any, other: Any, name: str) -> None:
    labelled = all(isinstance(part, pd.Series | pd.DataFrame) for part in (X, other))
    if labelled and not X.index.equals(other.index) and set(X.index) == set(other.index):
        raise InputError(
            f"X and {name} have the same row labels in different orders. Pass {name}.loc[X.index]."
        )
