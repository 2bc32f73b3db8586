"""Running sums over the draws of the regions, at a cost in proportion to the bound probes."""

from typing import NamedTuple

import numpy as np

from probzoo.core.padding import runs
from probzoo.core.parameters import to_user
from probzoo.core.posterior import check_kept
from probzoo.models.chip.probes import NOISE, PARAMETERS, Probes

LISTS = "starts", "stops", "heights", "variances"  # a position's entries with a slot for each region
_MAX_KEPT = 50_000_000  # regions, which take 1.6 GB


class Drawn(NamedTuple):
    """The regions of some draws, in order of draw and then of place."""

    draw: np.ndarray  # counted over all chains
    start: np.ndarray  # among the probes
    stop: np.ndarray
    height: np.ndarray
    variance: np.ndarray


class RunningSums:
    """`digest` takes each block of draws, and leaves only their scalars unless the regions are to be kept."""

    def __init__(
        self, probes: Probes, half_window: int, min_bound: int, chains: int, draws: int, keep: bool
    ) -> None:
        self.probes, self._stops = probes, probes.run_stops
        self._half_window, self._min_bound, self._draws, self._done = half_window, min_bound, draws, 0
        self._jumps = np.zeros((3, len(probes) + 1))  # in the sums of z, z height and z height^2
        self._windows = np.zeros((chains, len(probes)), np.int32)
        self._kept: list[Drawn] | None = [] if keep else None

    def digest(self, block: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        probes, lengths = self.probes, block["stops"] - block["starts"]
        real = lengths[..., ::-1] > 0
        chain, draw, _ = np.nonzero(real)
        start, stop, height, variance = (block[name][..., ::-1][real] for name in LISTS)
        in_units = probes.unit * height, NOISE.to_user(variance, probes.units)
        drawn = Drawn(chain * self._draws + self._done + draw, start, stop, *in_units)
        self._done += lengths.shape[1]
        for power, jumps in enumerate(self._jumps):
            np.add.at(jumps, drawn.start, drawn.height**power)
            np.subtract.at(jumps, drawn.stop, drawn.height**power)
        if len(chain):
            self._count_windows(drawn)
        if self._kept is not None:
            self._kept.append(drawn)
            check_kept(self._draws, len(self._windows), int(real.sum(2).max(initial=0)), "regions", _MAX_KEPT)
        counts = {"count": real.sum(2), "bound_probes": lengths.sum(2)}
        return to_user(PARAMETERS, block, probes.units) | counts

    def moments(self) -> np.ndarray:
        """For each probe, the averages of z, z height and z height^2."""
        return self._jumps.cumsum(1)[:, :-1] / (self._draws * len(self._windows))

    def window_probs(self) -> np.ndarray:
        """By chain."""
        return self._windows / self._draws

    def regions(self) -> Drawn:
        drawn = Drawn(*map(np.concatenate, zip(*self._kept or [], strict=True)))
        order = np.argsort(drawn.draw, kind="stable")
        return Drawn(*(values[order] for values in drawn))

    def _count_windows(self, drawn: Drawn) -> None:
        """Only a probe near a region can have enough bound ones around it. Draws are laid end to end."""
        size, reach = len(self.probes), self._half_window
        offsets = drawn.draw * size
        starts, stops = offsets + drawn.start, offsets + drawn.stop
        run_starts = offsets + self.probes.origins[drawn.start]
        run_stops = offsets + self._stops[drawn.start]
        highs = np.minimum(stops + reach, run_stops)
        lows = np.maximum(np.maximum(starts - reach, run_starts), np.append(0, highs[:-1]))
        near, bound = runs(lows, highs - lows), np.cumsum(stops - starts)
        knots = np.column_stack([starts, stops]).ravel(), np.append(0, bound).repeat(2)[1:-1]
        after = np.interp(np.minimum(near + reach + 1, run_stops.repeat(highs - lows)), *knots)
        before = np.interp(np.maximum(near - reach, run_starts.repeat(highs - lows)), *knots)
        draw, probe = np.divmod(near[after - before > self._min_bound - 0.5], size)
        np.add.at(self._windows.ravel(), draw // self._draws * size + probe, np.int32(1))
