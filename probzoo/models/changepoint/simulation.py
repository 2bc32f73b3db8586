"""Drawing a series from given segments."""

from typing import Any, NamedTuple

import numpy as np

from probzoo.core.checks import float_array, whole_number
from probzoo.core.errors import InputError
from probzoo.core.sequences import MAX_POINTS


class Simulation(NamedTuple):
    y: np.ndarray
    changes: np.ndarray


def simulate(length: Any, changes: Any, means: Any, variances: Any, rng: np.random.Generator) -> Simulation:
    length = whole_number("length", length, 1, MAX_POINTS)
    if changes is None:
        count = next((np.size(given) for given in (means, variances) if given is not None), 3)
        changes = np.arange(1, count) * length // max(count, 1)
    changes = float_array("changes", changes).ravel()
    lengths = np.diff(np.r_[0, changes, length])
    if not ((lengths >= 1) & (lengths % 1 == 0)).all():
        raise InputError(f"changes must be increasing whole numbers from 1 to {length - 1:,}.")
    means = _for_segments(
        "means", 2.0 * (np.arange(len(lengths)) % 2) if means is None else means, len(lengths)
    )
    variances = _for_segments(
        "variances", np.ones(len(lengths)) if variances is None else variances, len(lengths)
    )
    if (variances < 0).any():
        raise InputError("variances must not be negative.")
    segment = np.repeat(np.arange(len(lengths)), lengths.astype(int))
    return Simulation(rng.normal(means[segment], np.sqrt(variances[segment])), changes.astype(int))


def _for_segments(name: str, values: Any, count: int) -> np.ndarray:
    array = float_array(name, values)
    if array.shape != (count,) or np.isnan(array).any():
        raise InputError(f"{name} must hold a number for each of the {count} segments.")
    return array
