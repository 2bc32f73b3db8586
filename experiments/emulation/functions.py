"""Test functions on the unit box."""

from typing import Any

import numpy as np
from scipy.special import expit
from scipy.stats import qmc

import probzoo as pz

# The well's radius, the radius of influence, two transmissivities with their heads, length and conductivity.
_BOREHOLE_LOW = np.array([0.05, 100, 63_070, 990, 63.1, 700, 1120, 9855])
_BOREHOLE_HIGH = np.array([0.15, 50_000, 115_600, 1110, 116, 820, 1680, 12_045])


def borehole(unit: np.ndarray) -> np.ndarray:
    """Water flow through a borehole: Morris, Mitchell and Ylvisaker (1993)."""
    well, reach, upper, head, lower, tail, length, conductivity = (
        _BOREHOLE_LOW + unit * (_BOREHOLE_HIGH - _BOREHOLE_LOW)
    ).T
    spread = np.log(reach / well)
    resistance = 1 + 2 * length * upper / (spread * well**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (head - tail) / (spread * resistance)


def currin(unit: np.ndarray) -> np.ndarray:
    x, other = unit.T
    rise = 1 - np.exp(-0.5 / np.maximum(other, 1e-12))
    return rise * np.polyval([2300, 1900, 2092, 60], x) / np.polyval([100, 500, 4, 20], x)


def kinked(unit: np.ndarray) -> np.ndarray:
    """Wang's second example."""
    return 0.3 * np.exp(-1.4 * unit[:, 0]) * np.abs(np.cos(10 * np.pi * unit[:, 0])) + 3 * unit[:, 0]


def friedman(unit: np.ndarray) -> np.ndarray:
    x = unit.T
    return 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]


def friedman_series(runs: int, times: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Sung's section 1.5.2: the inputs, the series, and the true probability at each time."""
    X, Y, probs = rng.random((runs, 5)), np.zeros((runs, times + 1)), np.empty((runs, times))
    for time in range(times):
        probs[:, time] = expit(Y[:, time] + friedman(X) / 3 - 5)
        Y[:, time + 1] = rng.random(runs) < probs[:, time]
    return X, Y[:, 1:], probs


def methane_split(fitted: int, seed: int, total: int = 50) -> tuple[np.ndarray, ...]:
    """Random runs to fit, and the rest to predict."""
    runs = np.random.default_rng(seed).permutation(pz.datasets.methane().to_numpy()[:total])
    return runs[:fitted, :7], runs[:fitted, 7], runs[fitted:, :7], runs[fitted:, 7]


def borehole_split(fitted: int, seed: int) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(seed)
    X, new = qmc.LatinHypercube(8, rng=rng).random(fitted), rng.random((2000, 8))
    return X, borehole(X), new, borehole(new)


def scores(prediction: Any, truth: np.ndarray) -> tuple[float, float]:
    """The mean squared error, and the share of the truth inside the intervals."""
    mean, _, lower, upper = prediction
    return float(np.mean((mean - truth) ** 2)), float(np.mean((lower <= truth) & (truth <= upper)))
