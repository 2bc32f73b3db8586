"""Slow, plain answers that share no code with the package."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm


class Enumeration(NamedTuple):
    paths: np.ndarray
    path_probs: np.ndarray
    log_likelihood: float
    state_probs: np.ndarray
    transition_counts: np.ndarray


def enumerate_paths(initial, transition, log_likelihoods, starts=None):
    length, states = log_likelihoods.shape
    starts = np.arange(length) == 0 if starts is None else starts
    paths = np.array(list(product(range(states), repeat=length)))
    with np.errstate(divide="ignore"):
        priors = np.log(np.where(starts, initial[paths], transition[np.roll(paths, 1, axis=1), paths]))
    emissions = np.where(np.isnan(log_likelihoods), 0, log_likelihoods)[np.arange(length), paths]
    joint = (priors + emissions).sum(1)
    probs = np.exp(joint - logsumexp(joint))
    member = np.eye(states)[paths]
    counts = np.einsum("p,pti,ptj,t->ij", probs, member[:, :-1], member[:, 1:], ~starts[1:] * 1.0)
    return Enumeration(paths, probs, logsumexp(joint), np.einsum("p,ptk->tk", probs, member), counts)


def stationary(transition):
    values, vectors = np.linalg.eig(transition.T)
    vector = vectors[:, np.abs(values - 1).argmin()].real
    return vector / vector.sum()


def hmm_log_likelihood(sequences, means, scales, transition, initial=None):
    total = 0.0
    for y in sequences:
        predicted = stationary(transition) if initial is None else initial
        for row in np.nan_to_num(norm.logpdf(np.asarray(y)[:, None], means, scales)):
            weights = predicted * np.exp(row - row.max())
            total += np.log(weights.sum()) + row.max()
            predicted = weights / weights.sum() @ transition
    return total
