"""Effects that heredity would never reach, since their parents are zero. The residuals show them."""

from itertools import combinations

import numpy as np
import scipy  # its submodules load on first use

from probzoo.models.mrfa.candidates import Candidates
from probzoo.models.mrfa.effects import Block

_RUNGS = 3
_FALSE_ALARMS = 0.01


def hidden_pairs(pool: Candidates, scores: np.ndarray) -> list[Block]:
    """By a chi-square test on each pair's first level. `scores` are the weighted residuals."""
    inputs, counts = len(pool.ladders), [min(ladder.count(1), _RUNGS) for ladder in pool.ladders]
    owners = np.repeat(np.eye(inputs, dtype=int), counts, axis=0)
    rungs = np.concatenate([np.arange(count) for count in counts])

    totals, variances = pool.basis(owners * (rungs[:, None] + 1)).total(_pair_sums, pool.unit, scores)
    squares = totals**2 / np.maximum(variances, 1e-300) * (rungs + rungs[:, None] < _RUNGS)
    by_pair, least = owners.T @ squares @ owners, scipy.special.chdtri(6, 2 * _FALSE_ALARMS / inputs**2)
    return [Block(pair, 1) for pair in combinations(range(inputs), 2) if by_pair[pair] > least]


def _pair_sums(matrix: np.ndarray, scores: np.ndarray) -> np.ndarray:
    weighted = matrix * scores
    return np.array([weighted @ matrix.T, weighted**2 @ matrix.T**2])


def hidden_detail(pool: Candidates, scores: np.ndarray, max_level: int) -> list[Block]:
    """By a chi-square test on the scores' sums in bins of each input, with a bin for each rung of a level."""
    found, tests = [], max_level * len(pool.ladders)
    for number, column in enumerate(pool.unit.T):
        for level in range(2, max_level + 1):
            places = (column * (5 * 2 ** (level - 1) - 1e-9)).astype(int)
            totals, variances = np.bincount(places, scores), np.bincount(places, scores**2)
            squares = totals[variances > 0] ** 2 / variances[variances > 0]
            if squares.sum() > scipy.special.chdtri(len(squares), _FALSE_ALARMS / tests):
                found.append(Block((number,), level))
    return found
