"""The greedy search over all runs, with or without Sung's bounds on which can win.

The runs in play change from step to step, so this is NumPy. A run's arithmetic does not depend on when it
came into play, or beside which others, and so a pruned search repeats an exhaustive one to the last bit.
"""

import numpy as np
import scipy  # its submodules load on first use

from probzoo.kernels.correlations import REACH, Correlation
from probzoo.models.local.features import Cone

_BENCHMARKS = 30  # the nearest runs not yet taken, whose best gain another must beat


class Contest:
    """The runs in play, each with its row of the sub-design's Cholesky factor."""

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


def exhaustive(contest: Contest) -> None:
    contest.enter(np.arange(len(contest.scaled)))
    for _ in contest.white:
        contest.take_best()


def pruned(contest: Contest, tree: "scipy.spatial.KDTree", cone: Cone | None) -> None:
    """Sung's algorithm 1, and with a `cone` his algorithm 2."""
    size, correlation, scaled = len(contest.white), contest.correlation, contest.scaled
    # r(x, x') is at most c(|x - x'|), in the norm of the family if it has one, or else the largest gap.
    norm = {"gaussian": 2, "exponential": 1}.get(correlation.family, np.inf)
    distances = np.linspace(0, REACH[correlation.family], 2000)
    falling = correlation._on_host(distances[None], np.zeros(1))
    _, nearest = tree.query(contest.point, min(size + _BENCHMARKS, len(scaled)))
    centres, covered, near, gaps = [contest.point], 0.0, np.empty(0, int), np.empty(0)

    def gaps_to(points: list[np.ndarray]) -> np.ndarray:
        return scipy.spatial.distance.cdist(points, scaled[near], "minkowski", p=norm).min(0)

    contest.enter(nearest[:_BENCHMARKS])
    for stage in range(size):
        gain = contest.gains().max()
        least = contest.least_correlation(gain) if stage else np.sqrt(gain)
        below = np.flatnonzero(falling < least)
        reach = distances[below[0]] if len(below) else np.inf
        radius = reach + np.linalg.norm(np.array(centres) - contest.point, norm, axis=1).max()
        if radius > covered and len(near) < len(scaled):
            covered = 1.2 * radius
            near = np.array(tree.query_ball_point(contest.point, covered, p=norm, return_sorted=True), int)
            gaps = gaps_to(centres)
            if cone:
                cone.watch(near)
        contest.enter(near[(gaps <= reach) & (cone.holds(gain) if cone else True)])
        centres.append(scaled[run := contest.take_best()])
        contest.enter(nearest[: _BENCHMARKS + stage + 1])
        if contest.count < len(scaled):
            gaps = np.minimum(gaps, gaps_to(centres[-1:]))
        if cone:
            cone.take(run)
