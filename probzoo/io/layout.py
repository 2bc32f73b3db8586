"""From rows of cells to columns of text: the header and the data, among titles, units and footers."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from probzoo.core.errors import InputError, warn
from probzoo.io.cells import Kind, kind_of, name_key, text_array
from probzoo.io.options import ReadOptions

# Rows are judged cell by cell in Python, so each count of them here trades evidence against time.
HEAD_ROWS = 1000  # the layout is judged from this many
_TAIL_ROWS = 200  # a column that starts with a long gap is judged from its last ones
_MAX_FOOTER = 8
_BATCH = 20_000  # rows held as Python strings at once, which bounds memory

Row = tuple[int, list[str]]  # its number as an editor shows it, and its cells

_LOOSE_NUMBER = re.compile(r"(?<![\w^/-])-?\d[\d.,]*(?![\w/])")
_CHROMOSOME = re.compile(r"[XYWZ]|MT?|[Cc]hr(\d+|[XYWZM]).*|[A-Z]{2}_?\d+\.\d|\d[LR]")
_SUMMARY = re.compile(r"((grand )?total|sum|summe|mean|average|avg|median|std ?dev)s?\W*", re.IGNORECASE)


@dataclass(frozen=True)
class _Layout:
    names: list[str]  # "" where a column has none
    numeric: list[bool]
    first_row: int  # a position in the head


def columns_of(
    rows: Iterator[Row], name: str, options: ReadOptions, spaced: bool
) -> tuple[list[str], list[np.ndarray], list[bool], np.ndarray]:
    """Each column's name, its cells and whether it is numeric, and the row numbers.

    `spaced` means that whitespace split the cells, and so perhaps the names.
    """
    head = list(islice(rows, HEAD_ROWS))
    filled = [row for row in head if not _is_blank(row[1])]
    layout = _find_layout(filled, name, options, spaced)
    first = filled[layout.first_row][0] if layout.first_row < len(filled) else head[-1][0] + 1
    columns, row_numbers = _read_body(chain((row for row in head if row[0] >= first), rows), layout, name)
    numeric = [
        known or _mostly_numbers(column[column != ""][-_TAIL_ROWS:])
        for known, column in zip(layout.numeric, columns, strict=True)
    ]
    return layout.names, columns, numeric, row_numbers


def _mostly_numbers(cells: np.ndarray) -> bool:
    counts = Counter(map(kind_of, cells))
    return counts[Kind.NUMBER] > counts[Kind.TEXT]


def _is_blank(cells: list[str]) -> bool:
    """A lone empty cell is not blank: that is how "" marks a missing value in a table of one column."""
    return cells != [""] and not any(cell.strip() for cell in cells)


def _is_comment(cells: list[str], numeric: list[bool] | None = None) -> bool:
    """A row that starts with #, unless that is a spreadsheet's #N/A, or a label such as #12 in a data row."""
    first = cells[0].lstrip()
    if not first.startswith(("#", "```")) or kind_of(first) is not Kind.TEXT:
        return False
    labelled = numeric is not None and len(cells) == len(numeric) > 1 and not numeric[0]
    return not (labelled and not first.startswith("# ") and _is_data(cells, numeric or []))


def _find_layout(head: list[Row], name: str, options: ReadOptions, spaced: bool) -> _Layout:
    """`head` has no blank rows."""
    numeric = _numeric_columns(head, name, options.genomic)
    wanted = {name_key(word) for word in options.wanted if not word.isdigit()} - {""}

    def names_in(cells: list[str]) -> list[str]:
        return _as_names(cells, numeric, spaced)

    candidates = [n for n, (_, cells) in enumerate(head) if not _is_comment(cells, numeric)]
    first = next((n for n in candidates if _is_data(head[n][1], numeric)), candidates[-1])
    if options.header is not False and _lacks_name_for_row_numbers(head, candidates, numeric):
        number, cells = head[candidates[0]]
        head = [*head[: candidates[0]], (number, ["", *cells]), *head[candidates[0] + 1 :]]
        warn(
            f"{name}, row {number} has one name too few, so the first column was taken as R's row numbers. "
            "If it is not, name every column."
        )
    full = [n for n in range(len(head)) if _could_name(names_in(head[n][1]), numeric)]
    named = [n for n in full if wanted and wanted <= set(map(name_key, names_in(head[n][1])))]
    above = [n for n in full if n < first]
    if options.header is False:
        header = None
    elif named:
        header = min(named, key=lambda n: (n not in candidates, n > first, abs(n - first)))
    elif _counts_columns(head, first, name, options) and not set(above) & set(candidates):
        header = first
    elif above:
        header = _nearest_names(head, [n for n in above if n in candidates] or above)
    else:
        header = first if options.header else None
    if header is None:
        return _Layout([""] * len(numeric), numeric, _after_titles(head, first, numeric, name))

    first = header + 1
    while first < len(head) and (_is_comment(head[first][1], numeric) or _is_units(head[first][1], numeric)):
        first += 1
    _report_skipped(head, [n for n in candidates if n < first and n != header], name)
    return _Layout(names_in(head[header][1]), numeric, first)


def _numeric_columns(head: list[Row], name: str, genomic: bool) -> list[bool]:
    rows = [cells for _, cells in head if {Kind.NUMBER, Kind.SPOILT} & set(map(kind_of, cells))]
    rows = [cells for cells in rows if not _is_comment(cells)] or [c for c in rows if re.match(r"#\w", c[0])]
    if not rows:
        what = "is empty" if not head else "has no rows of data" if len(head) == 1 else "holds no numbers"
        raise InputError(f"{name} {what}.")
    # Titles are at the top, so the later rows speak for the body.
    width = Counter(map(len, rows[len(rows) // 4 :])).most_common(1)[0][0]
    rows = [cells for cells in rows if len(cells) == width]
    counts = [Counter(map(kind_of, column)) for column in zip(*rows[len(rows) // 4 :], strict=True)]
    named = [genomic and any(map(_CHROMOSOME.fullmatch, column)) for column in zip(*rows, strict=True)]
    return [
        count[Kind.NUMBER] + count[Kind.SPOILT] > count[Kind.TEXT] and not is_name
        for count, is_name in zip(counts, named, strict=True)
    ]


def _kinds(cells: list[str], numeric: list[bool]) -> set[Kind]:
    return {kind_of(cell) for cell, is_numeric in zip(cells, numeric, strict=False) if is_numeric}


def _is_data(cells: list[str], numeric: list[bool]) -> bool:
    kinds = _kinds(cells, numeric)
    fits = len(cells) >= len(numeric) and not "".join(cells[len(numeric) :]).strip()
    # A title that a spreadsheet padded with empty cells has none of the numbers.
    padded_title = len(numeric) > 1 and not any(c.strip() for c, n in zip(cells, numeric, strict=False) if n)
    return fits and not padded_title and Kind.TEXT not in kinds and not _all_decorated_names(cells, kinds)


def _lacks_name_for_row_numbers(head: list[Row], candidates: list[int], numeric: list[bool]) -> bool:
    """As R's write.table saves: names for all columns but the first, which holds distinct whole numbers."""
    names, *body = (head[n][1] for n in candidates)
    return (
        len(names) == len(numeric) - 1
        and all(kind_of(cell) is Kind.TEXT for cell in names)
        and all(len(cells) == len(numeric) and cells[0].isdigit() and cells[-1].strip() for cells in body)
        and len({cells[0] for cells in body}) == len(body) > 1
    )


def _all_decorated_names(cells: list[str], kinds: set[Kind]) -> bool:
    """Names such as 405nm look like numbers with a unit."""
    return kinds == {Kind.SPOILT} and all(re.fullmatch(r"\d+ ?[^\W\d]+|", cell.strip()) for cell in cells)


def _as_names(cells: list[str], numeric: list[bool], spaced: bool) -> list[str]:
    width = len(numeric)
    names = [" ".join(cell.split()) for cell in cells]
    if names[0].startswith(("#", "%")) and (names[0].strip("#%") or len(names) > width):
        names[0] = names[0].lstrip("#% ")
        names = names[1:] if spaced and not names[0] else names
    if spaced and len(names) > width:  # keep a unit with its name, as in: time (s)
        names = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", " ".join(names))
    while len(names) > width and not names[-1]:
        names.pop()
    if len(names) == width - 1 and not numeric[0]:  # R gives its row labels no name
        names.insert(0, "")
    elif len(names) < width and not any(numeric[len(names) :]):
        names += [""] * (width - len(names))
    return names


def _could_name(names: list[str], numeric: list[bool]) -> bool:
    if len(names) != len(numeric) or names[0].startswith("```"):
        return False
    over_numbers = [cell for cell, is_numeric in zip(names, numeric, strict=True) if is_numeric]
    kinds = set(map(kind_of, over_numbers))
    # Numbered columns are names, but a row with fractions is data that has a bad cell.
    counted = all(cell.isdigit() for cell in over_numbers if kind_of(cell) is Kind.NUMBER)
    return counted and (Kind.TEXT in kinds or _all_decorated_names(names, kinds))


def _nearest_names(head: list[Row], above: list[int]) -> int:
    """The last row of names before the data. Rows of units, or with a bad value, come after the names."""

    def comes_after_names(position: int) -> bool:
        cells = [cell.strip() for cell in head[position][1] if cell.strip()]
        bracketed = all(re.fullmatch(r"[(\[].*[)\]]|[-=]+", cell) for cell in cells)
        earlier = head[position - 1][1]
        under_names = len(earlier) > 1 and all(kind_of(cell) is Kind.TEXT for cell in earlier)
        # Units such as nm or pN have a few letters, and far fewer than the names above them.
        short = all(len(cell) <= 3 for cell in cells) and len("".join(earlier)) > 2 * len("".join(cells))
        numbered = any(kind_of(cell) is not Kind.TEXT for cell in cells)
        return (
            bracketed
            or (under_names and (short or numbered))
            or bool(re.search(r"\d[.,]\d", " ".join(cells)))
            or (under_names and bool(re.match(r"\d+[-/]\d+[-/]\d", cells[0])))
        )

    while len(above) > 1 and above[-2] == above[-1] - 1 and comes_after_names(above[-1]):
        above = above[:-1]
    return above[-1]


def _counts_columns(head: list[Row], first: int, name: str, options: ReadOptions) -> bool:
    """Whether the first row is the header 0, 1, 2, ... that pandas writes for unnamed columns."""
    cells = head[first][1]
    counted = cells[1:] if cells[0] == "" else cells
    if options.header is not None or not counted or counted != [str(n) for n in range(len(counted))]:
        return False
    if len(counted) < len(cells):
        return True
    later = [row[-1] for _, row in head[first + 1 :]]
    if first == 0 and len(later) > 1 and not any(cell.lstrip("-").isdigit() for cell in later):
        raise InputError(
            f"{name}, row {head[0][0]}: {', '.join(cells):.30} could be column numbers or data. "
            "Say which with --header or --no-header."
        )
    return False


def _is_units(cells: list[str], numeric: list[bool]) -> bool:
    if len(cells) > 1 and all(re.fullmatch(r"[-\u2013\u2014]*", cell.strip()) for cell in cells):
        return True  # a dash stands for no unit
    kinds = _kinds(cells, numeric)
    return kinds - {Kind.MISSING} == {Kind.TEXT} and not any(map(_LOOSE_NUMBER.search, cells))


def _after_titles(head: list[Row], first: int, numeric: list[bool], name: str) -> int:
    """The first row of data. A row with a bad cell is data too, so that it is reported and not dropped."""
    while first > 0 and len(cells := head[first - 1][1]) == len(numeric):
        if _is_comment(cells, numeric) or not re.search(r"\d[.,]\d", " ".join(cells)):
            break
        first -= 1
    _report_skipped(head, [n for n in range(first) if not _is_comment(head[n][1], numeric)], name)
    return first


def _report_skipped(head: list[Row], positions: list[int], name: str) -> None:
    if positions:
        numbers = [str(head[position][0]) for position in positions]
        listed = ", ".join(numbers if len(numbers) <= 4 else [*numbers[:2], "...", numbers[-1]])
        text = " ".join(head[positions[-1]][1]).strip()
        warn(f"{name}: skipped row{'s' * (len(numbers) > 1)} {listed} as a title or units ({text[:40]!r}).")


def _read_body(rows: Iterable[Row], layout: _Layout, name: str) -> tuple[list[np.ndarray], np.ndarray]:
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
            elif _is_blank(cells):
                blank.append(row[0])
            elif not _is_comment(cells, layout.numeric):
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
    if len(cells) > width and _is_blank([*cells[width:], ""]):
        return cells[:width]
    raise InputError(
        f"{name}, row {number} has {len(cells)} cell(s) and not {width}: {' '.join(cells)[:50]!r}. "
        "Mend the row, and write NA for a missing value."
    )


def _is_footer(cells: list[str], layout: _Layout) -> bool:
    filled = [cell.strip() for cell in cells if cell.strip()]
    if len(layout.names) == 1 or not filled:
        return False
    # "mean" could also be a label in a column of text, but then it is not alone.
    if _SUMMARY.fullmatch(filled[0]):
        return True
    short = len(cells) != len(layout.names) or (len(filled) == 1 and layout.numeric[0] and bool(cells[0]))
    return short and all(kind_of(cell) is Kind.TEXT for cell in filled)
