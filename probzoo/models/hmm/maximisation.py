"""The M-step, for a batch of parameter sets."""

import numpy as np

from probzoo.kernels.markov import stationary_distribution
from probzoo.models.hmm.parameters import Parameters, Statistics, as_probabilities
from probzoo.models.hmm.trace import Trace

_STEP_LENGTHS = np.append(0.5 ** np.arange(8), 0)[:, None, None, None]


def update_emissions(trace: Trace, old: Parameters, statistics: Statistics) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and standard deviation of each state. A state with no data stays as it is."""
    used = statistics.counts > 1e-8
    counts = np.where(used, statistics.counts, 1)
    shifts = np.where(used, statistics.deviations / counts, 0)
    scales = np.where(used, np.sqrt(np.maximum(statistics.squares / counts - shifts**2, 0)), old.scales)
    means = old.means + shifts
    return means, np.maximum(scales, trace.least_scales(means))


def stationary_start(transition: np.ndarray) -> np.ndarray:
    return as_probabilities(stationary_distribution(transition))


def update_stationary_chain(transition: np.ndarray, counts: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Raise Q = sum_ij counts_ij log P_ij + sum_k firsts_k log pi_k(P), which has no closed-form maximum.

    At the maximum, P_ij (n_i + d-_ij) = n_ij + P_ij d+_ij, where d+ and d- are the two signs of
    `stationary_pull`. Solving that for P is nearly exact unless the starts outweigh the moves;
    a search along the way to it covers the rest.
    """
    pull = stationary_pull(transition, firsts)
    leaving = counts.sum(-1, keepdims=True)
    target = (counts + transition * np.maximum(pull, 0) + 1e-300) / (leaving + np.maximum(-pull, 0) + 1e-12)
    candidates = as_probabilities(transition * (as_probabilities(target) / transition) ** _STEP_LENGTHS)
    candidates = np.concatenate([candidates, as_probabilities(counts)[None]])
    q = (counts * np.log(candidates)).sum((-2, -1)) + (firsts * np.log(stationary_start(candidates))).sum(-1)
    return candidates[q.argmax(0), np.arange(len(transition))]


def stationary_pull(transition: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """The derivative of sum_k firsts_k log pi_k in P_ij, centred so that sum_j P_ij d_ij = 0.

    From d pi = pi dP (I - P + 1 pi)^-1.
    """
    stationary = stationary_start(transition)
    system = np.eye(transition.shape[-1]) - transition + stationary[..., None, :]
    potentials = np.linalg.solve(system, (firsts / stationary)[..., None])
    return stationary[..., None] * (potentials.mT - transition @ potentials)
