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


def switching_errors(y, intercepts, coefficients):
    """y_t less what each state predicts, with the axes (time, state); NaN without a value or a lag."""
    y, order = np.asarray(y, float), np.shape(coefficients)[1]
    errors = np.full((len(y), len(intercepts)), np.nan)
    for t in range(order, len(y)):
        errors[t] = y[t] - intercepts - coefficients @ y[t - order : t][::-1]
    return errors


def switching_log_likelihood(errors, scales, transition, effects=(0.0,)):
    """For each of the effects."""
    effects = np.asarray(effects, float)
    predicted, total = np.tile(stationary(transition), (len(effects), 1)), np.zeros(len(effects))
    for row in np.nan_to_num(norm.logpdf(errors[:, None], effects[:, None], scales)):
        weights = predicted * np.exp(row - row.max(1, keepdims=True))
        total += np.log(weights.sum(1)) + row.max(1)
        predicted = weights / weights.sum(1, keepdims=True) @ transition
    return total


def numerical_hessian(function, point, steps):
    basis = np.diag(steps)
    hessian = np.empty(basis.shape)
    for i, j in zip(*np.triu_indices(len(point)), strict=True):
        corners = [a * b * function(point + a * basis[i] + b * basis[j]) for a in (1, -1) for b in (1, -1)]
        hessian[i, j] = hessian[j, i] = sum(corners) / (4 * steps[i] * steps[j])
    return hessian


def assert_same_posterior(ours, theirs):
    """Means and mean absolute deviations agree to 4.5 Monte Carlo errors. Axes: (chain, draw, ...)."""
    from numpyro.diagnostics import effective_sample_size

    center = theirs.mean((0, 1))
    for statistic in (lambda x: x, lambda x: np.abs(x - center)):
        both = statistic(ours), statistic(theirs)
        error = np.sqrt(sum(x.var((0, 1)) / np.abs(effective_sample_size(x)) for x in both))
        np.testing.assert_array_less(np.abs(both[0].mean((0, 1)) - both[1].mean((0, 1))), 4.5 * error)
        np.testing.assert_array_less(error, 0.15 * theirs.std((0, 1)))  # or the check could not fail
