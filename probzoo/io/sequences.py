"""Sequences of observations from tables."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from probzoo.core.errors import InputError, warn
from probzoo.core.labels import names_time
from probzoo.io.cells import MISSING, name_key
from probzoo.io.options import ReadOptions
from probzoo.io.table import Table, read_table

_DATE = re.compile(r"\d{4}[-/.]\d\d?\b|\d\d?[-/. ](\d\d?|\w{3,9})[-/. ]\d{2,4}|\w{3,9} \d\d?, \d{4}")


def read_sequences(
    sources: Sequence[str],
    columns: Sequence[str],
    time: str | None,
    by: str | None,
    *,
    options: ReadOptions,
    usual_column: str | None = None,
) -> pd.Series | dict[str, pd.Series]:
    """A sequence for each file, each chosen column, and each label in the column `by`.

    Without `columns`, it takes `usual_column` if the file has it, or else the only numeric column.
    """
    options = replace(options, wanted=tuple(word for word in (*columns, time, by) if word))
    found: dict[str, pd.Series] = {}
    for source in sources:
        table = read_table(source, options)
        time_column, by_column = (None if word is None else table.find(word) for word in (time, by))
        besides = [n for n in (time_column, by_column) if n is not None]
        usual = [
            n for n, name in enumerate(table.names) if name_key(name) == name_key(usual_column or "?") != ""
        ]
        chosen = [table.find(word) for word in columns] or (
            usual if len(usual) == 1 else [table.only_numeric_column("--column", besides)]
        )
        if usual_column and not columns and not usual and names_time(name := table.names[chosen[0]]):
            raise InputError(
                f"{table.source} has no column {usual_column!r}, only {name!r}. Choose with --column."
            )
        groups = row_groups(table, by_column)
        index = None if time_column is None else table.labels(time_column)
        if index is not None:
            _check_times(table, index, list(groups.values()))
        add_series(found, table, chosen, groups, index, name_source=len(sources) > 1)
    return found.get("", found)


def add_series(
    found: dict[str, pd.Series],
    table: Table,
    columns: Sequence[int],
    groups: dict[str, np.ndarray],
    index: pd.Index | None,
    *,
    name_source: bool,
) -> None:
    """One for each column and group, keyed by what tells it from the others: "" if there are none."""
    for column in columns:
        values, name = table.numbers(column), table.names[column]
        for label, rows in groups.items():
            parts = (table.source * name_source, name * (len(columns) > 1), label)
            key = ": ".join(part for part in parts if part)
            if key in found:
                raise InputError(f"{key} is given twice. Name each file and column once.")
            found[key] = pd.Series(values[rows], None if index is None else index[rows], name=name)


def read_series(source: str, column: str | None, time: str | None, options: ReadOptions) -> pd.Series:
    """One series whose steps need not be equal. Without `time`, a lone column of dates labels it."""
    table = read_table(source, replace(options, wanted=tuple(word for word in (column, time) if word)))
    dated = [n for n, numeric in enumerate(table.numeric) if not numeric and _DATE.match(table.columns[n][0])]
    time_column = table.find(time) if time is not None else dated[0] if len(dated) == 1 else None
    besides = [] if time_column is None else [time_column]
    chosen = table.only_numeric_column("--column", besides) if column is None else table.find(column)
    index = None if time_column is None else table.labels(time_column)
    if index is not None:
        time_steps(table, index, [np.arange(len(index))], "Sort the rows.")
    return pd.Series(table.numbers(chosen), index, name=table.names[chosen])


def row_groups(table: Table, column: int | None) -> dict[str, np.ndarray]:
    """The rows of each label, in order of first appearance. Without a column, all rows are one group."""
    if column is None:
        return {"": np.arange(len(table.row_numbers))}
    codes, labels = pd.factorize(table.columns[column].astype(object), use_na_sentinel=False)
    names = [f"{label:.15g}" if isinstance(label, float) else label for label in labels]
    for code, name in enumerate(names):
        if name == "" or (table.numeric[column] and name.lower() in MISSING):
            raise table.cell_error(column, int(np.argmax(codes == code)), "names no sequence. Fill it in")
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return dict(zip(names, rows, strict=True))


def time_steps(table: Table, index: pd.Index, groups: list[np.ndarray], mend: str) -> np.ndarray:
    """The steps within each group, of which none may go back. Text has no steps."""
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        times = (index - index.min()).total_seconds().to_numpy()
    elif pd.api.types.is_numeric_dtype(index):
        times = index.to_numpy(float)
    else:
        return np.empty(0)
    steps = np.concatenate([np.diff(times[rows]) for rows in groups])
    if (steps < 0).any():
        row = _arrivals(table, groups)[np.argmax(steps < 0)]
        raise InputError(f"{table.source}, row {row}, column {index.name!r}: time runs backwards. {mend}")
    return steps


def _check_times(table: Table, index: pd.Index, groups: list[np.ndarray]) -> None:
    """Rows are taken in file order as equal steps, so say when the times disagree."""
    mend = "Sort the rows, or name the column that separates sequences with --sequence."
    steps = time_steps(table, index, groups, mend)
    if (steps > 0).any() and (gaps := steps > 1.75 * np.median(steps[steps > 0])).any():
        warn(
            f"{table.source}: {index.name!r} jumps at row {_arrivals(table, groups)[gaps.argmax()]} "
            f"({gaps.sum()} in all), but rows count as equal steps. Add rows of NA to keep a gap."
        )


def _arrivals(table: Table, groups: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([table.row_numbers[rows[1:]] for rows in groups])
