"""Users' names for rows and columns."""

import pandas as pd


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
