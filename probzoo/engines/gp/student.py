"""Predictions from Student distributions."""

import numpy as np
import pandas as pd
import scipy  # its submodules load on first use

from probzoo.core.checks import tail_of
from probzoo.core.prediction import Prediction
from probzoo.inference.mixtures import mixture_quantile


def student_prediction(
    centers: np.ndarray, scales: np.ndarray, freedom: float, level: float, index: pd.Index
) -> Prediction:
    """Of an equal mixture, whose components lie along the last axis."""
    mean = centers.mean(1)
    sd = np.sqrt(centers.var(1) + (scales**2).mean(1) * freedom / (freedom - 2))
    return Prediction(mean, sd, *student_interval(centers, scales, freedom, level), index)


def student_interval(
    centers: np.ndarray, scales: np.ndarray, freedom: float, level: float
) -> tuple[np.ndarray, np.ndarray]:
    tail, count = tail_of(level), centers.shape[1]
    if count == 1:
        reach = scales[:, 0] * scipy.special.stdtrit(freedom, tail)
        return centers[:, 0] + reach, centers[:, 0] - reach
    mean, weights = centers.mean(1), np.full(count, 1 / count)
    lower, upper = (
        mixture_quantile(p, weights, centers - mean[:, None], scales, freedom) for p in (tail, 1 - tail)
    )
    return mean + lower, mean + upper
