"""From probes that pass a cutoff to regions."""

import numpy as np


def called_regions(
    passed: np.ndarray,
    breaks: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    filters: tuple[int, int, int],
) -> tuple[np.ndarray, np.ndarray]:
    """The first probe of each region, and the one after its last.

    Runs with too few probes or bases are dropped, and those left are merged if few enough bases part them.
    None crosses a break.
    """
    min_probes, min_length, merge_gap = filters
    continued = np.append(False, passed[1:] & passed[:-1] & ~breaks[1:])
    firsts, stops = np.flatnonzero(passed & ~continued), np.flatnonzero(passed & ~np.roll(continued, -1)) + 1
    long = (stops - firsts >= min_probes) & (ends[stops - 1] - starts[firsts] >= min_length)
    firsts, stops, run = firsts[long], stops[long], breaks.cumsum()[firsts[long]]
    apart = np.ones(len(firsts), bool)
    apart[1:] = (starts[firsts[1:]] - ends[stops[:-1] - 1] > merge_gap) | (np.diff(run) > 0)
    return firsts[apart], stops[np.roll(apart, -1)]
