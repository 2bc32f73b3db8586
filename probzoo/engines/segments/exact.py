"""The exact posterior, by dynamic programming over the number of changes in O(k n^2)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp, softmax

from probzoo.core.padding import bucket, pad
from probzoo.engines.segments.families import Segments
from probzoo.kernels.segments import extend, precede, sum_over_counts

MAX_POINTS = 10_000  # the matrix of segments then takes 1.2 GB
_ALL_COUNTS = 32  # so short a series is never cut off
_UNFOUND, _NEGLIGIBLE = 1e-6, 1e-12  # the mass of all counts not reached, and of the last one that was


class Exact:
    """The posterior given at most `most` changes, all among `candidates`.

    Row k of `_totals` is the log sum over the ways to reach each bound with k + 1 segments.
    """

    def __init__(
        self, segments: Segments, most: int, tick: Callable[[], object], candidates: np.ndarray | None = None
    ) -> None:
        candidates = np.arange(1, segments.length) if candidates is None else candidates
        self._bounds = np.r_[0, candidates, segments.length]
        self._last = last = len(self._bounds) - 1
        self._device_matrix = _matrix(segments, pad(self._bounds, bucket(last + 1), 0))
        self._matrix = np.asarray(self._device_matrix)

        # The sum over every count, under nearly the same prior, tells how much mass is still to come.
        log_odds = segments.log_odds()
        whole = float(sum_over_counts(self._device_matrix, last, log_odds))
        totals, bests, found = [self._matrix[0]], [self._matrix[0]], 0.0
        for count in range(min(most, last - 1) + 1):
            if count:
                total, best = jax.device_get(extend(self._device_matrix, totals[-1], bests[-1]))
                totals, bests = [*totals, total], [*bests, best]
            found += np.exp(totals[-1][last] + count * log_odds - whole)
            self._log_priors = segments.log_prior(np.arange(count + 1))
            self.count_probs = softmax([total[last] for total in totals] + self._log_priors)
            tick()
            if last > _ALL_COUNTS and found > 1 - _UNFOUND and self.count_probs[-1] < _NEGLIGIBLE:
                break
        self._totals, self._bests = np.array(totals), np.array(bests)
        self.beyond_limit = 1 - found if count == most < last - 1 else 0.0

    def change_probs(self) -> np.ndarray:
        """P(change at t) = sum_j F_j(t) B_j(t) / Z, where B_j covers the rest, given that t is change j."""
        to_the_end, later = self._matrix[:, self._last], np.full(len(self._matrix), -np.inf)
        log_total = logsumexp(self._totals[:, self._last] + self._log_priors)
        probs = np.zeros(len(self._matrix))
        for count in range(len(self._totals) - 1, 0, -1):
            later = np.logaddexp(
                np.asarray(precede(self._device_matrix, later)), to_the_end + self._log_priors[count]
            )
            probs += np.exp(self._totals[count - 1] + later - log_total)
        return np.bincount(self._bounds, np.minimum(probs[: self._last + 1], 1))[:-1]

    def most_probable(self) -> np.ndarray:
        ends = [self._last]
        for count in range(int(np.argmax(self._bests[:, self._last] + self._log_priors)), 0, -1):
            ends.append(int(np.argmax(self._bests[count - 1] + self._matrix[:, ends[-1]])))
        return self._bounds[np.array(ends[:0:-1], int)]

    def draw(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Independent draws: the number of changes, then each change given the one after it."""
        counts = rng.choice(len(self.count_probs), draws, p=self.count_probs)
        changes = np.full((draws, counts.max() + 1), self._last)
        for count in range(counts.max(), 0, -1):
            rows = np.flatnonzero(counts >= count)
            for end in np.unique(changes[rows, count]):
                same = rows[changes[rows, count] == end]
                probs = softmax(self._totals[count - 1, :end] + self._matrix[:end, end])
                changes[same, count - 1] = rng.choice(end, len(same), p=probs)
        return self._bounds[changes]


@jax.jit
def _matrix(segments: Segments, bounds: jax.Array) -> jax.Array:
    starts, ends = bounds[:, None], bounds[None, :]
    return jnp.where(ends > starts, segments.log_marginal(starts, ends), -jnp.inf)
