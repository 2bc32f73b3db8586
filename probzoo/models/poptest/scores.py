"""The scores: each subject is averaged with its neighbours, and held against all subjects' controls.

Neither way of averaging looks at the labels.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from probzoo.core.errors import InputError
from probzoo.core.noise import robust_scale
from probzoo.core.running.jobs import map_jobs
from probzoo.engines.genomics.loci import Loci
from probzoo.engines.genomics.samples import row_means

_TREE_SAMPLES = 12  # past so many, comparing all pairs is quicker
_EXACT_UP_TO, _SLACK = 20_000, 3.0  # past so many genes, a neighbour may be 1 + 3 times too far, to save time
_MAX_PAIRS, _MAX_WINDOW_PAIRS = 1e10, 2e9  # refusals, where the time would grow as a square
_CHUNK_PAIRS, _CHUNK_ROWS = 2**21, 4096  # 16 MB of distances
_NODES, _MARGIN = 1024, 8  # of the table of scores, and its reach in bandwidths, to where a tail is 1e-15
_LEAST_VARIANCE = 1e-6  # as a share of the median, so that a subject without scatter has a finite score


class Neighbours:
    """For genes: the nearest in Euclidean distance, weighted by their squared correlation."""

    def __init__(self, values: np.ndarray, size: int) -> None:
        """`size` counts the subject itself."""
        self._population, self._size = _filled(values), min(size, len(values))
        self._shapes = _shapes(self._population)
        self._tree = KDTree(self._population) if values.shape[1] <= _TREE_SAMPLES else None
        if self._tree is None and size > 1 and len(values) ** 2 > _MAX_PAIRS:
            raise InputError(
                f"With over {_TREE_SAMPLES} samples, neighbours are found for up to {_MAX_PAIRS**0.5:,.0f} "
                "subjects. Set smoothing to 'none'; so many samples need none."
            )

    @property
    def pairs_compared(self) -> int:
        """For one subject, roughly."""
        return 1000 if self._tree is not None or self._size == 1 else len(self._population)

    def smooth(self, subjects: np.ndarray, values: np.ndarray) -> np.ndarray:
        """As if each subject had these values, and all others kept their own."""
        if self._size == 1:
            return values
        step = min(_CHUNK_ROWS, _CHUNK_PAIRS // self.pairs_compared + 1)
        chunks = [(subjects[at : at + step], values[at : at + step]) for at in range(0, len(values), step)]
        return np.where(np.isnan(values), np.nan, np.vstack(map_jobs(Neighbours._chunk, chunks, self)))

    def _chunk(self, chunk: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        subjects, own = chunk[0], _filled(chunk[1])
        near = self._nearest(own)
        itself = near == subjects[:, None]
        itself[:, -1] |= ~itself.any(1)
        weights = np.einsum("ij,ikj->ik", _shapes(own), self._shapes[near]) ** 2 * ~itself
        totals = own + np.einsum("ik,ikj->ij", weights, self._population[near])
        return totals / (1 + weights.sum(1, keepdims=True))

    def _nearest(self, points: np.ndarray) -> np.ndarray:
        """The farthest of them comes last."""
        if self._tree is not None:
            return self._tree.query(points, self._size, eps=_SLACK * (self._tree.n > _EXACT_UP_TO))[1]
        distances = (self._population**2).sum(1) / 2 - points @ self._population.T
        return np.argpartition(distances, self._size - 1)[:, : self._size]


def window_smooth(values: np.ndarray, loci: Loci, window: int) -> np.ndarray:
    """For tiling arrays: Gaussian weights of sd window / 4, within window / 2 of the probe's middle."""
    middles = (loci.starts + loci.ends) / 2 + loci.chromosomes * float(loci.ends.max() + window)
    middles = middles[loci.of_rows]
    order = np.argsort(middles, kind="stable")
    middles, known = middles[order], ~np.isnan(values[order])
    reach = np.searchsorted(middles, middles + window / 2, "right") - np.arange(len(middles))
    if reach.sum() > _MAX_WINDOW_PAIRS / values.shape[1]:
        raise InputError(
            f"A window of {window:,} bases holds {2 * reach.mean():,.0f} probes on average. Narrow it."
        )
    own = np.hstack([np.where(known, values[order], 0), known])
    sums = own.copy()
    for lag in range(1, reach.max()):
        (rows,) = np.nonzero(reach > lag)
        weights = np.exp(-8 * ((middles[rows + lag] - middles[rows]) / window) ** 2)[:, None]
        sums[rows] += weights * own[rows + lag]
        sums[rows + lag] += weights * own[rows]
    totals, weights = np.hsplit(sums, 2)
    smoothed = np.empty_like(values)
    smoothed[order] = totals / np.where(known, weights, np.nan)
    return smoothed


def scan(scores: np.ndarray, loci: Loci, half_window: int, window: int) -> np.ndarray:
    """The average score of 2 half_window + 1 loci, which stops at a gap wider than the window."""
    counts, averages = loci.pooled(scores)
    places, run = np.arange(len(loci)), loci.breaks(window).cumsum()
    edges = np.searchsorted(run, np.arange(1, run[-1] + 2))
    lows = np.maximum(places - half_window, edges[run - 1])
    highs = np.minimum(places + half_window + 1, edges[run])
    totals, sizes = (np.append(0, own.cumsum()) for own in (averages, counts > 0))
    scanned = (totals[highs] - totals[lows]) / np.maximum(sizes[highs] - sizes[lows], 1)
    return np.where(np.isnan(scores), np.nan, scanned[loci.of_rows])


class Shrinkage(NamedTuple):
    """James and Stein's intensity * median + (1 - intensity) * s^2, as in Opgen-Rhein and Strimmer (2007)."""

    intensity: float
    median: float

    @classmethod
    def of(cls, group: np.ndarray) -> Self:
        """intensity = sum Var(s^2) / sum (s^2 - median)^2, and at most 1."""
        squares, counts = _squares(group)
        squares, counts = squares[counts > 1], counts[counts > 1]
        if not len(counts):
            return cls(1.0, 0.0)
        variances = np.nansum(squares, 1) / (counts - 1)
        # Two squares are always equal, which would claim no error, so normal theory stands in.
        empirical = counts / (counts - 1) ** 3 * np.nansum(_squares(squares)[0], 1)
        errors = np.where(counts == 2, 2 / 3 * variances**2, empirical)
        median = float(np.median(variances))
        return cls(min(errors.sum() / max(((variances - median) ** 2).sum(), 1e-300), 1.0), median)

    def sums(self, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's shrunken variance times its degrees of freedom, and those."""
        squares, counts = _squares(group)
        freedom = np.maximum(counts - 1, 0)
        return self.intensity * self.median * freedom + (1 - self.intensity) * np.nansum(squares, 1), freedom


@dataclass(frozen=True)
class Scorer:
    """What the population sets. The columns of its values are the treatments and then the controls."""

    treatments: int
    shrinkages: tuple[Shrinkage, Shrinkage]
    usual_variance: float  # for a subject with one sample in each group
    nodes: np.ndarray
    scores: np.ndarray  # Phi^-1(F) at the nodes

    @classmethod
    def of(cls, values: np.ndarray, treatments: int) -> Self:
        groups = np.hsplit(values, [treatments])
        shrinkages = Shrinkage.of(groups[0]), Shrinkage.of(groups[1])
        differences = row_means(groups[0]) - row_means(groups[1])
        medians = [own.median for own in shrinkages if own.median > 0]
        usual = float(np.mean(medians or robust_scale(differences - np.nanmedian(differences)) ** 2 / 2))
        normal = cls(treatments, shrinkages, usual, np.array([-1.0, 1.0]), np.array([-1.0, 1.0]))
        # A lone control is its own mean and shows no scatter. Then the treatments do, or else a normal.
        for group, shrinkage in zip(groups[::-1], shrinkages[::-1], strict=True):
            if shrinkage.median > 0:
                residuals = (group - row_means(group)[:, None]) / normal.sds(values)[:, None]
                residuals = residuals[_squares(group)[1] > 1]
                table = kernel_scores(residuals[~np.isnan(residuals)], len(residuals))
                return cls(treatments, shrinkages, usual, *table)
        return normal

    def sds(self, values: np.ndarray) -> np.ndarray:
        """Pooled over the two groups."""
        groups = np.hsplit(values, [self.treatments])
        sums, freedom = np.sum(list(map(Shrinkage.sums, self.shrinkages, groups)), 0)
        pooled = np.where((freedom > 0) & (sums > 0), sums / np.maximum(freedom, 1), self.usual_variance)
        return np.sqrt(np.maximum(pooled, _LEAST_VARIANCE * self.usual_variance))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The mean over treatments y of Phi^-1(F((y - mean control) / sd)), linear past the table."""
        treatment, control = np.hsplit(values, [self.treatments])
        standard = (treatment - row_means(control)[:, None]) / self.sds(values)[:, None]
        slopes, inside = np.diff(self.scores) / np.diff(self.nodes), np.clip(standard, *self.nodes[[0, -1]])
        beyond = (standard - inside) * np.where(standard > inside, slopes[-1], slopes[0])
        return row_means(np.interp(inside, self.nodes, self.scores) + beyond)


def kernel_scores(points: np.ndarray, subjects: int) -> tuple[np.ndarray, np.ndarray]:
    """A table of Phi^-1(F), for the CDF F of a Gaussian kernel estimate with Silverman's bandwidth.

    Each tail is summed in logarithms, so that strong subjects do not tie at infinity. Points are binned
    to an eighth of the bandwidth, which adds a thousandth to the kernel's variance.
    """
    bandwidth = 0.9 * min(points.std(), robust_scale(points)) * subjects**-0.2
    bins, counts = np.unique(np.round(8 * points / bandwidth), return_counts=True)
    low, high = np.arcsinh(bandwidth * (bins[[0, -1]] / 8 + [-_MARGIN, _MARGIN]))
    nodes = np.sinh(np.linspace(low, high, _NODES))
    sides = np.where(nodes > np.median(points), -1, 1)
    log_tails = log_ndtr(sides[:, None] * (nodes[:, None] / bandwidth - bins / 8))
    return nodes, sides * ndtri_exp(logsumexp(log_tails, 1, counts / len(points)))


def _squares(group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (group - row_means(group)[:, None]) ** 2, (~np.isnan(group)).sum(1)


def _filled(values: np.ndarray) -> np.ndarray:
    """A gap takes the mean of its row, which favours neither group."""
    return np.where(np.isnan(values), row_means(values)[:, None], values)


def _shapes(values: np.ndarray) -> np.ndarray:
    """Rows whose inner products are Pearson's correlations."""
    centred = values - values.mean(1, keepdims=True)
    return centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-150)
