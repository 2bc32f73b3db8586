"""Maximising the Cholesky likelihood, for many starts or many subsamples at once."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax import Array

from probzoo.core.running.jobs import map_jobs
from probzoo.core.running.scope import current
from probzoo.engines.gp.batches import in_chunks
from probzoo.inference import bfgs
from probzoo.inference.bfgs import Maxima
from probzoo.kernels import kriging
from probzoo.kernels.correlations import Correlation
from probzoo.kernels.kriging import Conditioned, Runs
from probzoo.kernels.lanes import over_lanes

_SHORTEST = 1e-3  # length, in ranges of an input
MAX_NUGGET = 100.0

information = jax.jit(kriging.information, static_argnums=0)


def log_bounds(inputs: int, longest: float, held: float, noisy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the lengths and the nugget, which stays at `held` unless a lane is `noisy`."""
    lower, upper = (np.full((*noisy.shape, inputs + 1), length) for length in (_SHORTEST, longest))
    lower[..., -1], upper[..., -1] = held, np.where(noisy, MAX_NUGGET, held)
    return np.log(lower), np.log(upper)


def lanes_at_once(size: int) -> int:
    """Small matrices share a call, whose overhead would exceed their work. Large ones get a thread each."""
    return int(np.clip(2 ** int(np.log2(150 / size) * 2), 1, 8))


def maximise(
    correlation: Correlation,
    runs: Runs,
    starts: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    restricted: bool,
    tick: Callable[[int], Any],
    **options: Any,
) -> Maxima:
    """Climb in the logarithms of the lengths and of the nugget. `runs` has a leading axis of lanes."""
    at_once = lanes_at_once(runs.present.shape[1])
    if current().dispatcher is not None and len(starts) > at_once:
        # Here the lanes climb in step, which keeps all cores busy. On workers each few make the whole climb.
        by_lane = runs, starts, np.broadcast_arrays(*bounds, starts)[:2], options.pop("curvatures", None)
        firsts = range(0, len(starts), at_once)
        jobs = [jax.tree.map(itemgetter(slice(first, first + at_once)), by_lane) for first in firsts]
        ends = map_jobs(partial(_climb_apart, correlation, restricted, options), jobs, tick=partial(tick, 1))
        return Maxima._make(map(np.concatenate, zip(*ends, strict=True)))

    def objective(logs: np.ndarray, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tick(1)
        return scores(correlation, runs, restricted, logs, lanes)

    return bfgs.maximise(objective, starts, *bounds, **options)


def _climb_apart(correlation: Correlation, restricted: bool, options: dict[str, Any], job: Any) -> Maxima:
    runs, starts, bounds, curvatures = job
    return bfgs.maximise(
        partial(scores, correlation, runs, restricted), starts, *bounds, curvatures=curvatures, **options
    )


def maximise_pooled(
    correlation: Correlation,
    runs: Runs,
    starts: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    tick: Callable[[int], Any],
    **options: Any,
) -> Maxima:
    """From each start, climb the mean of the restricted log-likelihoods of all the lanes of `runs`."""
    count = len(runs.present)

    def objective(logs: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tick(1)
        lanes = np.tile(np.arange(count), len(logs))
        values, gradients = scores(correlation, runs, True, np.repeat(logs, count, 0), lanes)
        return values.reshape(-1, count).mean(1), gradients.reshape(len(logs), count, -1).mean(1)

    return bfgs.maximise(objective, starts, *bounds, **options)


def pooled_information(correlation: Correlation, runs: Runs, logs: np.ndarray) -> np.ndarray:
    """About `logs`, summed over the lanes, each of which has a scale of its own."""
    total = np.zeros((len(logs),) * 2)
    for lane in zip(*runs, strict=True):
        total += without_scale(information(correlation, Runs(*lane), logs))
    return total


def without_scale(known: Any) -> np.ndarray:
    """The information that is left when the last parameter is estimated too."""
    known = np.nan_to_num(known)
    return known[:-1, :-1] - np.outer(known[-1, :-1], known[-1, :-1]) / max(known[-1, -1], 1)


def scores(
    correlation: Correlation, runs: Runs, restricted: bool, logs: np.ndarray, lanes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihood and its gradient for each of `lanes`, at its row of `logs`."""

    def some(own: np.ndarray, chosen: np.ndarray) -> tuple[Array, Array]:
        return _scores(correlation, Runs(*(part[chosen] for part in runs)), own, restricted)

    return in_chunks(some, lanes_at_once(runs.present.shape[1]), logs, lanes)


@partial(jax.jit, static_argnums=0)
def pointwise(
    correlation: Correlation, runs: Runs, fitted: Conditioned, lengths: Array, unit: Array, basis: Array
) -> tuple[Array, Array]:
    """The mean at new points, and the variance over scale^2."""
    return kriging.krige_pointwise(
        fitted, correlation(runs.inputs, unit, lengths) * runs.present[:, None], basis
    )


@partial(jax.jit, static_argnums=0)
def conditioned(correlation: Correlation, runs: Runs, lengths: Array, nugget: Array) -> Conditioned:
    return kriging.condition(kriging.correlation_of(correlation, runs, lengths), runs, nugget)


@partial(jax.jit, static_argnums=0)
def _scores(correlation: Correlation, runs: Runs, logs: Array, restricted: Array) -> tuple[Array, Array]:
    return over_lanes(lambda own, at: kriging.score(correlation, own, at, restricted), runs, logs)
