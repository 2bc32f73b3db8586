"""Putting raw arrays on one scale. Each column is an array, and a missing value stays missing."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from probzoo.core.checks import one_of
from probzoo.core.errors import InputError


def checked_steps(steps: Any) -> tuple[str, ...]:
    """From "quantile,log", ["quantile", "log"] or None."""
    if isinstance(steps, str):
        steps = steps.replace(",", " ").split()
    steps = () if steps is None else steps if isinstance(steps, list | tuple) else [steps]
    return tuple(one_of("Each step of normalise", step, _STEPS) for step in steps)


def normalised(arrays: np.ndarray, steps: Sequence[str], names: Sequence[str]) -> np.ndarray:
    """Apply the steps in turn. `names` are those of the columns, for messages."""
    for step in steps:
        if step == "log" and (arrays <= 0).any():
            row, column = np.argwhere(arrays <= 0)[0]
            raise InputError(
                f"{names[column]} is {arrays[row, column]:g} at row {row}, which has no logarithm. "
                "Leave out the step 'log' if the data have had it, or mark the value as missing."
            )
        if step == "median" and (signed := np.nanmedian(arrays, 0) <= 0).any():
            raise InputError(
                f"The median of {names[int(signed.argmax())]} is not positive, so it cannot be scaled by it. "
                "For data on a log scale, use the step 'centre'."
            )
        arrays = _STEPS[step](arrays)
    return arrays


def raw_note(values: np.ndarray, steps: Sequence[str]) -> tuple[str, ...]:
    """A warning for positive data with the long upper tail of raw intensities."""
    low, middle, high = np.nanquantile(values, [0.01, 0.5, 0.99])
    raw = "log" not in steps and low > 0 and high > 100 and high - middle > 5 * (middle - low)
    return ("The data look like raw intensities. If so, set normalise to 'quantile,log'.",) * bool(raw)


def _same_quantiles(arrays: np.ndarray) -> np.ndarray:
    """x -> the mean over arrays of their quantiles at x's rank. Ties share their mean rank.

    Bolstad, Irizarry, Astrand and Speed, "A comparison of normalization methods for high density
    oligonucleotide array data based on variance and bias", 2003.
    """
    grid, result = np.linspace(0, 1, len(arrays)), np.full_like(arrays, np.nan)
    ordered = [np.sort(column[~np.isnan(column)]) for column in arrays.T]
    target = np.mean([np.interp(grid, np.linspace(0, 1, len(own)), own) for own in ordered], 0)
    for column, own, out in zip(arrays.T, ordered, result.T, strict=True):
        known = ~np.isnan(column)
        ranks = (own.searchsorted(column[known]) + own.searchsorted(column[known], "right") - 1) / 2
        out[known] = np.interp(ranks / max(len(own) - 1, 1), grid, target)
    return result


_STEPS: dict[str, Any] = {
    "quantile": _same_quantiles,
    "median": lambda arrays: arrays / np.nanmedian(arrays, 0),
    "log": np.log2,
    "centre": lambda arrays: arrays - np.nanmedian(arrays, 0),
}
