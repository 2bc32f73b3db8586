"""Where EM starts, from the levels and the noise of short blocks of the data."""

import numpy as np

from probzoo.models.segmentation.parameters import Hyperparameters, sticky
from probzoo.models.segmentation.track import Track

_PIECES = 16
_LEAST_VARIANCE = 1e-3  # in units of the noise


def starts_from(track: Track, states: int, rng: np.random.Generator) -> list[Hyperparameters]:
    """States that differ in level, by k-means from several beginnings, and states that differ in noise."""
    values = track.steps.averages[track.steps.counts > 0]
    shares = (np.arange(states) + 0.5) / states
    found = []
    for size in (5, 25):
        size = max(min(size, len(values) // (2 * states)), 1)
        blocks = values[: len(values) // size * size].reshape(-1, size)
        blocks = blocks[:: max(len(blocks) // 20_000, 1)]
        levels, stay = np.median(blocks, 1), 1 - 0.1 / size
        low, high = np.quantile(levels, [0.002, 0.998])
        for centers in (
            np.quantile(levels, shares),
            np.linspace(low, high, states),
        ):
            found.append(_start(*_k_means(levels, centers), np.ones(states), stay))
    noise = np.maximum(np.quantile(blocks.var(1), shares), _LEAST_VARIANCE)
    found.append(_start(np.full(states, np.median(levels)), np.ones(states), noise, stay))
    # A baseline with rarer states to either side, as in copy numbers.
    sides = np.sort((np.arange(states) + 1) // 2 * (-1.0) ** (np.arange(states) + rng.integers(2)))
    found.append(_start(4 * sides, 0.1 + 4 * np.abs(sides), np.ones(states), stay))
    return list({np.round(start.centers, 2).tobytes(): start for start in found}.values())


def sample_of(track: Track, size: int) -> Track:
    """Pieces of a long track, at even ranks of their average, so that rare levels are among them."""
    if len(track) <= 2 * size:
        return track
    length = size // _PIECES
    counts, averages = (own[: len(own) // length * length].reshape(-1, length) for own in track.steps[:2])
    (filled,) = np.nonzero(counts.any(1))
    if len(filled) < _PIECES:
        return track
    order = filled[np.argsort((counts * averages).sum(1)[filled] / counts.sum(1)[filled])]
    return track.pieces(order[np.linspace(0, len(order) - 1, _PIECES).astype(int)] * length, length)


def _k_means(levels: np.ndarray, centers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centers, and the variance about each."""
    for _ in range(10):
        nearest = np.abs(levels[:, None] - centers).argmin(1)
        sizes = np.bincount(nearest, minlength=len(centers))
        centers = np.where(
            sizes > 0, np.bincount(nearest, levels, len(centers)) / np.maximum(sizes, 1), centers
        )
    return centers, (1 + np.bincount(nearest, (levels - centers[nearest]) ** 2, len(centers))) / (1 + sizes)


def _start(centers: np.ndarray, spreads: np.ndarray, variances: np.ndarray, stay: float) -> Hyperparameters:
    states = len(centers)
    return Hyperparameters(centers, spreads, np.full(states, 3.0), 3 * variances, sticky(states, stay))
