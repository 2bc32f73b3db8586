"""The data as the kernels take them: sorted, pooled by locus, and in units of their noise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from probzoo.core.errors import InputError
from probzoo.core.noise import robust_scale
from probzoo.core.sequences import Sequences, as_sequences
from probzoo.engines.genomics.loci import Loci, as_loci, without_places
from probzoo.engines.genomics.normalisation import normalised
from probzoo.kernels.bcmix import Steps

MAX_POINTS = 16_000_000  # float32 counts so far exactly
_MAX_RANGE = 1e7  # in units of the noise; past it, squares lose the noise
_SHARE = 32_768  # loci


@dataclass(frozen=True, eq=False)
class Track:
    """y = center + unit * `steps.averages`."""

    steps: Steps
    center: float
    unit: float

    def __len__(self) -> int:
        return len(self.steps.counts)

    @classmethod
    def of(cls, values: np.ndarray, loci: Loci, guard_ties: bool) -> Self:
        """`guard_ties` adds the variance of rounding, so that no state can collapse on tied values.

        If a share s of neighbours tie, the values were rounded to about 3.5 s units.
        """
        counts, averages = loci.pooled(values)
        known = averages[counts > 0]
        jumps = np.diff(known)
        center, unit = float(np.median(known)), robust_scale(jumps[jumps != 0]) / np.sqrt(2)
        if np.abs(known - center).max() > _MAX_RANGE * unit:
            row = np.nanargmax(np.abs(values - center))
            raise InputError(
                f"The value {values[row]:g} at row {row} lies over {_MAX_RANGE:g} times the noise from the "
                "median. If it marks a missing value, write NaN."
            )
        rounding = min(3.5 * np.mean(jumps == 0), 1) if len(jumps) and guard_ties else 0
        scatters = loci.pooled(((values - averages[loci.of_rows]) / unit) ** 2 + rounding**2 / 12)[1] * counts
        standard = np.where(counts > 0, (averages - center) / unit, 0)
        return cls(Steps(counts.astype(np.int32), standard, scatters, loci.breaks()), center, float(unit))

    @cached_property
    def offsets(self) -> np.ndarray:
        """The first locus of each chromosome."""
        return np.flatnonzero(self.steps.firsts)

    @cached_property
    def longest(self) -> int:
        return int(np.diff(self.offsets, append=len(self)).max())

    @cached_property
    def shares(self) -> list[Self]:
        """Runs of whole chromosomes, which are independent, and each worth a job."""
        cuts = [0]
        for first in self.offsets.tolist():
            cuts += [first] * (min(first - cuts[-1], len(self) - first) >= _SHARE)
        spans = map(slice, cuts, [*cuts[1:], None])
        return [replace(self, steps=Steps(*(own[span] for own in self.steps))) for span in spans]

    def pieces(self, firsts: Any, length: int) -> Self:
        """Stretches of equal length, each as a chromosome of its own."""
        steps = Steps(*(np.concatenate([own[at : at + length] for at in firsts]) for own in self.steps))
        steps.firsts[::length] = True
        return replace(self, steps=steps)

    def chromosomes(self) -> list[Self]:
        lengths = np.diff(self.offsets, append=len(self))
        return [self.pieces([first], length) for first, length in zip(self.offsets, lengths, strict=True)]


def as_placed(y: Any, positions: Any, chromosomes: Any, steps: tuple[str, ...]) -> tuple[Sequences, Loci]:
    y, positions, chromosomes = without_places(y, positions, chromosomes)
    data = as_sequences(y, limit=MAX_POINTS)
    data = replace(data, values=normalised(data.values[:, None], steps, [data.name])[:, 0])
    if data.labels is None:
        return data, as_loci(len(data.values), positions, chromosomes)
    if positions is not None or chromosomes is not None:
        raise InputError("With positions or chromosomes, y must be one sequence, with a value for each.")
    return data, Loci.counted(data.lengths, data.labels)
