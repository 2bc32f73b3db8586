"""Maximising the Cholesky likelihood in the logarithms of the lengths and of the nugget, in many lanes."""

from collections.abc import Callable, Iterable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from probzoo.core.running.jobs import map_jobs
from probzoo.core.running.scope import current
from probzoo.engines.gp.batches import in_chunks
from probzoo.engines.gp.parameters import MAX_NUGGET
from probzoo.inference import bfgs
from probzoo.inference.restarts import Candidate, Stage, successive_halving
from probzoo.kernels import kriging
from probzoo.kernels.correlations import Correlation
from probzoo.kernels.kriging import Runs
from probzoo.kernels.lanes import over_lanes

Bounds = tuple[np.ndarray, np.ndarray]
Tick = Callable[[int], Any]

_SHORTEST = 1e-3  # length, in ranges: about the spacing of the most runs that are factored at once
# The gains in log-likelihood at which "auto" believes in noise, and in a perfectly smooth surface. Both are
# judgements: less would take a misfit for either, and more would miss them in small designs.
_EVIDENCE_OF_NOISE, _EVIDENCE_OF_SMOOTHNESS = 5.0, 2.0
# A nugget under the first more often patches a misfit of the correlation, whose gain grows with the runs.
_FAINT, _EVIDENCE_PER_RUN = 1e-6, 0.1


class Optimum(NamedTuple):
    correlation: Correlation
    logs: np.ndarray
    objective: float
    converged: bool
    curvature: np.ndarray
    noisy: bool  # whether the nugget was estimated


class Likelihood(NamedTuple):
    """The mean log-likelihood of the subsamples along the first axis of `runs`, each with its own scale."""

    correlation: Correlation
    runs: Runs
    restricted: bool
    tick: Tick = lambda _: None

    def race(
        self, starts: np.ndarray, bounds: Bounds, tol: float, screen: bool = False, doubt_noise: bool = False
    ) -> Optimum:
        """The best maximum from `starts`.

        With `screen` only the likeliest start is optimised, with the information for its first curvature.
        With `doubt_noise`, a start that may move its nugget must beat the others by the evidence of noise.
        """

        def improve(points: list[Any], iterations: int) -> Iterable[Candidate]:
            logs, lower, upper = map(np.array, zip(*points, strict=True))
            guess = None
            if screen and iterations:
                known = self.pooled_information(logs[0]) / len(self.runs.present)
                guess = (known + np.eye(len(known)))[None]
            found = self.maximise(logs, (lower, upper), curvatures=guess, tol=tol, max_iter=iterations)
            faint = (found.points[:, -1] < np.log(_FAINT)) * float(self.runs.present.sum())
            doubts = doubt_noise * (lower < upper)[:, -1] * (_EVIDENCE_OF_NOISE + _EVIDENCE_PER_RUN * faint)
            ends, objectives = zip(found.points, lower, upper, strict=True), (found.values - doubts).tolist()
            return map(Candidate, ends, objectives, found.converged.tolist(), found.curvatures)

        bounded = list(zip(*np.broadcast_arrays(starts, *bounds), strict=True))
        (best,) = successive_halving(improve, bounded, [Stage(0, 1)] * screen + [Stage(bfgs.MAX_ITER, 1)])
        logs, lower, upper = best.point
        noisy = bool(lower[-1] < upper[-1])
        return Optimum(self.correlation, logs, best.objective, best.converged, best.details, noisy)

    def maximise(
        self, starts: np.ndarray, bounds: Bounds, paired: bool = False, **options: Any
    ) -> bfgs.Maxima:
        """From each start. If `paired`, each has the likelihood of the subsample of its own number."""
        count, at_once = len(self.runs.present), lanes_at_once(self.runs)
        seen = np.arange(count)[:, None] if paired else np.tile(np.arange(count), (len(starts), 1))
        if current().dispatcher is not None and seen.shape[1] == 1 and len(starts) > at_once:
            # Lanes that move in step keep all cores busy. On workers, each few make their whole search.
            runs, limits = subsample(self.runs, seen[:, 0]), np.broadcast_arrays(*bounds, starts)[:2]
            by_lane = runs, starts, limits, options.pop("curvatures", None)
            firsts = range(0, len(starts), at_once)
            jobs = [jax.tree.map(itemgetter(slice(first, first + at_once)), by_lane) for first in firsts]
            apart = partial(_maximise_apart, self.correlation, self.restricted, options)
            ends = map_jobs(apart, jobs, tick=partial(self.tick, 1))
            return bfgs.Maxima._make(map(np.concatenate, zip(*ends, strict=True)))

        def scores(logs: np.ndarray, numbers: np.ndarray) -> tuple[Array, Array]:
            return _scores(self.correlation, subsample(self.runs, numbers), logs, self.restricted)

        def objective(logs: np.ndarray, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            self.tick(1)
            each = np.repeat(logs, seen.shape[1], 0), seen[lanes].ravel()
            values, slopes = in_chunks(scores, at_once, *each)
            return values.reshape(len(logs), -1).mean(1), slopes.reshape(len(logs), -1, logs.shape[1]).mean(1)

        return bfgs.maximise(objective, starts, *bounds, **options)

    def information(self, logs: np.ndarray) -> np.ndarray:
        """A matrix for each subsample, about `logs` and then the logarithm of the scale."""
        each = zip(*self.runs, strict=True)
        return np.array([_information(self.correlation, Runs(*own), logs) for own in each])

    def pooled_information(self, logs: np.ndarray) -> np.ndarray:
        """The sum of what is left about `logs` when each subsample's scale is estimated too."""
        each = np.nan_to_num(self.information(logs))
        lost = each[:, :-1, -1:] * each[:, -1:, :-1] / np.maximum(each[:, -1:, -1:], 1)
        return (each[:, :-1, :-1] - lost).sum(0)


def likeliest(optima: Iterable[Optimum]) -> Optimum:
    """Of several correlations."""
    doubts = {"gaussian": _EVIDENCE_OF_SMOOTHNESS}
    return max(optima, key=lambda own: own.objective - doubts.get(own.correlation.family, 0))


def log_bounds(inputs: int, longest: float, held: float, noisy: Any) -> Bounds:
    """For the lengths and the nugget, which stays at `held` unless a lane is `noisy`."""
    lower, upper = (np.full((*np.shape(noisy), inputs + 1), end, float) for end in (_SHORTEST, longest))
    lower[..., -1], upper[..., -1] = held, np.where(noisy, MAX_NUGGET, held)
    return np.log(lower), np.log(upper)


def subsample(runs: Runs, which: Any) -> Runs:
    return Runs(*(part[which] for part in runs))


def lanes_at_once(runs: Runs) -> int:
    """Small matrices share a call, whose overhead would exceed their work. Large ones get a thread each.

    As a judgement, a call holds about as many entries as one matrix of 150 runs, in at most 8 lanes.
    """
    return int(np.clip(2 ** int(np.log2(150 / runs.present.shape[1]) * 2), 1, 8))


def _maximise_apart(correlation: Correlation, restricted: bool, options: Any, job: Any) -> bfgs.Maxima:
    runs, starts, bounds, guess = job
    own = Likelihood(correlation, runs, restricted)
    return own.maximise(starts, bounds, paired=True, curvatures=guess, **options)


_information = jax.jit(kriging.information, static_argnums=0)


@partial(jax.jit, static_argnums=0)
def _scores(correlation: Correlation, runs: Runs, logs: Array, restricted: Array) -> tuple[Array, Array]:
    return over_lanes(lambda own, at: kriging.score(correlation, own, at, restricted), runs, logs)
