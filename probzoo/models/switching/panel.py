"""Many series laid out in chunks, and smoothing of any of them under any parameters."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from probzoo.core.padding import bucket, pad, runs
from probzoo.core.running.jobs import map_jobs
from probzoo.core.running.scope import to_host
from probzoo.kernels.hmm_chunks import from_lanes
from probzoo.models.switching.lanes import Tile, lane_held_out, lane_moments, lane_probs
from probzoo.models.switching.parameters import Parameters

_TILE_SIZE = 1 << 14  # enough work to hide the cost of a call, and little enough to stay in cache
_SHORT_CHUNK, _LONG_CHUNK = 16, 64


class Jobs(NamedTuple):
    """Each job smooths one subject, under one of a batch of parameter sets and with one effect."""

    sets: np.ndarray
    subjects: np.ndarray
    effects: np.ndarray

    @classmethod
    def numbered(cls, numbers: np.ndarray, subjects: int, effects: np.ndarray) -> Self:
        """Number s * subjects + i is subject i under set s."""
        return cls(numbers // subjects, numbers % subjects, effects)


class Panel:
    """Series in standard units, end to end. An observation is used if it and its `order` lags are there."""

    def __init__(self, values: np.ndarray, lengths: np.ndarray, order: int, steps: int | None = None) -> None:
        self.values, self.lengths, self.order = values, lengths, order
        self.subjects, self.offsets = len(lengths), np.cumsum(lengths) - lengths
        self.steps = steps or (_SHORT_CHUNK if lengths.mean() < 2 * _LONG_CHUNK else _LONG_CHUNK)
        self._chunks = -(-lengths // self.steps)
        self._first_chunks = np.cumsum(self._chunks) - self._chunks
        self._lanes = max(_TILE_SIZE // self.steps, bucket(int(self._chunks.max())))
        # One more chunk, of padding alone, fills the spare lanes of a tile.
        body = np.full((self._chunks.sum() + 1, self.steps), np.nan)

        body.ravel()[runs(self._first_chunks * self.steps, lengths)] = values
        first, filled = np.zeros(len(body)), np.full(len(body), self.steps)
        first[self._first_chunks] = 1
        filled[self._first_chunks + self._chunks - 1], filled[-1] = (lengths - 1) % self.steps + 1, 0
        history = np.roll(body[:, self.steps - order :], 1, axis=0)
        history[self._first_chunks] = history[-1] = np.nan
        self._all = np.hstack([history, body]), filled, first

    @cached_property
    def columns(self) -> np.ndarray:
        """Each observation and then its lags, with the axes (term, time)."""
        columns = np.stack([np.roll(self.values, lag) for lag in range(self.order + 1)])
        for lag in range(1, self.order + 1):
            columns[lag, runs(self.offsets, np.minimum(self.lengths, lag))] = np.nan
        return columns

    @cached_property
    def used(self) -> np.ndarray:
        return ~np.isnan(self.columns).any(0)

    @cached_property
    def counts(self) -> np.ndarray:
        """Of each subject's used observations."""
        return np.add.reduceat(self.used.astype(int), self.offsets)

    @cached_property
    def averages(self) -> np.ndarray:
        """Of each subject's used `columns`, with the axes (subject, term)."""
        totals = np.add.reduceat(np.where(self.used, self.columns, 0), self.offsets, axis=1)
        return (totals / np.maximum(self.counts, 1)).T

    def stretches(self, firsts: np.ndarray, lengths: np.ndarray) -> Self:
        """A panel of these parts of the data, which shares compiled code with this one."""
        return type(self)(self.values[runs(firsts, lengths)], lengths, self.order, self.steps)

    def whole(self) -> tuple[Tile, np.ndarray]:
        """One tile of all subjects, and the subject of each lane."""
        lanes = bucket(16 * len(self._all[0])) // 16
        owners = np.repeat(np.arange(self.subjects), self._chunks)
        return self._tile(np.arange(self.subjects), lanes), pad(owners, lanes, 0)

    def stacked(self) -> Tile:
        """All subjects, in tiles along a first axis."""
        tiles = [
            self._tile(np.arange(self.subjects)[rows], self._lanes) for rows in self._packed(self._chunks)
        ]
        return Tile._make(map(np.stack, zip(*tiles, strict=True)))

    def each(self, sets: int = 1, effects: np.ndarray | None = None) -> Jobs:
        """A job for every set and subject."""
        numbers = np.arange(sets * self.subjects)
        return Jobs.numbered(numbers, self.subjects, 0.0 * numbers if effects is None else effects.ravel())

    def moments(self, parameters: Parameters, jobs: Jobs) -> np.ndarray:
        """What `Moments.unpack` takes, with a row for each job."""
        return self._over_tiles(Panel._sums, parameters, jobs)

    def state_probs(
        self, parameters: Parameters, jobs: Jobs, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """p(x_t | y) with the axes (time, state), averaged over each subject's jobs."""
        total = np.zeros((parameters.scales.shape[-1], len(self.values)))
        weights = np.ones(len(jobs.sets)) if weights is None else weights
        # A few million points at a time bound the memory.
        batches = np.cumsum(self.lengths[jobs.subjects]) >> 22
        for batch in np.split(np.arange(len(batches)), np.flatnonzero(np.diff(batches)) + 1):
            some = Jobs._make(array[batch] for array in jobs)
            lengths = self.lengths[some.subjects]
            probs = (
                self._over_tiles(Panel._probs, parameters, some) * np.repeat(weights[batch], lengths)[:, None]
            )
            places = runs(self.offsets[some.subjects], lengths)
            low, high = places.min(), places.max() + 1
            total[:, low:high] += [np.bincount(places - low, column) for column in probs.T]
        return (total / total.sum(0)).T

    def plain_probs(self, parameters: Parameters) -> np.ndarray:
        """The same for a batch of one, without effects."""
        return self._over_tiles(Panel._probs, parameters, self.each())

    def probs_at(self, parameters: Parameters, jobs: Jobs, positions: np.ndarray) -> np.ndarray:
        """For each job, p(x_t | y) at its subject's entry of `positions`."""
        return self._over_tiles(partial(Panel._picked, positions=positions), parameters, jobs)

    def log_held_out(self, parameters: Parameters, effects: np.ndarray | None = None) -> np.ndarray:
        """For each parameter set and each used observation."""
        held_out = np.empty((len(parameters.scales), self.counts.sum()))
        batch = max((1 << 21) // len(self.values), 1)
        for first in range(0, len(held_out), batch):
            rows = slice(first, first + batch)
            jobs = self.each(len(held_out[rows]), None if effects is None else effects[rows])
            in_time = self._over_tiles(Panel._held_out, parameters.take(rows), jobs)
            held_out[rows] = in_time.reshape(-1, len(self.values))[:, self.used]
        return held_out

    def _over_tiles(self, work: Callable[..., np.ndarray], parameters: Parameters, jobs: Jobs) -> np.ndarray:
        """`work` is one of the four methods below, and gets the jobs that fill one tile."""
        tiles = [Jobs._make(own[rows] for own in jobs) for rows in self._packed(self._chunks[jobs.subjects])]
        return np.concatenate(map_jobs(partial(work, parameters=parameters), tiles, self))

    def _sums(self, jobs: Jobs, parameters: Parameters) -> np.ndarray:
        output, firsts = self._smooth(lane_moments, parameters, jobs)
        return np.add.reduceat(output[:, : self._chunks[jobs.subjects].sum()], firsts, axis=1).T

    def _probs(self, jobs: Jobs, parameters: Parameters) -> np.ndarray:
        return self._in_time(*self._smooth(lane_probs, parameters, jobs), jobs)

    def _held_out(self, jobs: Jobs, parameters: Parameters) -> np.ndarray:
        return self._in_time(*self._smooth(lane_held_out, parameters, jobs), jobs)

    def _picked(self, jobs: Jobs, parameters: Parameters, positions: np.ndarray) -> np.ndarray:
        output, firsts = self._smooth(lane_probs, parameters, jobs)
        lane, step = np.divmod((positions - self.offsets)[jobs.subjects], self.steps)
        return output[step, :, firsts + lane]

    def _smooth(
        self, compiled: Callable[..., object], parameters: Parameters, jobs: Jobs
    ) -> tuple[np.ndarray, np.ndarray]:
        """The output for one tile, and the first lane of each job."""
        chunks = self._chunks[jobs.subjects]
        owners = pad(np.repeat(np.arange(len(chunks)), chunks), self._lanes, 0)
        tile = self._tile(jobs.subjects, self._lanes)
        output = compiled(parameters.take(jobs.sets[owners]), jobs.effects[owners], tile)
        return to_host(output), np.cumsum(chunks) - chunks

    def _in_time(self, output: Any, firsts: np.ndarray, jobs: Jobs) -> Any:
        return from_lanes(output)[runs(firsts * self.steps, self.lengths[jobs.subjects])]

    def _packed(self, chunks: np.ndarray) -> list[slice]:
        """Runs of jobs, with these numbers of chunks, that fill a tile each."""
        ends, cuts = np.cumsum(chunks), [0]
        while cuts[-1] < len(ends):
            cuts.append(int(np.searchsorted(ends, ends[cuts[-1]] - chunks[cuts[-1]] + self._lanes, "right")))
        return list(map(slice, cuts, cuts[1:]))

    def _tile(self, subjects: np.ndarray, lanes: int) -> Tile:
        chunks = pad(runs(self._first_chunks[subjects], self._chunks[subjects]), lanes, -1)
        return Tile._make(array.take(chunks, axis=0) for array in self._all)
