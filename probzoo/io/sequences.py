"""Sequences from tables: those whose times only label the rows, and traces, whose times are measured."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from probzoo.core.errors import InputError, warn
from probzoo.core.labels import names_time
from probzoo.io.cells import MISSING, name_key
from probzoo.io.options import ReadOptions
from probzoo.io.table import Table, read_table

_DATE = re.compile(r"\d{4}[-/.]\d\d?\b|\d\d?[-/. ](\d\d?|\w{3,9})[-/. ]\d{2,4}|\w{3,9} \d\d?, \d{4}")
_JUMP = 1.75  # in usual steps: a dropped row makes 2, and this leaves room for jitter
_CLOCK_ROWS, _CLOCK_RISES = (
    500,
    10,
)  # noise rises ten times running once in 11! tries, and more rows cost time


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
    found: dict[str, pd.Series] = {}
    usual_key = name_key(usual_column or "")
    for source in sources:
        table = read_table(source, options, (*columns, time, by))
        time_column, by_column = (None if word is None else table.find(word) for word in (time, by))
        besides = [n for n in (time_column, by_column) if n is not None]
        usual = [n for n, key in enumerate(map(name_key, table.names)) if key == usual_key != ""]
        chosen = [table.find(word) for word in columns] or (
            usual if len(usual) == 1 else [table.only_numeric_column("--column", besides)]
        )
        if usual_column and not columns and not usual and names_time(name := table.names[chosen[0]]):
            raise InputError(
                f"{table.source} has no column {usual_column!r}, only {name!r}. Choose with --column."
            )
        groups = _row_groups(table, by_column)
        index = None if time_column is None else table.labels(time_column)
        if index is not None:
            _check_times(table, index, list(groups.values()))
        _add_series(found, table, chosen, groups, index, name_source=len(sources) > 1)
    return found.get("", found)


def _add_series(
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
    table = read_table(source, options, (column, time))
    dated = [n for n, numeric in enumerate(table.numeric) if not numeric and _DATE.match(table.columns[n][0])]
    time_column = table.find(time) if time is not None else dated[0] if len(dated) == 1 else None
    besides = [] if time_column is None else [time_column]
    chosen = table.only_numeric_column("--column", besides) if column is None else table.find(column)
    index = None if time_column is None else table.labels(time_column)
    if index is not None:
        _time_steps(table, index, [np.arange(len(index))], "Sort the rows.")
    return pd.Series(table.numbers(chosen), index, name=table.names[chosen])


def _row_groups(table: Table, column: int | None) -> dict[str, np.ndarray]:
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


def _time_steps(table: Table, index: pd.Index, groups: list[np.ndarray], mend: str) -> np.ndarray:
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
    steps = _time_steps(table, index, groups, mend)
    if (steps > 0).any() and (gaps := steps > _JUMP * np.median(steps[steps > 0])).any():
        warn(
            f"{table.source}: {index.name!r} jumps at row {_arrivals(table, groups)[gaps.argmax()]} "
            f"({gaps.sum()} in all), but rows count as equal steps. Add rows of NA to keep a gap."
        )


def _arrivals(table: Table, groups: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([table.row_numbers[rows[1:]] for rows in groups])


def read_traces(
    files: Any, *, columns: str | Sequence[str] = (), time: str | None = None, by: str | None = None
) -> dict[str, pd.Series]:
    """Read one file or several as `probzoo kinetics` does, into what `BondKinetics.fit` takes.

    Args:
        files: Paths of text tables, or of xlsx, npy or TDMS files.
        columns: The positions, by name. By default, every numeric column but those of time and labels.
        time: The column of times. One called "time" or "t", or the only one that never falls, is found.
        by: In a long table, the column that says which trace each row belongs to.

    Returns:
        A Series of positions for each trace, by a name made of its file, column and label as needed. The
        index holds the times, if the file has any.
    """
    sources = [os.fspath(path) for path in ([files] if isinstance(files, str | os.PathLike) else files)]
    if not sources:
        raise InputError("files is empty. Give at least one path.")
    columns = [columns] if isinstance(columns, str) else columns
    return traces_from(sources, columns, time, by, options=ReadOptions())


def traces_from(
    sources: Sequence[str], columns: Sequence[str], time: str | None, by: str | None, *, options: ReadOptions
) -> dict[str, pd.Series]:
    found: dict[str, pd.Series] = {}
    for source in sources:
        table = read_table(source, options, (*columns, time, by))
        by_column = None if by is None else table.find(by)
        groups = _row_groups(table, by_column)
        named = [table.find(word) for word in columns]
        others = [
            n for n in range(len(table.names)) if n != by_column and n not in named and not table.is_empty(n)
        ]
        clocks = [n for n in others if table.numeric[n] and _counts_up(table, n, groups)]
        time_column = _time_column(table, others, clocks) if time is None else table.find(time)
        index = _trace_times(table, time_column, groups)
        chosen = named or _positions(table, [n for n in others if n != time_column and n not in clocks], by)
        if index is not None and time_column is not None and index.hasnans:
            for column in chosen:  # the model would refuse these too, but it knows no file and no row numbers
                untimed = index.isna() & ~np.isnan(table.numbers(column))
                table.refuse(time_column, untimed, "is no time. Fill it in, or drop the row")
        _add_series(found, table, chosen, groups, index, name_source=len(sources) > 1)
    return {key or series.name: series for key, series in found.items()}


def _counts_up(table: Table, column: int, groups: dict[str, np.ndarray]) -> bool:
    """Whether a column never falls within a trace, as a clock or a frame counter. A position always does."""
    head = replace(table, columns=[cells[:_CLOCK_ROWS] for cells in table.columns])
    try:
        values = head.numbers(column)
    except InputError:  # reported if the column is used
        return False
    steps = np.concatenate([np.diff(values[rows[rows < len(values)]]) for rows in groups.values()])
    return bool((steps > 0).sum() >= _CLOCK_RISES and not (steps < 0).any())


def _time_column(table: Table, others: list[int], clocks: list[int]) -> int | None:
    candidates = [n for n in others if names_time(table.names[n])] or clocks
    if len(candidates) > 1:
        raise InputError(
            f"{table.source} could have its times in {table.listed(candidates)}. Choose with --time."
        )
    return candidates[0] if candidates else None


def _trace_times(table: Table, column: int | None, groups: dict[str, np.ndarray]) -> pd.Index | None:
    if column is None:
        rows = np.arange(len(table.row_numbers))
        return None if table.step is None else pd.Index(rows * table.step, name="time_s")
    index = table.labels(column)
    if not table.numeric[column] and not isinstance(index, pd.DatetimeIndex):
        clock_times = pd.to_timedelta(index, errors="coerce")
        index = index if clock_times.isna().any() else clock_times
    mend = "Sort the rows, or name the column that separates traces with --sequence."
    _time_steps(table, index, list(groups.values()), mend)
    return index


def _positions(table: Table, others: list[int], by: str | None) -> list[int]:
    chosen = [n for n in others if table.numeric[n]]
    if by is not None or not chosen:
        return [table.only_numeric_column("--column", set(range(len(table.names))) - set(chosen))]
    if text := [n for n in others if not table.numeric[n]]:
        warn(
            f"{table.source}: {table.listed(text)} is not numeric, and was skipped. "
            "If it labels traces, give --sequence."
        )
    stems = {"".join(filter(str.isalpha, table.names[n])) for n in chosen}
    if len(stems) > 1 and len(chosen) <= 4:  # more like several quantities than like several traces
        warn(f"{table.source}: each of {table.listed(chosen)} was taken as a trace. Choose with --column.")
    return chosen
