"""Signs that a frame, or a whole trace, is not the thermal motion of a probe."""

from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use

from probzoo.core.padding import runs

LEAST_FRAMES = 100
_BLOCK = 64
_FROZEN = 30  # equal values in a row
_SPIKE = 8.0  # times the noise
_WINDOWS = (1, 8, 64)
_BEYOND_CHANCE = 7.0  # standard deviations of a step


class Shift(NamedTuple):
    excess: float  # above 1, it is too large
    size: float
    frame: int


def noise_level(values: np.ndarray) -> float:
    """The upper quartile of the standard deviation in short blocks, which slow drift does not reach."""
    seen = values[~np.isnan(values)]
    size = min(_BLOCK, len(seen))
    blocks = seen[: len(seen) // size * size].reshape(-1, size)
    blocks, ramp = blocks - blocks.mean(1, keepdims=True), np.linspace(-1, 1, size)
    return float(np.quantile((blocks - np.outer(blocks @ ramp / (ramp @ ramp), ramp)).std(1), 0.75))


def without_glitches(values: np.ndarray) -> np.ndarray:
    """With NaN where the tracker froze, which would pass for a bond, and at spikes of one or two frames."""
    clean, (seen,) = values.copy(), np.nonzero(~np.isnan(values))
    firsts = np.flatnonzero(np.diff(values[seen], prepend=np.nan) != 0)
    lengths = np.diff(firsts, append=len(seen))
    clean[seen[runs(firsts[lengths >= _FROZEN], lengths[lengths >= _FROZEN])]] = np.nan
    if len(seen := np.flatnonzero(~np.isnan(clean))) >= LEAST_FRAMES:
        departures = np.abs(clean[seen] - scipy.ndimage.median_filter(clean[seen], 5, mode="mirror"))
        clean[seen[departures > _SPIKE * noise_level(clean)]] = np.nan
    return clean


def unusable(raw: np.ndarray, clean: np.ndarray) -> str:
    """Why a trace cannot be fitted at all, or nothing."""
    if (frames := np.count_nonzero(~np.isnan(raw))) < LEAST_FRAMES:
        return f"too short: {frames} frames, where {LEAST_FRAMES} are needed"
    if np.nanmin(raw) == np.nanmax(raw):
        return "constant"
    if np.count_nonzero(~np.isnan(clean)) < LEAST_FRAMES:
        return "frozen nearly throughout"
    if np.count_nonzero(~np.isnan(np.diff(clean))) < LEAST_FRAMES // 2:
        return "too few neighbouring frames"
    return "" if noise_level(clean) > 1e-6 * np.nanstd(clean) else "no noise, so not a probe's position"


def largest_shift(residuals: np.ndarray, noise: float, least: float) -> Shift:
    """The worst gap between the means of two neighbouring windows.

    It is too large if it passes `least` times the `noise` of the unbound probe, and chance cannot explain it.
    """
    (seen,) = np.nonzero(~np.isnan(residuals))
    values = residuals[seen]
    totals, shifts = np.r_[0, np.cumsum(values)], []
    # A trace that is mostly bound would understate the steps that chance makes while it is not.
    quietness = max(noise / max(_spread(values), 1e-100), 1)
    for width in (width for width in _WINDOWS if 8 * width <= len(values)):
        steps = (totals[2 * width :] - 2 * totals[width:-width] + totals[: -2 * width]) / width
        worst = int(np.abs(steps).argmax())
        chance = _spread(steps) * min(quietness, 5) or noise
        excess = abs(steps[worst]) / max(least * noise, _BEYOND_CHANCE * chance)
        shifts.append(Shift(float(excess), float(steps[worst]), int(seen[worst + width])))
    return max(shifts)


def _spread(values: np.ndarray) -> float:
    """The standard deviation, from the upper quartile of a sample's absolute deviations."""
    sample = np.sort(values[:: len(values) // 2000 + 1])
    return float(np.sort(np.abs(sample - sample[len(sample) // 2]))[3 * len(sample) // 4] / 1.15)
