"""The model object: settings in, results out."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from probzoo.core.checks import generator, number_between, one_of, set_fields, true_or_false, whole_number
from probzoo.core.errors import InputError
from probzoo.core.progress import progress_bar
from probzoo.core.running.blas import serial_blas
from probzoo.core.running.checkpoints import Checkpoint, resuming
from probzoo.core.running.options import running
from probzoo.core.running.scope import float64
from probzoo.engines.markov.results import checked_schedule
from probzoo.models.kinetics.drift import MAX_DEGREE
from probzoo.models.kinetics.estimation import JointFitter
from probzoo.models.kinetics.events import decoded, half_sampling
from probzoo.models.kinetics.fit import KineticsFit, drift_rows
from probzoo.models.kinetics.notes import failure, fit_notes
from probzoo.models.kinetics.screening import Analysis, analyse
from probzoo.models.kinetics.simulation import Simulation, checked_kinetics, simulate
from probzoo.models.kinetics.traces import Traces, as_traces

if TYPE_CHECKING:
    from probzoo.models.kinetics.posterior import KineticsPosterior

_MAX_TYPES = 5  # more exponential lifetimes can hardly be told apart
_ORDERS = {"ar1": 1, "independent": 0}
_NUMPYRO_DEGREE = 3  # each degree adds a dimension for each trace to NUTS
_SAMPLE_NEEDS_FLOAT64 = "its sampler compares the log-likelihoods of all frames together"


@dataclass(frozen=True)
class BondKinetics:
    """On- and off-rates of bonds, which damp the thermal motion of a force probe.

        position_t = drift(t) + x_t        x_t | state k ~ AR(1) with mean shift_k and sd scale_k
        unbound -> bound at the rate k_on, and back at the rate k_off, in continuous time

    Args:
        noise: "ar1", which also covers uncorrelated noise, or "independent".
        bond_types: How many kinds of bond there are, or "auto" to choose by BIC.
        max_bond_types: The most that "auto" tries.
        drift: The degree of each trace's polynomial drift, or "auto" to choose each by BIC.
        screen: Whether to reject traces with sudden shifts or odd noise, and to mask spikes.
        lifetime_window: The lifetimes, in seconds, that the dwell analysis counts.
        unbound_probability: The share of time unbound that the decoding of events assumes: by default the
            fitted one, or a number, or "tune" for Wang's half-sampling. The fitted rates do not depend on it.

    Example:
        >>> traces, dt, *_ = pz.BondKinetics().simulate(3, 1.0, k_on=10, k_off=20, scales=(5, 2))
        >>> pz.BondKinetics().fit(traces, dt).scales.round()
        array([5., 2.])
    """

    noise: str = "ar1"
    bond_types: int | str = 1
    _: KW_ONLY
    max_bond_types: int = 3
    drift: int | str = "auto"
    screen: bool = True
    lifetime_window: tuple[float, float] = (0.01, 0.5)
    unbound_probability: float | str | None = None

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "noise": one_of("noise", self.noise, _ORDERS),
            "max_bond_types": whole_number("max_bond_types", self.max_bond_types, 1, _MAX_TYPES),
            "lifetime_window": _checked_window(self.lifetime_window),
        }
        for name, low, high in (("bond_types", 1, _MAX_TYPES), ("drift", 0, MAX_DEGREE)):
            if not (isinstance(value := getattr(self, name), str) and value == "auto"):
                checked[name] = whole_number(f'{name}, unless it is "auto",', value, low, high)
        checked["screen"] = true_or_false("screen", self.screen)
        if (value := self.unbound_probability) is not None and not (
            isinstance(value, str) and value == "tune"
        ):
            checked["unbound_probability"] = number_between(
                'unbound_probability, unless it is "tune",', value, 0, 1
            )
        set_fields(self, checked)

    def fit(
        self,
        traces: Any,
        dt: float | None = None,
        *,
        time: Any = None,
        by: Any = None,
        window: tuple[float | None, float | None] | None = None,
        seed: int = 0,
        progress: bool | None = None,
        device: Any = None,
        precision: str = "float64",
        executor: Executor | None = None,
    ) -> KineticsFit:
        """Screen the traces, take off their drift, and fit the rates by maximum likelihood.

        Args:
            traces: One trace, a list or dict of them, a 2-D array, or a DataFrame whose columns are traces.
            dt: Seconds from frame to frame. Without it, times come from `time` or from a pandas index.
            time: A DataFrame's column of times. One called "time" or "t" is found without being named.
            by: A long DataFrame's column that says which trace each row belongs to.
            window: The holding phase, (start, end), in seconds from the start of each trace.
            seed: Taken like every model's; this fit draws no random numbers.
            progress: Whether to show a progress bar. By default, long fits do in a terminal or notebook.
            device, precision, executor: How it runs, as docs/devices.md describes.

        Returns:
            The rates, the bonds that were decoded, and what screening found.
        """
        with running(device, precision, executor):
            generator(seed)
            return self._fit(as_traces(traces, dt, time, by, window), progress)._announced()

    def sample(
        self,
        traces: Any,
        dt: float | None = None,
        *,
        time: Any = None,
        by: Any = None,
        window: tuple[float | None, float | None] | None = None,
        draws: int = 1000,
        chains: int = 4,
        warmup: int = 500,
        seed: int = 0,
        progress: bool | None = None,
        device: Any = None,
        precision: str = "float64",
        executor: Executor | None = None,
        checkpoint: Checkpoint = None,
    ) -> "KineticsPosterior":
        """Draw the rates and the noise by Metropolis, given the screening, drifts and bond types of `fit`.

        Args:
            traces, dt, time, by, window, progress, device, precision, executor: As for `fit`.
            draws, chains, warmup: The steps that each chain keeps, the chains, and the steps that tune them.
            seed: The same seed gives the same draws.
            checkpoint: A file from which an interrupted run resumes.

        Returns:
            The draws, with the fit from which they started.
        """
        from probzoo.models.kinetics.posterior import KineticsPosterior

        with (
            running(device, precision, executor, _SAMPLE_NEEDS_FLOAT64),
            resuming(checkpoint, self, traces, dt, time, by, window, draws, chains, warmup, seed),
        ):
            rng, each = generator(seed), 10 * (self._types[0] + 1)
            schedule = checked_schedule(draws, chains, warmup, each, longest=1_000_000)
            fit = self._fit(as_traces(traces, dt, time, by, window), progress)
            return KineticsPosterior._draw(fit, rng, progress=progress, **schedule)._announced()

    def simulate(
        self,
        traces: int = 30,
        duration: float = 10.0,
        *,
        dt: float = 1 / 1500,
        k_on: Any = 1.4,
        k_off: Any = 26.5,
        scales: Any = (5.2, 3.0),
        shifts: Any = 0.0,
        correlations: Any = 0.0,
        drift: float = 0.0,
        bad: int = 0,
        seed: int = 0,
    ) -> Simulation:
        """Draw `(traces, dt, path, drift, bad)`, by default at Wang's setting.

        Args:
            traces, duration, dt: How many traces, the seconds that each lasts, and those between frames.
            k_on, k_off, shifts: Rates per second, and how far a bond moves the probe. Lists give more types.
            scales, correlations: Of the position in each state, the unbound one's first.
            drift, bad: The standard deviation of each trace's drift, and how many traces get a sudden shift.
            seed: The same seed gives the same data.

        Returns:
            The traces, their step, each one's states and drift, and the numbers of the bad ones.
        """
        dt = number_between("dt", dt, 0)
        kinetics = checked_kinetics(dt, k_on, k_off, scales, shifts, correlations)
        with float64():
            return simulate(kinetics, traces, duration, dt, drift, bad, generator(seed))

    @property
    def numpyro_model(self) -> Callable[..., None]:
        """The generative model, as a NumPyro function `model(traces=None, dt=None, length=1500, degree=...)`.

        Its drift has the degree `drift`, or 3 for "auto".
        """
        from probzoo.models.kinetics.generative import numpyro_function

        def refuse(*args: Any, **kwargs: Any) -> None:  # at the call, so that inspecting the object is safe
            raise InputError(
                "numpyro_model needs a number of types, such as BondKinetics(bond_types=fit.bond_types)."
            )

        types, degree = self.bond_types, self.drift if isinstance(self.drift, int) else _NUMPYRO_DEGREE
        return refuse if isinstance(types, str) else numpyro_function(types, self._order, degree)

    @property
    def _order(self) -> int:
        return _ORDERS[self.noise]

    @property
    def _types(self) -> tuple[int, bool]:
        """The most types to fit, and whether to choose among them."""
        return (self.max_bond_types, True) if isinstance(self.bond_types, str) else (self.bond_types, False)

    def _fit(self, traces: Traces, progress: bool | None) -> KineticsFit:
        with serial_blas(), progress_bar("Fitting", None, progress) as bar:
            template = JointFitter([], self._order, self.drift, bar.update)
            analysis = analyse(traces, template, self._types, self.screen)
            prepared, kept, unit, (maximum, coefficients, likelihood, scores) = analysis
            kinetics, panel = maximum.kinetics, likelihood.panel
            with float64():
                root, identified = likelihood.covariance_root(kinetics)
            probs, (unbound, tuning) = likelihood.state_probs(kinetics), self._unbound(traces, analysis)
            path = decoded(panel, kinetics, unbound) * np.int8(analysis.joint.has_bonds)
        trouble = failure(analysis, identified)
        notes = list(fit_notes(traces, analysis, probs, root, self.drift == "auto"))
        if tuning is not None and tuning.empty:
            notes.append(
                "There are too few bonds for half-sampling, so the fitted unbound probability was kept."
            )
        raw, to_user = traces.split(), panel.observed * np.log(unit)
        return KineticsFit(
            model=self,
            log_likelihood=float(maximum.log_likelihood - to_user),
            screening=_screening_table(traces, analysis),
            scores=scores + np.array([-1, 2]) * to_user,
            unbound_probability=unbound,
            tuning=tuning,
            converged=trouble is None,
            notes=tuple(notes if trouble is None else [trouble, *notes]),
            _traces=traces,
            _masked=np.flatnonzero(np.isnan(panel.y) & ~np.isnan(np.concatenate([raw[n] for n in kept]))),
            _drifts=drift_rows(coefficients, prepared.centers[kept], unit),
            _unit=unit,
            _point=kinetics.pack(self._order),
            _root=root,
            _path=path,
            _bound_probs=1 - probs[:, 0],
        )

    def _unbound(self, traces: Traces, analysis: Analysis) -> tuple[float, pd.DataFrame | None]:
        kinetics, panel = analysis.joint.maximum.kinetics, analysis.joint.likelihood.panel
        fitted = float(np.clip(kinetics.shares[0], 1e-12, 1 - 1e-12))
        if not isinstance(self.unbound_probability, str):
            return self.unbound_probability or fitted, None
        corrected = traces.with_values(panel.split(panel.y), analysis.kept)
        tuning = half_sampling(corrected, kinetics, self._order, self.lifetime_window)
        return fitted if tuning.empty else float(tuning["error"].idxmin()), tuning


def _checked_window(window: Any) -> tuple[float, float]:
    """An open end is kept as a very long time, since JSON has no infinity."""
    low, high = window if np.shape(window) == (2,) else (None, None)
    high = np.inf if high is None else high
    if not (isinstance(low, Real) and isinstance(high, Real) and 0 <= float(low) < min(float(high), 1e9)):
        raise InputError(f"lifetime_window must be (shortest, longest), in seconds, not {window!r}.")
    return float(low), min(float(high), 1e9)


def _screening_table(traces: Traces, analysis: Analysis) -> pd.DataFrame:
    raw, (clean, _, reasons) = traces.split(), analysis.prepared
    terms = np.zeros(len(raw), int)
    terms[analysis.kept] = list(map(len, analysis.joint.coefficients))
    frames, left = (np.array([np.count_nonzero(~np.isnan(y)) for y in parts]) for parts in (raw, clean))
    columns = {"kept": terms > 0, "reason": reasons, "frames": frames, "masked": frames - left}
    return pd.DataFrame({**columns, "drift_degree": np.maximum(terms - 1, 0)}, traces.labels)
