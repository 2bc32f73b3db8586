"""Tiling arrays with peaks, as in section 3.2.3 of Wu."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from probzoo.core.checks import number_between, whole_number
from probzoo.core.errors import InputError
from probzoo.models.chip.probes import LEAST_PROBES, MAX_PROBES

_APART = 3000


class Simulation(NamedTuple):
    treatment: np.ndarray
    control: np.ndarray
    positions: np.ndarray
    regions: pd.DataFrame  # the first and last base of each peak, and its amplitude


def simulate(
    probes: int, regions: int, replicates: int, noise: float, rng: np.random.Generator
) -> Simulation:
    """A peak is A exp(-4 (x - C)^2 / B^2) within B / 2 of C, with A ~ U(3, 5) and B ~ U(600, 1000).

    Probes are 40 bases apart on average, and each has a N(8, 1) affinity that both groups share.
    """
    probes, regions = (
        whole_number("probes", probes, LEAST_PROBES, MAX_PROBES),
        whole_number("regions", regions, 0),
    )
    shape = 2, probes, whole_number("replicates", replicates, 1, 100)
    positions = 1000 + rng.integers(30, 51, probes).cumsum()
    if (slack := np.ptp(positions) - _APART * regions) < 0:
        raise InputError(f"{regions} peaks do not fit on {probes} probes. Each takes about 75.")
    centers = positions[0] + np.sort(rng.uniform(0, slack, regions)) + _APART * (np.arange(regions) + 0.5)
    amplitudes, widths = rng.uniform(3, 5, regions), rng.uniform(600, 1000, regions)
    starts, ends = np.ceil(centers - widths / 2).astype(int), (centers + widths / 2).astype(int)
    treatment, control = rng.normal(rng.normal(8, 1, (probes, 1)), number_between("noise", noise, 0), shape)
    for start, end, center, amplitude, width in zip(starts, ends, centers, amplitudes, widths, strict=True):
        own = slice(*np.searchsorted(positions, [start, end + 1]))
        treatment[own] += amplitude * np.exp(-4 * ((positions[own, None] - center) / width) ** 2)
    return Simulation(
        treatment, control, positions, pd.DataFrame({"start": starts, "end": ends, "height": amplitudes})
    )
