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
