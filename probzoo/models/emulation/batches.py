"""Fixed shapes for compiled code: padded runs, and work in chunks."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from probzoo.core.threads import serial_blas, thread_map
from probzoo.kernels.correlations import Correlation
from probzoo.kernels.kriging import Runs


def padded_size(count: int) -> int:
    """Four sizes to a doubling, and none far above `count`, since a factorisation costs its cube."""
    step = min(max(1 << max(count.bit_length() - 3, 0), 8), 64)
    return max(-(-count // step) * step, 16)


def pad_rows(values: np.ndarray, size: int) -> np.ndarray:
    return np.pad(values, [(0, size - len(values))] + [(0, 0)] * (values.ndim - 1))


def padded_runs(unit: np.ndarray, basis: np.ndarray, response: np.ndarray, size: int | None = None) -> Runs:
    size = size or padded_size(len(unit))
    parts: list[Any] = [pad_rows(part, size) for part in (unit, basis, response, np.ones(len(unit)))]
    return Runs(*parts)


def in_chunks(function: Callable[..., Any], size: int, *arrays: Any) -> Any:
    """Apply `function` to `size` rows of the arrays at a time, on all cores, and join what it returns.

    The last chunk is filled up with copies of the last row.
    """
    count = len(jax.tree.leaves(arrays)[0])

    def one(first: int) -> Any:
        rows = np.minimum(np.arange(first, first + size), count - 1)
        return jax.device_get(function(*jax.tree.map(lambda array: array[rows], arrays)))

    if count <= size:
        return jax.tree.map(lambda part: np.array(part[:count]), one(0))
    with serial_blas():
        outcomes = thread_map(one, range(0, count, size))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *outcomes)


def quadratic_form(
    correlation: Correlation, unit: np.ndarray, lengths: np.ndarray, weights: np.ndarray, most: int
) -> np.ndarray:
    """A'R A, for up to `most` points, without holding R."""
    points, padded = (pad_rows(part, padded_size(most)) for part in (unit, weights))
    return weights.T @ in_chunks(partial(weighted_sums, correlation, points, padded, lengths), 256, unit)


@partial(jax.jit, static_argnums=0)
def weighted_sums(
    correlation: Correlation, points: Array, weights: Array, lengths: Array, some: Array
) -> Array:
    return correlation(some, points, lengths) @ weights
