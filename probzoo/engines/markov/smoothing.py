"""The E-step and decoding, shared out among blocks and cores.

`Smoother` is for sequences that share their parameters: they lie end to end, and a long one spans blocks.
`SubjectSmoother` starts each sequence on a new chunk, so that each has parameters and sums of its own.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from probzoo.core.padding import bucket, pad, runs
from probzoo.core.running.jobs import map_jobs, thread_map
from probzoo.core.running.scope import attainable, on_cpu, to_host
from probzoo.engines.markov import blocks
from probzoo.engines.markov.blocks import Block, Kind, Reader
from probzoo.engines.markov.emission import Emission, Parameters, Statistics
from probzoo.engines.markov.panel import Panel
from probzoo.kernels.hmm_chunks import from_lanes

# Sizes trade the cost of a call, or of passing messages, against padding and the cache.
_BLOCK_SIZE = 1 << 14  # points
_SHORT_CHUNK, _CHUNK, _LINKED_CHUNK = 16, 64, 256
_MAX_BATCH = 8  # parameter sets in a call on short data
_POINTS_IN_MEMORY = 1 << 22  # 32 MB for each state
# A guess from more steps costs more, and holds for chains that forget more slowly.
_NARROW_WINDOW, _WIDE_WINDOW = 24, 96
_MAX_EDGE_ERROR = 1e-7  # about the most that guessing may cost the log-likelihood
_HOPELESS = 1000.0  # an edge error that a wider window would not mend
_SKIPS_AFTER_A_MISS = 30  # a miss wastes about one E-step, so misses cost a few percent at most


def most_probable_path(emission: Emission, panel: Panel, parameters: Parameters) -> np.ndarray:
    """Viterbi's, for one set."""
    path = blocks.best_path(type(emission), parameters, Block.whole(panel, bucket(len(panel.y)), steps=1))
    return np.array(np.asarray(path)[: len(panel.y)])


def log_held_out(emission: Emission, panel: Panel, parameters: Parameters) -> np.ndarray:
    """log p(y_t | all other y) in the user's units, for each set and each used observation."""
    block, used = jax.device_put(Block.whole(panel, bucket(len(panel.y)))), np.flatnonzero(panel.used)
    held_out = np.empty((len(parameters.initial), len(used)))

    def fill(row: int) -> None:
        by_lane = blocks.smooth_lanes(blocks.log_held_out, type(emission), parameters.take(row), block)
        held_out[row] = from_lanes(to_host(by_lane))[used] - np.log(panel.units.response)

    thread_map(fill, range(len(held_out)))
    return held_out


class Smoother:
    def __init__(self, emission: Emission, panel: Panel) -> None:
        self.emission, self.panel, self._kind = emission, panel, type(emission)
        size, flags = bucket(len(panel.y)), blocks.flags_of(panel)
        self._batch = int(np.clip(_BLOCK_SIZE // 2 // size, 1, _MAX_BATCH))
        self._window, self._guesses_to_skip = _NARROW_WINDOW, 0
        # In a pilot every chunk starts a sequence, so no messages need to pass between them.
        self._unlinked = size == _BLOCK_SIZE and bool(panel.starts[::_LINKED_CHUNK].all())
        if size <= _BLOCK_SIZE and not self._unlinked:
            self._blocks = [jax.device_put(Block.whole(panel, size))]
            return
        # Long data get wider blocks, so long as every core still has several.
        widening = 1 if size <= 8 * _BLOCK_SIZE else 2 if size <= 48 * _BLOCK_SIZE else 16
        if not on_cpu():  # an accelerator wants many lanes in one call
            widening = min(1 << (size // _BLOCK_SIZE).bit_length() - 1, 64)
        cut = partial(Block.cut, panel.y, flags, panel.order, _LINKED_CHUNK, size := _BLOCK_SIZE * widening)
        # Each lands on the device that will be given its job.
        self._blocks = thread_map(lambda first: jax.device_put(cut(first)), range(0, len(flags), size))

    def statistics(self, parameters: Parameters) -> Statistics:
        count = len(parameters.initial)
        rows = np.minimum(np.arange(-(-count // self._batch) * self._batch), count - 1)
        batches = [parameters.take(batch) for batch in rows.reshape(-1, self._batch)]
        if len(self._blocks) == 1:  # either the batches or the blocks are the jobs
            job = partial(_alone, blocks.totals, self._kind, self._unlinked)
            totals = map_jobs(job, batches, self._blocks)
        else:
            totals = [np.sum(self._over_blocks(blocks.totals, batch), axis=0) for batch in batches]
        return Statistics(np.concatenate(totals)[:count], parameters.states)

    def state_probs(self, parameters: Parameters) -> np.ndarray:
        """p(x_t | y) for one set, with the axes (time, state)."""
        outputs = self._over_blocks(blocks.probs, Parameters.stack([parameters] * self._batch))
        probs = np.concatenate([from_lanes(output[0]) for output in outputs])[: len(self.panel.y)]
        probs /= probs.sum(1, keepdims=True)
        return probs

    def _over_blocks(self, read: Reader, batch: Parameters) -> list[np.ndarray]:
        if len(self._blocks) == 1:
            return [_alone(read, self._kind, self._unlinked, self._blocks, batch)]
        batch = jax.device_put(batch)

        def by_block(job: Callable[..., Any], *arguments: Any) -> np.ndarray:
            job = partial(job, *arguments, self._kind, batch)
            return np.concatenate(map_jobs(job, range(len(self._blocks)), self._blocks), axis=-1)

        def smooth(*pairs: Any) -> tuple[list[np.ndarray], float]:
            parts = np.split(np.array(pairs), len(self._blocks), axis=-1)
            jobs = [(number, *map(tuple, part)) for number, part in enumerate(parts)]
            outcomes = map_jobs(partial(_linked, read, self._kind, batch), jobs, self._blocks)
            return [output for output, _ in outcomes], sum(error for _, error in outcomes)

        self._guesses_to_skip = max(self._guesses_to_skip - 1, 0)
        while not self._guesses_to_skip:
            onward, back = edges = by_block(_guess, self._window).swapaxes(0, 1)
            # What wraps around meets the start of a sequence, and so says nothing.
            outputs, error = smooth((np.roll(onward, 1, axis=-1), np.roll(back, -1, axis=-1)), edges)
            if error < attainable(_MAX_EDGE_ERROR, edges.size):
                return outputs
            if self._window == _WIDE_WINDOW or error > _HOPELESS:
                self._guesses_to_skip = _SKIPS_AFTER_A_MISS
            self._window = _WIDE_WINDOW
        lanes = (operators := by_block(_operators)).shape[-1]
        # Operators of ones say nothing, so padding with them only saves compiling for each length.
        messages = np.array(blocks.pass_messages(pad(operators, bucket(lanes), 1)))[..., :lanes]
        return smooth(messages, messages)[0]


def _alone(read: Reader, kind: Kind, unlinked: bool, cut: list[Block], batch: Parameters) -> np.ndarray:
    if not unlinked:
        return to_host(blocks.smooth_whole(kind, batch, cut[0])[read is blocks.probs])
    flat = (np.ones((1, batch.states, _BLOCK_SIZE // _LINKED_CHUNK)),) * 2
    return _linked(read, kind, batch, cut, (0, flat, flat))[0]


def _linked(read: Reader, kind: Kind, batch: Parameters, cut: list[Block], job: Any) -> tuple[Any, float]:
    output, error = blocks.smooth_linked(read, kind, batch, cut[job[0]], *job[1:])
    return to_host(output), np.asarray(error).sum()


def _guess(steps: int, kind: Kind, batch: Parameters, cut: list[Block], number: int) -> Any:
    return blocks.guess_edges(steps, kind, batch, cut[number])


def _operators(kind: Kind, batch: Parameters, cut: list[Block], number: int) -> Any:
    return blocks.operators(kind, batch, cut[number])


class Jobs(NamedTuple):
    """Each job smooths one subject, under one of a batch of parameter sets and with one effect."""

    sets: np.ndarray
    subjects: np.ndarray
    effects: np.ndarray

    def take(self, rows: Any) -> Self:
        return type(self)._make(array[rows] for array in self)


class SubjectSmoother:
    def __init__(self, emission: Emission, panel: Panel, steps: int | None = None) -> None:
        self.emission, self.panel = emission, panel
        self.steps = steps = steps or (_SHORT_CHUNK if panel.lengths.mean() < 2 * _CHUNK else _CHUNK)
        self._chunks = -(-panel.lengths // steps)
        self._first_chunks = np.cumsum(self._chunks) - self._chunks
        self._lanes = max(_BLOCK_SIZE // steps, bucket(int(self._chunks.max())))
        size = (self._chunks.sum() + 1) * steps  # the last chunk is padding, for the spare lanes of a block
        y, flags = np.zeros(size), np.full(size, blocks.PADDING, np.int8)
        places = runs(self._first_chunks * steps, panel.lengths)
        y[places], flags[places] = panel.y, blocks.flags_of(panel)
        self._all = Block.cut(y, flags, panel.order, steps, size)

    def thinned(self, size: int, stretch: int) -> Self:
        """On `Panel.thinned`, with the same compiled code."""
        panel = self.panel.thinned(size, stretch)
        return self if panel is self.panel else type(self)(self.emission, panel, self.steps)

    def whole(self) -> tuple[Block, np.ndarray]:
        """One block of all subjects, and the subject of each lane."""
        subjects, lanes = np.arange(self.panel.subjects), bucket(16 * self._all.y.shape[1]) // 16
        return self._block(subjects, lanes), pad(np.repeat(subjects, self._chunks), lanes, 0)

    def each(self, sets: int = 1, effects: np.ndarray | None = None) -> Jobs:
        """A job for every set and subject."""
        numbers = np.arange(sets * self.panel.subjects)
        return self.jobs(numbers, 0.0 * numbers if effects is None else effects.ravel())

    def jobs(self, numbers: np.ndarray, effects: np.ndarray) -> Jobs:
        """Number s * subjects + i is subject i under set s."""
        return Jobs(numbers // self.panel.subjects, numbers % self.panel.subjects, effects)

    def by_job(self, parameters: Parameters, jobs: Jobs) -> Statistics:
        return Statistics(self._map(blocks.lane_totals, parameters, jobs), parameters.states)

    def state_probs(self, parameters: Parameters) -> np.ndarray:
        """p(x_t | y) for one set without effects, with the axes (time, state)."""
        return self._map(blocks.probs, parameters.take(None), self.each())

    def mean_probs(self, parameters: Parameters, jobs: Jobs, weights: Any = 1.0) -> np.ndarray:
        """The same, averaged over each subject's jobs."""
        total, lengths = np.zeros((parameters.states, len(self.panel.y))), self.panel.lengths[jobs.subjects]
        weights, cuts = np.resize(weights, len(lengths)), np.diff(np.cumsum(lengths) // _POINTS_IN_MEMORY)
        for rows in np.split(np.arange(len(lengths)), np.flatnonzero(cuts) + 1):
            probs = self._map(blocks.probs, parameters, jobs.take(rows))
            probs *= np.repeat(weights[rows], lengths[rows])[:, None]
            places = runs(self.panel.offsets[jobs.subjects[rows]], lengths[rows])
            low, high = places.min(), places.max() + 1
            total[:, low:high] += [np.bincount(places - low, column) for column in probs.T]
        return (total / total.sum(0)).T

    def probs_at(self, parameters: Parameters, jobs: Jobs, positions: np.ndarray) -> np.ndarray:
        """For each job, p(x_t | y) at its subject's entry of `positions`."""
        return self._map(blocks.probs, parameters, jobs, positions - self.panel.offsets)

    def log_held_out(self, parameters: Parameters, effects: np.ndarray | None = None) -> np.ndarray:
        """log p(y_t | all other y) in the user's units, for each set and each used observation."""
        held_out = np.empty((len(parameters.initial), self.panel.observed))
        batch = max(_POINTS_IN_MEMORY // 2 // len(self.panel.y), 1)
        for rows in (slice(first, first + batch) for first in range(0, len(held_out), batch)):
            jobs = self.each(len(held_out[rows]), None if effects is None else effects[rows])
            in_time = self._map(blocks.log_held_out, parameters.take(rows), jobs)
            held_out[rows] = in_time.reshape(-1, len(self.panel.y))[:, self.panel.used]
        held_out -= np.log(self.panel.units.response)
        return held_out

    def _map(self, read: Reader, parameters: Parameters, jobs: Jobs, times: Any = None) -> np.ndarray:
        job = partial(SubjectSmoother._smooth, read=read, parameters=parameters, times=times)
        return np.concatenate(map_jobs(job, self._by_block(jobs), self))

    def _smooth(self, jobs: Jobs, read: Reader, parameters: Parameters, times: Any) -> Any:
        """For the jobs of one block: the totals of each, or its output at all times or at one."""
        chunks = self._chunks[jobs.subjects]
        owners = pad(np.repeat(np.arange(len(chunks)), chunks), self._lanes, 0)
        firsts = np.cumsum(chunks) - chunks
        block = self._block(jobs.subjects, self._lanes)._replace(effects=jobs.effects[owners])
        by_lane = parameters.take(jobs.sets[owners])
        output = to_host(blocks.smooth_lanes(read, type(self.emission), by_lane, block))
        if read is blocks.lane_totals:
            return np.add.reduceat(output[:, : chunks.sum()], firsts, axis=1).T
        if times is None:
            return from_lanes(output)[runs(firsts * self.steps, self.panel.lengths[jobs.subjects])]
        lane, step = np.divmod(times[jobs.subjects], self.steps)
        return output[step, :, firsts + lane]

    def _by_block(self, jobs: Jobs) -> list[Jobs]:
        ends, cuts = np.r_[0, np.cumsum(self._chunks[jobs.subjects])], [0]
        while cuts[-1] < len(jobs.sets):
            cuts.append(int(np.searchsorted(ends, ends[cuts[-1]] + self._lanes, "right")) - 1)
        return list(map(jobs.take, map(slice, cuts, cuts[1:])))

    def _block(self, subjects: np.ndarray, lanes: int) -> Block:
        chunks = pad(runs(self._first_chunks[subjects], self._chunks[subjects]), lanes, -1)
        return Block(*(array.T.take(chunks, axis=0).T for array in self._all[:2]))
