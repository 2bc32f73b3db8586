"""The result of a maximum-likelihood fit."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from probzoo.core.checks import number_between, whole_number
from probzoo.core.errors import InputError, warn
from probzoo.core.labels import unused
from probzoo.core.padding import runs
from probzoo.core.parameters import Estimate, Parameter, Units, estimate_table
from probzoo.core.result import Result
from probzoo.core.running.scope import float64
from probzoo.core.schema import Group, Schema, Stored, settings_of
from probzoo.core.sequences import SEQUENCES, Sequences
from probzoo.engines.markov.panel import Panel
from probzoo.inference.information import slopes
from probzoo.models.kinetics import drift
from probzoo.models.kinetics.estimation import JointFitter
from probzoo.models.kinetics.events import Dwells, Rate, decoded, event_table, sliding_sd_path, survival_slope
from probzoo.models.kinetics.parameters import PARAMETERS, Kinetics
from probzoo.models.kinetics.screening import listed, prepare
from probzoo.models.kinetics.traces import SAME_RATE, Traces, as_traces

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.kinetics.model import BondKinetics

_WANG_WIDTH = 90  # frames
_FRAMES = Group(Sequences, {**SEQUENCES.schema, "values": Stored("values", ("frame",))})
# For each constraint, a scale on which an estimate is nearly normal, and the slope of the way back.
_LINKS: dict[str, Any] = {
    "real": (np.positive, np.ones_like),
    "positive": (np.log, np.abs),
    "correlation": (np.arctanh, lambda value: 1 - value**2),
}


def per_site(k_on: Sequence[float], receptor_density: Any, ligand_density: Any) -> Rate:
    sites = number_between("receptor_density", receptor_density, 0)
    sites *= number_between("ligand_density", ligand_density, 0)
    return Rate(*(float(value) / sites for value in k_on))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class KineticsFit(Result):
    """Bond kinetics, with rates per second and positions in the user's units.

    State 0 is unbound. Types of bond follow, by increasing lifetime.

    Attributes:
        log_likelihood: Of the kept frames, at the estimates.
        screening: A row for each trace: whether it was kept, and if not, the reason.
        scores: The BIC of each number of bond types that was tried.
        unbound_probability: The one that the decoding of events assumes.
        tuning: What `unbound_probability="tune"` compared, or None.

    Example:
        >>> traces, dt, *_ = pz.BondKinetics().simulate(3, 1.0, k_on=10, k_off=20, scales=(5, 2))
        >>> pz.BondKinetics().fit(traces, dt).screening["kept"].tolist()
        [True, True, True]
    """

    model: "BondKinetics"
    log_likelihood: float
    screening: pd.DataFrame
    scores: pd.DataFrame
    unbound_probability: float
    tuning: pd.DataFrame | None
    _traces: Traces  # all of them, as given
    _masked: np.ndarray  # positions among the kept frames
    _drifts: np.ndarray  # Legendre coefficients, with a row for each kept trace
    _unit: float
    _point: np.ndarray  # the estimate, in the coordinates of `Kinetics.pack`
    _root: np.ndarray  # of its covariance
    _path: np.ndarray
    _bound_probs: np.ndarray

    _kind: ClassVar[str] = "kinetics.fit"
    _schema: ClassVar[Schema] = {
        "model": settings_of("BondKinetics"),
        "data": Stored("_traces.data", codec=_FRAMES),
        "dt": "_traces.dt",
        "origins": "_traces.origins",
        "log_likelihood": "log_likelihood",
        "screening": "screening",
        "scores": "scores",
        "unbound_probability": "unbound_probability",
        "tuning": "tuning",
        "masked": "_masked",
        "unit": "_unit",
        "point": "_point",
        "root": "_root",
        "drifts": Stored("_drifts", ("kept_trace", "degree")),
        "path": Stored("_path", ("kept_frame",)),
        "bound_probs": Stored("_bound_probs", ("kept_frame",)),
    }

    @property
    def k_on(self) -> float:
        """The cellular on-rate: bonds formed in a second spent unbound."""
        return float(self._kinetics.overall[0] / self.dt)

    @property
    def k_off(self) -> float:
        """One over the mean lifetime of a bond."""
        return float(self._kinetics.overall[1] / self.dt)

    @property
    def k_on_interval(self) -> np.ndarray:
        return self.summary().loc["k_on", ["lower", "upper"]].to_numpy(copy=True)

    @property
    def k_off_interval(self) -> np.ndarray:
        return self.summary().loc["k_off", ["lower", "upper"]].to_numpy(copy=True)

    @property
    def bond_types(self) -> int:
        return self._kinetics.types

    @property
    def scales(self) -> np.ndarray:
        """The standard deviation of the position in each state."""
        return self._kinetics.scales * self._unit

    @property
    def dt(self) -> float:
        return self._traces.dt

    @property
    def events(self) -> pd.DataFrame:
        """A row for each bond on the most probable path, with the wait before it."""
        return event_table(self._kept, self._path)

    @property
    def rejected(self) -> dict[Any, str]:
        """The reason for each trace that was left out."""
        return self.screening["reason"][~self.screening["kept"]].to_dict()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The rates, and each state's noise, with intervals from the observed information.

        Args:
            level: The coverage of each interval.

        Returns:
            A row for each, with `estimate`, `se`, `lower` and `upper`.
        """
        order, units = self.model._order, Units(response=self._unit, time=self.dt)

        def estimate(parameter: Parameter, value: np.ndarray) -> Estimate:
            link, slope = _LINKS[parameter.constraint]

            def linked(steps: np.ndarray) -> np.ndarray:
                return link(
                    Kinetics.unpack(self._point + steps, order).reported(units, order)[parameter.name]
                )

            error = np.linalg.norm(self._root.T @ slopes(linked, len(self._point)), axis=0)
            return Estimate(parameter, value, error * slope(value))

        values = self._kinetics.reported(units, order)
        return estimate_table(
            [estimate(own, values[own.name]) for own in PARAMETERS if own.name in values], level
        )

    def rates(self, level: float = 0.95) -> pd.DataFrame:
        """Both rates by each method: `likelihood`, `dwell`, Wang's `survival_slope`, and `sliding_sd`.

        All but the first read dwell times off a path, which misses short bonds. One that sees too few bonds
        is left out.

        Args:
            level: The coverage of each interval.

        Returns:
            A row for each method, with both rates, their bounds, and the count of `bonds`.
        """
        by_likelihood = self.summary(level).loc[["k_on", "k_off"], ["estimate", "lower", "upper"]]
        bonds = (1 - self._bound_probs).sum() * self.k_on * self.dt
        rows = {"likelihood": [*by_likelihood.to_numpy().ravel(), round(bonds)]}
        for method, events in (("dwell", self.events), ("sliding_sd", self.sliding_sd())):
            dwells = Dwells.of(self._kept, events, self.model.lifetime_window)
            if self._has_bonds and dwells.enough:
                rows[method] = [*dwells.on_rate(level), *dwells.off_rate(level), len(events)]
                if method == "dwell":
                    on, off = (survival_slope(times, level) for times in (dwells.waits, dwells.lifetimes))
                    rows["survival_slope"] = [*on, *off, len(events)]
        columns = [f"{rate}{end}" for rate in ("k_on", "k_off") for end in ("", "_lower", "_upper")]
        return pd.DataFrame(rows.values(), pd.Index(list(rows), name="method"), [*columns, "bonds"])

    def effective_on_rate(self, receptor_density: float, ligand_density: float, level: float = 0.95) -> Rate:
        """A_c k_on = k_on / (receptor_density * ligand_density), with the densities taken as exact.

        Args:
            receptor_density, ligand_density: Molecules in a unit of area.
            level: The coverage of each interval.

        Returns:
            `estimate`, `lower` and `upper`.
        """
        k_on = self.summary(level).loc["k_on", ["estimate", "lower", "upper"]]
        return per_site(k_on, receptor_density, ligand_density)

    def sliding_sd(
        self, width: int = _WANG_WIDTH, thresholds: tuple[float, float] | None = None
    ) -> pd.DataFrame:
        """The events that a sliding standard deviation finds, in the traces less their drift.

        Args:
            width: The frames in the window.
            thresholds: A bond forms below the first and breaks above the second. By default they lie a third
                and two thirds of the way from the bound scale to the unbound one.

        Returns:
            The same columns as `events`.
        """
        width = whole_number("width", width, 2)
        if thresholds is None:
            low, high = np.linspace(self.scales[1:].max(), self.scales[0], 4)[1:3]
        elif np.shape(thresholds) != (2,):
            raise InputError(f"thresholds must be two numbers, (forming, breaking), not {thresholds!r}.")
        else:
            low = number_between("The first threshold", thresholds[0], 0)
            high = number_between("The second threshold", thresholds[1], np.nextafter(low, 0))
        parts = self._panel.split(self._panel.y * self._unit)
        return event_table(
            self._kept, np.concatenate([sliding_sd_path(y, width, (low, high)) for y in parts])
        )

    def table(self) -> pd.DataFrame:
        """Each frame of the kept traces, with its drift, its state and the probability of a bond.

        Returns:
            By time: `trace`, the position, `drift`, `state` and `prob_bound`.
        """
        return _frame_table(self._kept, self._drift, self._path, self._bound_probs)

    def decode(self, traces: Any, dt: float | None = None) -> pd.DataFrame:
        """The same columns as `table`, for new traces under the fitted rates. Shifts are not screened for.

        Args:
            traces, dt: As for `BondKinetics.fit`. The step is the fitted one unless they give another.

        Returns:
            A row for each frame of the usable traces.
        """
        new, order = as_traces(traces, dt, usual_dt=self.dt), self.model._order
        if abs(new.dt / self.dt - 1) > SAME_RATE:
            raise InputError(
                f"The fit has {1 / self.dt:.6g} frames a second, and these traces have {1 / new.dt:.6g}."
            )
        parts, centers, reasons = prepare(new, self.model.screen)
        if unusable := {label: why for label, why in zip(new.labels, reasons, strict=True) if why}:
            warn(f"Some traces were left out. {listed(unusable)}")
        kept, raw = np.flatnonzero([not reason for reason in reasons]), new.split()
        fitter = JointFitter([parts[number] / self._unit for number in kept], order, self.model.drift)
        with float64():
            coefficients = fitter.follow(self._kinetics)
            likelihood = fitter.likelihood(coefficients)
            path = decoded(likelihood.panel, self._kinetics, self.unbound_probability)
            probs = 1 - likelihood.state_probs(self._kinetics)[:, 0]
        drifts = _curves(drift_rows(coefficients, centers[kept], self._unit), likelihood.panel.lengths)
        return _frame_table(new.with_values([raw[number] for number in kept], kept), drifts, path, probs)

    def plot(self, traces: Sequence[Any] | None = None) -> "Figure":
        """Annotated traces, and the log survival curves with the fitted lines.

        Args:
            traces: The labels of those to show. By default they are the first two kept, and one rejected.

        Returns:
            A new Matplotlib figure.
        """
        from probzoo.models.kinetics.plot import plot_kinetics

        return plot_kinetics(self, traces)

    def __repr__(self) -> str:
        kept, total = self._kept.data.lengths, len(self.screening)
        count = f"{len(kept)} of {total} trace{'s' * (total > 1)}"
        seconds = float(f"{kept.sum() * self.dt:.4g}")
        return f"<Bond kinetics fit: {count}, {seconds:,g} s at {1 / self.dt:,.5g} frames a second>"

    @property
    def _kinetics(self) -> Kinetics:
        return Kinetics.unpack(self._point, self.model._order)

    @property
    def _has_bonds(self) -> bool:
        return self.scores["bic"].argmin() > 0

    @cached_property
    def _kept(self) -> Traces:
        kept, parts = np.flatnonzero(self.screening["kept"]), self._traces.split()
        return self._traces.with_values([parts[number] for number in kept], kept)

    @cached_property
    def _drift(self) -> np.ndarray:
        return _curves(self._drifts, self._kept.data.lengths)

    @cached_property
    def _panel(self) -> Panel:
        """The kept traces less their drift, in standard units."""
        values = (self._kept.data.values - self._drift) / self._unit
        values[self._masked] = np.nan
        return Panel(
            values, self._kept.data.lengths, self.model._order, Units(response=self._unit, time=self.dt)
        )

    def _headline(self) -> dict[str, Any]:
        names = ["k_on", "k_off", "k_on_interval", "k_off_interval", "bond_types", "dt", "log_likelihood"]
        names += ["screening", "scores", "unbound_probability", "tuning"]
        estimates = {name: getattr(self, name) for name in names}
        return {"model": "kinetics", "settings": asdict(self.model), **estimates, "rates": self.rates()}

    @classmethod
    def _from_stored(cls, **attributes: Any) -> Self:
        traces = Traces(*(attributes.pop(f"_traces.{name}") for name in ("data", "dt", "origins")))
        return cls(_traces=traces, **attributes)


def drift_rows(coefficients: list[np.ndarray], centers: np.ndarray, unit: float) -> np.ndarray:
    """Coefficients in standard units, as one array in the user's."""
    rows = np.zeros((len(coefficients), max(map(len, coefficients))))
    for row, own in zip(rows, coefficients, strict=True):
        row[: len(own)] = own * unit
    rows[:, 0] += centers
    return rows


def _curves(rows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    return np.concatenate([drift.curve(row, length) for row, length in zip(rows, lengths, strict=True)])


def _frame_table(traces: Traces, drifts: np.ndarray, path: np.ndarray, probs: np.ndarray) -> pd.DataFrame:
    data = traces.data
    times = np.repeat(traces.origins, data.lengths) + runs(0 * data.lengths, data.lengths) * traces.dt
    found = {"drift": drifts, "state": path.astype(int), "prob_bound": probs}
    given = {
        "trace": traces.labels.repeat(data.lengths).to_numpy(),
        unused(data.name, ["time", "trace", *found]): data.values,
    }
    return pd.DataFrame(given | found, pd.Index(times, name="time"))
