"""One description of a parameter, from which follow its units, interval, names, storage and prior."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from statistics import NormalDist
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import scipy  # its submodules load on first use

from probzoo.core.checks import tail_of
from probzoo.core.schema import Axes, Stored

Constraint = Literal["real", "positive", "probability", "correlation"]
Labels = Mapping[str, Sequence[Any]]  # the user's names along each axis that has any

# An interval reaches no further, so that its ends stay finite and a probability's stay short of 0 and 1.
_MAX_LOG_REACH, _MAX_LOGIT_REACH = 50, 30


class Units(NamedTuple):
    """How a model standardised its data: y = center + response * standard y, and likewise x and t."""

    center: Any = 0.0
    response: Any = 1.0
    inputs: Any = 1.0  # one for each input, along a parameter's last axis
    time: Any = 1.0


class Dimension(NamedTuple):
    """The power of each unit in a parameter, and whether it also moves with the response's center."""

    response: int = 0
    inputs: int = 0
    time: int = 0
    located: bool = False


UNITLESS = Dimension()
LEVEL, DEVIATION, VARIANCE = Dimension(response=1, located=True), Dimension(response=1), Dimension(response=2)
LENGTH, SLOPE = Dimension(inputs=1), Dimension(response=1, inputs=-1)
DURATION, RATE = Dimension(time=1), Dimension(time=-1)


@dataclass(frozen=True)
class Parameter:
    """`name` is that of its draws, of its rows in a summary and of its variable in a saved file.

    `prior` makes a NumPyro distribution, from whatever its model knows of the data.
    """

    name: str
    axes: Axes = ()
    constraint: Constraint = "real"
    dimension: Dimension = UNITLESS
    prior: Callable[..., Any] | None = None

    def to_user(self, standard: Any, units: Units) -> Any:
        scaled = standard * self.unit(units)
        return scaled + units.center if self.dimension.located else scaled

    def to_standard(self, value: Any, units: Units) -> Any:
        return (value - units.center if self.dimension.located else value) / self.unit(units)

    def unit(self, units: Units) -> Any:
        """One standard unit, in the user's. It is also what converts a standard error."""
        unit = 1.0
        for size, power in zip(units[1:], self.dimension[:3], strict=True):
            unit = unit * size**power if power else unit
        return unit

    def interval(self, estimate: Any, error: Any, level: float, trials: Any = None) -> tuple[Any, Any]:
        """Wald's, g^-1(g(estimate) +- z g'(estimate) error), where g maps the constraint to the real line.

        A probability with a number of `trials` gets Wilson's.
        """
        reach = normal_quantile(level) * error
        if self.constraint == "real":
            return estimate - reach, estimate + reach
        if self.constraint == "positive":
            ratio = np.exp(np.minimum(reach / estimate, _MAX_LOG_REACH))
            return estimate / ratio, estimate * ratio
        if trials is not None:
            return _wilson_interval(estimate, error, trials, level)
        low, width = (-1, 2) if self.constraint == "correlation" else (0, 1)  # Fisher's z is half a logit
        share = (estimate - low) / width
        reach = np.minimum(reach / width / np.maximum(share * (1 - share), 1e-300), _MAX_LOGIT_REACH)
        lower, upper = (scipy.special.expit(scipy.special.logit(share) + side * reach) for side in (-1, 1))
        return low + width * lower, low + width * upper

    def element_names(self, shape: tuple[int, ...], labels: Labels | None = None) -> list[str]:
        """As ArviZ has them, such as `transition[0, 1]` or `lengths[speed]`."""
        if not shape:
            return [self.name]
        axes = zip(self.axes or ("",) * len(shape), shape, strict=True)
        along = [(labels or {}).get(axis, range(size)) for axis, size in axes]
        return [f"{self.name}[{', '.join(map(str, place))}]" for place in product(*along)]

    def sample(self, *known: Any) -> Any:
        """Its site in a NumPyro function."""
        import numpyro

        assert self.prior is not None
        return numpyro.sample(self.name, self.prior(*known))


class Estimate(NamedTuple):
    """In the user's units. `bounds` are for an interval that does not follow from an error."""

    parameter: Parameter
    value: Any
    error: Any
    trials: Any = None
    bounds: tuple[Any, Any] | None = None


def estimate_table(estimates: Iterable[Estimate], level: float, labels: Labels | None = None) -> pd.DataFrame:
    """A fit's summary: a row for each element, with its estimate, any standard error, and its interval."""
    names, rows = [], []
    for parameter, value, error, trials, bounds in estimates:
        bounds = bounds or parameter.interval(value, error, level, trials)
        names += parameter.element_names(np.shape(value), labels)
        cells = (value, *bounds) if error is None else (value, error, *bounds)
        rows.append(np.array(np.broadcast_arrays(*cells), float).reshape(len(cells), -1))
    columns = ["estimate", "lower", "upper"] if error is None else ["estimate", "se", "lower", "upper"]
    return pd.DataFrame(np.hstack(rows).T, pd.Index(names, name="parameter"), columns)


def to_user(parameters: Iterable[Parameter], values: Mapping[str, Any], units: Units) -> dict[str, Any]:
    """Those of `parameters` that `values` has, in the order of `parameters`."""
    return {own.name: own.to_user(values[own.name], units) for own in parameters if own.name in values}


def to_standard(parameters: Iterable[Parameter], values: Mapping[str, Any], units: Units) -> dict[str, Any]:
    return {own.name: own.to_standard(values[own.name], units) for own in parameters if own.name in values}


def axes_of(parameters: Iterable[Parameter]) -> dict[str, Axes]:
    return {own.name: own.axes for own in parameters}


def stored(*parameters: Parameter) -> dict[str, Stored]:
    """The part of a schema for parameters that are public attributes."""
    return {own.name: Stored(own.name, own.axes) for own in parameters}


def distributions() -> Any:
    """`numpyro.distributions`, for a `prior` to call, so that a fit need not wait for its import."""
    import numpyro.distributions

    return numpyro.distributions


def normal_quantile(level: float) -> float:
    """z such that P(|Z| < z) = level."""
    return -NormalDist().inv_cdf(tail_of(level))


def _wilson_interval(probs: Any, errors: Any, trials: Any, level: float) -> tuple[Any, Any]:
    """With n = p (1 - p) / se^2 effective trials, but no more than `trials`.

    Unlike p +- z se, it stays inside [0, 1] and keeps a width when the event was never seen.
    """
    variance = probs * (1 - probs)
    effective = np.where(errors > 0, variance / np.maximum(errors, 1e-150) ** 2, trials)
    pull = normal_quantile(level) ** 2 / np.maximum(np.minimum(effective, trials), 1e-12)
    centre, half = probs + pull / 2, np.sqrt(pull * np.maximum(variance, 0) + pull**2 / 4)
    return np.clip((centre - half) / (1 + pull), 0, probs), np.clip((centre + half) / (1 + pull), probs, 1)
