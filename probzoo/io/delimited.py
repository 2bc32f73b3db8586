"""Rows from delimited text."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from probzoo.core.errors import InputError
from probzoo.io.cells import Kind, decimal_mark_shown, kind_of
from probzoo.io.layout import HEAD_ROWS, Row
from probzoo.io.options import ReadOptions

WHITESPACE = " "
_ONE_COLUMN = "\0"  # text never holds this, so nothing is split
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*$', re.IGNORECASE)
_COMMA_DECIMAL = re.compile(r"[-+\u2212]?\d+(,\d+)?([eE][-+]?\d+)?")
_NUMBERS_WITH_COMMA = re.compile(r"[-+\d.,eE\s]*,[-+\d.,eE\s]*")


def delimited_rows(text: Iterator[str], name: str, options: ReadOptions) -> tuple[Iterator[Row], str]:
    """The rows with their line numbers, and the delimiter."""
    head = list(islice(text, HEAD_ROWS))
    delimiter = options.delimiter
    if head and (hint := _EXCEL_HINT.match(head[0])):
        delimiter, head[0] = delimiter or hint[1], "\n"
    delimiter = delimiter or _find_delimiter(head, name, options)
    return _split(chain(head, text), delimiter, name), delimiter


def _split(lines: Iterable[str], delimiter: str, name: str) -> Iterator[Row]:
    # A quote in a comment would otherwise open a cell that swallows the rows below.
    lines = (line.replace('"', "") if line[0] == "#" else "\n" if line.isspace() else line for line in lines)
    if delimiter == WHITESPACE:
        lines = (line.strip().replace("\t", " ") for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    last = 0
    while True:
        try:
            for cells in reader:
                yield last + 1, cells
                last = reader.line_num
            return
        except csv.Error as error:
            if reader.line_num > last + 1 or "expected after" not in str(error):
                raise InputError(f"{name}, row {last + 1}: a quotation mark is never closed.") from error
            # Text follows a closing quote. That is harmless in a title, and an error in the body.
            last = reader.line_num
            yield last, ["misplaced quotation mark"]


def _find_delimiter(head: list[str], name: str, options: ReadOptions) -> str:
    lines = [line for line in head if line.strip(" \t\n,;") and not line.startswith("```")]
    uncommented = [line for line in lines if not line.startswith("#")]
    lines = uncommented if len(uncommented) > 1 else lines
    scores = {mark: score for mark in ("\t", ";", "|", ",", WHITESPACE) if (score := _score(lines, mark))}
    for mark in "\t;|":  # numbers never hold these, whereas they can hold commas
        if mark in scores:
            return mark
    if "," in scores and _holds_decimal_commas(lines, name, options):
        return _ONE_COLUMN
    if scores:
        return max(scores, key=scores.__getitem__)
    # One column, perhaps with a delimiter after each value.
    return next((mark for mark in ";,\t" if lines and lines[-1].rstrip("\n ").endswith(mark)), _ONE_COLUMN)


def _score(lines: list[str], delimiter: str) -> tuple[bool, float] | None:
    """Whether a header fits and the share of numbers, if this delimiter gives even rows of several cells."""
    if delimiter == WHITESPACE:
        lines = [line.strip().replace("\t", " ") for line in lines]
    try:
        rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return None
    # Titles are at the top, so the later half speaks for the body. Fifty rows are a sample, to save time.
    body = [row for row in rows[len(rows) // 2 :] if any(kind_of(cell) is not Kind.TEXT for cell in row)]
    widths = Counter(len(row) for row in body if len(row) > 1)
    if not widths or widths.total() <= 0.5 * len(body):
        return None
    width = widths.most_common(1)[0][0]
    kinds = [kind_of(cell) for row in body[-50:] for cell in row if cell]
    share = sum(kind is not Kind.TEXT for kind in kinds) / max(len(kinds), 1)
    titles = (row[: -1 if width > 2 and not row[-1] else None] for row in rows[:50] if len(row) == width)
    headed = any(all(kind_of(cell) is Kind.TEXT for cell in row) for row in titles)
    return (headed, share) if share else None


def _holds_decimal_commas(lines: Sequence[str], name: str, options: ReadOptions) -> bool:
    """Whether lines like 12,5 are one number each, not two."""
    stripped = [line.strip() for line in lines]
    body = [line for line in stripped if _COMMA_DECIMAL.fullmatch(line)]
    rest = [x for x in stripped if not _COMMA_DECIMAL.fullmatch(x) and kind_of(x) is not Kind.MISSING]
    if not body or len(body) < len(rest) or any(map(_NUMBERS_WITH_COMMA.fullmatch, rest)):
        return False
    if options.decimal:
        return options.decimal == ","
    above = stripped[: stripped.index(body[0])]
    if "2" in options.wanted or (above and len(next(csv.reader(above[-1:]))) > 1):
        return False
    whole = any("," not in line for line in body)
    if above or whole or any(re.search(r",0\d", line) and decimal_mark_shown(line) for line in body):
        return True
    raise InputError(
        f"{name}: {body[0]!r} could be two columns, or one number with a decimal comma. "
        "Say which with --decimal point or --decimal comma."
    )
