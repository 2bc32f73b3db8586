"""Intervals for coefficients and predictions, averaged over models."""

from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, chdtri, poch

from probzoo.inference.mixtures import mixture_quantile
from probzoo.inference.resampling import systematic
from probzoo.models.selection.problem import Models, Problem

_PREDICTING_MODELS = 256
_CHUNK_VALUES = 2_000_000


class Average(NamedTuple):
    """Given a model, every linear function of the coefficients has a Student's t distribution."""

    problem: Problem
    models: Models
    weights: np.ndarray

    @classmethod
    def of(cls, problem: Problem, members: np.ndarray, weights: np.ndarray) -> Self:
        return cls(problem, problem.models(members), weights)

    def slopes(self, tail: float) -> np.ndarray:
        """Rows of sd, lower and upper. A slope is exactly zero in the models that leave its input out."""
        members, centers, roots, *_ = self.models
        scales = np.sqrt(np.sum(roots**2, axis=2) * self._variances[:, None])
        results = np.zeros((3, self.problem.inputs))
        for member in np.unique(members[scales > 0]):
            models, slots = np.nonzero((members == member) & (scales > 0))
            weights, center, scale = self.weights[models], centers[models, slots], scales[models, slots]
            if (absent := 1 - weights.sum()) > 1e-9:
                spike = absent, 0, 1e-9 * scale.min()
                weights, center, scale = map(np.append, (weights, center, scale), spike)
            results[:, member] = self._spread(weights, center[None], scale[None], tail)[:, 0]
            results[1:, member][np.abs(results[1:, member]) < 1e-6 * scales[models, slots].min()] = 0
        return self.problem.in_user_units(results)

    def predictions(self, inputs: np.ndarray, tail: float, noise: bool) -> np.ndarray:
        """Rows of sd, lower and upper, where the last two are distances from the mean."""
        weights, chosen = self.weights, np.arange(len(self.weights))
        if len(chosen) > _PREDICTING_MODELS:
            drawn = systematic(weights, _PREDICTING_MODELS, np.random.default_rng(0))
            chosen, repeats = np.unique(drawn, return_counts=True)
            weights = repeats / _PREDICTING_MODELS
        members, slopes, roots, *_ = (array[chosen] for array in self.models)
        results = []
        for chunk in np.array_split(
            inputs, min(1 + len(inputs) * members.size // _CHUNK_VALUES, len(inputs))
        ):
            x = self.problem.standard_inputs(chunk).T[members].swapaxes(1, 2)
            centers = (x @ slopes[..., None])[..., 0].T
            leverages = np.sum((x @ roots) ** 2, axis=2).T + self.problem.level[1] + noise
            centers -= (centers @ weights)[:, None]
            results.append(self._spread(weights, centers, np.sqrt(leverages * self._variances[chosen]), tail))
        return np.hstack(results) * self.problem.y.unit

    def scale(self, prob: float) -> float:
        """A quantile of the noise's standard deviation."""
        freedom, scatters = self.problem.scorer.freedom, self.models.scatters
        own = np.log(scatters / chdtri(freedom, prob))
        log_variance = brentq(
            lambda x: self.weights @ chdtrc(freedom, scatters * np.exp(-x)) - prob,
            own.min() - 0.1,
            own.max() + 0.1,
        )
        return float(np.exp(log_variance / 2) * self.problem.y.unit)

    def scale_moments(self) -> tuple[float, float]:
        """E[sigma] = sqrt(S / 2) Gamma((nu - 1) / 2) / Gamma(nu / 2), and E[sigma^2] = S / (nu - 2)."""
        freedom, scatters = self.problem.scorer.freedom, self.models.scatters
        mean = self.weights @ np.sqrt(scatters / 2) * poch(freedom / 2, -0.5)
        sd = np.sqrt(max(self.weights @ scatters / (freedom - 2) - mean**2, 0))
        return mean * self.problem.y.unit, sd * self.problem.y.unit

    @property
    def _variances(self) -> np.ndarray:
        return self.models.scatters / self.problem.scorer.freedom

    def _spread(
        self, weights: np.ndarray, centers: np.ndarray, scales: np.ndarray, tail: float
    ) -> np.ndarray:
        freedom = self.problem.scorer.freedom
        deviations = centers - (centers @ weights)[:, None]
        sd = np.sqrt((deviations**2 + scales**2 * freedom / (freedom - 2)) @ weights)
        return np.array(
            [sd, *(mixture_quantile(prob, weights, centers, scales, freedom) for prob in (tail, 1 - tail))]
        )
