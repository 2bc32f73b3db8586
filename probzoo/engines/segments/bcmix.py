"""Passes of the BCMIX filter, and back, over a track. Chunks let tracks of any length share compiled code."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from probzoo.core.padding import bucket, pad
from probzoo.engines.markov.chains import stationary_start
from probzoo.kernels import bcmix
from probzoo.kernels.bcmix import Expected, History
from probzoo.kernels.segments import NormalInverseGamma

_SHORT_CHUNK, _LONG_CHUNK = 256, 1024  # a long one spares calls; a short one spares padding and memory
_HISTORY_BYTES = 750_000_000  # what does not fit is worked out again on the way back

_empty_filter = jax.jit(bcmix.empty_filter, static_argnums=1)


class Pruning(NamedTuple):
    """BCMIX(M, m): of the starts of the current segment, each state carries M on, with the m newest."""

    components: int
    newest: int

    @classmethod
    def of(cls, components: int | None, newest: int | None, loci: int) -> Self:
        """A weak change has many likely places, so a short track keeps more: see `segmentation.bcmix`."""
        components = components or (160 if loci <= 5000 else 60 if loci <= 50_000 else 20)
        return cls(components, newest or components // 2)


class Pass:
    """A forward pass, to be walked back once. Without pruning, every start is kept.

    `prior` is any conjugate prior that takes a locus's `statistics`. `firsts` marks where chromosomes begin.
    """

    def __init__(
        self,
        prior: Any,
        transition: np.ndarray,
        statistics: Sequence[np.ndarray],
        firsts: np.ndarray,
        pruning: Pruning | None,
        record: bcmix.Record = bcmix.record_normal,
    ) -> None:
        slots, newest = (pruning.components + 1, pruning.newest) if pruning else (bucket(longest(firsts)), 0)
        self.model = bcmix.Model(prior, stationary_start(transition), transition, np.float64(newest))
        self._model, self._statistics, self._firsts = jax.device_put(self.model), statistics, firsts
        self._settings, self._slots = (record, pruning is not None), (slots, len(transition))
        self._chunk = _LONG_CHUNK if len(firsts) > 2 * _LONG_CHUNK and slots < 256 else _SHORT_CHUNK
        self._offsets, self._kept = range(0, len(firsts), self._chunk), list[History | bcmix.Filter]()
        carried, terms = _empty_filter(self._model, slots), []
        for offset in self._offsets:
            after, term, history = self._filter(carried, offset)
            each = history.shares.nbytes * (1 + len(history.recorded)) / self._chunk
            self._kept.append(history if each * (len(firsts) - offset) <= _HISTORY_BYTES else carried)
            carried = after
            terms.append(term)
        self.log_likelihood = float(np.sum(jax.device_get(terms)))

    def backwards(self) -> Iterator[tuple[int, History, np.ndarray, bcmix.Walk]]:
        """From the last chunk to the first: its first locus, its history, its `firsts`, and the walk."""
        later = bcmix.Later(np.zeros(self._slots), self.model.initial, np.True_)
        for offset in self._offsets[::-1]:
            kept, firsts = self._kept.pop(), self._padded(self._firsts, offset, True)
            history = kept if isinstance(kept, History) else self._filter(kept, offset)[2]
            later, walk = bcmix.walk_back(self._model, history, firsts, later)
            yield offset, history, firsts, walk

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, ...]]:
        """Backward sampling: from a segment's end, draw its state and then its start.

        Each batch has the numbers of some draws, and for each a segment's stop, loci, state and what was
        recorded of its posterior. The record must end with the filter's `lengths`.
        """
        stops, following = np.full(count, len(self._firsts)), np.zeros(count, int)
        firsts = np.append(self._firsts, True)
        for offset, on_device, _, _ in self.backwards():
            history = jax.device_get(on_device)
            while len(active := np.flatnonzero(stops > offset)):
                lasts = stops[active] - 1 - offset
                flow = bcmix.flows(self.model, history.log_totals[lasts], firsts[stops[active], None, None])
                states = _choose(flow[np.arange(len(active)), :, following[active]], rng)
                slots = _choose(history.shares[lasts, :, states], rng)
                *recorded, loci = (own[lasts, slots, states].astype(float) for own in history.recorded)
                yield active, stops[active], loci.astype(int), states, *recorded
                stops[active] -= loci.astype(int)
                following[active] = states

    def expected(self) -> Expected:
        """For normal segments."""
        parts = [
            bcmix.expect(self._model, history, firsts, walk, len(self._firsts) - offset)
            for offset, history, firsts, walk in self.backwards()
        ]
        return summed(jax.device_get(parts))

    def smoothed(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """For normal segments: the state probabilities, and the five moments of `bcmix.smooth`, by locus."""
        length, states = len(self._firsts), self._slots[1]
        probs, moments = np.empty((length, states)), [np.empty(length) for _ in range(5)]
        later = np.zeros(states, np.int32), [np.zeros(self._slots)] * len(moments)
        for offset, history, _, walk in self.backwards():
            later, own = bcmix.smooth(self._model, history, walk, later)
            parts = np.asarray(walk.state_probs).T, *map(np.asarray, own)
            totals = parts[0].sum(0)  # rounding errors add up along a track, in all of them alike
            for whole, part in zip((probs.T, *moments), parts, strict=True):
                whole[..., offset : offset + self._chunk] = (part / totals)[..., : length - offset]
        return probs, moments

    def _filter(self, carried: bcmix.Filter, offset: int) -> tuple[bcmix.Filter, jax.Array, History]:
        """The last chunk is padded with empty chromosomes, which have a likelihood of one."""
        statistics = tuple(self._padded(own, offset, 0) for own in self._statistics)
        firsts = self._padded(self._firsts, offset, True)
        return bcmix.filter_chunk(self._model, carried, statistics, firsts, *self._settings)

    def _padded(self, values: np.ndarray, offset: int, fill: Any) -> np.ndarray:
        return pad(values[offset : offset + self._chunk], self._chunk, fill)


def draw_normal(forward: Pass, count: int, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, ...]]:
    """The draws of a pass with `record_for_draws`, with a mean and a variance for each segment."""
    for *where, states, shifts, counts, scales in forward.draws(count, rng):
        prior = forward.model.prior.take(states)
        yield *where, states, *bcmix.recorded_normal(prior, shifts, counts, scales).draw(rng)


def record_for_draws(prior: NormalInverseGamma, now: bcmix.Filter) -> tuple[jax.Array, ...]:
    return *bcmix.record_normal(prior, now), now.lengths


def longest(firsts: np.ndarray) -> int:
    """The most loci on a chromosome."""
    return int(np.diff(np.flatnonzero(firsts), append=len(firsts)).max())


def summed(parts: Sequence[Expected]) -> Expected:
    return Expected(*(np.sum(own, 0) for own in zip(*parts, strict=True)))


def _choose(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    totals = weights.cumsum(1, dtype=float)
    return (totals > rng.random((len(totals), 1)) * totals[:, -1:]).argmax(1)
