"""Standard units: the inputs in the unit box, where all lengths are measured, and a standardised output."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from probzoo.core.errors import InputError, warn
from probzoo.core.parameters import Estimate, Labels, Parameter, Units
from probzoo.core.regression import Regression, as_regression, rows_of
from probzoo.engines.gp.batches import padded_runs
from probzoo.engines.gp.parameters import INTERCEPT, LENGTHS, SLOPES
from probzoo.kernels.kriging import Runs, least_nugget

MAX_INPUTS = 100  # each adds a pass over the correlation matrix, and a coordinate to the search
MAX_DENSE_RUNS = 5000  # a matrix of them takes 200 MB, and a gradient holds several
_ROUNDING = 1e-14  # a range under this share of the values is a few dozen of float64's steps
_COLLINEAR = 1e-6  # of an input's variation, left by the ones before it: what seven printed digits leave
_SAME_OUTPUTS = 1e-5  # of the response's standard deviation, which allows for outputs printed to six digits
_FAR = 0.25  # of an input's range. A smaller margin would warn of the corners of a small design's own box
_AS_GIVEN = Units()


class Box(NamedTuple):
    """The range of each input that varies."""

    active: np.ndarray  # their columns
    lower: np.ndarray
    width: np.ndarray
    sloped: np.ndarray  # those of them that get a slope in a linear trend

    @classmethod
    def of(cls, inputs: np.ndarray, linear: bool, name: str = "X") -> Self:
        if inputs.shape[1] > MAX_INPUTS:
            raise InputError(
                f"{name} has {inputs.shape[1]:,} inputs, and an emulator takes up to {MAX_INPUTS}. "
                "Screen them first, with VariableSelection."
            )
        lower, width = inputs.min(0), np.ptp(inputs, axis=0)
        active = np.flatnonzero(width > _ROUNDING * np.abs(lower))
        if not len(active):
            raise InputError(f"{name} has no input that varies. Give runs at several settings.")
        unit = (inputs[:, active] - lower[active]) / width[active]
        return cls(active, lower[active], width[active], _independent(unit) if linear else np.empty(0, int))

    def unit(self, inputs: np.ndarray) -> np.ndarray:
        return (inputs[:, self.active] - self.lower) / self.width

    def basis(self, unit: np.ndarray) -> np.ndarray:
        """The trend's terms: one, and each sloped input less its midpoint."""
        return np.column_stack([np.ones(len(unit)), unit[:, self.sloped] - 0.5])

    @property
    def sloped_columns(self) -> np.ndarray:
        return self.active[self.sloped]

    @property
    def origin(self) -> np.ndarray:
        """The basis where the user's inputs are zero. Its product with the coefficients is the intercept."""
        return self.basis(-(self.lower / self.width)[None])[0]

    def units_of(self, parameter: Parameter, response: Units = _AS_GIVEN) -> Units:
        """`response`, with the ranges of the inputs that the parameter has an element for."""
        widths = self.width[self.sloped] if parameter.axes == SLOPES.axes else self.width
        return response._replace(inputs=widths)

    def axis_labels(self, labels: pd.Index) -> Labels:
        return {"input": labels[self.active].tolist(), "sloped_input": labels[self.sloped_columns].tolist()}

    def estimate(
        self, parameter: Parameter, standard: Any, error: Any, response: Units = _AS_GIVEN
    ) -> Estimate:
        """From standard units to the user's."""
        units = self.units_of(parameter, response)
        return Estimate(parameter, parameter.to_user(standard, units), error * parameter.unit(units))

    def trend(
        self,
        coefficients: np.ndarray,
        root: np.ndarray,
        response: Units = _AS_GIVEN,
        slopes: Parameter = SLOPES,
    ) -> tuple[Estimate, Estimate]:
        """The intercept and the slopes, from coefficients of `basis` whose covariance is root root'."""
        errors = np.linalg.norm([self.origin @ root, *root[1:]], axis=1)
        intercept = self.estimate(INTERCEPT, self.origin @ coefficients, errors[0], response)
        return intercept, self.estimate(slopes, coefficients[1:], errors[1:], response)

    def user_lengths(self, lengths: np.ndarray, data: Regression) -> Any:
        """For every input. A constant one has an infinite length."""
        every = np.full(len(data.labels), np.inf)
        every[self.active] = LENGTHS.to_user(lengths, self.units_of(LENGTHS))
        return data.by_input(every)

    def for_every_input(self, values: np.ndarray, data: Regression) -> Any:
        """From a value for each input that has a slope. The others get zero."""
        every = np.zeros(len(data.labels))
        every[self.sloped_columns] += values  # a sum has no minus zero
        return data.by_input(every)

    def notes(self, labels: pd.Index, linear: bool) -> list[str]:
        constant = labels.delete(self.active)
        collinear = labels[np.delete(self.active, self.sloped)] if linear else labels[:0]
        return [
            message.format(", ".join(map(repr, names.tolist())))
            for names, message in (
                (constant, "Constant inputs were left out: {}."),
                (collinear, "These inputs are linear in the ones before them, and so get no slope: {}."),
            )
            if len(names)
        ]

    def points(self, X: Any, data: Regression) -> tuple[np.ndarray, pd.Index]:
        """New rows to predict at, and their index."""
        inputs, index = data.new_inputs(X)
        unit = self.unit(inputs)
        if (far := (np.abs(unit - 0.5) > 0.5 + _FAR).any(1)).any():
            warn(
                f"{far.sum():,} of the points, first row {far.argmax()}, lie well outside the range of the "
                "runs. Predictions there are extrapolations; check the units and the order of the columns."
            )
        return unit, index


def _independent(unit: np.ndarray) -> np.ndarray:
    upper = np.asarray(np.linalg.qr(unit - unit.mean(0), mode="r"))
    spanned, kept = np.empty((len(upper), 0)), []
    for number, column in enumerate(upper.T):
        rest = column - spanned @ (spanned.T @ column)
        if (size := np.linalg.norm(rest)) > _COLLINEAR * np.linalg.norm(column):
            spanned = np.column_stack([spanned, rest / size])
            kept.append(number)
    return np.array(kept, int)


def first_twins(unit: np.ndarray) -> np.ndarray:
    """For each row, the first row with the same inputs, to eight decimals."""
    _, firsts, groups = np.unique(
        np.round(unit * 1e8).astype(np.int64), axis=0, return_index=True, return_inverse=True
    )
    return firsts[groups.ravel()]


class Problem:
    """Repeats that agree are merged, since they say nothing new. If any disagree, all are kept as noise."""

    def __init__(self, data: Regression, linear: bool) -> None:
        self.data, self.box = data, Box.of(data.inputs, linear)
        center, span = float(data.response.mean()), np.ptp(data.response)
        if span <= _ROUNDING * abs(center):
            raise InputError(f"{data.name} is constant, so there is nothing to emulate. Check the column.")
        sd = float(((data.response - center) / span).std() * span)  # plain squares could overflow
        self.units = Units(center, sd)
        inputs, response = self.box.unit(data.inputs), (data.response - center) / sd
        twins = first_twins(inputs)
        (clashes,) = np.nonzero(np.abs(response - response[twins]) > _SAME_OUTPUTS)
        self.clash = (int(twins[clashes[0]]), int(clashes[0])) if len(clashes) else None
        # The rows that are kept, and for every row its place among them.
        self.kept, self.places = np.unique(
            np.arange(len(twins)) if self.clash else twins, return_inverse=True
        )
        self.count, self.terms = len(self.kept), 1 + len(self.box.sloped)
        if self.count < self.terms + 3:
            raise InputError(
                f"X has {self.count} distinct runs, and this model needs {self.terms + 3}. Add runs."
            )
        self.inputs, self.response = inputs[self.kept], response[self.kept]
        self.least_nugget = float(least_nugget(min(self.count, MAX_DENSE_RUNS), inputs.dtype))

    @cached_property
    def runs(self) -> Runs:
        return padded_runs(self.inputs, self.box.basis(self.inputs), self.response)

    def subsamples(self, rows: Sequence[np.ndarray | slice], size: int | None = None) -> Runs:
        """Along a first axis. `size` is what to pad them to, if they differ in length."""
        chosen = ((self.inputs[own], self.response[own]) for own in rows)
        each = (padded_runs(inputs, self.box.basis(inputs), response, size) for inputs, response in chosen)
        return Runs._make(map(np.array, zip(*each, strict=True)))

    def is_noisy(self, setting: str | float) -> bool:
        """Whether the nugget must be estimated."""
        return setting == "estimate" or (setting == "auto" and self.clash is not None)

    def held_nugget(self, setting: str | float) -> float:
        """The nugget where it is not estimated."""
        if self.clash and setting == 0:
            raise InputError(
                "Rows {} and {} have the same inputs and different outputs, so no surface passes through "
                "both. Leave the nugget at its default.".format(*self.clash)
            )
        return max(0 if isinstance(setting, str) else setting, self.least_nugget)


def dense_problem(X: Any, y: Any, linear: bool) -> Problem:
    """For a process on all runs at once."""
    if (runs := rows_of(X)) > MAX_DENSE_RUNS:
        raise InputError(
            f"X has {runs:,} runs, and Kriging takes up to {MAX_DENSE_RUNS:,}. "
            "Use LocalGP, MRFA or SubaggedGP (probzoo local-gp, mrfa or subagging)."
        )
    return Problem(as_regression(X, y), linear)
