"""The columns of a table that place its rows on a genome."""

import numpy as np
import pandas as pd

from probzoo.core.errors import InputError, warn
from probzoo.engines.genomics.loci import role_of, unit_of
from probzoo.io.cells import MISSING
from probzoo.io.options import TrackOptions
from probzoo.io.table import Table


def coordinate_columns(table: Table, options: TrackOptions) -> dict[str, int]:
    """By role: "chrom", and "position" or else "start" and "end". Any may be absent."""
    found = _by_layout(table)
    for column, name in enumerate(table.names):
        if (role := role_of(name)) and (role == "chrom" or table.numeric[column]):
            if role in found and (options.chrom if role == "chrom" else options.position) is None:
                option = "--chrom" if role == "chrom" else "--position"
                raise InputError(
                    f"{table.source}: {table.listed([found[role], column])} are alike. Choose with {option}."
                )
            found[role] = column
    if options.position is not None:
        found = {role: column for role, column in found.items() if role == "chrom"}
    given = {
        "chrom": options.chrom,
        "position" if options.end is None else "start": options.position,
        "end": options.end,
    }
    found |= {role: table.find(word) for role, word in given.items() if word is not None}
    if options.end is not None and "start" not in found:
        raise InputError("--end needs --position, for the column of starts.")
    roles = next((own for own in (["start", "end"], ["position"], ["start"]) if set(own) <= set(found)), [])
    return {role: found[role] for role in ("chrom", *roles) if role in found}


def read_coordinates(table: Table, columns: dict[str, int], counts_from: int | None) -> pd.DataFrame:
    """`chrom`, with a `position` from 1, or a `start` and an `end` as in BED. Unplaced rows go."""
    places = {
        role: table.numbers(n) * unit_of(table.names[n]) for role, n in columns.items() if role != "chrom"
    }
    for role, values in places.items():
        if (bad := (values < 0) | (values > 2**50) | (np.abs(values - np.round(values)) > 0.5 - 1e-9)).any():
            raise table.cell_error(columns[role], int(bad.argmax()), "is not a position in bases")
    frame = pd.DataFrame(places, pd.RangeIndex(len(table.row_numbers)))
    if "chrom" in columns:
        codes, names = pd.factorize(table.columns[columns["chrom"]].astype(object))
        frame.insert(
            0,
            "chrom",
            np.array([*(None if str(n).lower() in MISSING else n for n in names), None], object)[codes],
        )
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
    starts, ends = (
        np.round(frame[role].to_numpy()).astype(np.int64) for role in (next(iter(places)), [*places][-1])
    )
    if len(np.unique(starts)) < 0.9 * frame[next(iter(places))].nunique():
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
    chroms = table.columns[0][:1000].astype(object)
    if not (
        _whole(table, 1)
        and (
            _whole(table, 0)
            if table.numeric[0]
            else str(chroms[0]).lower().startswith("chr") or len(set(chroms)) < len(chroms)
        )
    ):
        return {}
    if (
        width > 3
        and table.numeric[2]
        and _whole(table, 2)
        and np.mean(table.numbers(2) < table.numbers(1)) < 0.1
    ):
        return {"chrom": 0, "start": 1, "end": 2}
    return {"chrom": 0, "position": 1} if width == 3 else {}


def _whole(table: Table, column: int) -> bool:
    try:
        return not (table.numbers(column) % 1 > 0).any()
    except InputError:  # a name such as X among chromosomes, or a bad cell that is reported when it is read
        return True
