"""The data as the engine sees them: sequences in standard units, so that no answer depends on the user's."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from probzoo.core.errors import InputError
from probzoo.core.padding import runs
from probzoo.core.parameters import Units
from probzoo.core.sequences import Sequences

_SAMPLE_SIZE = 1 << 15  # its quantiles are good to about 1% of a scale, and cost little to sort
_PILOT_STRETCHES = _PILOT_LENGTH = 128  # together they fill one block of the smoother
_MAX_DEVIATION = 1e100  # its square must stay far from overflow
_DECILE_RANGE = 2.563  # of the standard normal


@dataclass(frozen=True, eq=False)
class Panel:
    """A sequence for each subject, end to end. An observation is used if its `order` lags are there too."""

    y: np.ndarray  # NaN is missing
    lengths: np.ndarray
    order: int = 0
    units: Units = Units()  # noqa: RUF009
    resolution: float = 0.0  # the usual gap between neighbouring distinct values: the rounding step, if any

    @classmethod
    def of(cls, data: Sequences, order: int = 0, like: Self | None = None) -> Self:
        """Standardise data that are not constant, or put any data in the units of `like`."""
        with np.errstate(over="ignore", invalid="ignore"):
            units, resolution = (like.units, like.resolution) if like else _units(data)
            y = data.values - units.center
            y /= units.response
        if not (np.isfinite(units.response) and max(np.nanmax(y), -np.nanmin(y)) < _MAX_DEVIATION):
            position = int(np.nanargmax(np.abs(data.values)))
            raise InputError(
                f"{data.name} is {data.values[position]:g} at {data.locate(position)}, too large to fit. "
                "Set it to NaN if it marks a missing value."
            )
        return cls(y, data.lengths, order, units, resolution)

    @property
    def subjects(self) -> int:
        return len(self.lengths)

    @cached_property
    def offsets(self) -> np.ndarray:
        return np.cumsum(self.lengths) - self.lengths

    @cached_property
    def starts(self) -> np.ndarray:
        starts = np.zeros(len(self.y), bool)
        starts[self.offsets] = True
        return starts

    @cached_property
    def used(self) -> np.ndarray:
        seen = ~np.isnan(self.y)
        used = seen.copy()
        for lag in range(1, self.order + 1):
            used[lag:] &= seen[:-lag]
        used[runs(self.offsets, np.minimum(self.lengths, self.order))] = False
        return used

    @cached_property
    def observed(self) -> int:
        """How many observations are used."""
        return int(np.count_nonzero(self.used))

    @cached_property
    def counts(self) -> np.ndarray:
        """The same for each subject."""
        return np.add.reduceat(self.used, self.offsets, dtype=int)

    @cached_property
    def columns(self) -> np.ndarray:
        """Each used observation and then its lags, with the axes (term, observation)."""
        return self.y[np.flatnonzero(self.used) - np.arange(self.order + 1)[:, None]]

    @cached_property
    def averages(self) -> np.ndarray:
        """Of each subject's `columns`, with the axes (subject, term)."""
        owners = np.repeat(np.arange(self.subjects), self.counts)
        totals = [np.bincount(owners, column, self.subjects) for column in self.columns]
        return (totals / np.maximum(self.counts, 1)).T

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.split(rows, self.offsets[1:])

    def in_user_units(self, log_likelihood: float) -> float:
        return float(log_likelihood - self.observed * np.log(self.units.response))

    def half(self, parity: int) -> Self:
        """Every second observation of each sequence. An HMM stays one, with the transition matrix P^2."""
        lengths = (self.lengths + 1 - parity) // 2
        kept = runs(np.zeros_like(self.lengths), self.lengths) % 2 == parity
        return replace(self, y=self.y[kept], lengths=lengths[lengths > 0])

    @property
    def pilot(self) -> Self:
        """A sample of short stretches, on which starts are cheap to compare. Short data are their own."""
        return self._pilot if self.observed > 2 * _PILOT_STRETCHES * _PILOT_LENGTH else self

    def thinned(self, size: int, stretch: int) -> Self:
        """Evenly spaced stretches with about `size` observations. None joins two subjects."""
        if self.observed <= 1.25 * size:  # too little would be saved
            return self
        pieces = -(-self.lengths // stretch)
        firsts = np.repeat(self.offsets, pieces) + stretch * runs(np.zeros_like(pieces), pieces)
        lengths, counts = np.diff(firsts, append=len(self.y)), np.add.reduceat(self.used, firsts, dtype=int)
        marks = np.linspace(0, self.observed, 2 * max(round(size * self.observed / (counts @ counts)), 2) + 1)
        chosen = np.unique(np.searchsorted(np.cumsum(counts), marks[1::2]))
        return replace(self, y=self.y[runs(firsts[chosen], lengths[chosen])], lengths=lengths[chosen])

    @cached_property
    def _pilot(self) -> Self:
        count = len(self.y) // _PILOT_LENGTH
        stretches = self.y[: count * _PILOT_LENGTH].reshape(count, -1)
        usable = np.flatnonzero(~np.isnan(stretches).all(1))
        means = stretches.mean(1)
        variances = np.einsum("ij,ij->i", stretches, stretches) / _PILOT_LENGTH - means**2
        # The most unusual stretches come too, or a rare state might never be seen.
        unusual = [np.argsort(sign * statistic)[0] for statistic in (means, variances) for sign in (1, -1)]
        even = usable[np.linspace(0, len(usable) - 1, _PILOT_STRETCHES - len(unusual)).astype(int)]
        chosen = np.union1d(even, unusual)
        starts = self.starts[: count * _PILOT_LENGTH].reshape(count, -1)[chosen]
        starts[:, 0] = True
        lengths = np.diff(np.flatnonzero(starts), append=starts.size)
        return replace(self, y=stretches[chosen].ravel(), lengths=lengths)


def _units(data: Sequences) -> tuple[Units, float]:
    """With the resolution. They come from quantiles, which a wild value cannot move."""
    sample = data.values[:: len(data.values) // _SAMPLE_SIZE + 1]
    sample = np.sort(sample[~np.isnan(sample)])
    if len(sample) == 0 or sample[0] == sample[-1]:
        sample = np.sort(data.values[~np.isnan(data.values)])
    low, center, high = sample[(np.array([0.1, 0.5, 0.9]) * len(sample)).astype(int)]
    gaps = np.diff(sample)
    gap = np.quantile(gaps[gaps > 0], 0.25, method="lower")
    unit = max((high - low) / _DECILE_RANGE, gap)
    return Units(float(center), float(unit)), float(gap / unit)
