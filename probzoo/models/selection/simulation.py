"""Drawing a regression from given coefficients."""

from typing import Any, NamedTuple

import numpy as np

from probzoo.core.checks import float_array, number_between, whole_number
from probzoo.core.errors import InputError
from probzoo.core.regression import MAX_VALUES, as_matrix


class Simulation(NamedTuple):
    X: np.ndarray
    y: np.ndarray


def simulate(rows: Any, coefficients: Any, X: Any, scale: Any, rng: np.random.Generator) -> Simulation:
    inputs = None if X is None else as_matrix(X)
    if coefficients is None:
        count = 10 if inputs is None else inputs.shape[1]
        coefficients = np.append([1, -1, 0.5], np.zeros(count))[:count]
    slopes = float_array("coefficients", coefficients)
    if (
        slopes.ndim != 1
        or not slopes.size
        or np.isnan(slopes).any()
        or (inputs is not None and inputs.shape[1] != len(slopes))
    ):
        raise InputError("coefficients must hold a number for each input.")
    if inputs is None:
        inputs = rng.standard_normal((whole_number("rows", rows, 1, MAX_VALUES // len(slopes)), len(slopes)))
    return Simulation(inputs, rng.normal(inputs @ slopes, number_between("scale", scale, 0)))
