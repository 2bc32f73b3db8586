"""For one input, Wendland functions at several resolutions, made orthonormal from smooth to rough."""

from functools import cache

import numpy as np
import scipy  # its submodules load on first use

from probzoo.kernels.wendland import wendland

MAX_LEVEL = 7
# Saved fits hold weights of these functions, so their centres and widths are part of the format.
_SPACINGS = 5 * 2 ** np.arange(MAX_LEVEL)
_WIDTHS = 16 / _SPACINGS  # wide ones fit a smooth curve with few terms
_CENTRES = np.concatenate([np.linspace(0, 1, count + 1) for count in _SPACINGS])
_REACHES = np.repeat(_WIDTHS, _SPACINGS + 1)
_NODES, _MOST_VALUES = 2048, 128
_NEW = 1e-10  # the least size of a combination with unit weights


def margin_for(runs: int) -> float:
    """The basis reaches this far past the runs' range, which new points of the same kind seldom pass."""
    return float(np.clip(12 / runs, 0.002, 0.1))


def bumps(x: np.ndarray, margin: float, count: int) -> np.ndarray:
    """A row of ones, and then one for each Wendland function, from the coarsest: `count` rows in all."""
    place, used = ((x + margin) / (1 + 2 * margin)).clip(0, 1), slice(count - 1)
    return np.vstack([np.ones(len(x)), wendland(np.abs(place - _CENTRES[used, None]) / _REACHES[used, None])])


class Ladder:
    """The rungs `mixing @ bumps`, which have mean zero and are orthonormal under a measure.

    The first `counts[r]` of them are made of the levels up to r. Levels are added as they are wanted.
    """

    def __init__(self, nodes: np.ndarray, weights: np.ndarray, margin: float) -> None:
        self.nodes, self.roots, self.margin = nodes, np.sqrt(weights / weights.sum()), margin
        self.mixing, self.counts = np.empty((0, 1)), [0]

    def count(self, level: int) -> int:
        while len(self.counts) <= level:
            self._add_level()
        return self.counts[level]

    def _add_level(self) -> None:
        """Of the combinations that are orthogonal to the rungs so far, those with the smallest weights.

        Those are the smoothest. Gram-Schmidt would multiply one level's rounding errors by the next's.
        """
        level, (count, width) = len(self.counts), self.mixing.shape
        sizes = _SPACINGS[:level] + 1
        raw = bumps(self.nodes, self.margin, 1 + sizes.sum()) * self.roots
        known = np.vstack([raw[0], self.mixing @ raw[:width]])
        free = np.linalg.qr(raw[1:] @ known.T, mode="complete")[0][:, count + 1 :].T
        vectors, singular, _ = np.linalg.svd(free @ raw[1:], full_matrices=False)
        kept = np.flatnonzero(singular > _NEW)[: min(sizes[-1], len(self.nodes)) - 1 - count]
        new = np.pad(vectors.T[kept] @ free / singular[kept, None], [(0, 0), (1, 0)])
        self.mixing = np.vstack([np.pad(self.mixing, [(0, 0), (0, len(raw) - width)]), new])
        self.counts.append(len(self.mixing))


def ladders_of(unit: np.ndarray, margin: float) -> list[Ladder]:
    """The measure is the input's distribution. For an even one it is exactly uniform, and shared."""
    grid, wide = (np.arange(_NODES) + 0.5) / _NODES, np.linspace(-margin, 1 + margin, _NODES // 2)

    def spread(nodes: np.ndarray, elsewhere: float) -> Ladder:
        """Some weight on the whole range keeps the functions bounded in gaps and in the margin."""
        return Ladder(np.append(nodes, wide), np.repeat([1, 2 * elsewhere], [_NODES, len(wide)]), margin)

    even, ladders = cache(lambda: spread(grid, 0.002)), []
    for column in unit.T:
        values, counts = np.unique(column.round(8), return_counts=True)
        if len(values) <= min(_MOST_VALUES, len(column) / 2):
            ladders.append(Ladder(values, counts, margin))
            continue
        gap = np.abs(np.cumsum(counts) / len(column) - values).max()
        uniform = scipy.special.kolmogorov(gap * len(values) ** 0.5) > 1e-4
        ladders.append(even() if uniform else spread(np.quantile(column, grid), 0.02))
    return ladders
