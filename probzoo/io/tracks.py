"""Measurements along a genome, from any of the formats in docs/files.md."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from probzoo.core.checks import number_between, whole_number
from probzoo.core.errors import InputError, warn
from probzoo.engines.genomics.loci import chromosome_codes, role_of, unit_of
from probzoo.io.browser_formats import read_genomic_table
from probzoo.io.cells import MISSING, name_key
from probzoo.io.layout import HEAD_ROWS
from probzoo.io.options import ReadOptions, TrackOptions
from probzoo.io.table import Table

PLACES = ("chrom", "position", "start", "end")
POOLED = "m_value"  # the column that sums the counts of all replicates
_METHYLATED = re.compile(r"(?:count)?(?:methylated|meth|numcs)(?:count|reads)?(\d*)")
_UNMETHYLATED = re.compile(r"(?:count)?(?:(?:un|non)(?:methylated|meth)|numts)(?:count|reads)?(\d*)")
_TOTAL = re.compile(r"(?:total|coverage|cov|depth)(?:count|reads)?(\d*)")
_LAST_BASE = 2**50  # far past any genome, and still exact in float64
_NEARLY_ALL = 0.9  # of the rows: a judgement, so that a few odd ones do not change how a file is read

Pair = tuple[int, int, bool]  # the column of methylated reads, the other one, and whether that is the total


@dataclass(frozen=True, eq=False)
class TrackFile:
    table: Table
    places: pd.DataFrame  # indexed by the rows of the table that are kept
    measurements: dict[str, Callable[[], np.ndarray]]  # each is parsed only when it is asked for
    spare: list[int]  # the columns that are not coordinates

    @classmethod
    def read(cls, source: str, options: TrackOptions, reading: ReadOptions) -> Self:
        wanted = (*reading.wanted, *filter(None, (options.chrom, options.position, options.end)))
        table = read_genomic_table(source, replace(reading, wanted=wanted))
        columns = _coordinate_columns(table, options)
        if (counts_from := options.counts_from) is not None:
            counts_from = whole_number("counts_from", counts_from, 0, 1)
        places = _read_coordinates(table, columns, counts_from)
        spare = [n for n, name in enumerate(table.names) if n not in columns.values() and not role_of(name)]
        numeric = [n for n in spare if table.numeric[n] and not table.numbers_the_rows(n)]
        names = [table.names[n] if len(numeric) > 1 or table.is_named(n) else "value" for n in numeric]
        if len(set(names)) < len(names):
            repeated = max(names, key=names.count)
            raise InputError(f"{table.source} has two columns called {repeated!r}. Rename one.")
        measurements = _m_value_columns(table, options.pseudocount)
        if measurements and counts_from is None and "start" in places and _is_bismark(table):
            warn(f"{table.source}: ends differ from starts, so it was read as 0-based. See --counts-from.")
        plain = {name: partial(table.numbers, n) for name, n in zip(names, numeric, strict=True)}
        return cls(table, places, measurements or {**plain}, spare)

    def column(self, wanted: str) -> pd.Series:
        if wanted in self.measurements:
            name, values = wanted, self.measurements[wanted]()
        else:
            name, values = self.table.names[column := self.table.find(wanted)], self.table.numbers(column)
        return pd.Series(values[self.places.index], self.places.index, name=name)

    def only_column(self) -> str:
        if POOLED in self.measurements or len(self.measurements) == 1:
            return next(iter(self.measurements))
        if not self.measurements:
            raise InputError(f"{self.table.source} has no column of measurements.")
        listed = self.table.listed([self.table.names.index(name) for name in self.measurements])
        raise InputError(f"{self.table.source} has several numeric columns: {listed}. Choose with --column.")


def read_track(
    path: str | os.PathLike[str],
    *,
    chrom: str | None = None,
    position: str | None = None,
    end: str | None = None,
    counts_from: int | None = None,
    pseudocount: float = TrackOptions.pseudocount,
) -> pd.DataFrame:
    """Read a table with coordinates, bedGraph, WIG, bigWig or Bismark coverage, in genome order.

    The index holds `chrom`, with a `position` from 1 or a `start` and an `end` as in BED. The models take
    their coordinates from it. A lone unnamed column is called `value`, and counts of reads give `m_value`.

    Args:
        path: The file, which may be gzipped. Its content decides the format.
        chrom, position, end: The columns of coordinates, where their names do not show them.
        counts_from: 0 or 1. By default positions count from 1, and starts from 0.
        pseudocount: Added to both counts of an M-value.

    Returns:
        A row for each place, and a column for each numeric column of measurements.
    """
    options = TrackOptions(chrom, position, end, counts_from, pseudocount)
    file = TrackFile.read(os.fspath(path), options, ReadOptions())
    if not file.measurements:
        raise InputError(f"{file.table.source} has no column of measurements.")
    return in_genome_order(pd.concat([file.places, *map(file.column, file.measurements)], axis=1))


def read_signal(
    sources: Sequence[str], column: str | None, options: TrackOptions, reading: ReadOptions
) -> pd.Series:
    """One column from each file, as one track. The files may hold chromosomes, or replicates."""
    reading = replace(reading, wanted=(column,) if column and not column.startswith(POOLED) else ())
    files = [TrackFile.read(source, options, reading) for source in sources]
    columns = [file.column(column or file.only_column()) for file in files]
    name = columns[0].name if columns[0].name not in PLACES else "value"
    frames = [places.assign(**{name: own}) for places, own in zip(alike_places(files), columns, strict=True)]
    return in_genome_order(pd.concat(frames, ignore_index=True))[name]


def alike_places(files: Sequence[TrackFile]) -> list[pd.DataFrame]:
    """Their places with the same columns, and with one spelling of each chromosome."""
    frames = [file.places for file in files]
    if len(frames) == 1:
        return frames
    if any("start" in frame for frame in frames):
        frames = [
            frame.assign(start=frame["position"] - 1, end=frame["position"]).drop(columns="position")
            if "position" in frame
            else frame
            for frame in frames
        ]
    for file, frame in zip(files, frames, strict=True):
        if list(frame) != list(frames[0]) or frame.columns.empty:
            raise InputError(
                f"{file.table.source} lacks the coordinates by which files are put together. Join them first."
            )
    if "chrom" not in frames[0]:
        return frames
    chroms = np.concatenate([frame["chrom"] for frame in frames])
    codes, names = chromosome_codes(chroms, len(chroms))
    parts = np.split(codes, np.cumsum([len(frame) for frame in frames])[:-1])
    return [frame.assign(chrom=names[own]) for frame, own in zip(frames, parts, strict=True)]


def in_genome_order(frame: pd.DataFrame, label: str | None = None) -> pd.DataFrame:
    """Index by `label` and the places. Ties are sorted by value, so the file's order never matters."""
    index = [name for name in (label, *PLACES) if name in frame]
    keys = [frame[name].to_numpy() for name in frame.select_dtypes("number") if name not in (label, "chrom")]
    keys = keys if {"position", "start"} & set(frame) else []
    if "chrom" in frame:
        codes, names = chromosome_codes(frame["chrom"], len(frame))
        frame, keys = frame.assign(chrom=pd.Categorical.from_codes(codes, names)), [codes, *keys]
    frame = frame.iloc[np.lexsort(keys[::-1])] if keys else frame
    return frame.set_index(index) if index else frame.reset_index(drop=True)


def _coordinate_columns(table: Table, options: TrackOptions) -> dict[str, int]:
    """By role: "chrom", and "position" or else "start" and "end". Any may be absent."""
    found = _by_layout(table)
    for column, name in enumerate(table.names):
        if (role := role_of(name)) and (role == "chrom" or table.numeric[column]):
            if role in found and (options.chrom if role == "chrom" else options.position) is None:
                option = "--chrom" if role == "chrom" else "--position"
                alike = table.listed([found[role], column])
                raise InputError(f"{table.source}: {alike} are alike. Choose with {option}.")
            found[role] = column
    if options.position is not None:
        found = {role: column for role, column in found.items() if role == "chrom"}
    first = "position" if options.end is None else "start"
    given = {"chrom": options.chrom, first: options.position, "end": options.end}
    found |= {role: table.find(word) for role, word in given.items() if word is not None}
    if options.end is not None and "start" not in found:
        raise InputError("--end needs --position, for the column of starts.")
    roles = next((own for own in (["start", "end"], ["position"], ["start"]) if set(own) <= set(found)), [])
    return {role: found[role] for role in ("chrom", *roles) if role in found}


def _read_coordinates(table: Table, columns: dict[str, int], counts_from: int | None) -> pd.DataFrame:
    """`chrom`, with a `position` from 1, or a `start` and an `end` as in BED. Unplaced rows go."""
    places = {
        role: table.numbers(n) * unit_of(table.names[n]) for role, n in columns.items() if role != "chrom"
    }
    for role, values in places.items():
        halfway = np.abs(values - np.round(values)) > 0.5 - 1e-9  # between two bases, up to rounding
        table.refuse(
            columns[role], (values < 0) | (values > _LAST_BASE) | halfway, "is not a position in bases"
        )
    frame = pd.DataFrame(places, pd.RangeIndex(len(table.row_numbers)))
    if "chrom" in columns:
        codes, names = pd.factorize(table.columns[columns["chrom"]].astype(object))
        names = np.array([*(None if str(name).lower() in MISSING else name for name in names), None], object)
        frame.insert(0, "chrom", names[codes])
    if (unplaced := frame.isna().any(axis=1).to_numpy()).all():
        raise InputError(f"{table.source}: no row has both a chromosome and a position.")
    if unplaced.any():
        warn(
            f"{table.source}: left out {unplaced.sum():,} row(s) without a place, "
            f"first row {table.row_numbers[unplaced.argmax()]}."
        )
        frame = frame[~unplaced]
    if not places:
        return frame
    first, last = next(iter(places)), [*places][-1]
    starts, ends = (np.round(frame[role].to_numpy()).astype(np.int64) for role in (first, last))
    if len(np.unique(starts)) < _NEARLY_ALL * frame[first].nunique():  # rounding has merged them
        raise InputError(f"{table.source}: the positions are not in bases. Name the unit, as in position_mb.")
    if (ends < starts).any():
        raise table.cell_error(columns["end"], frame.index[np.argmax(ends < starts)], "is before the start")
    # In BED an interval is never empty, so equal ends mean that both count from 1 and are included.
    points = bool((starts == ends).all())
    counts_from = int((starts == ends).any() and starts.min() > 0) if counts_from is None else counts_from
    if starts.min() < counts_from:
        raise InputError(f"{table.source} has a position of 0, so it cannot count from 1.")
    frame = frame.drop(columns=list(places))
    if points and counts_from:
        return frame.assign(position=starts)
    return frame.assign(start=starts - counts_from, end=np.maximum(ends, starts - counts_from + 1))


def _by_layout(table: Table) -> dict[str, int]:
    """Without a header: a chromosome, a start and an end come first, or a chromosome and a position."""
    width = len(table.names)
    if width < 3 or any(map(table.is_named, range(width))) or not table.numeric[1]:
        return {}
    chroms = table.columns[0][:HEAD_ROWS].astype(object)
    named = str(chroms[0]).lower().startswith("chr") or len(set(chroms)) < len(chroms)
    if not _whole(table, 1) or not (_whole(table, 0) if table.numeric[0] else named):
        return {}
    may_end = width > 3 and table.numeric[2] and _whole(table, 2)
    if may_end and np.mean(table.numbers(2) < table.numbers(1)) < 0.1:  # a few bad rows are reported later
        return {"chrom": 0, "start": 1, "end": 2}
    return {"chrom": 0, "position": 1} if width == 3 else {}


def _whole(table: Table, column: int) -> bool:
    try:
        return not (table.numbers(column) % 1 > 0).any()
    except InputError:  # a name such as X among chromosomes, or a bad cell that is reported when it is read
        return True


def _m_value_columns(table: Table, pseudocount: float) -> dict[str, Callable[[], np.ndarray]]:
    """One from all the counts, and one for each replicate if there are several."""
    pairs = {"": (4, 5, False)} if _is_bismark(table) else _named_pairs(table)
    each = {f"{POOLED}_{replicate}": [pair] for replicate, pair in pairs.items() if len(pairs) > 1}
    groups = {POOLED: list(pairs.values()), **each} if pairs else {}
    return {
        name: partial(_m_values, table, own, number_between("pseudocount", pseudocount, 0))
        for name, own in groups.items()
    }


def _is_bismark(table: Table) -> bool:
    """Six unnamed columns, of which the fourth is the percentage that the last two give."""
    if len(table.names) != 6 or any(map(table.is_named, range(6))) or not all(table.numeric[1:]):
        return False
    percent, methylated, unmethylated = map(table.numbers, (3, 4, 5))
    covered = methylated + unmethylated > 0
    errors = np.abs(percent[covered] - 100 * methylated[covered] / (methylated + unmethylated)[covered])
    return bool(covered.any() and np.mean(errors < 1) > _NEARLY_ALL)  # the percentage may be rounded


def _named_pairs(table: Table) -> dict[str, Pair]:
    methylated, unmethylated, totals = (
        {found[1]: n for n, name in enumerate(table.names) if (found := pattern.fullmatch(name_key(name)))}
        for pattern in (_METHYLATED, _UNMETHYLATED, _TOTAL)
    )
    others = totals | unmethylated
    return {key: (n, others[key], key not in unmethylated) for key, n in methylated.items() if key in others}


def _m_values(table: Table, pairs: Sequence[Pair], pseudocount: float) -> np.ndarray:
    """log2((methylated + pseudocount) / (unmethylated + pseudocount)), and NaN where there is no read."""
    sums = np.zeros((2, len(table.row_numbers)))
    for first, second, is_total in pairs:
        methylated = table.numbers(first)
        counts = np.array([methylated, table.numbers(second) - is_total * methylated])
        table.refuse(first, counts[0] < 0, "is negative")
        table.refuse(second, counts[1] < 0, "leaves a negative count")
        sums += np.where(np.isnan(counts).any(0), 0, counts)
    return np.where(sums.any(0), np.log2((sums[0] + pseudocount) / (sums[1] + pseudocount)), np.nan)
