"""Inputs and a response from a table."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from probzoo.core.errors import InputError, warn
from probzoo.core.labels import TRUTH_VALUES
from probzoo.io.cells import MISSING
from probzoo.io.options import ReadOptions
from probzoo.io.table import Table, read_table


def read_regression(
    source: str, response: str, inputs: Sequence[str], excluded: Sequence[str], options: ReadOptions
) -> tuple[pd.DataFrame, pd.Series]:
    """Without `inputs`, they are all other numeric columns that are not `excluded`."""
    table = read_table(source, replace(options, wanted=(response, *inputs, *excluded)))
    target = table.find(response)
    return inputs_besides(table, [target], inputs, excluded), frame_of(table, [target]).iloc[:, 0]


def inputs_besides(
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
    return frame_of(table, chosen)


def read_inputs(
    source: str, names: pd.Index | None, options: ReadOptions
) -> tuple[pd.DataFrame | np.ndarray, Table]:
    """The columns that a fit was made on, or all numeric ones if it knows no names, and the whole table."""
    wanted = () if names is None else tuple(map(str, names))
    table = read_table(source, replace(options, wanted=wanted[:20]))
    repeats = Counter(table.names)
    places = {name: n for n, name in enumerate(table.names) if repeats[name] == 1}
    if names is None or (names.dtype.kind in "iuf" and not set(wanted) <= set(places)):
        numeric = [n for n in range(len(table.names)) if _is_input(table, n)]
        return frame_of(table, numeric).to_numpy(), table
    columns = [places[name] if name in places else table.find(name) for name in wanted]
    return frame_of(table, columns).set_axis(names, axis=1), table


def frame_of(table: Table, columns: list[int]) -> pd.DataFrame:
    values = np.empty((len(table.row_numbers), len(columns)))
    for place, column in enumerate(columns):
        truths = _truth_values(table, column)
        values[:, place] = table.numbers(column) if truths is None else truths
        if (missing := np.isnan(values[:, place])).any():
            raise table.cell_error(
                column, int(missing.argmax()), "is a missing value. Fill it in, or remove the row"
            )
    return pd.DataFrame(values, columns=[table.names[n] for n in columns])


def _is_input(table: Table, column: int) -> bool:
    return (
        not table.numbers_the_rows(column)
        if table.numeric[column]
        else _truth_values(table, column) is not None
    )


def _truth_values(table: Table, column: int) -> np.ndarray | None:
    """One and zero for a column of TRUE and FALSE, or of yes and no."""
    if table.numeric[column]:
        return None
    words = [cell.lower() for cell in table.columns[column]]
    if not (present := set(words) - MISSING) or present - set(TRUTH_VALUES):
        return None
    return np.array([TRUTH_VALUES.get(word, np.nan) for word in words], float)
