"""Saved results: nested records in a versioned NetCDF file. docs/architecture.md gives the format."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import h5netcdf
import h5py
import numpy as np
import pandas as pd

from probzoo.core.errors import InputError
from probzoo.core.files import reason

FORMAT_VERSION = 1

# Values are arrays, variables, pandas indexes, DataFrames, records, or anything that JSON holds.
Record = dict[str, Any]

# MIGRATIONS[v](kind, record) gives the record as version v + 1 has it. A setting that a later release adds
# gets the value here that gives the old model. Posteriors and calibrations hold a fit's record in theirs.
MIGRATIONS: dict[int, Callable[[str, Record], Record]] = {}


class Variable(NamedTuple):
    """An array with names for its axes, for those who open the file with xarray. Draws have two more."""

    values: np.ndarray
    axes: tuple[str, ...]


def write_record(path: Path, kind: str, record: Record) -> None:
    with h5netcdf.File(path, "w") as file:
        file.attrs.update(probzoo_format=FORMAT_VERSION, kind=kind)
        _write_group(file, record)


def read_record(path: Path) -> tuple[int, str, Record]:
    """A file's format version, the kind of result in it, and its record as that version has it."""
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {reason(error)}.") from error
    try:
        with h5netcdf.File(path, "r") as file:
            if (version := int(file.attrs["probzoo_format"])) < 1:
                raise ValueError(version)
            if version <= FORMAT_VERSION:
                return version, str(file.attrs["kind"]), _read_group(file)
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is not a fit saved by probzoo, or it is damaged.") from error
    raise InputError(
        f"{path} has format version {version}, and this probzoo reads up to {FORMAT_VERSION}. "
        "Upgrade probzoo."
    )


def migrated(version: int, kind: str, record: Record) -> Record:
    """The record as the current version has it."""
    for older in range(version, FORMAT_VERSION):
        record = MIGRATIONS[older](kind, record)
    return record


def _write_group(group: Any, record: Record) -> None:
    plain = {}
    for name, value in record.items():
        if isinstance(value, Variable):
            _write_array(group, name, *value)
        elif isinstance(value, np.ndarray):
            _write_array(group, name, value, None)
        elif isinstance(value, pd.Index):
            _write_group(group.create_group(name), _index_record(value))
        elif isinstance(value, pd.DataFrame):
            _write_group(group.create_group(name), _frame_record(value))
        elif isinstance(value, dict):
            _write_group(group.create_group(name), value)
        else:
            plain[name] = value
    group.attrs["fields"] = json.dumps(plain)


def _write_array(group: Any, name: str, array: np.ndarray, axes: tuple[str, ...] | None) -> None:
    if axes is not None and array.ndim == len(axes) + 2:
        axes = ("chain", "draw", *axes)
    if axes is None:
        axes = tuple(f"{name}_axis{number}" for number in range(array.ndim))
    for axis, size in zip(axes, array.shape, strict=True):
        if axis not in group.dimensions:
            group.dimensions[axis] = size
    if array.dtype == object:
        group.create_variable(name, axes, h5py.string_dtype(), data=array)
        return
    is_boolean = array.dtype == bool  # NetCDF has no such type
    stored = array.astype(np.int8) if is_boolean else array
    variable = group.create_variable(name, axes, data=stored, fletcher32=array.ndim > 0)
    if is_boolean:
        variable.attrs["dtype"] = "bool"


def _read_group(group: Any) -> Any:
    record: Record = json.loads(group.attrs["fields"])
    for name, variable in group.variables.items():
        array = np.asarray(variable[...])
        if array.dtype == object:
            array = np.array([item.decode() for item in array], dtype=object)
        record[name] = array.astype(bool) if variable.attrs.get("dtype") == "bool" else array
    for name, child in group.groups.items():
        record[name] = _read_group(child)
    restore = {"index": _restore_index, "frame": _restore_frame}.get(record.get("pandas", ""))
    return restore(record) if restore else record


def _index_record(index: pd.Index) -> Record:
    record: Record = {"pandas": "index", "name": index.name}
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return {**record, "values": index.to_numpy()}
    zone = getattr(index, "tz", None)
    ticks = (index.tz_convert(None) if zone else index).to_numpy()
    return {**record, "values": ticks.view(np.int64), "ticks": str(ticks.dtype), "zone": _zone_name(zone)}


def _zone_name(zone: Any) -> str | None:
    """A name that pandas reads back. A zone without one is stored as UTC, which keeps the instants."""
    if zone is None:
        return None
    try:
        pd.Timestamp(0, tz=str(zone))
    except (KeyError, ValueError):
        return "UTC"
    return str(zone)


def _restore_index(record: Record) -> pd.Index:
    values = record["values"]
    index = pd.Index(values.view(record["ticks"]) if "ticks" in record else values, name=record["name"])
    return index.tz_localize("UTC").tz_convert(record["zone"]) if record.get("zone") else index


def _frame_record(frame: pd.DataFrame) -> Record:
    columns = {f"column{number}": frame[name].to_numpy() for number, name in enumerate(frame)}
    return {"pandas": "frame", "names": frame.columns.tolist(), "index": frame.index, **columns}


def _restore_frame(record: Record) -> pd.DataFrame:
    columns = {name: record[f"column{number}"] for number, name in enumerate(record["names"])}
    return pd.DataFrame(columns, index=record["index"])
