"""The recursions with a family that the library does not have, against enumeration."""

from itertools import combinations, pairwise, product
from math import comb, factorial
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
import scipy
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax

from probzoo.engines.segments.bcmix import Pass
from probzoo.engines.segments.families import Segments
from probzoo.engines.segments.solution import solve_by_sampling, solve_exactly
from probzoo.kernels.segments import NormalInverseGamma

pytestmark = pytest.mark.usefixtures("x64")

COUNTS = np.array([1.0, 0, 2, 7, 9, 5, 1, 3])
SETS = [changes for k in range(8) for changes in combinations(range(1, 8), k)]


class PoissonGamma(NamedTuple):
    """Poisson counts whose rate is Gamma(shape, rate). The factorials of the counts are left out."""

    shape: Any
    rate: Any

    def updated(self, lengths, totals):
        return PoissonGamma(self.shape + totals, self.rate + lengths)

    def log_normaliser(self):
        library, xp = (jax.scipy, jax.numpy) if isinstance(self.shape, jax.Array) else (scipy, np)
        return library.special.gammaln(self.shape) - self.shape * xp.log(self.rate)

    def statistics(self, values):
        return values[None]

    def log_marginal(self, lengths, totals):
        return self.updated(lengths, totals).log_normaliser() - self.log_normaliser()

    def draw(self, rng, lengths, totals):
        shape, rate = self.updated(lengths, totals)
        return {"rates": rng.gamma(shape) / rate}


def log_marginal(y, shape, rate):
    """By the chain rule, in which each count is negative binomial given those before it."""
    rates = rate + np.arange(len(y))
    return stats.nbinom.logpmf(y, shape + y.cumsum() - y, rates / (rates + 1)).sum()


SEGMENTS = Segments.of(PoissonGamma(2.0, 0.5), COUNTS, expected_changes=1.5)
PROBS = softmax(
    [
        np.log(1.5 ** len(changes) / factorial(len(changes)) / comb(7, len(changes)))
        + sum(log_marginal(COUNTS[start:end], 2, 0.5) for start, end in pairwise((0, *changes, 8)))
        for changes in SETS
    ]
)
CHANGE_PROBS = PROBS @ [np.isin(range(8), changes) for changes in SETS]


def test_the_exact_recursion_takes_another_family():
    rng = np.random.default_rng(0)
    solution = solve_exactly(SEGMENTS, 7, rng, lambda: None)
    np.testing.assert_allclose(solution.count_probs, np.bincount(list(map(len, SETS)), PROBS), rtol=1e-9)
    np.testing.assert_allclose(solution.change_probs, CHANGE_PROBS, rtol=1e-9)
    assert tuple(solution.changes) == SETS[PROBS.argmax()]

    sums = SEGMENTS.sums(*SEGMENTS.bounds(solution.draw(1, 4000)[0]))
    first_rates, ends = SEGMENTS.family.draw(rng, *sums)["rates"][:, 0], [(*own, 8)[0] for own in SETS]
    expected = PROBS @ [(2 + COUNTS[:end].sum()) / (0.5 + end) for end in ends]
    assert first_rates.mean() == pytest.approx(expected, abs=4.5 * stats.sem(first_rates))


def test_the_particle_filter_takes_another_family():
    solution = solve_by_sampling(SEGMENTS, "particle", 7, None, np.random.default_rng(0), lambda: None)
    assert np.abs(solution.change_probs - CHANGE_PROBS).max() < 4.5 * solution.error < 0.02


def test_bcmix_takes_another_conjugate_prior():
    prior, transition = (
        PoissonGamma(np.array([2.0, 9]), np.array([1.5, 1])),
        np.array([[0.8, 0.2], [0.4, 0.6]]),
    )
    paths, logs = np.array(list(product(range(2), repeat=8))), []
    for path in paths:
        bounds = pairwise([0, *np.flatnonzero(np.diff(path)) + 1, 8])
        segments = (log_marginal(COUNTS[a:b], prior.shape[path[a]], prior.rate[path[a]]) for a, b in bounds)
        logs.append(np.log([(2 - path[0]) / 3, *transition[path[:-1], path[1:]]]).sum() + sum(segments))

    forward = Pass(prior, transition, (np.ones(8), COUNTS), np.arange(8) == 0, None, lambda *_: ())
    assert forward.log_likelihood - gammaln(COUNTS + 1).sum() == pytest.approx(logsumexp(logs), abs=1e-9)
    ((*_, walk),) = forward.backwards()
    np.testing.assert_allclose(walk.state_probs[:8, 1], softmax(logs) @ paths, rtol=1e-9)


def test_the_normal_update_gives_students_marginal_at_once_or_in_steps():
    prior, y = NormalInverseGamma(1.0, 0.3, 2.5, 0.7), COUNTS
    at_once, in_steps = prior.updated(8, y.mean(), 8 * y.var()), prior.updated(0, 0.0, 0.0)
    for part in (y[:1], y[1:]):
        in_steps = in_steps.updated(len(part), part.mean(), len(part) * part.var())
    np.testing.assert_allclose(in_steps, at_once, rtol=1e-12)
    expected = stats.multivariate_t.logpdf(y, np.ones(8), 0.7 / 2.5 * (np.eye(8) + 1 / 0.3), df=5)
    # In JAX, the gamma function is Stirling's series, which is good to 1e-10.
    for log_normaliser in (NormalInverseGamma.log_normaliser, jax.jit(NormalInverseGamma.log_normaliser)):
        assert log_normaliser(at_once) - log_normaliser(prior) == pytest.approx(expected, abs=1e-9)
