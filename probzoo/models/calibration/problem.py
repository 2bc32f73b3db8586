"""The physical data, the simulator's runs or its function, and the bounds, checked against each other."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy  # its submodules load on first use

from probzoo.core.checks import float_array
from probzoo.core.errors import InputError
from probzoo.core.labels import unused
from probzoo.core.outcomes import Outcomes, as_outcomes
from probzoo.core.regression import as_matrix, check_row_order, rows_of
from probzoo.engines.gp.scaling import Box
from probzoo.models.calibration.simulators import Function

MAX_PHYSICAL, MAX_PARAMETERS = 100_000, 20
_NODES = 256  # for the integral over x
_BEYOND = 0.25  # of the runs' range, up to which an emulator may be asked


class Problem:
    def __init__(
        self,
        x: Any,
        y: Any,
        sim_x: Any,
        sim_theta: Any,
        sim_y: Any,
        simulator: Callable[..., Any] | None,
        bounds: Any,
    ) -> None:
        if rows_of(x) > MAX_PHYSICAL:
            raise InputError(
                f"x has {rows_of(x):,} runs; the limit is {MAX_PHYSICAL:,}. Use a random subset."
            )
        self.data = _single(as_outcomes(x, y, "y"), "y")
        self.box = Box.of(self.data.inputs, linear=False, name="x")
        given = [part is not None for part in (sim_x, sim_theta, sim_y)]
        if any(given) if simulator is not None else not all(given):
            raise InputError(
                "Give either sim_x, sim_theta and sim_y, or a simulator function with its bounds."
            )
        self.runs: Outcomes | None = None
        self.function: Function | None = None
        if simulator is None:
            self._from_runs(
                sim_x, sim_theta.to_frame() if isinstance(sim_theta, pd.Series) else sim_theta, sim_y, bounds
            )
        else:
            if not callable(simulator) or bounds is None:
                raise InputError(
                    "simulator must be a function of x and theta, and needs bounds: a (low, "
                    "high) for each parameter."
                )
            self.names = pd.Index([str(name) for name in bounds]) if isinstance(bounds, Mapping) else None
            self.bounds = _pairs(list(bounds.values()) if isinstance(bounds, Mapping) else bounds)
            self.function = Function(simulator, np.ndim(x) == 1)
            self.function.check(self.data.inputs[:_NODES], self.bounds.mean(1))
        if len(self.bounds) > MAX_PARAMETERS:
            raise InputError(
                f"There are {len(self.bounds)} parameters; the limit is {MAX_PARAMETERS}. Hold some fixed."
            )

    def nodes(self, measure: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points in x, and weights that sum to one."""
        inputs = self.data.inputs
        if measure == "runs":
            points, counts = np.unique(
                inputs[rng.permutation(len(inputs))[: 8 * _NODES]], axis=0, return_counts=True
            )
            return points, counts / counts.sum()
        count = _NODES if inputs.shape[1] <= 3 else 4 * _NODES
        unit = scipy.stats.qmc.Sobol(inputs.shape[1], rng=rng).random(count)
        return inputs.min(0) + unit * np.ptp(inputs, axis=0), np.full(count, 1 / count)

    def _from_runs(self, sim_x: Any, sim_theta: Any, sim_y: Any, bounds: Any) -> None:
        settings, index = self.data.new_inputs(sim_x, "sim_x")
        thetas = as_matrix(sim_theta, name="sim_theta")
        if len(thetas) != len(settings):
            raise InputError(
                f"sim_theta has {len(thetas):,} rows, and sim_x has {len(settings):,}. Give each run one row."
            )
        check_row_order(sim_x, sim_theta, "sim_theta")
        self.names = (
            pd.Index([str(name) for name in sim_theta.columns])
            if isinstance(sim_theta, pd.DataFrame)
            else None
        )
        own = [f"theta[{n}]" for n in range(thetas.shape[1])] if self.names is None else self.names.tolist()
        shared = [
            unused(f"x[{label}]" if self.data.names is None else str(label), own)
            for label in self.data.labels
        ]
        self.runs = _single(
            as_outcomes(
                pd.DataFrame(np.column_stack([settings, thetas]), index, shared + own), sim_y, "sim_y"
            ),
            "sim_y",
        )
        ranges = np.column_stack([thetas.min(0), thetas.max(0)])
        if (constant := np.ptp(ranges, axis=1) <= 1e-14 * np.abs(ranges[:, 0])).any():
            raise InputError(
                f"sim_theta holds {own[constant.argmax()]!r} constant, so it cannot be calibrated. "
                "Leave it out."
            )
        if isinstance(bounds, Mapping):
            if unknown := set(bounds) - set(own):
                raise InputError(
                    f"bounds names {unknown.pop()!r}, and the parameters are {', '.join(map(repr, own))}."
                )
            bounds = [bounds.get(name, usual) for name, usual in zip(own, ranges, strict=True)]
        self.bounds = ranges if bounds is None else _pairs(bounds)
        if self.bounds.shape != ranges.shape:
            raise InputError(f"bounds must have a (low, high) for each of the {len(ranges)} parameters.")
        asked = np.vstack(
            [np.column_stack([self.data.inputs.min(0), self.data.inputs.max(0)]), self.bounds]
        ).T
        known = self.runs.inputs
        if (
            far := (
                np.abs(asked - (known.min(0) + known.max(0)) / 2)
                > (0.5 + _BEYOND) * np.ptp(known, axis=0) + 1e-12 * np.abs(asked)
            ).any(0)
        ).any():
            place = far.argmax()
            raise InputError(
                f"The simulator ran with {self.runs.labels[place]!r} from {known[:, place].min():g} to "
                f"{known[:, place].max():g}, "
                f"but is needed from {asked[0, place]:g} to {asked[1, place]:g}. Check the units, "
                "or run it there."
            )


def _single(data: Outcomes, name: str) -> Outcomes:
    if data.response.shape[1] > 1:
        raise InputError(
            f"{name} must have one outcome for each run, not {data.response.shape[1]}. "
            "Give replicates rows of their own."
        )
    return replace(data, times=None)


def _pairs(bounds: Any) -> np.ndarray:
    pairs = np.atleast_2d(float_array("bounds", bounds))
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not (pairs[:, 0] < pairs[:, 1]).all():
        raise InputError(
            f"bounds must have a (low, high) for each parameter, with low below high, not {pairs.tolist()}."
        )
    return pairs
