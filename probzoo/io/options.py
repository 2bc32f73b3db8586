"""What a user can say about a file, where its content leaves doubt."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    wanted: tuple[str, ...] = ()  # the columns that will be asked for; they help to find the header
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None  # "." or ","
    header: bool | None = None
    sheet: str | None = None
    genomic: bool = False  # then a column such as 1, 2, X is of names


@dataclass(frozen=True)
class TrackOptions:
    """Columns are given by name, or by number from 1."""

    chrom: str | None = None
    position: str | None = None  # or the start, if there is an `end`
    end: str | None = None
    counts_from: int | None = None
    pseudocount: float = 1.0
