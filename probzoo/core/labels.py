"""Users' names for rows and columns."""

import re

import pandas as pd

TRUTH_VALUES = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}


def unused(name: str, taken: list[str]) -> str:
    return unused(f"{name}_", taken) if name in taken else name


def storable(index: pd.Index) -> pd.Index:
    """Numbers, times or text, so that a saved result gives back the same table."""
    name = None if index.name is None else str(index.name)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return type(index)(index, freq=None, name=name, copy=True)
    values = index.to_numpy(copy=True)
    return pd.Index(values if values.dtype.kind in "iuf" else [str(value) for value in values], name=name)


def words_of(name: object) -> list[str]:
    """The lower-case words of a name such as "Time (ms)", "time_ms" or "timeMs"."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", str(name)).casefold())


def names_time(name: object) -> bool:
    """Whether a name plainly means time. "t1" does not: it may be the first of several traces."""
    words = words_of(name)
    timely = words[:1] in (["t"], ["time"], ["times"], ["timestamp"], ["seconds"])
    return timely and not any(letter.isdigit() for letter in str(name))
