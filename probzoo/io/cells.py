"""What the text in a cell means."""

import re
import unicodedata
from enum import Enum, auto

import numpy as np
from numpy.dtypes import StringDType

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "#n/a", "#na", "<na>", "\\n"}
    | {".", "-", "--", "?", "\N{EN DASH}", "\N{EM DASH}"}
)
_BLOCK = 4096  # cells parsed at once. One odd cell sends its whole block the slow way
_MINUS_SIGNS = "\N{MINUS SIGN}\N{EN DASH}"
_FROM_FULL_WIDTH = {code + 0xFEE0: code for code in map(ord, "+,-.0123456789")}
_DIGITS = r"(?:\d(?:[\d.,]|['\u00a0\u202f](?=\d{3}))*|[.,]\d+)(?:[eE][-+]?\d+)?"
_NUMBER = re.compile(rf"[-+{_MINUS_SIGNS}]?(?:{_DIGITS}|inf(?:inity)?)", re.IGNORECASE)
_DECORATED = re.compile(rf"[(<>~$€£\s]*[-+{_MINUS_SIGNS}]?{_DIGITS}\D{{1,8}}")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#{3,}$")
_DATE = re.compile(r"\d{1,2}\.\d{1,2}\.\d{2,4}")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+(?:\{other}\d*)?")
    for mark, other in (".,", ",.")
}


class Kind(Enum):
    MISSING = auto()
    NUMBER = auto()
    SPOILT = auto()  # meant as a number: "12 mV", "(3.5)", "#DIV/0!"
    TEXT = auto()


def kind_of(cell: str) -> Kind:
    cell = cell.strip().translate(_FROM_FULL_WIDTH)
    if cell.lower() in MISSING:
        return Kind.MISSING
    if _NUMBER.fullmatch(cell) and not _DATE.fullmatch(cell):
        return Kind.NUMBER
    return Kind.SPOILT if _DECORATED.fullmatch(cell) or _SPREADSHEET_ERROR.match(cell) else Kind.TEXT


def name_key(name: str) -> str:
    """What stays of a column name when case, spaces and punctuation are ignored."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


def decimal_mark_shown(cell: str) -> str | None:
    """The decimal mark, if this number settles it. 1,234 does not: the comma may group thousands."""
    cell = cell.strip().lstrip(_MINUS_SIGNS)
    if kind_of(cell) is not Kind.NUMBER or not (marks := re.findall(r"[.,]", cell)):
        return None
    last = marks[-1]
    if _GROUPED[last].fullmatch(cell):
        return None if len(marks) == 1 else other_mark(last)
    return last


def other_mark(mark: str) -> str:
    return "," if mark == "." else "."


class NotANumberError(ValueError):
    def __init__(self, position: int) -> None:
        self.position = position


def parse_numbers(cells: np.ndarray, decimal: str) -> np.ndarray:
    """Floats from text, with NaN where missing. Raises `NotANumberError` at the first bad cell."""
    numbers = np.empty(len(cells))
    for first in range(0, len(cells), _BLOCK):
        block = slice(first, first + _BLOCK)
        try:
            numbers[block] = _parse_plain(cells[block], decimal)
        except ValueError:
            numbers[block] = [_parse(cell, decimal, n) for n, cell in enumerate(cells[block], first)]
    return numbers


def text_array(cells: object) -> np.ndarray:
    return np.strings.strip(np.array(cells, dtype=StringDType()))


def _parse_plain(cells: np.ndarray, decimal: str) -> np.ndarray:
    # Python reads 1_0 as ten, and a point must not pass as a decimal mark where that is the comma.
    for stray in ("_", other_mark(decimal)):
        if (np.strings.find(cells, stray) >= 0).any():
            raise ValueError
    with np.errstate(over="ignore"):
        return (cells if decimal == "." else np.strings.replace(cells, ",", ".")).astype(float)


def _parse(cell: str, decimal: str, position: int) -> float:
    kind = kind_of(cell)
    if kind is Kind.MISSING:
        return np.nan
    cell = re.sub(f"[{_MINUS_SIGNS}]", "-", re.sub(r"['\u00a0\u202f]", "", cell.translate(_FROM_FULL_WIDTH)))
    grouping = other_mark(decimal)
    if kind is Kind.NUMBER and (grouping not in cell or _GROUPED[grouping].fullmatch(cell)):
        try:
            return float(cell.replace(grouping, "").replace(decimal, "."))
        except ValueError:
            pass
    raise NotANumberError(position)
