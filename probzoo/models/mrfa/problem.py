"""Runs in the unit box, with a standardised output or with zeros and ones."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from probzoo.core.errors import InputError, warn
from probzoo.core.outcomes import zeros_and_ones
from probzoo.core.parameters import Parameter, Units, distributions
from probzoo.core.regression import Regression, as_regression, check_values
from probzoo.engines.gp import parameters as shared
from probzoo.engines.gp.scaling import Box, Problem
from probzoo.models.mrfa.basis import margin_for

_FEW_VALUES = 12  # of an input, between which a prediction warns. More would warn of fine grids too

# The priors are weak on the response's own scale.
INTERCEPT = replace(
    shared.INTERCEPT, prior=lambda units: distributions().Normal(units.center, 5 * units.response)
)
SCALE = replace(shared.SCALE, prior=lambda units: distributions().HalfNormal(units.response))
SHARE = Parameter("share", ("effect",), "probability")


def as_runs(X: Any, y: Any, loss: str) -> tuple[Regression, bool]:
    """The data, and whether they take the logistic loss."""
    check_values("X", X)
    y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) and y.shape[1] == 1 else y
    try:
        outcomes: Any = zeros_and_ones("y", y)
    except InputError:
        if loss == "logistic":
            raise
        return as_regression(X, y), False
    if isinstance(y, pd.Series):
        outcomes = pd.Series(outcomes, y.index, name=y.name)
    return as_regression(X, outcomes), loss != "squared"


class Runs:
    """Repeats that agree are merged, unless they are outcomes."""

    def __init__(self, data: Regression, binary: bool) -> None:
        problem = Problem(data, linear=False)
        self.data, self.binary, self.box = data, binary, problem.box
        self.inputs: np.ndarray = self.box.unit(data.inputs) if binary else problem.inputs
        self.response: np.ndarray = data.response if binary else problem.response
        self.units = Units() if binary else problem.units
        self.labels, self.margin = data.labels[self.box.active], margin_for(len(self.inputs))

    def notes(self) -> list[str]:
        independent = Box.of(self.inputs, linear=True).sloped_columns
        collinear = ", ".join(map(repr, self.labels.delete(independent).tolist()))
        tied = (
            f"These inputs are linear in the ones before them, so effects cannot be told apart: {collinear}."
        )
        enough = len(self.inputs) > 2 * len(self.labels)  # in fewer runs, inputs are bound to be collinear
        return self.box.notes(self.data.labels, linear=False) + [tied] * bool(collinear and enough)

    def points(self, X: Any, used: np.ndarray) -> tuple[np.ndarray, np.ndarray, pd.Index]:
        """New rows, how far each of their `used` inputs lies beyond the basis, and their index."""
        inputs, index = self.data.new_inputs(X)
        unit = self.box.unit(inputs)
        beyond = np.maximum(np.abs(unit[:, used] - 0.5) - 0.5 - self.margin, 0)
        if (outside := beyond.any(1)).any():
            warn(
                f"{outside.sum():,} of the points, first row {outside.argmax()}, lie outside the range of "
                "the runs. They get the value at its edge, and a wider interval. Check the units and "
                "the columns."
            )
        for column in used:
            values = self._few_values[column]  # a point may miss one by what four printed digits leave
            if values is not None and (np.abs(unit[:, column, None] - values).min(1) > 1e-4).any():
                warn(
                    f"The runs have only {len(values)} values of {self.labels.tolist()[column]!r}. At "
                    "others, the intervals leave out the error of interpolating."
                )
                break
        return unit, beyond, index

    @cached_property
    def _few_values(self) -> list[np.ndarray | None]:
        each = (pd.unique(column.round(8)) for column in self.inputs.T)
        return [own if len(own) <= min(_FEW_VALUES, len(self.inputs) / 2) else None for own in each]
