"""The E-step, spread over tiles of the data, batches of parameter sets, and cores."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from probzoo.core.padding import bucket, pad
from probzoo.core.running.jobs import map_jobs
from probzoo.core.running.scope import attainable, on_cpu, to_host
from probzoo.kernels.hmm_chunks import from_lanes
from probzoo.models.hmm import tiles
from probzoo.models.hmm.parameters import Parameters, Statistics
from probzoo.models.hmm.trace import Trace

_TILE_SIZE = 1 << 14  # enough work to hide the cost of a call; long data get wider tiles
_LONG_CHUNK = 256
_NARROW_WINDOW, _WIDE_WINDOW = 24, 96  # steps from which a chunk's edges are guessed
_MAX_BATCH = 8
_MAX_EDGE_ERROR = 1e-7  # about the most that guessing may cost the log-likelihood
_HOPELESS = 1000.0  # an edge error that a wider window would not mend
_SKIPS_AFTER_A_MISS = 30

_Pair = tuple[np.ndarray, np.ndarray]


class Smoother:
    """Expectations on one trace, for any number of parameter sets with `states` states."""

    def __init__(self, trace: Trace, states: int) -> None:
        self.trace, self.states = trace, states
        size = bucket(len(trace.values))
        # In a pilot every chunk starts a sequence, so no messages need to pass between them.
        self._unlinked = size == _TILE_SIZE and bool(trace.starts[::_LONG_CHUNK].all())
        if size <= _TILE_SIZE and not self._unlinked:
            self._tiles = [tiles.whole_tile(trace)]
        else:
            widening = 1 if size <= 8 * _TILE_SIZE else 2 if size <= 48 * _TILE_SIZE else 16
            if not on_cpu():  # an accelerator wants many lanes in one call
                widening = min(1 << (size // _TILE_SIZE).bit_length() - 1, 64)
            self._tiles = tiles.cut_tiles(trace, _TILE_SIZE * widening, _LONG_CHUNK)
        self._batch = int(np.clip(_TILE_SIZE // 2 // size, 1, _MAX_BATCH))
        self._window, self._guesses_to_skip = _NARROW_WINDOW, 0

    def statistics(self, parameters: Parameters) -> Statistics:
        return Statistics.unpack(self.packed_statistics(parameters), self.states)

    def packed_statistics(self, parameters: Parameters) -> np.ndarray:
        count = len(parameters.means)
        rows = np.minimum(np.arange(-(-count // self._batch) * self._batch), count - 1)
        batches = [parameters.take(batch) for batch in rows.reshape(-1, self._batch)]

        # Either the batches or the tiles are the jobs.
        if len(self._tiles) == 1:
            totals = map_jobs(partial(_alone, "packed", self._unlinked), batches, self._tiles)
        else:
            totals = [np.sum(self._over_tiles(batch, "packed"), axis=0) for batch in batches]
        return np.concatenate(totals)[:count]

    def state_probs(self, parameters: Parameters) -> np.ndarray:
        """p(x_t | y) for one parameter set, with the axes (time, state)."""
        outputs = self._over_tiles(Parameters.stack([parameters] * self._batch), "probs")
        probs = np.concatenate([from_lanes(output[0]) for output in outputs])[: len(self.trace.values)]
        probs /= probs.sum(1, keepdims=True)
        return probs

    def _over_tiles(self, batch: Parameters, wanted: tiles.Output) -> list[np.ndarray]:
        if len(self._tiles) == 1:
            return [_alone(wanted, self._unlinked, self._tiles, batch)]
        batch = jax.device_put(batch)

        self._guesses_to_skip = max(self._guesses_to_skip - 1, 0)
        while not self._guesses_to_skip:
            edges = self._by_tile(partial(_guess, self._window, batch))
            onward, back = edges[:, 0], edges[:, 1]
            # What wraps around meets the start of a sequence, and so says nothing.
            messages = np.roll(onward, 1, axis=-1), np.roll(back, -1, axis=-1)
            outputs, error = self._smooth(batch, messages, (onward, back), wanted)
            if error < attainable(_MAX_EDGE_ERROR, edges.size):
                return outputs
            if self._window == _WIDE_WINDOW or error > _HOPELESS:
                self._guesses_to_skip = _SKIPS_AFTER_A_MISS
            self._window = _WIDE_WINDOW
        operators = self._by_tile(partial(_operators, batch))
        # Operators of ones say nothing, so padding with them only saves compiling for each length.
        messages = jax.device_get(tiles.pass_messages(pad(operators, bucket(operators.shape[-1]), 1)))
        return self._smooth(batch, messages, messages, wanted)[0]

    def _by_tile(self, function: Callable[..., Any]) -> np.ndarray:
        return np.concatenate(map_jobs(function, range(len(self._tiles)), self._tiles), axis=-1)

    def _smooth(
        self, batch: Parameters, messages: _Pair, guesses: _Pair, wanted: tiles.Output
    ) -> tuple[list[np.ndarray], float]:
        lanes, jobs = self._tiles[0].values.shape[1], []
        for number in range(len(self._tiles)):
            own = np.s_[..., number * lanes : (number + 1) * lanes]
            jobs.append((number, *((onward[own], back[own]) for onward, back in (messages, guesses))))
        outputs, errors = zip(*map_jobs(partial(_linked, wanted, batch), jobs, self._tiles), strict=True)
        return list(outputs), sum(errors)


def _alone(wanted: tiles.Output, unlinked: bool, cut: list[tiles.Tile], batch: Parameters) -> np.ndarray:
    if not unlinked:
        return to_host(getattr(tiles.smooth_whole(batch, cut[0]), wanted))
    flat = (np.ones((1, batch.means.shape[1], _TILE_SIZE // _LONG_CHUNK)),) * 2
    return _linked(wanted, batch, cut, (0, flat, flat))[0]


def _linked(
    wanted: tiles.Output, batch: Parameters, cut: list[tiles.Tile], job: tuple[Any, ...]
) -> tuple[np.ndarray, float]:
    output, error = tiles.smooth_tile(wanted, batch, cut[job[0]], *job[1:])
    return to_host(output), np.asarray(error).sum()


def _guess(window: int, batch: Parameters, cut: list[tiles.Tile], number: int) -> Array:
    return tiles.guess_tile_edges(window, batch, cut[number])


def _operators(batch: Parameters, cut: list[tiles.Tile], number: int) -> Array:
    return tiles.tile_operators(batch, cut[number])
