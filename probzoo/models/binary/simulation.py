"""Drawing binary series from given parameters."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy  # its submodules load on first use

from probzoo.core.checks import float_array, not_negative, number_between, whole_number
from probzoo.core.errors import InputError
from probzoo.core.regression import MAX_VALUES
from probzoo.engines.gp.designs import draw_paths, per_input

if TYPE_CHECKING:
    from probzoo.models.binary.model import BinaryGP


class Simulation(NamedTuple):
    X: np.ndarray
    Y: np.ndarray
    probs: np.ndarray  # of each outcome, given those before it


def simulate(
    model: "BinaryGP", X: np.ndarray, times: Any, given: dict[str, Any], rng: np.random.Generator
) -> Simulation:
    times, inputs = whole_number("times", times, 1, MAX_VALUES // len(X)), X.shape[1]
    slopes = (
        np.resize([2.0, -1.0], inputs)
        if given["slopes"] is None
        else per_input("slopes", given["slopes"], inputs)
    )
    ar = _shaped("ar_coefficients", given["ar_coefficients"], (model.ar_order,))
    products = X @ _shaped("interactions", given["interactions"], (model.interaction_order, inputs)).T
    settings, places = np.unique(X, axis=0, return_inverse=True)
    paths = draw_paths(model._correlation, settings, given["lengths"], times + 1, rng, model.orthogonal)[
        :, places.ravel()
    ]
    level = number_between("intercept", given["intercept"], -np.inf) + X @ slopes
    level += not_negative("constant_scale", given["constant_scale"]) * paths[-1]
    eta, Y = level + not_negative("scale", given["scale"]) * paths[:-1], np.zeros((times, len(X)), int)
    for time in range(times):
        before = Y[:time][::-1]
        eta[time] += ar[:time] @ before[: len(ar)] + (products.T[:time] * before[: products.shape[1]]).sum(0)
        Y[time] = rng.logistic(size=len(X)) < eta[time]
    return Simulation(X, Y.T, scipy.special.expit(eta.T))


def _shaped(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = float_array(name, values)
    if array.shape not in ((), shape) or np.isnan(array).any():
        raise InputError(f"{name} must be a number, or have shape {shape}, not {array.shape}.")
    return np.broadcast_to(array, shape)
