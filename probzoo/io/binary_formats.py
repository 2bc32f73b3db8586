"""NumPy's npy, LabVIEW's TDMS and Excel's xlsx."""

import io
import logging
import struct
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from probzoo.core.errors import InputError, warn
from probzoo.io.cells import Kind, kind_of, name_key, text_array
from probzoo.io.layout import HEAD_ROWS, Row
from probzoo.io.source import refuse_if_large


def npy_columns(content: bytes, name: str) -> tuple[list[str], list[np.ndarray], list[bool]]:
    """The names, which may be empty, the values, and whether each column is numeric."""
    try:
        array = np.load(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise InputError(f"{name} is damaged, or holds Python objects. Save an array of numbers.") from error
    if array.size == 0 or array.ndim not in ((1,) if array.dtype.names else (1, 2)):
        raise InputError(f"{name} holds an array of shape {array.shape}. Save one with rows and columns.")
    if array.dtype.names:
        names, columns = list(array.dtype.names), [array[field] for field in array.dtype.names]
    else:
        columns = list(array.reshape(-1, 1).T if array.size == max(array.shape) else array.T)
        names = [""] * len(columns)
    numeric = [column.dtype.kind in "biuf" and column.ndim == 1 for column in columns]
    columns = [
        column.astype(float) if is_numeric else text_array([str(item) for item in column])
        for column, is_numeric in zip(columns, numeric, strict=True)
    ]
    return names, columns, numeric


def tdms_columns(
    content: bytes, name: str, group: str | None
) -> tuple[list[str], list[np.ndarray], float | None]:
    """The names and the values of the numeric channels, padded with NaN, and their time step if any."""
    groups = [own for own in _open_tdms(content, name).groups() if group in (None, own.name)]
    channels = [c for own in groups for c in own.channels() if len(c) and c.dtype.kind in "biuf"]
    if not channels:
        raise InputError(f"{name} has no numeric channel{'' if group is None else f' in a group {group!r}'}.")
    several = len({channel.group_name for channel in channels}) > 1
    rows = max(map(len, channels))
    refuse_if_large(rows * len(channels) * 4, name)  # the bytes of the padded channels in float32
    columns = [np.pad(c[:].astype(float), (0, rows - len(c)), constant_values=np.nan) for c in channels]
    # LabVIEW writes a step of one for data that have no timing.
    steps = {float(step) for c in channels if (step := c.properties.get("wf_increment")) and step != 1}
    if len(steps) > 1 and max(steps) > 1.001 * min(steps):  # more than rounding
        raise InputError(f"{name} has channels with different time steps. Choose one group with --sheet.")
    names = [f"{c.group_name}/{c.name}" if several else c.name for c in channels]
    return names, columns, min(steps, default=None)


def _open_tdms(content: bytes, name: str) -> Any:
    try:
        from nptdms import TdmsFile
        from nptdms.log import log_manager
    except ImportError:
        raise InputError(f"{name} is a TDMS file. Install the extra: pip install 'probzoo[tdms]'") from None
    level = log_manager.log_level
    log_manager.set_level(logging.ERROR)  # npTDMS prints its own warnings, which would repeat ours
    try:
        file = TdmsFile.read(io.BytesIO(content))
    except (
        ValueError,
        KeyError,
        EOFError,
        IndexError,
        TypeError,
        struct.error,
        NotImplementedError,
    ) as error:
        raise InputError(f"{name} is a damaged TDMS file.") from error
    finally:
        log_manager.set_level(level)
    if file.file_status.incomplete_final_segment:
        warn(f"{name} ends in the middle of its data. What is there was read.")
    return file


def workbook_rows(content: bytes, name: str, sheet: str | None) -> Iterator[Row]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            refuse_if_large(sum(member.file_size for member in archive.infolist()), name)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it does not keep
            rows = _sheet_cells(content, name, sheet)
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


def _sheet_cells(content: bytes, name: str, sheet: str | None) -> list[list[str]]:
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
