"""Inputs with a response, or with binary outcomes, from a table."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from probzoo.core.errors import InputError, warn
from probzoo.core.labels import TRUTH_VALUES
from probzoo.io.cells import MISSING, name_key
from probzoo.io.options import ReadOptions
from probzoo.io.table import Table, read_table


def read_regression(
    source: str, response: str, inputs: Sequence[str], excluded: Sequence[str], options: ReadOptions
) -> tuple[pd.DataFrame, pd.Series]:
    """Without `inputs`, they are all other numeric columns that are not `excluded`."""
    table = read_table(source, options, (response, *inputs, *excluded))
    target = table.find(response)
    return _inputs_besides(table, [target], inputs, excluded), _frame_of(table, [target]).iloc[:, 0]


def _inputs_besides(
    table: Table, taken: list[int], inputs: Sequence[str], excluded: Sequence[str], role: str = "an input"
) -> pd.DataFrame:
    """The first of the columns that are `taken` is the response."""
    left_out = {table.find(word) for word in excluded}
    chosen = list(dict.fromkeys(table.find(word) for word in inputs))
    if both := [n for n in chosen if n in taken]:
        what = "the response" if both[0] == taken[0] else "in use already"
        raise InputError(f"{table.names[both[0]]!r} is {what}, and so cannot be {role}.")
    if not inputs:
        others = [n for n in range(len(table.names)) if n not in taken and n not in left_out]
        chosen = [n for n in others if _is_input(table, n)]
        if skipped := [n for n in sorted(set(others) - set(chosen)) if not table.is_empty(n)]:
            warn(
                f"{table.source}: columns of text or of row numbers are not inputs: {table.listed(skipped)}."
            )
    if not (chosen := [n for n in chosen if n not in left_out]):
        raise InputError(f"{table.source} has no numeric column to use as {role}.")
    return _frame_of(table, chosen)


def read_inputs(
    source: str, names: pd.Index | None, options: ReadOptions
) -> tuple[pd.DataFrame | np.ndarray, Table]:
    """The columns that a fit was made on, or all numeric ones if it knows no names, and the whole table."""
    wanted = () if names is None else tuple(map(str, names))
    table = read_table(source, options, wanted[:20])  # a few names are enough to find the header
    repeats = Counter(table.names)
    places = {name: n for n, name in enumerate(table.names) if repeats[name] == 1}
    if names is None or (names.dtype.kind in "iuf" and not set(wanted) <= set(places)):
        numeric = [n for n in range(len(table.names)) if _is_input(table, n)]
        return _frame_of(table, numeric).to_numpy(), table
    columns = [places[name] if name in places else table.find(name) for name in wanted]
    return _frame_of(table, columns).set_axis(names, axis=1), table


def _frame_of(table: Table, columns: list[int]) -> pd.DataFrame:
    values = np.empty((len(table.row_numbers), len(columns)))
    for place, column in enumerate(columns):
        truths = _truth_values(table, column)
        values[:, place] = table.numbers(column) if truths is None else truths
        table.refuse(column, np.isnan(values[:, place]), "is a missing value. Fill it in, or remove the row")
    return pd.DataFrame(values, columns=[table.names[n] for n in columns])


def _is_input(table: Table, column: int) -> bool:
    if table.numeric[column]:
        return not table.numbers_the_rows(column)
    return _truth_values(table, column) is not None


def _truth_values(table: Table, column: int) -> np.ndarray | None:
    """One and zero for a column of TRUE and FALSE, or of yes and no."""
    if table.numeric[column]:
        return None
    words = [cell.lower() for cell in table.columns[column]]
    if not (present := set(words) - MISSING) or present - set(TRUTH_VALUES):
        return None
    return np.array([TRUTH_VALUES.get(word, np.nan) for word in words], float)


def read_outcomes(
    source: str,
    responses: Sequence[str],
    inputs: Sequence[str],
    excluded: Sequence[str],
    options: ReadOptions,
) -> tuple[pd.DataFrame, pd.DataFrame | pd.Series]:
    """The inputs, and a column of outcomes for each time. A lone one comes as a Series."""
    table = read_table(source, options, (*responses, *inputs, *excluded))
    targets = list(dict.fromkeys(column for word in responses for column in _series(table, word)))
    outcomes = _outcomes_of(table, targets)
    runs = _inputs_besides(table, targets, inputs, excluded)
    return runs, outcomes.iloc[:, 0] if len(targets) == 1 else outcomes


def read_calibration(
    sources: Sequence[str],
    response: str,
    inputs: Sequence[str],
    parameters: Sequence[str],
    excluded: Sequence[str],
    options: ReadOptions,
) -> dict[str, Any]:
    """`x` and `y` from the physical trials, and `sim_x`, `sim_theta` and `sim_y` from a second source."""
    trials = read_table(sources[0], options, (response, *inputs))
    target = trials.find(response)
    x = _inputs_besides(trials, [target], inputs, _present(trials, excluded))
    y = _outcomes_of(trials, [target]).iloc[:, 0]
    found, tables = {"x": x, "y": y}, [trials]
    if len(sources) > 1:
        runs = read_table(sources[1], options, (str(y.name), *x.columns, *parameters))
        target, shared = runs.find(str(y.name)), [runs.find(name) for name in x.columns]
        theta = _inputs_besides(runs, [target, *shared], parameters, _present(runs, excluded), "a parameter")
        sim_x = _frame_of(runs, shared).set_axis(x.columns, axis=1)
        found |= {"sim_x": sim_x, "sim_theta": theta, "sim_y": _outcomes_of(runs, [target]).iloc[:, 0]}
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
    return _outcomes_of(table, [table.find(name) for name in present]) if present else None


def _outcomes_of(table: Table, columns: list[int]) -> pd.DataFrame:
    frame = _frame_of(table, columns)
    if len(wrong := np.argwhere(~frame.isin((0, 1)).to_numpy())):
        row, place = wrong[0]
        raise table.cell_error(columns[place], row, "is no outcome. Write 0 and 1, or no and yes")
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
