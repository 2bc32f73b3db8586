"""Genome browsers' formats as tables: bedGraph and WIG with their track lines, and bigWig."""

import io
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np
import pandas as pd

from probzoo.core.errors import InputError
from probzoo.io.layout import HEAD_ROWS
from probzoo.io.options import ReadOptions
from probzoo.io.source import as_text, read_bytes
from probzoo.io.table import Table, binary_table, name_of, numbered_table, text_table

_BIGWIG_MARKS = (b"\x26\xfc\x8f\x88", b"\x88\x8f\xfc\x26")
_MAX_BIGWIG_ROWS = 16_000_000  # the most that Segmentation takes
_FOR_BROWSERS = re.compile(r'\s*"?(browser\s+(position|hide|pack|dense|full|squish)\b|(track)(\s+\w+=|\s*$))')
_DECLARATION = re.compile(r'\s*"?(variableStep|fixedStep)\b')


def read_genomic_table(source: str, options: ReadOptions) -> Table:
    """Any table, or one of these formats as the unnamed columns of a bedGraph."""
    name, options = name_of(source), replace(options, genomic=True)
    content = read_bytes(source, name)
    if content.startswith(_BIGWIG_MARKS):
        return _from_bigwig(content, name)
    if table := binary_table(content, name, options):
        return table
    tracks: dict[int, str] = {}
    lines = _without_track_lines(as_text(content, name, options.encoding, options.wanted), tracks)
    head = list(islice(lines, HEAD_ROWS))
    lines = chain(head, lines)
    if any(map(_DECLARATION.match, head)):
        lines, options = _wig_as_bedgraph(lines, name), replace(options, delimiter="\t", header=False)
    table = text_table(lines, name, options)
    if len(set(tracks.values())) > 1:
        rows = np.searchsorted(list(tracks), table.row_numbers)
        numbers = pd.factorize(np.array(["", *tracks.values()]))[0][rows]
        if pd.Series(numbers).groupby(table.columns[0].astype(object)).nunique().max() > 1:
            raise InputError(
                f"{name} holds several tracks on one chromosome. Save each in a file of its own."
            )
    return table


def _without_track_lines(lines: Iterator[str], tracks: dict[int, str]) -> Iterator[str]:
    """They become blank, so that rows keep their numbers. `tracks` collects them by row."""
    for number, line in enumerate(lines, 1):
        found = line[0] in 'tb" ' and _FOR_BROWSERS.match(line)
        if found and found[3]:
            tracks[number] = line.strip()
        yield "\n" if found else line


def _wig_as_bedgraph(lines: Iterator[str], name: str) -> Iterator[str]:
    chrom, position, step, span = "", 0, 0, 1
    for number, line in enumerate(lines, 1):
        cells = line.replace('"', "").split()
        try:
            if not cells or cells[0].startswith("#"):
                yield "\n"
            elif cells[0] in ("variableStep", "fixedStep"):
                given = dict(cell.split("=") for cell in cells[1:])
                chrom, span = given["chrom"], int(given.get("span", 1))
                fixed = cells[0] == "fixedStep"
                position, step = (int(given["start"]), int(given.get("step", 1))) if fixed else (1, 0)
                if span < 1 or step < fixed:
                    raise ValueError
                yield "\n"
            else:
                place, value = [str(position), *cells] if step else cells
                if not chrom or (start := int(float(place))) < 1:
                    raise ValueError
                yield f"{chrom}\t{start - 1}\t{start - 1 + span}\t{value}\n"
                position += step
        except (KeyError, ValueError, OverflowError):
            raise InputError(
                f"{name}, row {number}: {line.strip()[:50]!r} is not valid WIG. A declaration needs chrom=, "
                "positions count from 1, and a row holds a value, after its position under variableStep."
            ) from None


def _from_bigwig(content: bytes, name: str) -> Table:
    try:
        import pybigtools
    except ImportError:
        raise InputError(
            f"{name} is a bigWig file. Install the extra: pip install 'probzoo[bigwig]'"
        ) from None
    parts, room = {}, _MAX_BIGWIG_ROWS + 1
    try:
        file = pybigtools.open(io.BytesIO(content))
        for chrom in file.chroms():
            parts[chrom] = np.fromiter(islice(file.records(chrom), room), (float, 3))
            room -= len(parts[chrom])
    except (KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # a panic in its Rust code is not an Exception
        raise InputError(f"{name} is a damaged or incomplete bigWig file.") from error
    if not 0 < room <= _MAX_BIGWIG_ROWS:
        raise InputError(f"{name} must hold from 1 to {_MAX_BIGWIG_ROWS:,} intervals. Save it in wider bins.")
    chroms = np.array(list(parts), object).repeat([len(part) for part in parts.values()])
    columns = [chroms, *np.vstack(list(parts.values())).T]
    return numbered_table(name, [""] * 4, columns, [False, True, True, True])
