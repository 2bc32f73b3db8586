"""Quantiles of mixtures of Student's t distributions, which is what averaging over linear models gives."""

from functools import lru_cache

import numpy as np
from jaxtyping import Float
from scipy.optimize import elementwise
from scipy.special import stdtr, stdtrit

# The table of the CDF is even in asinh(t). It reaches |t| = 81,000, and steps of 0.003 interpolate to 1e-6.
_NODES, _REACH = 8192, 12.0


def mixture_quantile(
    prob: float,
    weights: Float[np.ndarray, "components"],
    centers: Float[np.ndarray, "points components"],
    scales: Float[np.ndarray, "points components"],
    freedom: float,
) -> Float[np.ndarray, "points"]:
    """The x at which sum_i weights_i T((x - centers_i) / scales_i) = prob. The weights sum to one."""
    own = centers + scales * stdtrit(freedom, prob)
    unit = scales @ weights
    low, width = own.min(1) - 0.01 * unit, np.ptp(own, axis=1) + 0.02 * unit

    def excess(share: np.ndarray, point: np.ndarray) -> np.ndarray:
        x = low[point] + share * width[point]
        return _cdf((x[..., None] - centers[point]) / scales[point], freedom) @ weights - prob

    tolerances = {"fatol": 1e-5 * min(prob, 1 - prob)}
    found = elementwise.find_root(excess, (0.0, 1.0), args=(np.arange(len(low)),), tolerances=tolerances)
    # Past the end of the table there is no root to find, and the widest component stands in.
    return low + np.where(found.success, found.x, prob > 0.5) * width


def _cdf(t: np.ndarray, freedom: float) -> np.ndarray:
    """By interpolation, which is ten times quicker than the incomplete beta function."""
    table = _table(freedom)
    place = np.clip((np.arcsinh(t) / _REACH + 1) * (_NODES / 2), 0, _NODES - 1)
    node = place.astype(int)
    return table[node] + (place - node) * np.diff(table)[node]


@lru_cache(8)
def _table(freedom: float) -> np.ndarray:
    return stdtr(freedom, np.sinh(np.linspace(-_REACH, _REACH, _NODES + 1)))
