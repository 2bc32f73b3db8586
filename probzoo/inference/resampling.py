"""From weighted draws to plain ones."""

import numpy as np


def systematic(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Positions, each drawn count * weight / sum(weights) times, rounded up or down.

    They keep their order, so that repeats show as autocorrelation.
    """
    cumulative = np.cumsum(weights)
    marks = (np.arange(count) + rng.random()) / count * cumulative[-1]
    return np.minimum(np.searchsorted(cumulative, marks, side="right"), len(weights) - 1)
