"""Inputs with binary outcomes, from a table."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from probzoo.core.errors import InputError
from probzoo.io.cells import name_key
from probzoo.io.options import ReadOptions
from probzoo.io.regression import frame_of, inputs_besides
from probzoo.io.table import Table, read_table


def read_outcomes(
    source: str,
    responses: Sequence[str],
    inputs: Sequence[str],
    excluded: Sequence[str],
    options: ReadOptions,
) -> tuple[pd.DataFrame, pd.DataFrame | pd.Series]:
    """The inputs, and a column of outcomes for each time. A lone one comes as a Series."""
    table = read_table(source, replace(options, wanted=(*responses, *inputs, *excluded)))
    targets = list(dict.fromkeys(column for word in responses for column in _series(table, word)))
    outcomes = outcomes_of(table, targets)
    runs = inputs_besides(table, targets, inputs, excluded)
    return runs, outcomes.iloc[:, 0] if len(targets) == 1 else outcomes


def read_calibration(
    sources: tuple[str, str | None],
    response: str,
    inputs: Sequence[str],
    parameters: Sequence[str],
    excluded: Sequence[str],
    options: ReadOptions,
) -> dict[str, Any]:
    """`x` and `y` from the physical trials, and `sim_x`, `sim_theta` and `sim_y` from a second source."""
    trials = read_table(sources[0], replace(options, wanted=(response, *inputs)))
    target = trials.find(response)
    x = inputs_besides(trials, [target], inputs, _present(trials, excluded))
    y = outcomes_of(trials, [target]).iloc[:, 0]
    found, tables = {"x": x, "y": y}, [trials]
    if sources[1] is not None:
        runs = read_table(sources[1], replace(options, wanted=(str(y.name), *x.columns, *parameters)))
        target, shared = runs.find(str(y.name)), [runs.find(name) for name in x.columns]
        theta = inputs_besides(runs, [target, *shared], parameters, _present(runs, excluded), "a parameter")
        sim_x = frame_of(runs, shared).set_axis(x.columns, axis=1)
        found |= {"sim_x": sim_x, "sim_theta": theta, "sim_y": outcomes_of(runs, [target]).iloc[:, 0]}
        tables.append(runs)
    if unknown := [word for word in excluded if not any(_present(table, [word]) for table in tables)]:
        raise InputError(f"--exclude {unknown[0]} names no column. Give the name as its file has it.")
    return found


def history_in(table: Table, times: pd.Index | None) -> pd.DataFrame | None:
    """The outcomes of new runs, for as many of the fitted times as the table has, from the first."""
    if times is None or times.dtype.kind in "iuf":
        return None
    present = _present(table, times.tolist())
    if present != times[: len(present)].tolist():
        absent = next(name for name in times if name not in present)
        raise InputError(
            f"{table.source} has {present[-1]!r} but not {absent!r}. A history must run from the first time."
        )
    return outcomes_of(table, [table.find(name) for name in present]) if present else None


def outcomes_of(table: Table, columns: list[int]) -> pd.DataFrame:
    frame = frame_of(table, columns)
    if len(wrong := np.argwhere(~frame.isin((0, 1)).to_numpy())):
        raise table.cell_error(
            columns[wrong[0, 1]], int(wrong[0, 0]), "is no outcome. Write 0 and 1, or no and yes"
        )
    return frame


def _series(table: Table, word: str) -> list[int]:
    """The column called `word`, or else those called it and a number, in the order of their numbers."""
    matches = (
        re.fullmatch(rf"{re.escape(word)}[\W_]*(?:t[\W_]*)?(\d+)\W?", name, re.IGNORECASE)
        for name in table.names
    )
    numbered = sorted((int(match[1]), column) for column, match in enumerate(matches) if match)
    if _present(table, [word]) or not numbered:
        return [table.find(word)]
    if len({number for number, _ in numbered}) < len(numbered):
        raise InputError(f"{table.source} has two columns for one time of {word!r}. Rename one.")
    return [column for _, column in numbered]


def _present(table: Table, words: Sequence[str]) -> list[str]:
    keys = set(map(name_key, table.names))
    return [word for word in words if name_key(word) in keys]
