"""Calibrated parameters, with their errors."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from probzoo.core.outcomes import OUTCOMES, Outcomes
from probzoo.core.parameters import Estimate, Labels, estimate_table, stored
from probzoo.core.plotting import colours
from probzoo.core.result import Result
from probzoo.core.schema import Schema, Stored, settings_of
from probzoo.engines.gp import plots
from probzoo.engines.gp.laplace import BINARY_FIT
from probzoo.engines.gp.scaling import Box
from probzoo.models.calibration.problem import KERNEL_LENGTH, KERNEL_SCALE, THETA, Problem
from probzoo.models.calibration.projection import Projection, Projector, on_bound

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.calibration.model import L2Calibration

_VAGUE = 12**-0.5  # of the range: the standard deviation of knowing only the bounds
_GRID = 61, 32  # points on a plotted curve, and trials that it averages over. Each pair is a simulator's row


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CalibrationFit(Result):
    """`distance` is the root mean square gap between the two probabilities at `theta`.

    Attributes:
        distance: That gap.
        covariance: Of `theta`, with the emulator's error.
        bounds: A (low, high) for each parameter.
        emulator: A `BinaryGP` fit on x and theta, or None for a simulator function.
        kernel_length, kernel_scale: What cross-validation chose for the physical curve. The length is in
            ranges of x.

    Example:
        >>> x, y, *_ = pz.L2Calibration().simulate(400, theta=[0.7], simulator=lambda x, theta: theta * x)
        >>> fit = pz.L2Calibration(starts=2).fit(x, y, simulator=lambda x, theta: theta * x, bounds=(0, 1))
        >>> fit.summary().loc["theta[0]", ["lower", "upper"]].gt(0.7).tolist()
        [False, True]
    """

    model: "L2Calibration"
    distance: float
    covariance: np.ndarray
    bounds: np.ndarray
    emulator: Any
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
        **stored(KERNEL_LENGTH, KERNEL_SCALE),
        "emulator": Stored("emulator", codec=BINARY_FIT),
        "theta": Stored("_theta", THETA.axes),
        "sandwich_se": Stored("_sandwich_se", THETA.axes),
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
        """The intervals include the emulator's error. They are not cut off at the bounds.

        Args:
            level: The probability that each interval holds.

        Returns:
            A row for each parameter, with `estimate`, `se`, `lower` and `upper`.
        """
        estimate = Estimate(THETA, self._theta, np.asarray(self.theta_se))
        return estimate_table([estimate], level, _labels(self._names))

    def table(self) -> pd.DataFrame:
        """Each physical trial, with its estimated probability and the calibrated simulator's.

        Returns:
            The columns `y`, `physical` and `calibrated`.
        """
        return self._data.long_table({"physical": self._fitted[0], "calibrated": self._fitted[1]})

    def plot(self) -> "Figure":
        """The physical curve against the calibrated one, along each input.

        Returns:
            A panel for each input, with the physical curve's 95% band.
        """
        data, (grids, calibrated, physical, *ends) = self._data, self._curves
        shown = Box.of(data.inputs, linear=False).active[: plots.MAX_EFFECTS]
        figure, axes = plots.panels(len(shown), repr(self).strip("<>"))
        for panel, column, *band in zip(axes, shown, grids, *ends, strict=True):
            plots.draw_band(panel, *band)
            plots.draw_shares(panel, data.inputs[:, column], data.response[:, 0])
        dashed = {"color": colours(2)[1], "linestyle": "--", "label": "calibrated simulator"}
        for curves, style in ((physical, {"label": "physical"}), (calibrated, dashed)):
            plots.draw_effects(axes, grids, curves, data.labels[shown], "probability of a one", **style)
        axes[0].set_ylim(-0.03, 1.03)
        axes[0].legend(frameon=False, fontsize=8)
        return figure

    def __repr__(self) -> str:
        runs = self.emulator and f"{len(self.emulator._data.inputs):,} simulator runs"
        return f"<L2 calibration: {self._data.describe()}, against {runs or 'a simulator function'}>"

    @classmethod
    def _of(cls, model: "L2Calibration", projector: Projector, found: Projection, emulator: Any) -> Self:
        problem, physical, theta = projector.problem, projector.physical, projector.theta(found.point)
        box, inputs, unit = problem.box, problem.data.inputs, THETA.unit(problem.units)
        calibrated = partial(projector.simulator.probs, theta=theta)

        def curves(x: np.ndarray) -> np.ndarray:
            return np.vstack([calibrated(x), physical.band(box.unit(x))])

        grids, effects = plots.main_effects(curves, inputs, box.active[: plots.MAX_EFFECTS], *_GRID)
        converged = found.converged and (emulator is None or emulator.converged)
        failure = "The emulator or the projection has not converged. Try another correlation."
        notes = [failure] * (not converged) + box.notes(problem.data.labels, linear=False)
        return cls(
            model=model,
            distance=found.distance,
            covariance=(found.physical_covariance + found.emulator_covariance) * np.outer(unit, unit),
            bounds=problem.bounds,
            emulator=emulator,
            kernel_length=physical.basis.length,
            kernel_scale=physical.scale,
            converged=converged,
            notes=(*notes, *_identification(problem, found)),
            _theta=theta,
            _sandwich_se=np.sqrt(np.diag(found.physical_covariance)) * unit,
            _names=problem.names,
            _fitted=np.array([physical.probs(box.unit(inputs)), calibrated(inputs)]),
            _curves=np.array([grids, *effects]),
            _data=problem.data,
        )

    def _by_parameter(self, values: np.ndarray) -> Any:
        return values.copy() if self._names is None else pd.Series(values, self._names.rename("parameter"))

    def _headline(self) -> dict[str, Any]:
        names = "distance", "bounds", "kernel_length", "kernel_scale"
        answers = {name: getattr(self, name) for name in names} | {"sandwich_se": self._sandwich_se}
        return {"model": "calibrate", "settings": asdict(self.model), **answers}


def _labels(names: pd.Index | None) -> Labels:
    return {} if names is None else {"parameter": names.tolist()}


def _identification(problem: Problem, found: Projection) -> list[str]:
    labels, notes = np.array(THETA.element_names(found.point.shape, _labels(problem.names))), []
    if (vague := np.diag(found.physical_covariance + found.emulator_covariance) > _VAGUE**2).any():
        notes.append(
            f"Not identified: the data say no more than the bounds do about {', '.join(labels[vague])}. "
            "Hold a parameter fixed, or add runs."
        )
    if found.alternative is not None:
        elsewhere = ", ".join(f"{value:.4g}" for value in problem.theta(found.alternative))
        notes.append(
            f"Not identified: theta = ({elsewhere}) fits about as well, and lies outside the intervals."
        )
    if (held := on_bound(found.point)).any():
        notes.append(
            f"The optimum is on a bound for {', '.join(labels[held])}, so the best value may lie beyond it, "
            "and the standard errors are rough. Widen the range."
        )
    return notes
