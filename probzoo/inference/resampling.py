"""Weighted draws: resampling them, and the errors of their estimates. In NumPy, since every shape is new."""

from collections.abc import Iterable

import numpy as np


def systematic(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Positions, each drawn count * weight / sum(weights) times, rounded up or down.

    They keep their order, so that repeats show as autocorrelation.
    """
    cumulative = np.cumsum(weights)
    marks = (np.arange(count) + rng.random()) / count * cumulative[-1]
    return np.minimum(np.searchsorted(cumulative, marks, side="right"), len(weights) - 1)


def thinned(weights: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` distinct positions, with new weights that sum to one."""
    chosen, repeats = np.unique(systematic(weights, count, rng), return_counts=True)
    return chosen, repeats / count


def ratio_estimate(masses: Iterable[np.ndarray], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """P = sum_g m_g and its standard error, from G independent groups whose weights w_g sum to one.

    The variance is G / (G - 1) * sum_g (m_g - P w_g)^2, expanded so that one m_g is in memory at a time.
    """
    total = squares = products = np.zeros(())
    for mass, weight in zip(masses, weights, strict=True):
        total, squares, products = total + mass, squares + mass**2, products + mass * weight
    scatter = np.maximum(squares - 2 * total * products + total**2 * np.sum(weights**2), 0)
    return np.minimum(total, 1), np.sqrt(scatter * len(weights) / max(len(weights) - 1, 1))
