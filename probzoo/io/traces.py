"""Force-probe traces from tables, where time is measured and not just a label."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from probzoo.core.errors import InputError, warn
from probzoo.core.labels import names_time
from probzoo.io.options import ReadOptions
from probzoo.io.sequences import add_series, row_groups, time_steps
from probzoo.io.table import Table, read_table


def read_traces(
    files: Any, *, columns: str | Sequence[str] = (), time: str | None = None, by: str | None = None
) -> dict[str, pd.Series]:
    """Read one file or several as `probzoo kinetics` does, into what `BondKinetics.fit` takes.

    Args:
        files: Paths of text tables, or of xlsx, npy or TDMS files.
        columns: The positions, by name. By default, every numeric column but those of time and labels.
        time: The column of times. One called "time" or "t", or the only one that never falls, is found.
        by: In a long table, the column that says which trace each row belongs to.
    """
    sources = [os.fspath(path) for path in ([files] if isinstance(files, str | os.PathLike) else files)]
    if not sources:
        raise InputError("files is empty. Give at least one path.")
    return traces_from(
        sources, [columns] if isinstance(columns, str) else columns, time, by, options=ReadOptions()
    )


def traces_from(
    sources: Sequence[str], columns: Sequence[str], time: str | None, by: str | None, *, options: ReadOptions
) -> dict[str, pd.Series]:
    options = replace(options, wanted=tuple(word for word in (*columns, time, by) if word))
    found: dict[str, pd.Series] = {}
    for source in sources:
        table = read_table(source, options)
        by_column = None if by is None else table.find(by)
        groups = row_groups(table, by_column)
        named = [table.find(word) for word in columns]
        others = [
            n for n in range(len(table.names)) if n != by_column and n not in named and not table.is_empty(n)
        ]
        clocks = [n for n in others if table.numeric[n] and _counts_up(table, n, groups)]
        time_column = _time_column(table, others, clocks) if time is None else table.find(time)
        index = _index(table, time_column, groups)
        chosen = named or _positions(table, [n for n in others if n != time_column and n not in clocks], by)
        if index is not None and time_column is not None:
            _refuse_untimed(table, time_column, index, chosen)
        add_series(found, table, chosen, groups, index, name_source=len(sources) > 1)
    return {key or series.name: series for key, series in found.items()}


def _counts_up(table: Table, column: int, groups: dict[str, np.ndarray]) -> bool:
    """Whether a column never falls within a trace, as a clock or a frame counter. A position always does."""
    head = replace(table, columns=[cells[:500] for cells in table.columns])
    try:
        values = head.numbers(column)
    except InputError:  # reported if the column is used
        return False
    steps = np.concatenate([np.diff(values[rows[rows < len(values)]]) for rows in groups.values()])
    return bool((steps > 0).sum() >= 10 and not (steps < 0).any())


def _time_column(table: Table, others: list[int], clocks: list[int]) -> int | None:
    candidates = [n for n in others if names_time(table.names[n])] or clocks
    if len(candidates) > 1:
        raise InputError(
            f"{table.source} could have its times in {table.listed(candidates)}. Choose with --time."
        )
    return candidates[0] if candidates else None


def _index(table: Table, column: int | None, groups: dict[str, np.ndarray]) -> pd.Index | None:
    if column is None:
        return (
            None
            if table.step is None
            else pd.Index(np.arange(len(table.row_numbers)) * table.step, name="time_s")
        )
    index = table.labels(column)
    if not table.numeric[column] and not isinstance(index, pd.DatetimeIndex):
        clock_times = pd.to_timedelta(index, errors="coerce")
        index = index if clock_times.isna().any() else clock_times
    mend = "Sort the rows, or name the column that separates traces with --sequence."
    time_steps(table, index, list(groups.values()), mend)
    return index


def _refuse_untimed(table: Table, time_column: int, index: pd.Index, positions: list[int]) -> None:
    """The model would refuse these too, but only here are the file and its row numbers known."""
    for column in positions if index.hasnans else ():
        if (untimed := index.isna() & ~np.isnan(table.numbers(column))).any():
            raise table.cell_error(
                time_column, int(untimed.argmax()), "is no time. Fill it in, or drop the row"
            )


def _positions(table: Table, others: list[int], by: str | None) -> list[int]:
    chosen = [n for n in others if table.numeric[n]]
    if by is not None or not chosen:
        return [
            table.only_numeric_column("--column", [n for n in range(len(table.names)) if n not in chosen])
        ]
    if text := [n for n in others if not table.numeric[n]]:
        warn(
            f"{table.source}: {table.listed(text)} is not numeric, and was skipped. "
            "If it labels traces, give --sequence."
        )
    stems = {"".join(filter(str.isalpha, table.names[n])) for n in chosen}
    if len(stems) > 1 and len(chosen) <= 4:  # more like several quantities than like several traces
        warn(f"{table.source}: each of {table.listed(chosen)} was taken as a trace. Choose with --column.")
    return chosen
