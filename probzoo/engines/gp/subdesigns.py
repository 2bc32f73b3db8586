"""The runs from which each point is predicted: the nearest, or a sub-design that is grown greedily.

Sung, "Contributions to Binary-Output Computer Experiments and Large-Scale Computer Experiments", 2018,
chapter 3. The host chooses the runs, and `Nearby` predicts from them.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy  # its submodules load on first use
from jax import Array

from probzoo.core.errors import InputError
from probzoo.core.progress import progress_bar
from probzoo.core.running.scope import float64
from probzoo.engines.gp.batches import map_chunks
from probzoo.engines.gp.predictors import Marginals, Nearby, marginals_at
from probzoo.engines.gp.scaling import Problem
from probzoo.kernels.correlations import REACH, Correlation
from probzoo.kernels.greedy import greedy_design
from probzoo.kernels.kriging import least_nugget
from probzoo.kernels.lanes import over_lanes

QUICK_SEARCHES, _BY_FEATURES = ("candidates", "nearest"), ("features", "hashing")
SEARCHES = (*QUICK_SEARCHES, "exhaustive", "max-distance", *_BY_FEATURES)
_MAX_HELD = 100_000_000  # values, 800 MB: for one point's search, and for the features of all runs
_CHUNK_VALUES, _MAX_CHUNK = 4_000_000, 16  # 32 MB for a chunk's searches; a larger one leaves cores idle
_STRETCHES = np.linspace(-2, 2, 9) * np.log(2)  # from a quarter to four. Each costs a factorisation
_BENCHMARKS = 30  # the nearest runs not yet taken, whose best gain another must beat. More tighten the bound
_BITS = 64  # they read an angle to 0.2 radians or better, and cost a product for each run
_ROWS = 2048  # of the features at a time, which bounds the memory of their correlations


class Rule(NamedTuple):
    """The settings of `LocalGP` that say how sub-designs are chosen and used."""

    size: int
    search: str
    candidates: int
    features: int
    refit: bool

    def check_memory(self, runs: int) -> None:
        examined = min(runs, self.candidates) if self.search in QUICK_SEARCHES else runs
        each = max(self.size, self.features * (self.search in _BY_FEATURES))
        if examined * each > _MAX_HELD:
            raise InputError(
                f"search={self.search!r} would hold {each:,} values for each of {examined:,} runs; the limit "
                f"is {_MAX_HELD:,} in all. Use search='candidates' with its default settings."
            )


class Neighbours:
    """The runs, measured in lengths, in a k-d tree with the options `tree`."""

    def __init__(
        self,
        correlation: Correlation,
        inputs: np.ndarray,
        response: np.ndarray,
        logs: np.ndarray,
        **tree: Any,
    ) -> None:
        self.correlation, self.response = correlation, response
        self.lengths, self.nugget = np.exp(logs[:-1]), float(np.exp(logs[-1]))
        self.scaled = inputs / self.lengths
        self.tree = scipy.spatial.KDTree(self.scaled, **tree)

    def nearest(self, points: np.ndarray, count: int, norm: int = 2) -> np.ndarray:
        return self.tree.query(points / self.lengths, min(count, len(self.scaled)), p=norm)[1]

    def others(self, runs: np.ndarray, count: int) -> np.ndarray:
        """The nearest to each run but itself, which need not come first among replicates."""
        _, near = self.tree.query(self.scaled[runs], min(count + 1, len(self.scaled)))
        return np.take_along_axis(near, np.argsort(near == runs[:, None], axis=1, kind="stable")[:, :-1], 1)

    def predictor(self, rows: np.ndarray, stretches: np.ndarray | None = None) -> Nearby:
        """For points that have these runs, a row each."""
        floor, freedom = least_nugget(rows.shape[1], self.scaled.dtype), rows.shape[1] - 1.0
        own = self.scaled[rows], self.response[rows]
        return Nearby(self.correlation, *own, self.lengths, self.nugget, floor, freedom, stretches)


class Subdesigns(Neighbours):
    def __init__(self, rule: Rule, correlation: Correlation, problem: Problem, logs: np.ndarray) -> None:
        super().__init__(
            correlation, problem.inputs, problem.response, logs, leafsize=32, balanced_tree=False
        )
        self.rule, self.size = rule, min(rule.size, problem.count)
        self.candidates = rule.size if rule.search == "nearest" else max(rule.candidates, rule.size)
        held = max(min(rule.candidates, problem.count), self.size) * max(self.size, len(self.lengths))
        self.chunk = int(np.clip(_CHUNK_VALUES // held, 1, _MAX_CHUNK))

    def choose(self, points: np.ndarray, progress: bool | None) -> tuple[np.ndarray, np.ndarray]:
        """The runs for each point, in the order chosen, and how many were examined."""
        return self._by_search(self._choose, points, progress)

    def marginals(self, points: np.ndarray, progress: bool | None) -> Marginals:
        return self._by_search(self._marginals, points, progress)

    def left_out(self, runs: np.ndarray, points: np.ndarray, progress: bool | None) -> Marginals:
        """Runs at their `points`, from the other runs. The candidate set stands in for the slow searches."""
        return _with_progress(self._left_out, self.chunk, progress, runs, points)

    @cached_property
    def features(self) -> "Features":
        return Features(self.correlation, self.scaled, self.rule.features, seed=0)

    def _by_search(self, function: Callable[..., Any], points: np.ndarray, progress: bool | None) -> Any:
        if self.rule.search in _BY_FEATURES:
            _ = self.features  # once, before the threads ask
        chunk = self.chunk if self.rule.search in QUICK_SEARCHES else 1
        return _with_progress(function, chunk, progress, points)

    def _marginals(self, points: np.ndarray, rows: np.ndarray | None = None) -> Marginals:
        rows = self._choose(points)[0] if rows is None else rows
        return marginals_at(self.predictor(rows, _STRETCHES if self.rule.refit else None), points)

    def _left_out(self, runs: np.ndarray, points: np.ndarray) -> Marginals:
        return self._marginals(points, self._among(self.others(runs, self.candidates), points))

    def _choose(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        search, found = self.rule.search, []
        if search in QUICK_SEARCHES or self.size == len(self.scaled):
            near = self.nearest(points, self.candidates)
            return self._among(near, points), np.full(len(points), near.shape[1])
        for point in points / self.lengths:
            greedy = GreedySearch(self.correlation, self.scaled, point, self.nugget, self.size)
            if search == "exhaustive":
                exhaustive(greedy)
            elif search == "max-distance":
                pruned(greedy, self.tree, None)
            else:
                pruned(greedy, self.tree, Cone(self.features, point, self.nugget, hashed=search == "hashing"))
            found.append([*greedy.chosen, greedy.count])
        return np.array(found)[:, :-1], np.array(found)[:, -1]

    def _among(self, near: np.ndarray, points: np.ndarray) -> np.ndarray:
        if near.shape[1] <= self.size:
            return near
        offsets = self.scaled[near] - (points / self.lengths)[:, None]
        places = _greedy(self.correlation, self.size, offsets, self.nugget)
        return np.take_along_axis(near, np.asarray(places), 1)


def _with_progress(function: Callable[..., Any], chunk: int, progress: bool | None, *arrays: Any) -> Any:
    total = len(arrays[0])
    with float64(), progress_bar("Predicting", total, progress) as bar:
        return map_chunks(function, chunk, *arrays, tick=lambda: bar.update(min(chunk, total - bar.n)))


@partial(jax.jit, static_argnums=(0, 1))
def _greedy(correlation: Correlation, size: int, offsets: Array, nugget: Array) -> Array:
    return over_lanes(lambda own: greedy_design(correlation, own, nugget, size), offsets)


class GreedySearch:
    """One point's search over all runs. Each that has entered keeps its row of the growing Cholesky factor.

    They change from step to step, so this is NumPy. A run's arithmetic does not depend on when it entered, or
    beside which others, and so a pruned search repeats an exhaustive one to the last bit.
    """

    def __init__(
        self, correlation: Correlation, scaled: np.ndarray, point: np.ndarray, nugget: float, size: int
    ) -> None:
        self.correlation, self.scaled, self.point, self.nugget = correlation, scaled, point, nugget
        # Memory is only touched as runs enter.
        self.rows, self.inputs = np.empty((size, len(scaled))), np.empty(scaled.shape[::-1])
        self.runs, self.moments = np.empty(len(scaled), int), np.empty((2, len(scaled)))
        self.entered, self.count = np.zeros(len(scaled), bool), 0
        self.root, self.white = np.zeros((size, size)), np.zeros(size)  # L, and L^-1 r(x)
        self.chosen: list[int] = []

    def enter(self, runs: np.ndarray) -> None:
        if not len(runs := runs[~self.entered[runs]]):
            return
        new = slice(self.count, self.count + len(runs))
        self.entered[runs], self.runs[new], self.inputs[:, new] = True, runs, self.scaled[runs].T
        self.moments[0, new], self.moments[1, new] = self._with(self.point, new), 1 + self.nugget
        self.count = new.stop
        for stage in range(len(self.chosen)):
            self._condition(stage, new)

    def gains(self) -> np.ndarray:
        """cov(x, u)^2 / var(u), given the sub-design."""
        covariances, variances = self.moments[:, : self.count]
        return np.where(np.isinf(variances), -1, covariances**2 / variances)

    def take_best(self) -> int:
        gains, stage = self.gains(), len(self.chosen)
        tied = np.flatnonzero(gains == gains.max())
        best = tied[self.runs[tied].argmin()]
        self.root[stage, :stage] = self.rows[:stage, best]
        self.root[stage, stage] = np.sqrt(self.moments[1, best])
        self.white[stage] = self.moments[0, best] / self.root[stage, stage]
        self.chosen.append(int(self.runs[best]))
        self.moments[1, best] = np.inf
        self._condition(stage, slice(self.count))
        return self.chosen[-1]

    def least_correlation(self, gain: float) -> float:
        """A run gains at most `gain` if its correlations with x and the j chosen runs are all under

        sqrt(gain / ((1 + sqrt(j) |K^-1 r|)^2 + j gain / lambda_min(K))).
        """
        stage = len(self.chosen)
        root = self.root[:stage, :stage]
        weights = scipy.linalg.solve_triangular(root, self.white[:stage], lower=True, trans=1)
        smallest = np.linalg.svd(root, compute_uv=False)[-1] ** 2
        return np.sqrt(gain / ((1 + stage**0.5 * np.linalg.norm(weights)) ** 2 + stage * gain / smallest))

    def _with(self, point: np.ndarray, part: slice) -> np.ndarray:
        return self.correlation._on_host(self.inputs[:, part], point)

    def _condition(self, stage: int, part: slice) -> None:
        row = self._with(self.scaled[self.chosen[stage]], part)
        for weight, earlier in zip(self.root[stage], self.rows[:stage, part], strict=False):
            row -= weight * earlier  # BLAS would round a run by its place in the array
        self.rows[stage, part] = row = row / self.root[stage, stage]
        self.moments[0, part] -= row * self.white[stage]
        self.moments[1, part] = np.maximum(self.moments[1, part] - row * row, self.nugget)


def exhaustive(greedy: GreedySearch) -> None:
    greedy.enter(np.arange(len(greedy.scaled)))
    for _ in greedy.white:
        greedy.take_best()


def pruned(greedy: GreedySearch, tree: "scipy.spatial.KDTree", cone: "Cone | None") -> None:
    """Sung's algorithm 1, and with a `cone` his algorithm 2."""
    size, correlation, scaled = len(greedy.white), greedy.correlation, greedy.scaled
    # r(x, x') is at most c(|x - x'|), in the norm of the family if it has one, or else the largest gap.
    norm = {"gaussian": 2, "exponential": 1}.get(correlation.family, np.inf)
    distances = np.linspace(0, REACH[correlation.family], 2000)  # a coarser table only prunes less
    falling = correlation._on_host(distances[None], np.zeros(1))
    _, nearest = tree.query(greedy.point, min(size + _BENCHMARKS, len(scaled)))
    centres, covered, near, gaps = [greedy.point], 0.0, np.empty(0, int), np.empty(0)

    def gaps_to(points: list[np.ndarray]) -> np.ndarray:
        return scipy.spatial.distance.cdist(points, scaled[near], "minkowski", p=norm).min(0)

    greedy.enter(nearest[:_BENCHMARKS])
    for stage in range(size):
        gain = greedy.gains().max()
        least = greedy.least_correlation(gain) if stage else np.sqrt(gain)
        below = np.flatnonzero(falling < least)
        reach = distances[below[0]] if len(below) else np.inf
        radius = reach + np.linalg.norm(np.array(centres) - greedy.point, norm, axis=1).max()
        if radius > covered and len(near) < len(scaled):
            covered = 1.2 * radius  # with room to grow, so that not every step asks the tree
            near = np.array(tree.query_ball_point(greedy.point, covered, p=norm, return_sorted=True), int)
            gaps = gaps_to(centres)
            if cone:
                cone.watch(near)
        greedy.enter(near[(gaps <= reach) & (cone.holds(gain) if cone else True)])
        centres.append(scaled[run := greedy.take_best()])
        greedy.enter(nearest[: _BENCHMARKS + stage + 1])
        if greedy.count < len(scaled):
            gaps = np.minimum(gaps, gaps_to(centres[-1:]))
        if cone:
            cone.take(run)


class Features:
    """Nystrom's U(x), with U(x)'U(x') close to the correlation, for all runs."""

    def __init__(self, correlation: Correlation, scaled: np.ndarray, count: int, seed: int) -> None:
        rng, self.correlation = np.random.default_rng(seed), correlation
        self.landmarks = scaled[rng.permutation(len(scaled))[: 3 * count]]  # more are truer, and slower
        values, vectors = scipy.linalg.eigh(self._cross(self.landmarks))
        kept = np.flatnonzero(values > 1e-13 * values[-1])[-count:]  # the rest are rounding
        self.whitening = vectors[:, kept] / np.sqrt(values[kept])
        self.of_runs = np.vstack(
            [self(scaled[first : first + _ROWS]) for first in range(0, len(scaled), _ROWS)]
        )
        self.planes = rng.standard_normal((len(kept), _BITS))

    def __call__(self, scaled: np.ndarray) -> np.ndarray:
        return self._cross(scaled) @ self.whitening

    def _cross(self, scaled: np.ndarray) -> np.ndarray:
        return self.correlation._on_host(scaled.T[:, :, None], self.landmarks.T[:, None])


class Cone:
    """The angle between C(u) = G U(u) and C(x), where G takes out what the sub-design explains.

    Without a nugget G is Sung's projection. With `hashed`, the angle is pi times the share of random planes
    that separate the two.
    """

    def __init__(self, features: Features, point: np.ndarray, nugget: float, hashed: bool) -> None:
        self.features, self.nugget, self.hashed = features, nugget, hashed
        self.point = features(point[None])[0]
        self.rest, self.explained = np.eye(len(self.point)), np.empty((len(self.point), 0))

    def watch(self, rows: np.ndarray) -> None:
        everything = len(rows) == len(self.features.of_runs)
        self.watched = watched = self.features.of_runs if everything else self.features.of_runs[rows]
        if self.hashed:
            self.sides = watched @ (self.rest.T @ self.features.planes)
        else:
            self.squares = np.einsum("md,md->m", watched, watched) - ((watched @ self.explained) ** 2).sum(1)

    def take(self, row: int) -> None:
        """Potter's update of a square root: G - c a a'G, with a = C(u)."""
        own = self.rest @ self.features.of_runs[row]
        variance, direction = own @ own + self.nugget, own @ self.rest
        share, along = 1 / (variance + np.sqrt(self.nugget * variance)), self.watched @ direction
        self.rest -= share * np.outer(own, direction)
        self.explained = np.column_stack([self.explained, direction / np.sqrt(variance)])
        if self.hashed:
            self.sides -= np.outer(along, share * own @ self.features.planes)
        else:
            self.squares -= along**2 / variance

    def holds(self, gain: float) -> np.ndarray | bool:
        """Which watched runs have |C(x)|^2 cos^2 >= gain. All do once the features are used up."""
        target = self.rest @ self.point
        if self.explained.shape[1] >= len(target):
            return True
        if (left := target @ target) <= gain:
            return False
        if not self.hashed:
            return (self.watched @ (target @ self.rest)) ** 2 >= gain * (self.squares + self.nugget)
        apart = ((self.sides > 0) != (target @ self.features.planes > 0)).mean(1)
        return np.minimum(apart, 1 - apart) <= np.arccos(np.sqrt(gain / left)) / np.pi
