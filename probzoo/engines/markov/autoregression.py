"""The autoregressive emission, with a random intercept u_i ~ N(0, effect_scale^2) for each subject.

    y_it | x_it = k ~ N(weights_k0 + sum_j weights_kj y_i,t-j + u_i, scales_k^2)

Its E-step is that of `effects.MixedSmoother`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jax import Array

from probzoo.core.padding import bucket, pad, runs
from probzoo.engines.markov import effects_gibbs
from probzoo.engines.markov.chains import as_probabilities, stationary_start
from probzoo.engines.markov.coordinates import FURTHEST
from probzoo.engines.markov.effects import Expectation, Regressions, normal_equations, squared_errors
from probzoo.engines.markov.emission import ByState, Emission, Observations, Parameters, Statistics
from probzoo.engines.markov.gibbs import Target
from probzoo.engines.markov.panel import Panel
from probzoo.engines.markov.priors import rounding_scale
from probzoo.inference.sweeps import Update
from probzoo.kernels.autoregression import gram_triangle, recurrence, residuals
from probzoo.kernels.gaussian import normal_log_densities

_LEAST_SCALE = 1e-7  # its square is near float64's rounding of a sum of squares
_RIDGE = 1e-12  # against a unit diagonal, so it moves only what the data leave open
_LEAST_INFORMATION = 0.02  # keeps a step finite where a state is empty, or a move is never made
_WILD = 30.0  # in standard units; a start should not be about an outlier
_WINDOW = 9  # a wider one averages more noise away, and blurs more of the brief visits


@dataclass(frozen=True)
class Autoregression(Emission):
    orders: tuple[int, ...]  # of each state
    least_scale: float = 0.0  # the floor that keeps the likelihood finite when a state fits points exactly
    has_effects: bool = False

    @classmethod
    def for_panel(cls, orders: tuple[int, ...], panel: Panel) -> Self:
        """One subject's effect cannot be told from the intercepts."""
        least = max(float(rounding_scale(panel.y)), _LEAST_SCALE)
        return cls(orders, least, int(np.count_nonzero(panel.counts)) > 1)

    @cached_property
    def own_weights(self) -> np.ndarray:
        """True for each state's intercept and its own lags."""
        return np.arange(max(self.orders) + 1) <= np.array(self.orders)[:, None]

    @property
    def few_points(self) -> np.ndarray:
        """For each state, the count below which a narrow scale may be luck: the Gaussian's, and 3 a lag."""
        return 3 * np.array(self.orders) + 5

    @staticmethod
    def log_densities(parameters: Regressions, y: Observations, lags: list[Observations]) -> ByState:
        return normal_log_densities(residuals(parameters.weights, y, lags), parameters.scales)

    @staticmethod
    def sums(parameters: Regressions, y: Observations, lags: list[Observations], probs: ByState) -> Array:
        return gram_triangle(probs, [jnp.ones_like(y), *lags, residuals(parameters.weights, y, lags)])

    def update(self, parameters: Regressions, statistics: Expectation) -> Regressions:
        """Weights by least squares, scale_k^2 = sum_t p_tk e_tk^2 / n_k, and effect_scale^2 = mean E[u^2]."""
        equations = normal_equations(parameters, statistics.grams, statistics.means)
        kept, steps = self.own_weights.ravel(), np.zeros_like(equations.score)
        information = equations.information[:, kept][..., kept]
        sizes = np.sqrt(np.maximum(np.einsum("sii->si", information), 1e-100))[..., None]
        system = information / (sizes * sizes.mT) + _RIDGE * np.eye(kept.sum())
        steps[:, kept] = (np.linalg.solve(system, equations.score[:, kept, None] / sizes) / sizes)[..., 0]
        shifts, used = (
            equations.shifts_after(steps),
            statistics.counts > 1e-8,
        )  # an empty state stays as it is
        steps = steps.reshape(parameters.weights.shape) * used[..., None]
        variances = squared_errors(statistics.grams, steps, shifts) / np.where(used, statistics.counts, 1)
        scales = np.maximum(np.where(used, np.sqrt(variances), parameters.scales), self.least_scale)
        effect_scale = np.sqrt(((statistics.means + shifts) ** 2 + statistics.variances).mean(1))
        return Regressions(parameters.weights + steps, scales, effect_scale)

    def pack(self, parameters: Regressions) -> np.ndarray:
        weights, scales, effect_scale = parameters
        return np.column_stack([weights.reshape(len(scales), -1), np.log(scales), effect_scale])

    def unpack(self, points: np.ndarray) -> Regressions:
        own = self.own_weights
        return Regressions(
            points[:, : own.size].reshape(-1, *own.shape) * own,
            np.maximum(np.exp(points[:, own.size : -1]), self.least_scale),
            np.maximum(np.abs(points[:, -1]), self.least_scale / 100) * self.has_effects,  # EM cannot leave 0
        )

    def penalty(self, parameters: Parameters, statistics: Statistics) -> np.ndarray:
        """What a state gains by being narrower than the others, on a few points or on a repeated value."""
        counts, scales = statistics.counts, parameters.emission.scales
        # A floor above a fiftieth of the data's scale means coarse rounding, where a real state may reach it.
        suspect = (scales < min(1.001 * self.least_scale, 0.02)) | (counts < self.few_points)
        sound, logs = counts * ~suspect, np.log(scales)
        typical = (sound * logs).sum(1, keepdims=True) / np.maximum(sound.sum(1, keepdims=True), 1e-9)
        return (counts * suspect * np.maximum(typical - logs, 0)).sum(1)

    def score(self, parameters: Regressions, statistics: Expectation) -> np.ndarray:
        equations = normal_equations(parameters, statistics.grams, statistics.means)
        by_scale = statistics.sums[:, -1] / parameters.scales**2 - statistics.counts
        by_scale *= (parameters.scales > self.least_scale) | (by_scale > 0)
        # Two forms of one score. The first is exact for large effects, and the second for small ones.
        scale = np.where(parameters.effect_scale, parameters.effect_scale, 1e-100)[:, None]
        centred = (statistics.means**2 + statistics.variances) / scale**2 - 1
        odds = scale**2 * equations.precisions
        by_effect = ((odds * centred + statistics.elasticities) / (1 + odds) / scale).sum(1)
        return np.column_stack([equations.score, by_scale, by_effect])

    def free(self, parameters: Regressions, statistics: Expectation) -> np.ndarray:
        rising = statistics.sums[0, -1] > statistics.counts[0] * parameters.scales[0] ** 2
        scales = rising | (parameters.scales[0] > 1.001 * self.least_scale)
        return np.concatenate([self.own_weights.ravel(), scales, parameters.effect_scale != 0])

    def displaced(self, parameters: Regressions, steps: np.ndarray) -> Regressions:
        (weights, scales, effect_scale), cut = parameters, self.own_weights.size
        moved = effect_scale + steps[:, -1]
        return Regressions(
            weights + steps[:, :cut].reshape(-1, *self.own_weights.shape),
            np.maximum(scales * np.exp(steps[:, cut:-1].clip(-FURTHEST, FURTHEST)), self.least_scale),
            np.copysign(np.maximum(np.abs(moved), 1e-6 * np.abs(effect_scale)), moved),  # never exactly zero
        )

    @classmethod
    def gibbs_updates(cls, target: Target) -> list[Update]:
        """The target's data are `effects_gibbs.Subjects`."""
        return effects_gibbs.updates(cls, target)

    def labelling_costs(self, draws: Regressions, shifts: Any, pivot: Regressions, grams: Any) -> np.ndarray:
        """Minus the log density of each pivot state's observations, under each state of each draw.

        `shifts` say how far each draw's effects lie above the pivot's. Only states of one order can swap.
        """
        steps, scales = draws.weights[:, :, :, None] - pivot.weights, draws.scales[:, :, None]
        squares = squared_errors(grams[None], steps, shifts[..., None, None]).mT
        costs = grams[:, :1, 0] * np.log(scales) + squares / (2 * scales**2)
        return np.where(np.equal.outer(self.orders, self.orders), costs, np.inf)

    def starts(self, panel: Panel, states: int, rng: np.random.Generator) -> Iterator[Parameters]:
        """Label the observations by level, error, scale or correlation, and fit a regression to each label.

        The first splits are by k-means, and the rest at random. The constants keep a start off the boundary.
        """
        subjects = np.repeat(np.arange(panel.subjects), panel.counts)
        columns = panel.columns.clip(-_WILD, _WILD).T
        averages = np.stack([np.bincount(subjects, column, panel.subjects) for column in columns.T], axis=1)
        averages, middle = (averages / np.maximum(panel.counts, 1)[:, None])[subjects], columns.mean(0)
        # Between short subjects, much of the variance is chance.
        chance = 4 * (columns - averages)[:, 0].var() / panel.counts[subjects, None]
        real = np.maximum(1 - chance / (averages[:, 0].var() + 1e-100), 0.3) * self.has_effects
        within = columns - middle - (offsets := (averages - middle) * real)
        errors = within[:, 0] - within[:, 1:] @ np.linalg.lstsq(within[:, 1:], within[:, 0])[0]
        noise = max(float(errors.std()), self.least_scale)
        features = [within[:, 0], _smoothed(np.abs(errors)), errors, _smoothed(errors)]
        if panel.order:
            features.insert(2, _smoothed(np.sign(errors * within[:, 1])))
        design = np.column_stack([np.ones(len(errors)), (columns - middle)[:, 1:]])
        for number in count():
            if number == len(features) and self.has_effects:
                yield from (self._from_jumps(columns, errors, offsets, slope) for slope in (0.0, 0.5))
            feature = features[number % len(features)]
            if number < len(features):
                labels = _clusters(feature, states)
            else:
                feature = feature if number % 3 else _smoothed(rng.standard_normal(len(errors)))
                cuts = np.cumsum(rng.dirichlet(np.full(states, 1.5)))[:-1]
                labels = np.searchsorted(np.sort(feature)[(cuts * len(feature)).astype(int)], feature)
            effects, effect_scale = 0.0 * errors, 0.0
            if self.has_effects:
                # Without the labels, lasting states would pass for large coefficients and small effects.
                slopes = np.linalg.lstsq(np.hstack([np.eye(states)[labels], within[:, 1:]]), within[:, 0])[0]
                effects = offsets[:, 0] - offsets[:, 1:] @ slopes[states:]
                effect_scale = np.hypot(effects.std(), noise / 4)
            for assignment in assignments(self.orders, rng):
                member, y = np.eye(states)[assignment[labels]], columns[:, 0] - middle[0] - effects
                weights, scales = _regressions(design, y, member + 0.01, self.own_weights)
                weights[:, 0] += middle[0] - weights[:, 1:] @ middle[1:]
                transition = as_probabilities(member[:-1].T @ member[1:] + 0.02 * len(member) / states**2)
                scales = np.maximum(scales, max(noise / 30, self.least_scale))
                regressions = Regressions(weights, scales, effect_scale)
                yield Parameters(regressions, transition, stationary_start(transition))

    def _from_jumps(self, columns: Any, errors: Any, offsets: Any, coefficient: float) -> Parameters:
        """States as far apart as the errors beyond three deviations, for subjects that seldom switch.

        No label can be given to a subject that never does, so it is left to the quadrature to place them.
        """
        states, (usual, jump) = len(self.orders), np.quantile(np.abs(errors), [0.68, 0.997])
        weights = coefficient * self.own_weights * (np.arange(columns.shape[1]) == 1)
        levels = jump * (np.arange(states) - (states - 1) / 2)
        weights[:, 0] = (1 - weights.sum(1)) * columns[:, 0].mean() + levels
        scale, transition = max(usual, self.least_scale), 0.97 * np.eye(states) + 0.03 / states
        effect_scale = np.hypot((1 - coefficient) * offsets[:, 0].std(), scale)
        regressions = Regressions(weights, np.full(states, scale), effect_scale)
        return Parameters(regressions, transition, stationary_start(transition))


def complete_information(parameters: Parameters, expectation: Expectation) -> np.ndarray:
    """That of a batch of one if the states were seen, in the coordinates of `full_score`."""
    equations = normal_equations(parameters.emission, expectation.grams, expectation.means)
    leaving, floor = expectation.moves[0].sum(1) + expectation.firsts[0], _LEAST_INFORMATION
    by_move = [
        n * (np.diag(row) - np.outer(row, row)) + floor * np.eye(len(row))
        for n, row in zip(leaving, parameters.transition[0], strict=True)
    ]
    variance, precisions = parameters.emission.effect_scale[0] ** 2, equations.precisions[0]
    for_variance = ((precisions / (1 + variance * precisions)) ** 2).sum() / 2
    by_effect = 4 * for_variance * max(variance, for_variance**-0.5 / 2)
    by_scale = np.diag(2 * expectation.counts[0] + floor)
    return scipy.linalg.block_diag(equations.information[0], by_scale, by_effect, *by_move)


def autoregress(coefficients: np.ndarray, shocks: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """y_t = shocks_t + sum_j coefficients_tj y_{t-j}, in series laid end to end that start from zero."""
    size, within = bucket(len(shocks)), runs(np.zeros_like(lengths), lengths)
    coefficients = coefficients * (within[:, None] > np.arange(coefficients.shape[1]))
    y = recurrence(pad(coefficients.T, size, 0).T, pad(shocks, size, 0), np.zeros(size, bool))
    return np.array(jax.device_get(y)[: len(shocks)])


def assignments(orders: tuple[int, ...], rng: np.random.Generator) -> list[np.ndarray]:
    """Up to six ways to give each label a state that differ in the orders that the labels get."""
    if len(set(orders)) == 1:
        return [np.arange(len(orders))]
    shuffles = (rng.permutation(len(orders)) for _ in range(100))
    return list({tuple(np.take(orders, shuffle)): shuffle for shuffle in shuffles}.values())[:6]


def _regressions(
    design: np.ndarray, y: np.ndarray, member: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    weighted = design.T * member.T[:, None] * free[..., None]
    grams = weighted @ design * free[:, None] + 1e-8 * np.eye(design.shape[1])
    weights = np.linalg.solve(grams, weighted @ y[:, None])[..., 0]
    return weights, np.sqrt((member * (y[:, None] - design @ weights.T) ** 2).sum(0) / member.sum(0))


def _clusters(feature: np.ndarray, states: int) -> np.ndarray:
    """A few rounds of k-means, from equal shares."""
    ordered = np.sort(feature)
    totals, edges = np.r_[0, np.cumsum(ordered)], np.linspace(0, len(ordered), states + 1).astype(int)
    cuts = ordered[edges[1:-1]]
    for _ in range(8):
        if (np.diff(edges) < 1).any():
            break
        centres = np.diff(totals[edges]) / np.diff(edges)
        cuts = (centres[1:] + centres[:-1]) / 2
        edges[1:-1] = np.searchsorted(ordered, cuts)
    return np.searchsorted(cuts, feature)


def _smoothed(values: np.ndarray) -> np.ndarray:
    return np.convolve(values, np.ones(_WINDOW))[_WINDOW // 2 :][: len(values)]
