"""Gathering the rows of data into columns of text."""

import re
from collections.abc import Iterable
from itertools import islice

import numpy as np

from probzoo.core.errors import InputError, warn
from probzoo.io.cells import Kind, kind_of, text_array
from probzoo.io.layout import Layout, Row, is_blank, is_comment

_BATCH = 20_000
_MAX_FOOTER = 8
_SUMMARY = re.compile(r"((grand )?total|sum|summe|mean|average|avg|median|std ?dev)s?\W*", re.IGNORECASE)


def read_body(rows: Iterable[Row], layout: Layout, name: str) -> tuple[list[np.ndarray], np.ndarray]:
    """An array of text for each column, and the row numbers."""
    width, rows = len(layout.names), iter(rows)
    blocks: list[np.ndarray] = []
    numbers: list[np.ndarray] = []
    blank: list[int] = []

    def store(batch: list[Row]) -> None:
        if batch:
            cells = [cells if len(cells) == width else _fitted(n, cells, width, name) for n, cells in batch]
            blocks.append(text_array(cells))
            numbers.append(np.array([number for number, _ in batch]))

    pending: list[Row] = []  # the last rows wait, since they may be a footer
    while batch := list(islice(rows, _BATCH)):
        for row in batch:
            cells = row[1]
            if cells and cells[0][:1].isdigit():  # nearly every row
                pending.append(row)
            elif is_blank(cells):
                blank.append(row[0])
            elif not is_comment(cells, layout.numeric):
                pending.append(row)
        store(pending[:-_MAX_FOOTER])
        pending = pending[-_MAX_FOOTER:]
    while pending and _is_footer(pending[-1][1], layout):
        number, cells = pending.pop()
        warn(f"{name}: skipped row {number} as a footer ({' '.join(cells).strip()[:40]!r}).")
    store(pending)
    if not blocks:
        raise InputError(f"{name} has no rows of data.")

    row_numbers = np.concatenate(numbers)
    inside = [number for number in blank if row_numbers[0] < number < row_numbers[-1]]
    if width == 1 and 0 < len(inside) < len(row_numbers) - 1:  # not just double spacing
        warn(f"{name}: skipped {len(inside)} empty row(s), first row {inside[0]}. Write NA to keep a gap.")
    return [np.concatenate([block[:, column] for block in blocks]) for column in range(width)], row_numbers


def _fitted(number: int, cells: list[str], width: int, name: str) -> list[str]:
    if len(cells) > width and is_blank([*cells[width:], ""]):
        return cells[:width]
    raise InputError(
        f"{name}, row {number} has {len(cells)} cell(s) and not {width}: {' '.join(cells)[:50]!r}. "
        "Mend the row, and write NA for a missing value."
    )


def _is_footer(cells: list[str], layout: Layout) -> bool:
    filled = [cell.strip() for cell in cells if cell.strip()]
    if len(layout.names) == 1 or not filled:
        return False
    # "mean" could also be a label in a column of text, but then it is not alone.
    if _SUMMARY.fullmatch(filled[0]):
        return True
    short = len(cells) != len(layout.names) or (len(filled) == 1 and layout.numeric[0] and bool(cells[0]))
    return short and all(kind_of(cell) is Kind.TEXT for cell in filled)
