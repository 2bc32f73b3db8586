"""The closed-form M-step, and the score and information that come from the same sums."""

from typing import NamedTuple

import numpy as np

from probzoo.engines.markov.chains import stationary_pull, stationary_start, update_stationary_chain
from probzoo.models.switching.expectation import Expectation
from probzoo.models.switching.parameters import Parameters

_RIDGE = 1e-12


class NormalEquations(NamedTuple):
    """Weighted least squares for a change in the weights, in which every effect shifts to suit.

    With the effects held still, they would pin the intercepts, and EM would crawl. The shift also cancels
    most of the error that quadrature or Monte Carlo leaves in the score.
    """

    information: np.ndarray  # [set, weight, weight]
    score: np.ndarray  # [set, weight]
    shifts: np.ndarray  # [set, subject], if the weights stay
    couplings: np.ndarray  # [set, subject, weight]: how much less a subject shifts as a weight grows
    precisions: np.ndarray  # [set, subject], that the data alone give an effect


def normal_equations(parameters: Parameters, expectation: Expectation) -> NormalEquations:
    """Henderson's mixed-model equations, with the effects eliminated."""
    sets, states, terms = parameters.weights.shape
    grams = expectation.moments.grams / parameters.scales[:, None, :, None, None] ** 2
    totals, variance = grams.sum(1), parameters.effect_scale[:, None] ** 2
    precisions, links = grams[..., 0, 0].sum(2), grams[..., 0, :terms].reshape(sets, -1, states * terms)
    shrinkage = 1 / (1 + variance * precisions)
    shifts = (variance * grams[..., 0, -1].sum(2) - expectation.means) * shrinkage
    couplings = links * (variance * shrinkage)[..., None]
    blocks = totals[:, :, :terms, None, :terms] * np.eye(states)[:, None, :, None]
    return NormalEquations(
        information=blocks.reshape(sets, states * terms, -1) - links.mT @ couplings,
        score=totals[..., :terms, -1].reshape(sets, -1) - (links * shifts[..., None]).sum(1),
        shifts=shifts,
        couplings=couplings,
        precisions=precisions,
    )


def maximise(old: Parameters, expectation: Expectation, free: np.ndarray, least_scale: float) -> Parameters:
    """Weights by least squares, scale_k^2 = sum_t p_tk e_tk^2 / n_k, and effect_scale^2 = mean_i E[u_i^2]."""
    equations, moments, kept = normal_equations(old, expectation), expectation.moments, free.ravel()
    information = equations.information[:, kept][..., kept]
    sizes = np.sqrt(np.maximum(np.einsum("sii->si", information), 1e-100))[..., None]
    system = information / (sizes * sizes.mT) + _RIDGE * np.eye(kept.sum())
    steps = np.zeros_like(equations.score)
    steps[:, kept] = (np.linalg.solve(system, equations.score[:, kept, None] / sizes) / sizes)[..., 0]
    shifts = equations.shifts - (equations.couplings @ steps[..., None])[..., 0]
    counts = moments.counts.sum(1)
    used = counts > 1e-8  # a state with no data stays as it is
    steps = steps.reshape(old.weights.shape) * used[..., None]

    mix = np.ones(moments.grams.shape[:-1])  # the new error is mix . z
    mix[..., :-1] = -steps[:, None]
    mix[..., 0] -= shifts[..., None]
    squares = ((moments.grams @ mix[..., None])[..., 0] * mix).sum((1, 3))
    scales = np.where(used, np.sqrt(np.maximum(squares, 0) / np.where(used, counts, 1)), old.scales)
    transition = update_stationary_chain(old.transition, moments.moves.sum(1), moments.firsts.sum(1))
    return Parameters(
        old.weights + steps,
        np.maximum(scales, least_scale),
        transition,
        stationary_start(transition),
        np.sqrt(((expectation.means + shifts) ** 2 + expectation.variances).mean(1)),
    )


def score(parameters: Parameters, expectation: Expectation) -> np.ndarray:
    """Of the log-likelihood, in the weights, the log scales, the log odds of moves, and the effect scale.

    By Fisher's identity it is the expected score of the complete data.
    """
    equations, moments = normal_equations(parameters, expectation), expectation.moments
    by_scale = moments.grams[..., -1, -1].sum(1) / parameters.scales**2 - moments.counts.sum(1)
    moves, transition = moments.moves.sum(1), parameters.transition
    pull = stationary_pull(transition, moments.firsts.sum(1))
    by_move = moves + transition * (pull - moves.sum(-1, keepdims=True))
    # Two forms of one score. The first is exact for large effects, and the second for small ones.
    scale = np.maximum(parameters.effect_scale[:, None], 1e-100)
    centred = (expectation.means**2 + expectation.variances) / scale**2 - 1
    odds = scale**2 * equations.precisions
    by_effect = ((odds * centred + expectation.stretches) / (1 + odds) / scale).sum(1, keepdims=True)
    return np.hstack([equations.score, by_scale, by_move.reshape(len(moves), -1), by_effect])


def complete_information(parameters: Parameters, expectation: Expectation) -> np.ndarray:
    """What one set's information would be if the states were seen, in the coordinates of `score`."""
    from scipy.linalg import block_diag

    equations, moments = normal_equations(parameters, expectation), expectation.moments
    leaving = moments.moves[0].sum((0, 2)) + moments.firsts[0].sum(0)
    # The floors keep a step of finite length where a state is empty, or a move is never made.
    by_move = [
        n * (np.diag(row) - np.outer(row, row)) + 0.02 * np.eye(len(row))
        for n, row in zip(leaving, parameters.transition[0], strict=True)
    ]
    variance, precisions = parameters.effect_scale[0] ** 2, equations.precisions[0]
    for_variance = ((precisions / (1 + variance * precisions)) ** 2).sum() / 2
    by_effect = 4 * for_variance * max(variance, for_variance**-0.5 / 2)
    by_scale = np.diag(2 * moments.counts[0].sum(0) + 0.02)
    return block_diag(equations.information[0], by_scale, *by_move, by_effect)
