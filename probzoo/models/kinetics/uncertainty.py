"""Intervals of the maximum-likelihood estimates."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from probzoo.core.checks import number_between
from probzoo.inference.information import estimate_table, normal_quantile, slopes
from probzoo.models.kinetics.parameters import Kinetics

_Map = Callable[[np.ndarray], np.ndarray]
# For each quantity, the scale on which it is nearly normal, the way back, and the slope of that way.
_LOG: tuple[_Map, _Map, _Map] = (np.log, np.exp, np.abs)
_LINKS: dict[str, tuple[_Map, _Map, _Map]] = {
    "shifts": (np.positive, np.positive, np.ones_like),
    "correlations": (np.arctanh, np.tanh, lambda value: 1 - value**2),
}


def summarise(
    point: np.ndarray, root: np.ndarray, unit: float, dt: float, order: int, level: float
) -> pd.DataFrame:
    """Wald intervals on the log scale, but for shifts as they are, and for correlations after Fisher's z."""
    z = normal_quantile(number_between("level", level, 0, 1))

    def block(name: str, estimate: np.ndarray) -> tuple[np.ndarray, ...]:
        link, back, slope = _LINKS.get(name, _LOG)
        jacobian = slopes(
            lambda steps: link(Kinetics.unpack(point + steps, order).reported(unit, dt, order)[name]),
            len(point),
        )
        se = np.linalg.norm(root.T @ jacobian, axis=0)
        reach = z * se if name == "shifts" else np.minimum(z * se, 100)
        return estimate, se * slope(estimate), back(link(estimate) - reach), back(link(estimate) + reach)

    estimates = Kinetics.unpack(point, order).reported(unit, dt, order)
    return estimate_table({name: block(name, np.asarray(estimate)) for name, estimate in estimates.items()})
