"""Kriging of the trend's residuals: from all runs if they are few, or else from each point's nearest."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy  # its submodules load on first use
from jax import Array

from probzoo.engines.gp.batches import in_tiles, padded_runs
from probzoo.engines.gp.likelihood import conditioned, pointwise
from probzoo.engines.gp.nearby import krige_nearby
from probzoo.kernels.correlations import Correlation

_ALL_UP_TO, _NEIGHBOURS = 4000, 192

# From points to their mean, and their variance over scale^2.
Predictor = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def residual_predictor(
    correlation: Correlation, unit: np.ndarray, residuals: np.ndarray, logs: np.ndarray
) -> Predictor:
    lengths, nugget = np.exp(logs[:-1]), np.exp(logs[-1])
    if len(unit) <= _ALL_UP_TO:
        runs = padded_runs(unit, np.ones((len(unit), 1)), residuals)
        dense = partial(
            pointwise, correlation, runs, conditioned(correlation, runs, lengths, nugget), lengths
        )
        return lambda points: in_tiles(dense, 256, points, np.ones((len(points), 1)))
    tree = scipy.spatial.KDTree(unit / lengths)
    norm = 1 if correlation.family in ("exponential", "spherical") else 2  # in which near means correlated
    nearby = partial(_from_nearest, correlation, tree, norm, residuals, nugget)
    return lambda points: in_tiles(nearby, 32, points / lengths)


def _from_nearest(
    correlation: Correlation, tree: Any, norm: int, residuals: np.ndarray, nugget: float, points: np.ndarray
) -> tuple[Array, Array]:
    _, rows = tree.query(points, _NEIGHBOURS, p=norm)
    return krige_nearby(correlation, tree.data[rows] - points[:, None], residuals[rows], nugget)[:2]
