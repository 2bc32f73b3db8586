"""The data as the kernels take them: sorted, pooled by locus, and in units of their noise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.ndimage import median_filter

from probzoo.core.errors import InputError
from probzoo.core.noise import robust_scale
from probzoo.core.padding import runs
from probzoo.core.parameters import Units
from probzoo.core.sequences import Sequences, as_sequences
from probzoo.engines.genomics.loci import Loci, as_loci, without_places
from probzoo.engines.genomics.samples import normalised
from probzoo.engines.segments.bcmix import Pass, Pruning
from probzoo.models.segmentation.parameters import Hyperparameters

MAX_POINTS = 16_000_000  # float32 counts so far exactly
_MAX_RANGE = 1e7  # in units of the noise; past it, squares lose the noise
_JOB_LOCI = 32_768  # fewer would spend more on padding and on calls than another core gains
_PIECES = 16  # of a sample: more would meet rarer levels, and cut more segments short
_CLIP_WINDOW, _CLIP = 2, 2.5  # loci to either side, and units of noise; developed on the Coriell lines


@dataclass(frozen=True, eq=False)
class Track:
    """The observations at each locus. A count of zero is a missing value."""

    counts: np.ndarray
    averages: np.ndarray
    scatters: np.ndarray  # about the average
    firsts: np.ndarray  # true where a chromosome begins
    units: Units

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, loci: Any) -> Self:
        arrays = self.counts[loci], self.averages[loci], self.scatters[loci], self.firsts[loci]
        return type(self)(*arrays, self.units)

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
        return cls(counts.astype(np.int32), standard, scatters, loci.breaks(), Units(center, float(unit)))

    def forward(self, hyper: Hyperparameters, pruning: Pruning | None, *record: Any) -> Pass:
        statistics = self.counts, self.averages, self.scatters
        return Pass(hyper.prior, hyper.transition, statistics, self.firsts, pruning, *record)

    def split(self, least: int = 1) -> list[Self]:
        """Into runs of whole chromosomes, each with at least so many loci."""
        cuts = [0]
        for first in np.flatnonzero(self.firsts).tolist():
            cuts += [first] * (min(first - cuts[-1], len(self) - first) >= least)
        return [self[span] for span in map(slice, cuts, [*cuts[1:], None])]

    @cached_property
    def jobs(self) -> list[Self]:
        """Chromosomes are independent given the hyperparameters."""
        return self.split(_JOB_LOCI)

    def sample(self, size: int) -> Self:
        """Pieces of a long track, at even ranks of their average, so that rare levels are among them."""
        if len(self) <= 2 * size:
            return self
        length = size // _PIECES
        pieces = self[: len(self) // length * length]
        counts, averages = pieces.counts.reshape(-1, length), pieces.averages.reshape(-1, length)
        if len(filled := np.flatnonzero(counts.any(1))) < _PIECES:
            return self
        order = filled[np.argsort((counts * averages).sum(1)[filled] / counts.sum(1)[filled])]
        chosen = order[np.linspace(0, len(order) - 1, _PIECES).astype(int)]
        sample = self[runs(chosen * length, np.full(_PIECES, length))]
        sample.firsts[::length] = True
        return sample

    def clipped(self) -> Self:
        """With each value within 2.5 units of the median of the five around it on its chromosome."""
        clipped, half = replace(self, averages=self.averages.copy()), _CLIP_WINDOW
        for own in clipped.split():
            if len(known := own.averages[own.counts > 0]) > half:
                local = median_filter(np.pad(known, half, "reflect"), 2 * half + 1)[half:-half]
                own.averages[own.counts > 0] = np.clip(known, local - _CLIP, local + _CLIP)
        return clipped


def as_placed(y: Any, positions: Any, chromosomes: Any, steps: tuple[str, ...]) -> tuple[Sequences, Loci]:
    y, positions, chromosomes = without_places(y, positions, chromosomes)
    data = as_sequences(y, limit=MAX_POINTS)
    data = replace(data, values=normalised(data.values[:, None], steps, [data.name])[:, 0])
    if data.labels is None:
        return data, as_loci(len(data.values), positions, chromosomes)
    if positions is not None or chromosomes is not None:
        raise InputError("With positions or chromosomes, y must be one sequence, with a value for each.")
    return data, Loci.counted(data.lengths, data.labels)
