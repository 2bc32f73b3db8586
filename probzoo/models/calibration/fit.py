"""Calibrated parameters, with their errors."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from probzoo.core.outcomes import OUTCOMES, Outcomes
from probzoo.core.result import Result
from probzoo.core.schema import Schema, Stored, settings_of
from probzoo.engines.gp.plots import MAX_EFFECTS, main_effects
from probzoo.engines.gp.summaries import named, wald_rows
from probzoo.models.binary.fit import BinaryGPFit
from probzoo.models.calibration.problem import Problem
from probzoo.models.calibration.projection import Projection, Projector, on_bound

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.calibration.model import L2Calibration

_VAGUE = 12**-0.5  # of the range: the standard deviation of knowing only the bounds


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CalibrationFit(Result):
    """`distance` is the root mean square gap between the two probabilities at `theta`.

    `covariance` includes the emulator's error, and `emulator` is None for a simulator function.
    `kernel_length`, in ranges of x, and `kernel_scale` are what cross-validation chose for the physical
    curve.
    """

    model: "L2Calibration"
    distance: float
    covariance: np.ndarray
    bounds: np.ndarray
    emulator: BinaryGPFit | None
    kernel_length: float
    kernel_scale: float
    _theta: np.ndarray
    _sandwich_se: np.ndarray
    _names: pd.Index | None
    _fitted: np.ndarray  # the physical and the calibrated probability of each trial
    _curves: np.ndarray  # for each input: a grid, the calibrated curve, and the physical one with its band
    _data: Outcomes

    _kind: ClassVar[str] = "calibrate.fit"
    _schema: ClassVar[Schema] = {
        "model": settings_of("L2Calibration"),
        "data": Stored("_data", codec=OUTCOMES),
        "distance": "distance",
        "covariance": "covariance",
        "bounds": "bounds",
        "kernel_length": "kernel_length",
        "kernel_scale": "kernel_scale",
        "emulator": Stored("emulator", codec=BinaryGPFit._codec()),
        "theta": Stored("_theta", ("parameter",)),
        "sandwich_se": Stored("_sandwich_se", ("parameter",)),
        "names": "_names",
        "fitted": "_fitted",
        "curves": "_curves",
    }

    @property
    def theta(self) -> Any:
        """A Series if the parameters have names, else an array."""
        return self._by_parameter(self._theta)

    @property
    def theta_se(self) -> Any:
        """From the errors of the physical curve and of the emulator."""
        return self._by_parameter(np.sqrt(np.diag(self.covariance)))

    @property
    def sandwich_se(self) -> Any:
        """From the physical curve alone, as if the emulator were exact."""
        return self._by_parameter(self._sandwich_se)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The intervals include the emulator's error. They are not cut off at the bounds."""
        return wald_rows(
            _labels(self._names, len(self._theta)), self._theta, np.asarray(self.theta_se), level
        )

    def table(self) -> pd.DataFrame:
        """Each physical trial, with its estimated probability and the calibrated simulator's."""
        return self._data.long_table({"physical": self._fitted[0], "calibrated": self._fitted[1]})

    def plot(self) -> "Figure":
        """The physical curve against the calibrated one, along each input."""
        from probzoo.models.calibration.plot import plot_calibration

        return plot_calibration(self)

    def __repr__(self) -> str:
        source = (
            "a simulator function"
            if self.emulator is None
            else f"{len(self.emulator._data.inputs):,} simulator runs"
        )
        return f"<L2 calibration: {self._data.describe()}, against {source}>"

    @classmethod
    def _of(
        cls,
        model: "L2Calibration",
        problem: Problem,
        projector: Projector,
        found: Projection,
        emulator: BinaryGPFit | None,
    ) -> Self:
        box, inputs, physical = problem.box, problem.data.inputs, projector.physical
        theta, widths = projector.theta(found.point), np.ptp(problem.bounds, axis=1)
        calibrated = partial(projector.simulator.probs, theta=theta)
        grids, curves = main_effects(
            lambda x: np.vstack([calibrated(x), physical.band(box.unit(x))]),
            inputs,
            box.active[:MAX_EFFECTS],
            61,
            32,
        )
        converged = found.converged and (emulator is None or emulator.converged)
        notes = (
            []
            if converged
            else ["The emulator or the projection has not converged. Try another correlation."]
        )
        return cls(
            model=model,
            distance=found.distance,
            covariance=(found.physical_covariance + found.emulator_covariance) * np.outer(widths, widths),
            bounds=problem.bounds,
            emulator=emulator,
            kernel_length=physical.basis.length,
            kernel_scale=physical.scale,
            converged=converged,
            notes=(
                *notes,
                *box.notes(problem.data.labels, linear=False),
                *_doubts(problem, projector, found),
            ),
            _theta=theta,
            _sandwich_se=np.sqrt(np.diag(found.physical_covariance)) * widths,
            _names=problem.names,
            _fitted=np.array([physical.probs(box.unit(inputs)), calibrated(inputs)]),
            _curves=np.array([grids, *curves]),
            _data=problem.data,
        )

    def _by_parameter(self, values: np.ndarray) -> Any:
        return values.copy() if self._names is None else pd.Series(values, self._names.rename("parameter"))

    def _headline(self) -> dict[str, Any]:
        answers = {
            name: getattr(self, name) for name in ("distance", "bounds", "kernel_length", "kernel_scale")
        }
        return {
            "model": "calibrate",
            "settings": asdict(self.model),
            **answers,
            "sandwich_se": self._sandwich_se,
        }


def _labels(names: pd.Index | None, count: int) -> list[str]:
    return named("theta", range(count) if names is None else names)


def _doubts(problem: Problem, projector: Projector, found: Projection) -> list[str]:
    labels, notes = np.array(_labels(problem.names, len(found.point))), []
    if (vague := np.diag(found.physical_covariance + found.emulator_covariance) > _VAGUE**2).any():
        notes.append(
            f"Not identified: the data say no more than the bounds do about {', '.join(labels[vague])}. "
            "Hold a parameter fixed, or add runs."
        )
    if found.rival is not None:
        elsewhere = ", ".join(f"{value:.4g}" for value in projector.theta(found.rival))
        notes.append(
            f"Not identified: theta = ({elsewhere}) fits about as well, and lies outside the intervals."
        )
    if (held := on_bound(found.point)).any():
        notes.append(
            f"The optimum is on a bound for {', '.join(labels[held])}, "
            "so the best value may lie beyond it, and "
            "the standard errors are rough. Widen the range."
        )
    return notes
