"""Intervals for coefficients and predictions, averaged over models."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, chdtri, poch

from probzoo.inference.mixtures import mixture_quantile
from probzoo.inference.resampling import thinned
from probzoo.models.selection.problem import Models, Problem

_PREDICTING_MODELS = 256  # more would refine the intervals, at a cost for each row
_BATCH_VALUES = 2_000_000  # 16 MB


class Average(NamedTuple):
    """Given a model, every linear function of the coefficients has a Student's t distribution.

    Results are in standard units.
    """

    problem: Problem
    models: Models
    weights: np.ndarray

    def slopes(self, tail: float) -> np.ndarray:
        """Rows of sd, lower and upper. A slope is exactly zero in the models that leave its input out."""
        members, centers, roots, *_ = self.models
        scales = np.sqrt(np.sum(roots**2, axis=2) * self._variances[:, None])
        results = np.zeros((3, self.problem.inputs))
        for member in np.unique(members[scales > 0]):
            models, slots = np.nonzero((members == member) & (scales > 0))
            weights, center, scale = self.weights[models], centers[models, slots], scales[models, slots]
            # A very narrow component stands for the zero, and a bound that falls in it becomes zero.
            if (absent := 1 - weights.sum()) > 1e-9:
                spike = absent, 0, 1e-9 * scale.min()
                weights, center, scale = map(np.append, (weights, center, scale), spike)
            results[:, member] = self._sd_and_bounds(weights, center[None], scale[None], tail)[:, 0]
            results[1:, member][np.abs(results[1:, member]) < 1e-6 * scales[models, slots].min()] = 0
        return self.problem.for_all_columns(results)

    def predictions(self, inputs: np.ndarray, tail: float, noise: bool) -> np.ndarray:
        """Rows of sd, lower and upper, where the last two are distances from the mean."""
        problem, weights, chosen = self.problem, self.weights, np.arange(len(self.weights))
        if len(chosen) > _PREDICTING_MODELS:
            chosen, weights = thinned(weights, _PREDICTING_MODELS, np.random.default_rng(0))
        members, slopes, roots, *_ = (array[chosen] for array in self.models)
        results = []
        for rows in np.array_split(inputs, min(1 + len(inputs) * members.size // _BATCH_VALUES, len(inputs))):
            standard = (rows[:, problem.active] - problem.x.center) / problem.x.unit
            x = np.pad(standard, ((0, 0), (0, 1))).T[members].swapaxes(1, 2)  # the blank input is last
            centers = (x @ slopes[..., None])[..., 0].T
            centers -= (centers @ weights)[:, None]
            leverages = np.sum((x @ roots) ** 2, axis=2).T + problem.level[1] + noise
            scales = np.sqrt(leverages * self._variances[chosen])
            results.append(self._sd_and_bounds(weights, centers, scales, tail))
        return np.hstack(results)

    def scale(self, tail: float) -> np.ndarray:
        """The mean, sd, lower and upper of the noise's standard deviation.

        E[sigma] = sqrt(S / 2) Gamma((nu - 1) / 2) / Gamma(nu / 2), and E[sigma^2] = S / (nu - 2).
        """
        freedom, scatters = self.problem.scorer.freedom, self.models.scatters

        def log_variance(prob: float) -> float:
            own = np.log(scatters / chdtri(freedom, prob))  # the models' own quantiles bracket the mixture's
            bracket = own.min() - 0.1, own.max() + 0.1
            return brentq(lambda x: self.weights @ chdtrc(freedom, scatters * np.exp(-x)) - prob, *bracket)

        mean = self.weights @ np.sqrt(scatters / 2) * poch(freedom / 2, -0.5)
        sd = np.sqrt(max(self.weights @ scatters / (freedom - 2) - mean**2, 0))
        return np.array([mean, sd, *(np.exp(log_variance(prob) / 2) for prob in (tail, 1 - tail))])

    @property
    def _variances(self) -> np.ndarray:
        return self.models.scatters / self.problem.scorer.freedom

    def _sd_and_bounds(
        self, weights: np.ndarray, centers: np.ndarray, scales: np.ndarray, tail: float
    ) -> np.ndarray:
        freedom = self.problem.scorer.freedom
        deviations = centers - (centers @ weights)[:, None]
        sd = np.sqrt((deviations**2 + scales**2 * freedom / (freedom - 2)) @ weights)
        bounds = (mixture_quantile(prob, weights, centers, scales, freedom) for prob in (tail, 1 - tail))
        return np.array([sd, *bounds])
