"""Fixed shapes for compiled code: padded runs, and work in chunks."""

from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax import Array

from probzoo.core.running.blas import serial_blas
from probzoo.core.running.jobs import map_jobs, thread_map
from probzoo.core.running.options import running
from probzoo.engines.gp.settings import ILL_CONDITIONED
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


def predicting(device: Any, executor: Executor | None) -> AbstractContextManager[None]:
    return running(device, "float64", executor, ILL_CONDITIONED)


def in_chunks(function: Callable[..., Any], size: int, *arrays: Any) -> Any:
    """Apply `function` to `size` rows of the arrays at a time, on all cores, and join what it returns."""
    return _joined(partial(thread_map, partial(_filled, function)), size, arrays)


def map_chunks(
    function: Callable[..., Any], size: int, *arrays: Any, tick: Callable[[], object] = lambda: None
) -> Any:
    """The same for predictions, which may go to an executor. So `function` must pickle."""
    return _joined(lambda jobs: map_jobs(_filled, jobs, function, tick=tick), size, arrays)


def _joined(run: Callable[[list[Any]], list[Any]], size: int, arrays: Any) -> Any:
    firsts = range(0, len(jax.tree.leaves(arrays)[0]), size)
    jobs = [(size, jax.tree.map(itemgetter(slice(first, first + size)), arrays)) for first in firsts]
    with serial_blas() if len(jobs) > 1 else nullcontext():
        return jax.tree.map(lambda *parts: np.concatenate(parts), *run(jobs))


def _filled(function: Callable[..., Any], job: tuple[int, Any]) -> Any:
    """A short chunk is filled up with copies of its last row."""
    size, arrays = job
    count = len(jax.tree.leaves(arrays)[0])
    outcome = function(*jax.tree.map(itemgetter(np.minimum(np.arange(size), count - 1)), arrays))
    return jax.tree.map(itemgetter(slice(count)), jax.device_get(outcome))


def quadratic_form(
    correlation: Correlation, unit: np.ndarray, lengths: np.ndarray, weights: np.ndarray, most: int
) -> np.ndarray:
    """A'R A, for up to `most` points, from 256 rows of R at a time."""
    points, padded = (pad_rows(part, padded_size(most)) for part in (unit, weights))
    return weights.T @ in_chunks(partial(weighted_sums, correlation, points, padded, lengths), 256, unit)


@partial(jax.jit, static_argnums=0)
def weighted_sums(
    correlation: Correlation, points: Array, weights: Array, lengths: Array, some: Array
) -> Array:
    return correlation(some, points, lengths) @ weights
