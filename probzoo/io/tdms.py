"""LabVIEW's TDMS files, through npTDMS."""

import io
import logging
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from probzoo.core.errors import InputError, warn
from probzoo.io.source import refuse_if_large


def tdms_columns(
    content: bytes, name: str, group: str | None
) -> tuple[list[str], list[np.ndarray], float | None]:
    """The names and the values of the numeric channels, padded with NaN, and their time step if any."""
    groups = [own for own in _open(content, name).groups() if group in (None, own.name)]
    channels = [c for own in groups for c in own.channels() if len(c) and c.dtype.kind in "biuf"]
    if not channels:
        raise InputError(f"{name} has no numeric channel{'' if group is None else f' in a group {group!r}'}.")
    several = len({channel.group_name for channel in channels}) > 1
    rows = max(map(len, channels))
    refuse_if_large(rows * len(channels) * 4, name)
    columns = [np.pad(c[:].astype(float), (0, rows - len(c)), constant_values=np.nan) for c in channels]
    # LabVIEW writes a step of one for data that have no timing.
    steps = {float(step) for c in channels if (step := c.properties.get("wf_increment")) and step != 1}
    if len(steps) > 1 and max(steps) > 1.001 * min(steps):
        raise InputError(f"{name} has channels with different time steps. Choose one group with --sheet.")
    names = [f"{c.group_name}/{c.name}" if several else c.name for c in channels]
    return names, columns, min(steps, default=None)


def _open(content: bytes, name: str) -> Any:
    try:
        from nptdms import TdmsFile
    except ImportError:
        raise InputError(f"{name} is a TDMS file. Install the extra: pip install 'probzoo[tdms]'") from None
    try:
        with _quiet():
            file = TdmsFile.read(io.BytesIO(content))
    except (
        ValueError,
        KeyError,
        EOFError,
        IndexError,
        TypeError,
        struct.error,
        NotImplementedError,
    ) as error:
        raise InputError(f"{name} is a damaged TDMS file.") from error
    if file.file_status.incomplete_final_segment:
        warn(f"{name} ends in the middle of its data. What is there was read.")
    return file


@contextmanager
def _quiet() -> Iterator[None]:
    """npTDMS prints its own warnings, which would repeat ours."""
    from nptdms.log import log_manager

    level = log_manager.log_level
    log_manager.set_level(logging.ERROR)
    try:
        yield
    finally:
        log_manager.set_level(level)
