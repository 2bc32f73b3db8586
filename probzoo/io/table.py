"""The one table reader. docs/files.md says what it accepts."""

import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from probzoo.core.errors import InputError
from probzoo.io import cells as text
from probzoo.io.binary_formats import npy_columns, tdms_columns, workbook_rows
from probzoo.io.delimited import WHITESPACE, delimited_rows
from probzoo.io.layout import HEAD_ROWS, Row, columns_of
from probzoo.io.options import ReadOptions
from probzoo.io.source import as_text, read_bytes

MAX_LISTED = 12  # names in a message, which should stay on about one line


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of text, or of numbers from a binary file. A column is parsed only when it is asked for."""

    source: str
    names: list[str]  # "column 2" where the file gives none
    columns: list[np.ndarray]
    numeric: list[bool]
    row_numbers: np.ndarray
    decimal: str | None = None  # if the user or the delimiter settles it
    step: float | None = None  # seconds from row to row, if the file says

    def find(self, wanted: str) -> int:
        """The position of a column, given by its name or by its number from 1."""
        for key in (str, str.casefold, text.name_key):
            matches = [n for n, name in enumerate(self.names) if key(name) == key(wanted.strip()) != ""]
            if len(matches) == 1:
                return matches[0]
            if matches:
                numbers = " and ".join(str(n + 1) for n in matches)
                raise InputError(f"{self.source}: columns {numbers} both match {wanted!r}. Give the number.")
        if wanted.isdecimal() and 1 <= int(wanted) <= len(self.names):
            return int(wanted) - 1
        raise InputError(
            f"{self.source} has no column {wanted!r}. It has {self.listed(range(len(self.names)))}."
        )

    def only_numeric_column(self, option: str, besides: Collection[int] = ()) -> int:
        found = [n for n, numeric in enumerate(self.numeric) if numeric and n not in besides]
        found = found[1:] if len(found) > 1 and self.numbers_the_rows(found[0]) else found
        if not found:
            raise InputError(f"{self.source} has no column of measurements.")
        if len(found) > 1:
            raise InputError(
                f"{self.source} has several numeric columns: {self.listed(found)}. Choose with {option}."
            )
        return found[0]

    def numbers(self, column: int) -> np.ndarray:
        """Finite floats, with NaN where a value is missing."""
        values, mend = self.columns[column], "Mend it, or write NA if missing"
        if values.dtype != float:
            decimal = self.decimal or self._decimal_mark(column)
            try:
                values = text.parse_numbers(values, decimal)
            except text.NotANumberError as error:
                cause = "is not a number"
                if text.kind_of(values[error.position]) is text.Kind.NUMBER:
                    cause += f" with the decimal mark {decimal!r}"
                raise self.cell_error(column, error.position, f"{cause}. {mend}") from None
        self.refuse(column, np.isinf(values), f"is infinite. {mend}")
        if np.isnan(values).all():
            raise InputError(f"{self.source}, {self._column(column)}: every value is missing.")
        return values

    def labels(self, column: int) -> pd.Index:
        """A column that names or times the rows: numbers, ISO dates, or else the text as it stands."""
        values, name = self.columns[column], self.names[column]
        if self.numeric[column]:
            numbers = self.numbers(column)
            whole = np.all((numbers == np.round(numbers)) & (np.abs(numbers) < 2**53))
            return pd.Index(numbers.astype(np.int64) if whole else numbers, name=name)
        index = pd.Index(values.astype(object), name=name)
        if re.match(r"\d{4}-\d\d-\d\d", index[0]):  # 01/02/2024 has two readings, so it stays text
            with suppress(ValueError):
                return pd.DatetimeIndex(pd.to_datetime(index, format="ISO8601"), name=name)
        return index

    def is_named(self, column: int) -> bool:
        return self.names[column] != _unnamed(column)

    def numbers_the_rows(self, column: int) -> bool:
        """The nameless first column that pandas and R write. Shuffled or joined rows keep their numbers."""
        if column or self.is_named(0) or not self.is_named(len(self.names) - 1):
            return False
        numbers = self.numbers(0)
        return bool((numbers % 1 == 0).all() or (np.diff(numbers) > 0).all())

    def is_empty(self, column: int) -> bool:
        return self.columns[column].dtype != float and not (self.columns[column] != "").any()

    def refuse(self, column: int, bad: np.ndarray, cause: str) -> None:
        """Raise an error at the first cell that is `bad`, if any is."""
        if bad.any():
            raise self.cell_error(column, int(bad.argmax()), cause)

    def cell_error(self, column: int, position: int, cause: str) -> InputError:
        cell = str(self.columns[column][position])[:40]
        return InputError(
            f"{self.source}, row {self.row_numbers[position]}, {self._column(column)}: {cell!r} {cause}."
        )

    def _column(self, column: int) -> str:
        return f"column {self.names[column]!r}" if self.is_named(column) else self.names[column]

    def listed(self, columns: Collection[int]) -> str:
        listed = [repr(self.names[n]) if self.is_named(n) else f"{n + 1}" for n in columns]
        more = f" and {len(listed) - MAX_LISTED} more" if len(listed) > MAX_LISTED else ""
        return ", ".join(listed[:MAX_LISTED]) + more

    def _decimal_mark(self, column: int) -> str:
        """What most of the column's numbers show. Where none does, the other columns decide."""
        values = self.columns[column]
        # Cells are judged one by one in Python, so the samples are capped: they trade evidence against time.
        commas = np.flatnonzero(np.strings.find(values, ",") >= 0)
        own = _marks_shown(np.concatenate([values[:HEAD_ROWS], values[commas[commas >= HEAD_ROWS][:100]]]))
        neighbours = [self.columns[n] for n in np.flatnonzero(self.numeric)[:50] if n != column]
        others = {mark for cells in neighbours for mark in _marks_shown(cells[:200])}
        if own:
            return max(".,", key=lambda mark: (own.count(mark), mark in others))
        points = np.flatnonzero(np.strings.find(values, ".") >= 0)
        if len(commas) and others == {","}:
            return ","
        doubtful = points if "," in others and not len(commas) else commas
        if len(doubtful) and text.kind_of(values[doubtful[0]]) is text.Kind.NUMBER:
            raise self.cell_error(
                column, doubtful[0], "has two readings. Give --decimal point or --decimal comma"
            )
        return "."


def read_table(source: str, options: ReadOptions | None = None, wanted: Iterable[str | None] = ()) -> Table:
    """Read a file, or standard input for "-". The content decides the format, not the file's name.

    `wanted` are the columns that will be asked for, where the user named any.
    """
    name, options = name_of(source), replace(options or ReadOptions(), wanted=tuple(filter(None, wanted)))
    content = read_bytes(source, name)
    table = binary_table(content, name, options)
    return table or text_table(as_text(content, name, options.encoding, options.wanted), name, options)


def name_of(source: str) -> str:
    return "standard input" if source == "-" else source


def binary_table(content: bytes, name: str, options: ReadOptions) -> Table | None:
    """None if the content is not npy, TDMS or xlsx."""
    if content.startswith(b"\x93NUMPY"):
        return numbered_table(name, *npy_columns(content, name))
    if content.startswith(b"TDSm"):
        names, columns, step = tdms_columns(content, name, options.sheet)
        return Table(name, names, columns, [True] * len(names), np.arange(1, len(columns[0]) + 1), step=step)
    if content.startswith(b"PK\x03\x04"):
        return _from_rows(workbook_rows(content, name, options.sheet), name, options, spaced=False)
    return None


def text_table(lines: Iterator[str], name: str, options: ReadOptions) -> Table:
    rows, delimiter = delimited_rows(lines, name, options)
    return _from_rows(rows, name, options, spaced=delimiter == WHITESPACE)


def numbered_table(name: str, names: list[str], columns: list[np.ndarray], numeric: list[bool]) -> Table:
    """For a format without lines, whose rows count from 1. Names may be empty."""
    return Table(name, _filled(names), columns, numeric, np.arange(1, len(columns[0]) + 1))


def _from_rows(rows: Iterator[Row], name: str, options: ReadOptions, spaced: bool) -> Table:
    names, columns, numeric, row_numbers = columns_of(rows, name, options, spaced)
    return Table(name, _filled(names), columns, numeric, row_numbers, options.decimal)


def _filled(names: list[str]) -> list[str]:
    return [name or _unnamed(n) for n, name in enumerate(names)]


def _unnamed(column: int) -> str:
    return f"column {column + 1}"


def _marks_shown(cells: np.ndarray) -> list[str]:
    return [mark for mark in map(text.decimal_mark_shown, cells) if mark]
