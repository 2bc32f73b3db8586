"""Checks on settings and on arrays of numbers."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import jax
import numpy as np
import pandas as pd

from probzoo.core.errors import InputError


def whole_number(name: str, value: Any, low: int, high: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high:,}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def number_between(name: str, value: Any, low: float, high: float = math.inf) -> float:
    """Check that low < value < high."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        span = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be a number {span}, not {value!r}.")
    return float(value)


def not_negative(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a number of at least 0, not {value!r}.")
    return float(value)


def true_or_false(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def tail_of(level: Any) -> float:
    """(1 - level) / 2, the probability on each side of an equal-tailed interval."""
    return (1 - number_between("level", level, 0, 1)) / 2


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def set_fields(model: Any, checked: dict[str, Any]) -> None:
    """Put plain Python values, which can be saved, into a frozen model."""
    for name, value in checked.items():
        object.__setattr__(model, name, value)


def generator(seed: Any) -> np.random.Generator:
    """The one source of randomness of a call."""
    return np.random.default_rng(whole_number("seed", seed, 0))


def jax_key(rng: np.random.Generator) -> jax.Array:
    bits = jax.device_put(rng.integers(2**32, size=2, dtype=np.uint32))
    return jax.random.wrap_key_data(bits, impl="threefry2x32")


def float_array(name: str, values: Any) -> np.ndarray:
    """A float64 copy, with NaN for None, pandas' NA and masked entries. Infinities are refused."""
    try:
        array = np.asanyarray(values)
    except ValueError:
        raise InputError(f"{name} mixes numbers and lists, or lists of unequal length.") from None
    if array.dtype.kind in "OUST":
        array = _floats_from_objects(name, np.asarray(values, dtype=object))
    elif array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}.")
    floats = np.array(array, dtype=float)
    if np.ma.isMaskedArray(values):
        floats[np.ma.getmaskarray(values)] = np.nan
    if (infinite := np.isinf(floats)).any():
        row = np.argwhere(np.atleast_1d(infinite))[0, 0]
        raise InputError(f"{name} is infinite at row {row}. Remove the value, or set it to NaN if missing.")
    return floats


def shaped(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A parameter with a row for each state."""
    array = float_array(name, values)
    if array.shape != shape:
        raise InputError(f"{name} must have shape {shape} for {shape[0]} states, not {array.shape}.")
    if np.isnan(array).any():
        raise InputError(f"{name} must not have missing values.")
    return array


def positive(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = shaped(name, values, shape)
    if (array <= 0).any():
        raise InputError(f"{name} must be positive, not {array.tolist()}.")
    return array


def probabilities(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    probs = shaped(name, values, shape)
    if (probs < 0).any() or not np.allclose(probs.sum(-1), 1, atol=1e-3):  # as typed, such as 0.333
        raise InputError(f"{name} must be non-negative, with rows that sum to 1.")
    return probs / probs.sum(-1, keepdims=True)


def _floats_from_objects(name: str, objects: np.ndarray) -> np.ndarray:
    floats = np.full(objects.shape, np.nan)
    for position, item in np.ndenumerate(objects):
        if item is None or item is pd.NA:
            continue
        try:
            floats[position] = float(item)
        except (TypeError, ValueError, OverflowError):
            where = f" at row {position[0]}" if position else ""
            raise InputError(
                f"{name} holds {item!r:.40}{where}, which is not a number. Use NaN for a missing value."
            ) from None
    return floats
