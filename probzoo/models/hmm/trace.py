"""The data in standard units, so that no answer depends on the user's."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from probzoo.core.errors import InputError
from probzoo.core.sequences import Sequences

_SAMPLE_SIZE = 1 << 15
_PILOT_BLOCKS = _BLOCK_LENGTH = 128
_MAX_DEVIATION = 1e100  # its square must stay far from overflow


@dataclass(frozen=True, eq=False)
class Trace:
    values: np.ndarray  # (y - center) / spread, the sequences end to end
    starts: np.ndarray
    center: float
    spread: float
    resolution: float  # the usual gap between neighbouring distinct values: the rounding step, if any

    @classmethod
    def of(cls, data: Sequences, like: Self | None = None) -> Self:
        """Standardise data that are not constant, or put any data in the units of `like`."""
        with np.errstate(over="ignore", invalid="ignore"):
            center, spread, resolution = (like.center, like.spread, like.resolution) if like else _units(data)
            values = data.values - center
            values /= spread
        if not (np.isfinite(spread) and max(np.nanmax(values), -np.nanmin(values)) < _MAX_DEVIATION):
            position = int(np.nanargmax(np.abs(data.values)))
            raise InputError(
                f"{data.name} is {data.values[position]:g} at {data.locate(position)}, too large to fit. "
                "Set it to NaN if it marks a missing value."
            )
        return cls(values, data.starts, center, spread, resolution)

    @cached_property
    def observed(self) -> int:
        return len(self.values) - int(np.count_nonzero(np.isnan(self.values)))

    def least_scales(self, means: np.ndarray) -> np.ndarray:
        """The floor that keeps the likelihood finite when a state sits on repeated values."""
        return np.maximum(max(self.resolution / 8, 1e-9), 1e-12 * np.abs(means))

    def in_user_units(self, log_likelihood: float) -> float:
        return float(log_likelihood - self.observed * np.log(self.spread))

    def half(self, parity: int) -> Self:
        """Every second observation of each sequence. It is an HMM too, with transition matrix P^2."""
        positions = np.arange(len(self.values))
        within = positions - np.maximum.accumulate(positions * self.starts)
        kept = within % 2 == parity
        return replace(self, values=self.values[kept], starts=within[kept] == parity)

    def dithered(self, width: float, rng: np.random.Generator) -> Self:
        """With noise of this width added to the values that recur most."""
        _, which, repeats = np.unique(self.values, return_inverse=True, return_counts=True)
        heaped = repeats[which] > 4 * np.median(repeats)
        return replace(self, values=self.values + heaped * rng.normal(0, width, len(heaped)))

    @cached_property
    def pilot(self) -> Self:
        """A sample of blocks, on which starts are cheap to compare. Short data are their own pilot."""
        if self.observed <= 2 * _PILOT_BLOCKS * _BLOCK_LENGTH:
            return self
        count = len(self.values) // _BLOCK_LENGTH
        blocks = self.values[: count * _BLOCK_LENGTH].reshape(count, -1)
        usable = np.flatnonzero(~np.isnan(blocks).all(1))
        means = blocks.mean(1)
        variances = np.einsum("ij,ij->i", blocks, blocks) / _BLOCK_LENGTH - means**2
        # The most unusual blocks come too, or a rare state might never be seen.
        unusual = [np.argsort(sign * statistic)[0] for statistic in (means, variances) for sign in (1, -1)]
        even = usable[np.linspace(0, len(usable) - 1, _PILOT_BLOCKS - len(unusual)).astype(int)]
        chosen = np.union1d(even, unusual)
        starts = self.starts[: count * _BLOCK_LENGTH].reshape(count, -1)[chosen]
        starts[:, 0] = True
        return replace(self, values=blocks[chosen].ravel(), starts=starts.ravel())


def _units(data: Sequences) -> tuple[float, float, float]:
    """Center, spread and resolution, from quantiles, which a wild value cannot move."""
    sample = data.values[:: len(data.values) // _SAMPLE_SIZE + 1]
    sample = np.sort(sample[~np.isnan(sample)])
    if len(sample) == 0 or sample[0] == sample[-1]:
        sample = np.sort(data.values[~np.isnan(data.values)])
    low, center, high = sample[(np.array([0.1, 0.5, 0.9]) * len(sample)).astype(int)]
    gaps = np.diff(sample)
    gap = np.quantile(gaps[gaps > 0], 0.25, method="lower")
    spread = max((high - low) / 2.563, gap)  # the standard deviation, if the data were normal
    return float(center), float(spread), float(gap / spread)
