"""Expectations over the states and the effects, for a batch of parameter sets."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from probzoo.core.padding import runs
from probzoo.inference.quadrature import Evaluation, Nodes, integrate, lay_nodes
from probzoo.models.switching.panel import Jobs, Panel
from probzoo.models.switching.parameters import Moments, Parameters

_MAX_GUESSES = 32
_BLOCK = 4096  # integrals whose nodes are in memory at once


class Effects(NamedTuple):
    """Each subject's effect given its data, as weighted points.

    Owner s * subjects + i is subject i in set s.
    """

    owners: np.ndarray
    points: np.ndarray
    weights: np.ndarray

    def average(self, values: np.ndarray) -> np.ndarray:
        weighted = values * self.weights.reshape(-1, *[1] * (values.ndim - 1))
        return np.add.reduceat(weighted, np.flatnonzero(np.diff(self.owners, prepend=-1)))

    def jobs(self, panel: Panel) -> Jobs:
        return Jobs.numbered(self.owners, panel.subjects, self.points)


class Expectation(NamedTuple):
    """With the axes (set, subject, ...)."""

    moments: Moments
    means: np.ndarray  # of the effect u
    variances: np.ndarray
    stretches: np.ndarray  # E[u d/du log p(y | u)]
    effects: Effects
    nodes: Nodes | None  # of the quadrature, if there was one

    @property
    def log_likelihood(self) -> np.ndarray:
        return self.moments.log_likelihood.sum(1)


def expect(panel: Panel, parameters: Parameters, nodes: Nodes | None = None) -> Expectation:
    """p(y_i) = integral of p(y_i | u) N(u | 0, effect_scale^2) du, on `nodes` or on new ones.

    The effect scales of a batch are all positive or all zero.
    """
    count = len(parameters.scales) * panel.subjects
    if not parameters.effect_scale.any():
        return expect_on_draws(panel, parameters, np.zeros((count, 1)), weighted=False)
    blocks = []
    for first in range(0, count, _BLOCK):
        integrand = partial(_integrand, panel, parameters, first)
        if nodes is None:
            laid, found = lay_nodes(
                integrand, *_guesses(panel, parameters, first, min(first + _BLOCK, count))
            )
        else:
            own = (nodes.owners >= first) & (nodes.owners < first + _BLOCK)
            laid = Nodes(nodes.owners[own] - first, nodes.points[own], nodes.log_widths[own])
            found = integrand(laid.owners, laid.points)
        log_likelihoods, weights = integrate(laid.owners, found.log_values + laid.log_widths)
        effects = Effects(laid.owners + first, laid.points, weights)
        sums = _sums(panel, parameters, effects, found.by_products)
        sums[:, 0] = log_likelihoods
        blocks.append((sums, *effects, laid.log_widths))
    sums, owners, points, weights, log_widths = map(np.concatenate, zip(*blocks, strict=True))
    return _unpacked(
        panel, parameters, sums, Effects(owners, points, weights), Nodes(owners, points, log_widths)
    )


def expect_on_draws(panel: Panel, parameters: Parameters, draws: np.ndarray, weighted: bool) -> Expectation:
    """Monte Carlo over a row of effects for each set and subject.

    Draws from the posterior count alike. Draws from the prior are `weighted` by p(y_i | u).
    """
    owners, points = np.repeat(np.arange(len(draws)), draws.shape[1]), draws.ravel()
    packed = panel.moments(parameters, Jobs.numbered(owners, panel.subjects, points))
    weights = integrate(owners, packed[:, 0])[1] if weighted else np.full(len(points), 1 / draws.shape[1])
    effects = Effects(owners, points, weights)
    return _unpacked(panel, parameters, _sums(panel, parameters, effects, packed), effects, None)


def _sums(panel: Panel, parameters: Parameters, effects: Effects, packed: np.ndarray) -> np.ndarray:
    slopes = _by_effect(panel, parameters, effects.owners, packed)[0]
    powers = effects.points[:, None] * np.column_stack([np.ones_like(slopes), effects.points, slopes])
    return effects.average(np.hstack([packed, powers]))


def _unpacked(
    panel: Panel, parameters: Parameters, sums: np.ndarray, effects: Effects, nodes: Nodes | None
) -> Expectation:
    sets, states = parameters.scales.shape
    sums = sums.reshape(sets, panel.subjects, -1)
    means, squares, stretches = np.moveaxis(sums[..., -3:], -1, 0)
    moments = Moments.unpack(sums[..., :-3], states, panel.order)
    return Expectation(moments, means, np.maximum(squares - means**2, 0), stretches, effects, nodes)


def _by_effect(
    panel: Panel, parameters: Parameters, owners: np.ndarray, packed: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """d/du log p(y | u), and each state's count and 1 / scale^2."""
    counts, errors = Moments.counts_and_errors(packed, parameters.scales.shape[1], panel.order)
    precisions = parameters.scales[owners // panel.subjects] ** -2.0
    return (errors * precisions).sum(1), counts, precisions


def _integrand(
    panel: Panel, parameters: Parameters, first: int, owners: np.ndarray, points: np.ndarray
) -> Evaluation:
    """Given a path, the integrand is normal in u, with precision sum_t 1 / scale_t^2 + 1 / effect_scale^2."""
    jobs = Jobs.numbered(owners + first, panel.subjects, points)
    packed = panel.moments(parameters, jobs)
    slopes, counts, precisions = _by_effect(panel, parameters, owners + first, packed)
    prior = parameters.effect_scale[jobs.sets] ** -2.0
    # Some paths put more observations in the narrow states than the average path does.
    spare = 3 * np.sqrt(np.minimum(counts, 100 * counts**2)) * (precisions - precisions.min(1, keepdims=True))
    usual = (counts * precisions).sum(1)
    return Evaluation(
        log_values=packed[:, 0] + (np.log(prior / (2 * math.pi)) - prior * points**2) / 2,
        slopes=slopes - prior * points,
        precisions=usual + prior,
        sharpest=np.minimum(usual + spare.sum(1), counts.sum(1) * precisions.max(1)) + prior,
        by_products=packed,
    )


def _guesses(panel: Panel, parameters: Parameters, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
    """Zero, and a grid between the effects that would put all of a subject in one state or in another."""
    sets, subjects = np.divmod(np.arange(first, last), panel.subjects)
    weights, averages = parameters.weights[sets], panel.averages[subjects]
    errors = averages[:, :1] - weights[..., 0] - (weights[..., 1:] * averages[:, None, 1:]).sum(2)
    low, width = errors.min(1), np.ptp(errors, axis=1)
    sizes = np.ceil(width / parameters.scales[sets].min(1)).clip(1, _MAX_GUESSES).astype(int) + 2
    owners, steps = np.repeat(np.arange(len(sets)), sizes), runs(np.zeros_like(sizes), sizes)
    points = np.where(steps > 0, low[owners] + (width / (sizes - 2))[owners] * (steps - 1), 0)
    order = np.lexsort((points, owners))
    return owners[order], points[order]
