"""The likelihood-ratio test of whether the next state depends on this one."""

from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use

from probzoo.engines.markov.chains import as_probabilities
from probzoo.models.hmm.estimation import Estimator
from probzoo.models.hmm.expectation import Smoother
from probzoo.models.hmm.parameters import Parameters
from probzoo.models.hmm.starts import fresh_starts
from probzoo.models.hmm.trace import Trace


class MemoryTest(NamedTuple):
    statistic: float  # twice the gain in log-likelihood
    p_value: float
    degrees_of_freedom: int
    null_log_likelihood: float


def memory_test(trace: Trace, estimate: Parameters, stationary: bool, counts: np.ndarray) -> MemoryTest:
    """Test against independent states, in which every row of the transition matrix is the same.

    With two states the null is P[0, 1] >= P[1, 1]. That is one-sided, so the statistic is zero half of the
    time and otherwise chi-square with 1 degree of freedom. With K > 2 it is chi-square with (K - 1)^2.
    """
    states = len(estimate.means)
    smoother = Smoother(trace, states)
    fitted = float(smoother.statistics(Parameters.stack([estimate])).log_likelihood[0])
    if states == 2 and estimate.transition[0, 1] >= estimate.transition[1, 1]:
        return MemoryTest(0.0, 1.0, 1, trace.in_user_units(fitted))

    own = estimate._replace(initial=as_probabilities(counts))
    starts = [own, *islice(fresh_starts(trace.pilot, states, np.random.default_rng(0)), 4)]
    starts = [start._replace(transition=np.tile(start.initial, (states, 1))) for start in starts]
    estimator = Estimator(smoother, stationary, memory=False)
    leader = max(estimator.climb(starts, 20, 1e-2), key=lambda solution: solution.merit)
    null = float(estimator.climb([leader.parameters], 1000, 1e-4)[0].statistics.log_likelihood)
    statistic, freedom = max(2 * (fitted - null), 0.0), (states - 1) ** 2
    p_value = scipy.special.chdtrc(freedom, statistic) / (2 if states == 2 else 1)
    return MemoryTest(statistic, float(p_value), freedom, trace.in_user_units(null))
