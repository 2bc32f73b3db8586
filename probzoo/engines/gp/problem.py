"""Runs with a numeric output: distinct, in the unit box, and with the output standardised."""

from functools import cached_property

import numpy as np

from probzoo.core.errors import InputError
from probzoo.core.regression import Regression
from probzoo.engines.gp.batches import padded_runs
from probzoo.engines.gp.box import Box, first_twins
from probzoo.kernels.kriging import Runs, least_nugget

MAX_DENSE_RUNS = 5000
_SAME_OUTPUTS = 1e-5  # of the response's standard deviation


class Problem:
    """Repeats that agree are merged, since they say nothing new. If any disagree, all are kept as noise."""

    def __init__(self, data: Regression, linear: bool) -> None:
        self.data, self.box = data, Box.of(data.inputs, linear)
        self.center, spread = float(data.response.mean()), np.ptp(data.response)
        if spread <= 1e-14 * abs(self.center):
            raise InputError(f"{data.name} is constant, so there is nothing to emulate. Check the column.")
        self.unit = float(((data.response - self.center) / spread).std() * spread)  # squares could overflow
        inputs, response = self.box.unit(data.inputs), (data.response - self.center) / self.unit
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
        return self.runs_of(slice(None))

    def runs_of(self, rows: np.ndarray | slice, size: int | None = None) -> Runs:
        return padded_runs(self.inputs[rows], self.box.basis(self.inputs[rows]), self.response[rows], size)

    def held_nugget(self, setting: str | float) -> float:
        """The nugget where it is not estimated."""
        if self.clash and setting == 0:
            raise InputError(
                "Rows {} and {} have the same inputs and different outputs, so no surface passes through "
                "both. Leave the nugget at its default.".format(*self.clash)
            )
        return max(0 if isinstance(setting, str) else setting, self.least_nugget)

    def user_trend(self, coefficients: np.ndarray, root: np.ndarray) -> np.ndarray:
        """The intercept and a slope for each input, above their errors. The covariance is root root'."""
        matrix = self.unit * self.box.to_user_trend(self.data.inputs.shape[1])
        estimates = matrix @ coefficients
        estimates[0] += self.center
        return np.array([estimates, np.linalg.norm(matrix @ root, axis=1)])
