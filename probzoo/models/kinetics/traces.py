"""Users' traces, put on one even grid of frames."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from probzoo.core.checks import float_array, number_between
from probzoo.core.errors import InputError
from probzoo.core.labels import names_time, words_of
from probzoo.core.sequences import Sequences, as_sequences

MAX_FRAMES, MAX_TRACE_FRAMES, MAX_TRACES = 30_000_000, 2_000_000, 20_000  # 240 MB for each copy of the frames
SAME_RATE = 0.02  # allows for a coarse clock, and is below the error of most rates
_SECONDS = {"min": 60.0} | dict.fromkeys(("ms", "msec", "millisecond"), 1e-3)
_SECONDS |= dict.fromkeys(("us", "μs", "microsecond"), 1e-6)
_SECONDS |= dict.fromkeys(("s", "sec", "second"), 1.0)


@dataclass(frozen=True, eq=False)
class Traces:
    data: Sequences  # always with labels, and never with an index
    dt: float
    origins: np.ndarray  # the time of each trace's first frame

    @property
    def labels(self) -> pd.Index:
        return self.data.labels

    def split(self) -> list[np.ndarray]:
        return np.split(self.data.values, self.data.offsets[1:])

    def with_values(self, parts: list[np.ndarray], chosen: Any = slice(None)) -> "Traces":
        """The `chosen` traces, with `parts` for their values."""
        lengths = np.array([len(part) for part in parts])
        data = replace(self.data, values=np.concatenate(parts), lengths=lengths, labels=self.labels[chosen])
        return Traces(data, self.dt, self.origins[chosen])


def as_traces(
    traces: Any, dt: Any, time: Any = None, by: Any = None, window: Any = None, usual_dt: float | None = None
) -> Traces:
    """What `BondKinetics.fit` takes. `usual_dt` stands in if neither `dt` nor the traces give the step."""
    if dt is not None:
        dt = number_between("dt", dt.item() if getattr(dt, "ndim", None) == 0 else dt, 0)
    if isinstance(traces, pd.DataFrame):
        traces = _from_frame(traces, time, by)
    elif time is not None or by is not None:
        raise InputError("time and by name columns, so traces must be a DataFrame. Otherwise give dt.")
    elif getattr(traces, "ndim", None) == 2:  # a trace is always longer than there are traces
        traces = list(traces if traces.shape[0] <= traces.shape[1] else traces.T)
    data = as_sequences(traces, "traces", MAX_FRAMES)
    if len(data.lengths) > MAX_TRACES:
        raise InputError(f"There are {len(data.lengths):,} traces; the limit is {MAX_TRACES:,}.")
    labels = pd.Index([0]) if data.labels is None else data.labels
    parts, origins, steps = np.split(data.values, data.offsets[1:]), np.zeros(len(labels)), []
    for number, (label, first) in enumerate(zip(labels, data.offsets, strict=True)):
        if data.index is not None:
            index = data.index[first : first + len(parts[number])]
            parts[number], origins[number], step = _on_grid(parts[number], index, label, dt)
            steps += [(step, label)] * (step > 0)
    dt = dt or _common_step(steps, usual_dt)
    first, last = _frames_of(window, dt)
    for number, part in enumerate(parts):
        (seen,) = np.nonzero(~np.isnan(part[first:last]))
        if len(seen) > MAX_TRACE_FRAMES:
            raise _too_long(labels[number])
        parts[number] = part[first + seen[0] : first + seen[-1] + 1] if len(seen) else np.full(1, np.nan)
        origins[number] += (first + seen[0]) * dt if len(seen) else 0
    values, lengths = np.concatenate(parts), np.array([len(part) for part in parts])
    if np.isnan(values).all():
        raise InputError(
            f"No frame lies in the window {window}, which counts seconds from each trace's start."
        )
    if len(values) > MAX_FRAMES:
        raise InputError(
            f"With their gaps the traces have {len(values):,} frames; the limit is {MAX_FRAMES:,}."
        )
    if np.nanmax(np.abs(values)) > 1e100:
        raise InputError("traces holds a value too large to fit. Set it to NaN if it marks a missing frame.")
    name = "position" if data.name == "traces" else data.name
    return Traces(Sequences(values, lengths, name, labels.rename("trace"), None), dt, origins)


def _from_frame(frame: pd.DataFrame, time: Any, by: Any) -> Mapping[Any, pd.Series]:
    """Every column but those of times and labels is a trace."""
    if not frame.columns.is_unique:
        raise InputError("traces has two columns of one name. Give each its own.")
    if time is None:
        time = next((name for name in frame.columns if names_time(name)), None)
    for argument, name in (("time", time), ("by", by)):
        if name is not None and name not in list(frame.columns):
            raise InputError(f"{argument} must name a column of traces, and there is no column {name!r:.40}.")
    frame = frame if time is None else frame.set_index(time)
    columns = [name for name in frame.columns if name != by]
    if by is None:
        return {name: frame[name] for name in columns}
    if len(columns) != 1:
        raise InputError(f"With by, traces needs one column of positions, not {columns}. Select the columns.")
    if frame[by].isna().any():
        raise InputError(f"traces[{by!r}] names no trace at row {frame[by].isna().argmax()}. Fill it in.")
    return dict(iter(frame.groupby(by, sort=False, observed=True)[columns[0]]))


def _on_grid(
    values: np.ndarray, index: pd.Index, label: Any, dt: float | None
) -> tuple[np.ndarray, float, float]:
    """The values with NaN for each dropped frame, the first time, and the step; zero if it is not known."""
    times, unit = _times(index)
    if times is None:
        return values, 0.0, 0.0
    if (lost := np.isnan(times) & ~np.isnan(values)).any():
        raise InputError(f"Trace {label} has no time at row {lost.argmax()}. Fill it in, or drop the row.")
    values, times = values[~np.isnan(times)], times[~np.isnan(times)]
    steps = np.diff(times)
    if (steps < 0).any():
        raise InputError(
            f"Time runs backwards in trace {label}, at row {np.argmax(steps < 0) + 1}. Sort the rows, or say "
            "which column separates the traces."
        )
    if not steps.any():
        return values if len(values) else np.full(1, np.nan), 0.0, 0.0
    tick = float(np.median(steps[steps > 0]))
    if (steps == 0).any():  # a clock that is coarser than the frames, in which a step of one tick is no gap
        usual = steps[steps < 1.5 * tick].mean()
        frames = np.where(steps < 1.5 * tick, 1, np.round(steps / usual))
    else:
        frames = np.maximum(np.round(steps / steps[steps < 1.5 * tick].mean()), 1)
    span = times[-1] - times[0]
    if dt is not None and unit and abs(span * unit - len(steps) * dt) < tick * unit:
        frames[:] = 1
    if frames.sum() > MAX_TRACE_FRAMES:
        raise _too_long(label)
    grid = np.full(int(frames.sum()) + 1, np.nan)
    grid[np.r_[0, np.cumsum(frames)].astype(int)] = values
    step = float(span / frames.sum() * unit)
    # With dt given, times in some other unit only show the gaps.
    agrees = dt is None or abs(step / dt - 1) < SAME_RATE
    return grid, float(times[0] * unit * agrees), step


def _times(index: pd.Index) -> tuple[np.ndarray | None, float]:
    """The times, and the seconds in their unit: zero for whole numbers, which may just count frames."""
    if isinstance(index, pd.DatetimeIndex):
        index = index - index[0]
    if isinstance(index, pd.TimedeltaIndex):
        return index.total_seconds().to_numpy(), 1.0
    if not pd.api.types.is_numeric_dtype(index):
        return None, 0.0
    times, words = float_array("time", index), words_of(index.name)
    units = [_SECONDS[unit] for word in words for unit in (word, word.removesuffix("s")) if unit in _SECONDS]
    whole = np.array_equal(times, np.round(times), equal_nan=True)
    if whole and index.name is None:
        return None, 0.0
    return times, units[0] if units else float(not whole)


def _common_step(steps: list[tuple[float, Any]], usual: float | None) -> float:
    if not steps:
        if usual is None:
            raise InputError(
                "Give dt, the seconds from frame to frame, or times. Times that are whole numbers need a "
                "unit in their name, as in time_ms."
            )
        return usual
    (short, first), (long, second) = (pick(steps, key=lambda item: item[0]) for pick in (min, max))
    if long > short * (1 + SAME_RATE):
        raise InputError(
            f"Trace {first} has {1 / short:.6g} frames a second, and trace {second} has {1 / long:.6g}. "
            "Fit each frame rate by itself, or give dt if the times are wrong."
        )
    return float(np.median([step for step, _ in steps]))


def _frames_of(window: Any, dt: float) -> tuple[int, int | None]:
    if window is None:
        return 0, None
    pair = list(window) if np.ndim(window) == 1 and len(window) == 2 else [np.nan] * 2
    start, end = (
        default if value is None else value for value, default in zip(pair, (0, np.inf), strict=True)
    )
    if not (isinstance(start, Real) and isinstance(end, Real) and 0 <= float(start) < float(end)):
        raise InputError(f"window must be (start, end), in seconds from each trace's start, not {window!r}.")
    first, last = (int(np.ceil(min(float(value) / dt, 1e15) - 1e-3)) for value in (start, end))
    return first, last


def _too_long(label: Any) -> InputError:
    return InputError(f"Trace {label} spans more than the limit of {MAX_TRACE_FRAMES:,} frames. Split it.")
