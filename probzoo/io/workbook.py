"""Rows from an Excel workbook."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from probzoo.core.errors import InputError
from probzoo.io.cells import Kind, kind_of, name_key
from probzoo.io.layout import HEAD_ROWS, Row
from probzoo.io.source import refuse_if_large


def workbook_rows(content: bytes, name: str, sheet: str | None) -> Iterator[Row]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            refuse_if_large(sum(member.file_size for member in archive.infolist()), name)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it does not keep
            rows = _read(content, name, sheet)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its XML and zip readers raise
        raise InputError(
            f"{name} is a zip file, but not a readable xlsx workbook. Save it as CSV."
        ) from error
    width = max((len(cells) for cells in rows), default=0)
    first = min((n for cells in rows for n, cell in enumerate(cells) if cell), default=0)
    return (
        (number, (cells + [""] * (width - len(cells)))[first:] if cells else [])
        for number, cells in enumerate(rows, 1)
    )


def _read(content: bytes, name: str, sheet: str | None) -> list[list[str]]:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    title = _choose_sheet(book, name, sheet)
    rows = [list(values) for values in _values(book[title])]
    if any(None in values for values in rows):
        # A formula that was never calculated reads as empty. Keep its text, so that it is reported.
        formulas = _values(load_workbook(io.BytesIO(content), read_only=True)[title])
        rows = [
            [
                formula if value is None and formula is not None and '""' not in str(formula) else value
                for value, formula in zip(*pair, strict=True)
            ]
            for pair in zip(rows, formulas, strict=True)
        ]
    texts = [["" if value is None else str(value) for value in values] for values in rows]
    for cells in texts:
        while cells and not cells[-1].strip():
            cells.pop()
    return texts


def _values(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut the data short
    return sheet.iter_rows(values_only=True)


def _choose_sheet(book: Any, name: str, sheet: str | None) -> str:
    titles = [worksheet.title for worksheet in book.worksheets]
    if sheet is not None:
        matches = [sheet] if sheet in titles else [t for t in titles if name_key(t) == name_key(sheet)]
        if len(matches) != 1:
            raise InputError(f"{name} has no sheet {sheet!r}. Its sheets are {', '.join(map(repr, titles))}.")
        return matches[0]

    def has_numbers(title: str) -> bool:
        head = islice(_values(book[title]), HEAD_ROWS)
        return any(kind_of(str(value)) is Kind.NUMBER for values in head for value in values)

    filled = [title for title in titles if has_numbers(title)] or titles[:1]
    if len(filled) > 1:
        raise InputError(
            f"{name} has numbers on sheets {', '.join(map(repr, filled))}. Choose one with --sheet."
        )
    return filled[0]
