"""From the user's inputs to the unit box, in which all lengths are measured."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from probzoo.core.errors import InputError, warn
from probzoo.core.regression import Regression

MAX_INPUTS = 100
_COLLINEAR = 1e-6  # of an input's spread, that the ones before it do not explain
_FAR = 0.25  # of an input's range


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
        active = np.flatnonzero(width > 1e-14 * np.abs(lower))
        if not len(active):
            raise InputError(f"{name} has no input that varies. Give runs at several settings.")
        unit = (inputs[:, active] - lower[active]) / width[active]
        return cls(active, lower[active], width[active], _independent(unit) if linear else np.empty(0, int))

    def unit(self, inputs: np.ndarray) -> np.ndarray:
        return (inputs[:, self.active] - self.lower) / self.width

    def basis(self, unit: np.ndarray) -> np.ndarray:
        """The trend's terms: one, and each sloped input less its midpoint."""
        return np.column_stack([np.ones(len(unit)), unit[:, self.sloped] - 0.5])

    def to_user_trend(self, count: int) -> np.ndarray:
        """The matrix from coefficients of `basis` to an intercept and a slope for each of `count` inputs."""
        matrix, terms = np.zeros((count + 1, len(self.sloped) + 1)), np.arange(len(self.sloped)) + 1
        matrix[0] = [1, *-(self.lower / self.width + 0.5)[self.sloped]]
        matrix[self.sloped_columns + 1, terms] = 1 / self.width[self.sloped]
        return matrix

    @property
    def sloped_columns(self) -> np.ndarray:
        return self.active[self.sloped]

    def user_lengths(self, lengths: np.ndarray, data: Regression) -> Any:
        """A constant input has an infinite one."""
        spread = np.full(len(data.labels), np.inf)
        spread[self.active] = lengths * self.width
        return data.by_input(spread)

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
