"""Wu's simulated tiling arrays, and the count of what a method gets wrong on them."""

import numpy as np
import pandas as pd

import probzoo as pz
from probzoo.engines.genomics.tracks import called_regions
from probzoo.models.chip.model import Simulation


def simulate(noise: float, seed: int, quick: bool) -> Simulation:
    probes = 20_000 if quick else 200_000
    return pz.BoundRegions().simulate(probes, regions=probes // 4000, replicates=6, noise=noise, seed=seed)


def bound(truth: Simulation) -> np.ndarray:
    starts, ends = (truth.regions[name].to_numpy() for name in ("start", "end"))
    return np.searchsorted(starts, truth.positions, "right") > np.searchsorted(ends, truth.positions)


def scanned(statistics: np.ndarray) -> np.ndarray:
    """The moving average over 11 probes."""
    return pd.Series(statistics).rolling(11, center=True, min_periods=1).mean().to_numpy()


def top(scores: np.ndarray, count: int) -> np.ndarray:
    return scores >= np.sort(scores)[-count]


def errors(truth: Simulation, passed: np.ndarray) -> list[int]:
    """Missed and false regions, after Wu's filters."""
    positions = truth.positions
    firsts, stops = called_regions(
        passed, np.zeros(len(passed), bool), positions - 1, positions, (3, 100, 500)
    )
    starts, ends = (truth.regions[name].to_numpy()[:, None] for name in ("start", "end"))
    overlaps = (positions[firsts] <= ends) & (positions[stops - 1] >= starts)
    return [int((~overlaps.any(1)).sum()), int((~overlaps.any(0)).sum())]
