"""One or several sequences of observations, checked once on entry."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from probzoo.core.checks import float_array
from probzoo.core.errors import InputError
from probzoo.core.labels import storable, unused
from probzoo.core.schema import Group, Stored

MAX_POINTS = 100_000_000  # 800 MB for each copy


@dataclass(frozen=True, eq=False)
class Sequences:
    """Sequences laid end to end, with the names that they came with."""

    values: np.ndarray  # NaN is a missing observation
    lengths: np.ndarray
    name: str  # of the measured quantity
    labels: pd.Index | None  # of the sequences; None if the user gave one sequence, not a list
    index: pd.Index | None  # of the observations; None if they are just counted

    @property
    def offsets(self) -> np.ndarray:
        return np.cumsum(self.lengths) - self.lengths

    @property
    def starts(self) -> np.ndarray:
        """True at the first observation of each sequence."""
        starts = np.zeros(len(self.values), bool)
        starts[self.offsets] = True
        return starts

    def like_input(self, rows: np.ndarray) -> Any:
        """One array if one sequence was given, else a list with an array for each."""
        return rows if self.labels is None else np.split(rows, self.offsets[1:])

    def describe(self) -> str:
        missing = int(np.isnan(self.values).sum())
        return (
            f"{len(self.values):,} points of {self.name}"
            + (f" in {len(self.lengths):,} sequences" if len(self.lengths) > 1 else "")
            + (f" ({missing:,} missing)" if missing else "")
        )

    def locate(self, position: int) -> str:
        """Where a position of `values` lies, in the user's terms."""
        sequence = int(np.searchsorted(self.offsets, position, side="right")) - 1
        where = f"observation {position - self.offsets[sequence]}"
        return where if self.labels is None else f"{where} of sequence {self.labels[sequence]}"

    def table(self, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
        """A row for each observation: its sequence, its value, then `columns`."""
        index = self.index
        if index is None:
            index = pd.Index(np.arange(len(self.values)) - np.repeat(self.offsets, self.lengths))
        leading = {} if self.labels is None else {"sequence": self.labels.repeat(self.lengths).to_numpy()}
        taken = [*leading, *columns]
        name = unused(self.name, taken)
        index = index.rename(unused(index.name or "index", [*taken, name]))
        return pd.DataFrame({**leading, name: self.values, **columns}, index=index)


SEQUENCES = Group(
    Sequences,
    {
        "values": Stored("values", ("observation",)),
        "lengths": "lengths",
        "name": "name",
        "labels": "labels",
        "index": "index",
    },
)


def as_sequences(
    y: Any, argument: str = "y", limit: int = MAX_POINTS, check: Callable[[int], None] | None = None
) -> Sequences:
    """Accept a 1-D array, list or Series, or a list or dict of them. `check` sees the size before a copy."""
    labels: pd.Index | None = None
    if isinstance(y, Mapping):
        labels, parts = storable(pd.Index(list(y), tupleize_cols=False)), list(y.values())
    elif _is_list_of_sequences(y):
        parts = list(y)
        labels = _labels_from_names(parts)
    else:
        parts = [y]
    parts = [
        part.iloc[:, 0] if isinstance(part, pd.DataFrame) and part.shape[1] == 1 else part for part in parts
    ]
    if not parts:
        raise InputError(f"{argument} is empty. Give at least one sequence.")
    size = sum(len(part) for part in parts if _is_sized(part))
    if size > limit:
        raise InputError(f"{argument} has {size:,} points; the limit is {limit:,}. Thin it or split it.")

    if check is not None:
        check(size)
    names = [argument] if labels is None else [f"{argument}[{label!r}]" for label in labels.tolist()]
    arrays = [_one_sequence(name, part) for name, part in zip(names, parts, strict=True)]
    values = arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
    if np.isnan(values).all():
        raise InputError(f"{argument} has no observations: every value is missing.")
    quantities = {getattr(part, "name", None) for part in parts}
    quantity = quantities.pop() if len(quantities) == 1 else None
    return Sequences(
        values=values,
        lengths=np.array([len(array) for array in arrays]),
        name=argument if quantity is None else str(quantity),
        labels=labels,
        index=_joined_index(parts),
    )


def _is_sized(item: Any) -> bool:
    return isinstance(item, list | tuple | range) or getattr(item, "ndim", 0) > 0


def _is_list_of_sequences(y: Any) -> bool:
    holds_objects = isinstance(y, np.ndarray | pd.Series) and y.dtype == object and y.ndim == 1
    return (isinstance(y, list | tuple) or holds_objects) and _is_sized(next(iter(y), None))


def _labels_from_names(parts: list[Any]) -> pd.Index:
    names = [getattr(part, "name", None) for part in parts]
    distinct = None not in names and len(set(names)) == len(names) > 1
    return storable(pd.Index(names, tupleize_cols=False)) if distinct else pd.Index(np.arange(len(parts)))


def _one_sequence(name: str, part: Any) -> np.ndarray:
    if isinstance(part, pd.DataFrame):
        raise InputError(
            f"{name} is a DataFrame with {part.shape[1]} columns. Pass one column, "
            "or dict(frame) to treat each column as a sequence."
        )
    if not _is_sized(part):
        raise InputError(f"{name} must be a sequence of numbers, or a list of them, not {part!r:.40}.")
    array = float_array(name, part)
    if array.shape[1:] not in ((), (1,)):
        raise InputError(
            f"{name} has shape {array.shape}, but a sequence has one axis. "
            "Pass list(y) if rows are sequences, or list(y.T) if columns are."
        )
    if array.size == 0:
        raise InputError(f"{name} is empty. A sequence needs at least one value.")
    return array.reshape(-1)


def _joined_index(parts: list[Any]) -> pd.Index | None:
    if not all(isinstance(part, pd.Series) for part in parts):
        return None
    indexes = [part.index for part in parts]
    if all(index.name is None and index.equals(pd.RangeIndex(len(index))) for index in indexes):
        return None
    return storable(indexes[0].append(indexes[1:]))
