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


def ishigami(unit: np.ndarray) -> np.ndarray:
    x = 2 * np.pi * unit.T - np.pi
    return np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2


_PARTS = {(0,): (1 + np.pi**4 / 50) ** 2 / 2, (1,): 49 / 8, (2,): 0, (0, 2): 0.08 * np.pi**8 / 225}
ISHIGAMI_SHARES = {inputs: part / sum(_PARTS.values()) for inputs, part in _PARTS.items()}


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


def gramacy_lee(unit: np.ndarray) -> np.ndarray:
    """Sung's section 4.6.3, without its noise."""
    x = unit.T
    return np.exp(np.sin((0.9 * (x[0] + 0.48)) ** 10)) + x[1] * x[2] + x[3]


def bending(unit: np.ndarray) -> np.ndarray:
    length, breadth, height = ((1 + unit) * [10, 1, 0.1]).T
    return 4e-9 * length**3 / (breadth * height**3)


def otl_circuit(unit: np.ndarray) -> np.ndarray:
    low, high = np.array([[50, 25, 0.5, 1.2, 0.25, 50], [150, 70, 3, 2.5, 1.2, 300]])
    base1, base2, feedback, collector1, collector2, gain = (low + unit * (high - low)).T
    share = 1 / (1 + feedback / (gain * (collector2 + 9)))
    return share * (12 * base2 / (base1 + base2) + 0.74 + 0.74 * feedback / collector1) + 11.35 * (1 - share)


def wing_weight(unit: np.ndarray) -> np.ndarray:
    low = np.array([150, 220, 6, -10, 16, 0.5, 0.08, 2.5, 1700, 0.025])
    high = np.array([200, 300, 10, 10, 45, 1, 0.18, 6, 2500, 0.08])
    area, fuel, aspect, sweep, pressure, taper, chord, load, gross, paint = (low + unit * (high - low)).T
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * chord / cosine) ** -0.3
    return (
        0.036 * area**0.758 * fuel**0.0035 * pressure**0.006 * shape * (load * gross) ** 0.49 + area * paint
    )
