"""A random intercept u for each subject of a switching autoregression: least squares, and the E-step."""

import math
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from probzoo.core.padding import runs
from probzoo.engines.markov.emission import Parameters, Statistics
from probzoo.engines.markov.smoothing import SubjectSmoother
from probzoo.inference.quadrature import Evaluation, Nodes, integrate, lay_nodes

_MAX_GUESSES = 32  # of a subject's modes. Each costs a pass over its data, and slopes reveal those between
_INTEGRALS = 4096  # whose nodes are in memory at once


class Regressions(NamedTuple):
    weights: Any  # [state, 0] is the intercept, and [state, j] the coefficient of lag j
    scales: Any
    effect_scale: Any  # the likelihood is even in it, so an optimiser may take it through zero

    def shifted(self, shift: float) -> Self:
        """For the data y + shift."""
        weights = self.weights.copy()
        weights[..., 0] += shift * (1 - weights[..., 1:].sum(-1))
        return self._replace(weights=weights)


class Effects(NamedTuple):
    """Each subject's effect given its data, as weighted points. Owners are numbered like jobs."""

    owners: np.ndarray
    points: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Expectation(Statistics):
    """The totals, and what they add up from, which has the axes (set, subject, ...)."""

    by_subject: Statistics
    means: np.ndarray  # of the effect u
    variances: np.ndarray
    elasticities: np.ndarray  # E[u d/du log p(y | u)]
    effects: Effects
    nodes: Nodes | None  # of the quadrature, if there was one

    @cached_property
    def grams(self) -> np.ndarray:
        return as_grams(self.by_subject.sums)


def as_grams(sums: Any) -> Any:
    """For each state, the sum of z z' with z = (1, lags, error), from the last axes (triangle, state)."""
    return sums.mT[..., _triangle_places(math.isqrt(2 * sums.shape[-2]))]


@cache
def _triangle_places(size: int) -> np.ndarray:
    # JAX remembers the type in which it first saw an array, whatever the precision now, so this is int32.
    places, upper = np.zeros((size, size), np.int32), np.triu_indices(size)
    places[upper] = places.T[upper] = np.arange(len(upper[0]))
    return places


class NormalEquations(NamedTuple):
    """Weighted least squares for a change in the weights, in which every effect shifts to suit.

    With the effects held still, they would pin the intercepts, and EM or Gibbs would crawl. The shift also
    cancels most of the error that quadrature or Monte Carlo leaves in the score.
    """

    information: Any  # [weight, weight]
    score: Any  # [weight]
    precisions: Any  # [subject], that the data alone give an effect
    links: Any  # [subject, weight]: the same between an effect and a weight
    shifts: Any  # [subject], if the weights stay
    couplings: Any  # [subject, weight]: how much less a subject shifts as a weight grows

    def shifts_after(self, steps: Any) -> Any:
        return self.shifts - (self.couplings @ steps[..., None])[..., 0]


def normal_equations(regressions: Regressions, grams: Any, effects: Any) -> NormalEquations:
    """Henderson's mixed-model equations, with the effects eliminated. For NumPy or JAX, batched or not."""
    *sets, states, terms = regressions.weights.shape
    grams = grams / regressions.scales[..., None, :, None, None] ** 2
    totals, variance = grams.sum(-4), regressions.effect_scale[..., None] ** 2
    precisions, links = grams[..., 0, 0].sum(-1), grams[..., 0, :terms].reshape(*sets, -1, states * terms)
    shrinkage = 1 / (1 + variance * precisions)
    shifts = (variance * grams[..., 0, -1].sum(-1) - effects) * shrinkage
    couplings = links * (variance * shrinkage)[..., None]
    by_state = totals[..., :terms, None, :terms] * np.eye(states, dtype=bool)[:, None, :, None]
    information = by_state.reshape(*sets, states * terms, -1) - links.mT @ couplings
    score = totals[..., :terms, -1].reshape(*sets, -1) - (links * shifts[..., None]).sum(-2)
    return NormalEquations(information, score, precisions, links, shifts, couplings)


def squared_errors(grams: Any, steps: Any, shifts: Any) -> Any:
    """Each state's sum of them, once the weights have moved by `steps` and the effects by `shifts`."""
    unit = np.eye(grams.shape[-1], dtype=grams.dtype)
    mix = (
        unit[-1] - (steps @ unit[:-1])[..., None, :, :] - shifts[..., None, None] * unit[0]
    )  # error = mix . z
    return ((grams @ mix[..., None])[..., 0] * mix).sum((-3, -1)).clip(0)


class MixedSmoother(SubjectSmoother):
    def statistics(self, parameters: Parameters, nodes: Nodes | None = None) -> Expectation:
        """p(y_i) = integral of p(y_i | u) N(u | 0, effect_scale^2) du, on `nodes` or on new ones.

        Either all of a batch have effects, or none.
        """
        count, parts = len(parameters.initial) * self.panel.subjects, []
        if not parameters.emission.effect_scale.any():
            return self.on_draws(parameters, np.zeros((count, 1)), weighted=False)
        for first in range(0, count, _INTEGRALS):
            integrand, last = partial(self._integrand, parameters, first), min(first + _INTEGRALS, count)
            if nodes is None:
                guesses = self._guesses(parameters.emission, np.arange(first, last))
                laid, found = lay_nodes(integrand, *guesses)
            else:
                own = (nodes.owners >= first) & (nodes.owners < last)
                laid = Nodes(nodes.owners[own] - first, nodes.points[own], nodes.log_widths[own])
                found = integrand(laid.owners, laid.points)
            log_likelihoods, weights = integrate(laid.owners, found.log_values + laid.log_widths)
            effects = Effects(laid.owners + first, laid.points, weights)
            averages = self._averages(parameters, effects, found.by_products)
            averages[:, 0] = log_likelihoods
            parts.append((averages, *effects, laid.log_widths))
        averages, owners, points, weights, log_widths = map(np.concatenate, zip(*parts, strict=True))
        effects, nodes = Effects(owners, points, weights), Nodes(owners, points, log_widths)
        return _expectation(parameters, averages, effects, nodes)

    def on_draws(self, parameters: Parameters, draws: np.ndarray, weighted: bool) -> Expectation:
        """Monte Carlo over a row of effects for each set and subject.

        Draws from the posterior count alike. Draws from the prior are `weighted` by p(y_i | u).
        """
        owners, points = np.repeat(np.arange(len(draws)), draws.shape[1]), draws.ravel()
        packed = self.by_job(parameters, self.jobs(owners, points)).packed
        weights = integrate(owners, packed[:, 0])[1] if weighted else np.full(len(points), 1 / draws.shape[1])
        effects = Effects(owners, points, weights)
        return _expectation(parameters, self._averages(parameters, effects, packed), effects, None)

    def _averages(self, parameters: Parameters, effects: Effects, packed: np.ndarray) -> np.ndarray:
        """Over each owner's points: the statistics, then u, u^2 and u d/du log p(y | u)."""
        slopes = self._by_effect(parameters, effects.owners, packed)[0]
        powers = effects.points[:, None] * np.column_stack([np.ones_like(slopes), effects.points, slopes])
        weighted = np.hstack([packed, powers]) * effects.weights[:, None]
        return np.add.reduceat(weighted, np.flatnonzero(np.diff(effects.owners, prepend=-1)))

    def _by_effect(self, parameters: Parameters, owners: np.ndarray, packed: np.ndarray) -> tuple[Any, ...]:
        """d/du log p(y | u), and each state's count and 1 / scale^2."""
        sums = Statistics(packed, parameters.states).sums
        precisions = parameters.emission.scales[owners // self.panel.subjects] ** -2.0
        return (sums[:, self.panel.order + 1] * precisions).sum(1), sums[:, 0], precisions

    def _integrand(self, parameters: Parameters, first: int, owners: Any, points: np.ndarray) -> Evaluation:
        """Given a path it is normal in u, with precision sum_t 1 / scale_t^2 + 1 / effect_scale^2."""
        jobs = self.jobs(owners + first, points)
        packed = self.by_job(parameters, jobs).packed
        prior = parameters.emission.effect_scale[jobs.sets] ** -2.0
        slopes, counts, precisions = self._by_effect(parameters, owners + first, packed)
        # Some paths put more observations in the narrow states: up to three Poisson deviations more.
        more = 3 * np.sqrt(np.minimum(counts, 100 * counts**2)) * (precisions - precisions.min(1)[:, None])
        usual = (counts * precisions).sum(1)
        return Evaluation(
            log_values=packed[:, 0] + (np.log(prior / (2 * math.pi)) - prior * points**2) / 2,
            slopes=slopes - prior * points,
            precisions=usual + prior,
            sharpest=np.minimum(usual + more.sum(1), counts.sum(1) * precisions.max(1)) + prior,
            by_products=packed,
        )

    def _guesses(self, regressions: Regressions, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Zero, and a grid between the effects that would put all of a subject in one state or in another."""
        sets, subjects = np.divmod(numbers, self.panel.subjects)
        weights, averages = regressions.weights[sets], self.panel.averages[subjects]
        errors = averages[:, :1] - weights[..., 0] - (weights[..., 1:] * averages[:, None, 1:]).sum(2)
        low, width = errors.min(1), np.ptp(errors, axis=1)
        sizes = np.ceil(width / regressions.scales[sets].min(1)).clip(1, _MAX_GUESSES).astype(int) + 2
        owners, steps = np.repeat(np.arange(len(sets)), sizes), runs(np.zeros_like(sizes), sizes)
        points = np.where(steps > 0, low[owners] + (width / (sizes - 2))[owners] * (steps - 1), 0)
        order = np.lexsort((points, owners))
        return owners[order], points[order]


def _expectation(parameters: Parameters, averages: Any, effects: Effects, nodes: Nodes | None) -> Expectation:
    sets, states = parameters.initial.shape
    averages = averages.reshape(sets, -1, averages.shape[-1])
    packed, (means, squares, elasticities) = averages[..., :-3], np.moveaxis(averages[..., -3:], -1, 0)
    moments = means, np.maximum(squares - means**2, 0), elasticities
    return Expectation(packed.sum(1), states, Statistics(packed, states), *moments, effects, nodes)
