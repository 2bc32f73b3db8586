"""What the recursions need to know of a kind of segment, and a series summed up for them."""

from typing import Any, NamedTuple, Protocol, Self

import jax.scipy.special
import numpy as np
import scipy.special

from probzoo.core.padding import bucket, pad
from probzoo.kernels.segments import NormalInverseGamma


class SegmentFamily(Protocol):
    """A kind of segment, with its parameters integrated out. It is a pytree, and takes NumPy or JAX arrays.

    `lengths` are at least 1, and `sums` has an array like them for each statistic.
    """

    def statistics(self, values: np.ndarray) -> np.ndarray:
        """With the axes (statistic, observation). A segment has the sums over its observations."""

    def log_marginal(self, lengths: Any, *sums: Any) -> Any:
        """log p(a segment's observations), but for terms that are the same however the series is cut."""

    def draw(self, rng: np.random.Generator, lengths: Any, *sums: Any) -> dict[str, np.ndarray]:
        """Each segment's parameters, by name, from their posterior."""


class NormalFamily(NamedTuple):
    """Independent normal observations, with a mean and a variance for each segment."""

    prior: NormalInverseGamma
    least_variance: Any  # that a segment can show
    log_constants: Any  # by length, as the gamma function would be most of the cost

    @classmethod
    def of(cls, prior: NormalInverseGamma, least_variance: float, longest: int) -> Self:
        """A prior with a count of 0 gives the mean a density of 1, and the variance a shape higher by 1/2."""
        proper = prior if prior.count else prior._replace(count=1, shape=prior.shape + 0.5)
        posteriors = prior.updated(np.maximum(np.arange(bucket(longest + 1)), 1), 0, 0)
        return cls(prior, least_variance, posteriors.log_constant() - proper.log_normaliser())

    def statistics(self, values: np.ndarray) -> np.ndarray:
        return np.array([values, values**2])

    def posterior(self, lengths: Any, *sums: Any) -> NormalInverseGamma:
        (total, squares), xp = sums, lengths.__array_namespace__()
        average = total / lengths
        scatter = xp.maximum(squares - total * average, lengths * self.least_variance)
        return self.prior.updated(lengths, average, scatter)

    def log_marginal(self, lengths: Any, *sums: Any) -> Any:
        return self.posterior(lengths, *sums).log_normaliser(self.log_constants[lengths])

    def draw(self, rng: np.random.Generator, lengths: Any, *sums: Any) -> dict[str, np.ndarray]:
        return dict(zip(("means", "variances"), self.posterior(lengths, *sums).draw(rng), strict=True))


class Segments(NamedTuple):
    """All segments of a series. The segment (s, t) holds y[s:t]. The methods take NumPy or JAX arrays.

    The number of changes is Poisson, and sets of one size are equally likely. A set is a sorted row, whose
    unused slots hold `length`.
    """

    family: SegmentFamily
    running: Any  # sums of the statistics, then their rounding errors, so late segments lose no precision
    length: Any
    expected_changes: Any

    @classmethod
    def of(cls, family: SegmentFamily, values: np.ndarray, expected_changes: float) -> Self:
        terms = np.pad(family.statistics(values), ((0, 0), (1, 0)))
        sums = terms.cumsum(1)
        errors = (terms - np.diff(sums, prepend=0)).cumsum(1)
        running = np.ascontiguousarray(pad(np.vstack([sums, errors]), bucket(len(values) + 1), 0).T)
        return cls(family, running, len(values), expected_changes)

    def sums(self, starts: Any, ends: Any) -> tuple[Any, ...]:
        """The lengths and the sums, as the family takes them."""
        parts, count = self.running[ends] - self.running[starts], self.running.shape[1] // 2
        lengths = self._xp.maximum(ends - starts, 1)
        return lengths, *(parts[..., own] + parts[..., count + own] for own in range(count))

    def log_marginal(self, starts: Any, ends: Any) -> Any:
        """log p(y[s:t]), and zero for an empty segment."""
        return self._xp.where(ends > starts, self.family.log_marginal(*self.sums(starts, ends)), 0)

    def split_scores(self, left: int, right: int) -> np.ndarray:
        """The log marginal of a stretch with one change, at left + 1, ..., right - 1."""
        places = np.arange(left + 1, right)
        return self.log_marginal(left, places) + self.log_marginal(places, right)

    def log_prior(self, counts: Any) -> Any:
        """Of one set of k changes, up to a constant: k log(lambda) + log (n - 1 - k)! - log (n - 1)!."""
        gammaln, n = (scipy if self._xp is np else jax.scipy).special.gammaln, self.length
        return counts * self._xp.log(self.expected_changes) + gammaln(n - counts) - gammaln(n)

    def log_odds(self, count: Any = 0) -> Any:
        """What one more change adds to `log_prior`."""
        return self._xp.log(self.expected_changes / self._xp.maximum(self.length - 1 - count, 1))

    def counts(self, changes: Any) -> Any:
        return self._xp.count_nonzero(changes < self.length, axis=-1)

    def bounds(self, changes: Any) -> tuple[Any, Any]:
        """The starts and the ends of the segments. Unused slots give empty segments."""
        zeros, join = self._xp.zeros((*changes.shape[:-1], 1), changes.dtype), self._xp.concatenate
        return join([zeros, changes], -1), join([changes, zeros + self.length], -1)

    def score(self, changes: Any) -> Any:
        """The log posterior, up to a constant."""
        return self.log_marginal(*self.bounds(changes)).sum(-1) + self.log_prior(self.counts(changes))

    @property
    def _xp(self) -> Any:
        return self.running.__array_namespace__()
