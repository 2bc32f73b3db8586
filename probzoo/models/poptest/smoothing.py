"""Averaging each subject's samples with those of its neighbours. Neither way looks at the labels."""

import numpy as np
from scipy.spatial import KDTree

from probzoo.core.errors import InputError
from probzoo.core.running.jobs import map_jobs
from probzoo.engines.genomics.loci import Loci
from probzoo.engines.genomics.replicates import row_means

_TREE_SAMPLES = 12  # past so many, comparing all pairs is quicker
_EXACT_UP_TO, _SLACK = 20_000, 3.0
_MAX_PAIRS, _BLOCK_PAIRS, _BLOCK_ROWS = 1e10, 2**21, 4096
_MAX_WINDOW_PAIRS = 2e9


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
        step = min(_BLOCK_ROWS, _BLOCK_PAIRS // self.pairs_compared + 1)
        blocks = [(subjects[at : at + step], values[at : at + step]) for at in range(0, len(values), step)]
        return np.where(np.isnan(values), np.nan, np.vstack(map_jobs(Neighbours._block, blocks, self)))

    def _block(self, block: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        subjects, own = block[0], _filled(block[1])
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
    middles = ((loci.starts + loci.ends) / 2 + loci.chromosomes * float(loci.ends.max() + window))[
        loci.of_rows
    ]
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
    lows, highs = (
        np.maximum(places - half_window, edges[run - 1]),
        np.minimum(places + half_window + 1, edges[run]),
    )
    totals, sizes = (np.append(0, own.cumsum()) for own in (averages, counts > 0))
    scanned = (totals[highs] - totals[lows]) / np.maximum(sizes[highs] - sizes[lows], 1)
    return np.where(np.isnan(scores), np.nan, scanned[loci.of_rows])


def _filled(values: np.ndarray) -> np.ndarray:
    """A gap takes the mean of its row, which favours neither group."""
    return np.where(np.isnan(values), row_means(values)[:, None], values)


def _shapes(values: np.ndarray) -> np.ndarray:
    """Rows whose inner products are Pearson's correlations."""
    centred = values - values.mean(1, keepdims=True)
    return centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-150)
