"""Passes of the filter and the smoother over a track. Chunks let tracks of any length share compiled code."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import numpy as np

from probzoo.core.padding import bucket, pad
from probzoo.engines.markov.chains import stationary_start
from probzoo.kernels import bcmix, bcmix_smoother
from probzoo.kernels.bcmix import History, Law, Steps
from probzoo.kernels.bcmix_smoother import POSTERIOR, Expected, Later, Moments, Walk
from probzoo.kernels.segments import Conditional
from probzoo.models.segmentation.parameters import Hyperparameters
from probzoo.models.segmentation.track import Track

_SHORT_CHUNK, _LONG_CHUNK = 256, 1024
_HISTORY_BYTES = 750_000_000  # what does not fit is worked out again on the way back
_PADDING = Steps(0, 0, 0, True)  # an empty chromosome has a likelihood of one

_empty_filter = jax.jit(bcmix.empty_filter, static_argnums=1)


class Budget(NamedTuple):
    """BCMIX(M, m): of the starts of the current segment, each state carries M on, with the m newest."""

    components: int
    newest: int

    @classmethod
    def of(cls, components: int | None, newest: int | None, loci: int) -> Self:
        """A weak change has many likely places, so by default a short track keeps more of them."""
        components = components or (160 if loci <= 5000 else 60 if loci <= 50_000 else 20)
        return cls(components, newest or components // 2)


class Pass:
    """A forward pass, to be walked back once. Without a budget, every start is kept."""

    def __init__(
        self, track: Track, hyper: Hyperparameters, budget: Budget | None, fields: tuple[str, ...] = POSTERIOR
    ) -> None:
        slots, states = bucket(track.longest) if budget is None else budget.components + 1, len(hyper.centers)
        prior = Conditional(hyper.centers, 1 / hyper.spreads, hyper.shapes, hyper.scales)
        initial, newest = stationary_start(hyper.transition), 0 if budget is None else budget.newest
        self.law = Law(prior, initial, hyper.transition, np.float64(newest))
        self._law, self._track, self._settings = jax.device_put(self.law), track, (fields, budget is not None)
        self._chunk = _LONG_CHUNK if len(track) > 2 * _LONG_CHUNK and slots < 256 else _SHORT_CHUNK
        self._last = Later(np.zeros((slots, states)), initial, np.True_)
        self._offsets = range(0, len(track), self._chunk)
        remembered = _HISTORY_BYTES // (slots * states * (len(fields) + 1) * (8 if budget is None else 4))
        self._kept: list[History | bcmix.Filter] = []
        carried, terms = _empty_filter(self._law, slots), []
        for offset in self._offsets:
            after, term, history = bcmix.filter_chunk(
                self._law, carried, self._steps(offset), *self._settings
            )
            self._kept.append(history if len(track) - offset <= remembered else carried)
            carried = after
            terms.append(term)
        self.log_likelihood = float(np.sum(jax.device_get(terms)))  # in the track's units

    def backwards(self) -> Iterator[tuple[int, History, np.ndarray, Walk]]:
        """From the last chunk to the first: its first locus, its history, its `firsts`, and the walk."""
        later = self._last
        for offset in self._offsets[::-1]:
            kept, steps = self._kept.pop(), self._steps(offset)
            if not isinstance(kept, History):
                kept = bcmix.filter_chunk(self._law, kept, steps, *self._settings)[2]
            later, walk = bcmix_smoother.walk_back(self._law, kept, steps.firsts, later)
            yield offset, kept, steps.firsts, walk

    def expected(self) -> Expected:
        parts = [
            bcmix_smoother.expect(self._law, history, firsts, walk, len(self._track) - offset)
            for offset, history, firsts, walk in self.backwards()
        ]
        return Expected(*(np.sum(own, 0) for own in zip(*jax.device_get(parts), strict=True)))

    def smoothed(self) -> tuple[np.ndarray, Moments]:
        """The state probabilities and the moments at each locus."""
        length, zeros = len(self._track), self._last.reaching
        held = np.zeros(zeros.shape[1], np.int32), Moments(*[zeros] * len(Moments._fields))
        probs, moments = np.empty((length, zeros.shape[1])), [np.empty(length) for _ in Moments._fields]
        for offset, history, _, walk in self.backwards():
            held, own = bcmix_smoother.smooth(self._law, history, walk, held)
            parts = np.asarray(walk.state_probs).T, *map(np.asarray, own)
            totals = parts[0].sum(0)  # rounding errors add up along a track, in all of them alike
            for whole, part in zip((probs.T, *moments), parts, strict=True):
                whole[..., offset : offset + self._chunk] = (part / totals)[..., : length - offset]
        return probs, Moments(*moments)

    def _steps(self, offset: int) -> Steps:
        own = (values[offset : offset + self._chunk] for values in self._track.steps)
        return Steps(*(pad(values, self._chunk, fill) for values, fill in zip(own, _PADDING, strict=True)))
