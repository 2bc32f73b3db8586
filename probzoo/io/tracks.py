"""Measurements along a genome, from any of the formats in docs/files.md."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from probzoo.core.checks import whole_number
from probzoo.core.errors import InputError, warn
from probzoo.engines.genomics.loci import chromosome_codes, role_of
from probzoo.io import methylation
from probzoo.io.browser_formats import read_genomic_table
from probzoo.io.coordinates import coordinate_columns, read_coordinates
from probzoo.io.options import ReadOptions, TrackOptions
from probzoo.io.table import Table

PLACES = ("chrom", "position", "start", "end")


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
        columns = coordinate_columns(table, options)
        counts_from = (
            None if options.counts_from is None else whole_number("counts_from", options.counts_from, 0, 1)
        )
        places = read_coordinates(table, columns, counts_from)
        spare = [n for n, name in enumerate(table.names) if n not in columns.values() and not role_of(name)]
        numeric = [n for n in spare if table.numeric[n] and not table.numbers_the_rows(n)]
        names = (
            ["value"]
            if len(numeric) == 1 and not table.is_named(numeric[0])
            else [table.names[n] for n in numeric]
        )
        if len(set(names)) < len(names):
            raise InputError(
                f"{table.source} has two columns called {max(names, key=names.count)!r}. Rename one."
            )
        measurements = methylation.m_value_columns(table, options.pseudocount)
        if measurements and counts_from is None and "start" in places and methylation.is_bismark(table):
            warn(f"{table.source}: ends differ from starts, so it was read as 0-based. See --counts-from.")
        return cls(
            table,
            places,
            measurements or {k: partial(table.numbers, n) for k, n in zip(names, numeric, strict=True)},
            spare,
        )

    def column(self, wanted: str) -> pd.Series:
        if wanted in self.measurements:
            name, values = wanted, self.measurements[wanted]()
        else:
            name, values = self.table.names[column := self.table.find(wanted)], self.table.numbers(column)
        return pd.Series(values[self.places.index], self.places.index, name=name)

    def only_column(self) -> str:
        if methylation.POOLED in self.measurements or len(self.measurements) == 1:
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
    pseudocount: float = 1.0,
) -> pd.DataFrame:
    """Read a table with coordinates, bedGraph, WIG, bigWig or Bismark coverage, in genome order.

    The index holds `chrom`, with a `position` from 1 or a `start` and an `end` as in BED. The models take
    their coordinates from it. A lone unnamed column is called `value`, and counts of reads give `m_value`.

    Args:
        chrom, position, end: The columns of coordinates, where their names do not show them.
        counts_from: 0 or 1. By default positions count from 1, and starts from 0.
        pseudocount: Added to both counts of an M-value.
    """
    file = TrackFile.read(
        os.fspath(path), TrackOptions(chrom, position, end, counts_from, pseudocount), ReadOptions()
    )
    if not file.measurements:
        file.only_column()
    return in_genome_order(pd.concat([file.places, *map(file.column, file.measurements)], axis=1))


def read_signal(
    sources: Sequence[str], column: str | None, options: TrackOptions, reading: ReadOptions
) -> pd.Series:
    """One column from each file, as one track. The files may hold chromosomes, or replicates."""
    reading = replace(
        reading, wanted=(column,) if column and not column.startswith(methylation.POOLED) else ()
    )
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
    codes, names = chromosome_codes(
        np.concatenate([frame["chrom"] for frame in frames]), sum(map(len, frames))
    )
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
