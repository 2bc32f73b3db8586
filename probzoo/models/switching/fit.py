"""The result of a maximum-likelihood fit."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import scipy  # its submodules load on first use

from probzoo.core.checks import tail_of
from probzoo.core.errors import InputError
from probzoo.core.parameters import Estimate, Units, axes_of, estimate_table, stored
from probzoo.core.prediction import Prediction
from probzoo.core.running.scope import float64
from probzoo.core.schema import Schema, Stored, settings_of
from probzoo.core.sequences import Sequences
from probzoo.engines.markov.autoregression import Autoregression
from probzoo.engines.markov.coordinates import RARE_MOVE
from probzoo.engines.markov.effects import Expectation, MixedSmoother, normal_equations
from probzoo.engines.markov.emission import Parameters
from probzoo.engines.markov.panel import Panel
from probzoo.engines.markov.priors import SCALES, STATIONARY
from probzoo.engines.markov.results import MarkovFit, checked_sequences, state_table
from probzoo.engines.markov.smoothing import Jobs
from probzoo.inference.information import warn_unless_identified
from probzoo.models.switching import forecasting
from probzoo.models.switching.estimation import Curvature
from probzoo.models.switching.parameters import (
    COEFFICIENTS,
    EFFECT_SCALE,
    INTERCEPTS,
    PARAMETERS,
    reported,
    standardised,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.switching.model import SwitchingAR

MAX_SUBJECTS = 100_000  # each has about a dozen nodes or more in memory
_MAX_WORK = 80_000_000  # points times states times (order + 2): 640 MB in an array
_SLIGHT = 1e-5  # a node's weight that no probability would show


def checked_subjects(y: Any, orders: tuple[int, ...], limit: int = _MAX_WORK) -> Sequences:
    data = checked_sequences(y, len(orders), limit // (max(orders) + 2))
    if len(data.lengths) > MAX_SUBJECTS:
        raise InputError(f"{data.name} has {len(data.lengths):,} subjects; the limit is {MAX_SUBJECTS:,}.")
    return data


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SwitchingARFit(MarkovFit):
    """A fitted switching autoregression, in the user's units.

    State k has the k-th order, and states of one order come by increasing intercept.
    `state_probs` and `standard_errors` are computed when first used.

    Attributes:
        intercepts, scales: Of each state.
        coefficients: [k, j] is that of lag j + 1 in state k, and zero beyond the state's order.
        effect_scale: The standard deviation of the effects; zero for one subject.
        transition, initial: The chance of going from each state to each, and the stationary distribution.
        effects, effect_sds: The mean and sd of each subject's effect, given its data and the estimates.
        log_likelihood, iterations: Where the estimator ended, and after how many steps.

    Example:
        >>> y = pz.SwitchingAR().simulate([100] * 4).y
        >>> pz.SwitchingAR().fit(y).subjects()["observations"].tolist()
        [99, 99, 99, 99]
    """

    model: "SwitchingAR"
    intercepts: np.ndarray
    coefficients: np.ndarray
    effect_scale: float
    effects: np.ndarray
    effect_sds: np.ndarray

    _kind: ClassVar[str] = "switching-ar.fit"
    _schema: ClassVar[Schema] = {
        "model": settings_of("SwitchingAR"),
        **stored(*PARAMETERS),
        "effect_sds": Stored("effect_sds", ("subject",)),
        "errors": Stored("_errors", axes_of([*PARAMETERS, STATIONARY])),
    }

    @property
    def path(self) -> Any:
        """The most probable state at each time; a list of such arrays for a list of subjects."""
        return self._data.like_input(self._state_probs.argmax(1))

    @property
    def standard_errors(self) -> dict[str, Any]:
        """For "intercepts", "coefficients", "scales", "effect_scale", "transition" and "stationary"."""
        effect_scale = float(self.summary()["se"].get("effect_scale", 0.0))  # which warns, if need be
        names = "intercepts", "coefficients", "scales", "transition", "stationary"
        return {**{name: np.array(self._errors[name]) for name in names}, "effect_scale": effect_scale}

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each parameter, and each state's stationary share, with errors from the observed information.

        Args:
            level: The coverage of each interval.

        Returns:
            A row for each, with `estimate`, `se`, `lower` and `upper`.
        """
        warn_unless_identified(self._errors["identified"])
        intercepts, effect_scale = self._between_subjects(tail_of(level))
        within = [
            Estimate(own, getattr(self, own.name), self._errors[own.name]) for own in (COEFFICIENTS, SCALES)
        ]
        estimates = [
            intercepts,
            *within,
            *[effect_scale] * self._emission.has_effects,
            *self._chain_estimates(),
        ]
        absent = np.argwhere(~self._emission.own_weights[:, 1:])
        return estimate_table(estimates, level).drop([f"coefficients[{k}, {j}]" for k, j in absent])

    def table(self) -> pd.DataFrame:
        """Each observation with its most probable state, and every state's probability.

        Returns:
            The data, `state`, `prob_0`, `prob_1`, and so on.
        """
        return state_table(self._data, self._state_probs)

    def subjects(self) -> pd.DataFrame:
        """Each subject's count of used observations, and the mean and sd of its effect.

        Returns:
            A row for each subject, with `observations`, `effect` and `sd`.
        """
        return self._subjects(self.effects, self.effect_sds)

    def decode(self, y: Any) -> pd.DataFrame:
        """The same columns as `table`, for new subjects under the fitted parameters.

        Args:
            y: In any form that `SwitchingAR.fit` takes.

        Returns:
            A row for each new observation.
        """
        return self._decode(y, self._standardised)

    def forecast(self, steps: int = 1, *, level: float = 0.95, seed: int = 0) -> Prediction:
        """The next `steps` values, with the axes (subject, step) if a list of subjects was fitted.

        The intervals hold the doubt about the state and the effect. The posterior's add the parameters'.

        Args:
            steps, level, seed: How far ahead, the coverage of each interval, and the seed of the simulation.

        Returns:
            The `mean`, `sd`, `lower` and `upper` of each value.
        """
        panel, (jobs, weights) = self._panel, _likely(self._smoother, self._expectation)
        with float64():
            probs = self._smoother.probs_at(self._standardised, jobs, forecasting.origins(panel))
        bounds = np.searchsorted(jobs.subjects, np.arange(panel.subjects + 1))
        parameters = standardised(vars(self), Units()).take(None).take(np.zeros(forecasting.PATHS, int))
        levels = (np.arange(forecasting.PATHS) + 0.5) / forecasting.PATHS

        def futures(subject: int) -> forecasting.Futures:
            shares = np.cumsum(weights[bounds[subject] : bounds[subject + 1]])
            nodes = bounds[subject] + np.searchsorted(shares, levels * shares[-1])
            return forecasting.Futures(parameters, jobs.effects[nodes] * panel.units.response, probs[nodes])

        return forecasting.forecast(self._data, panel, futures, steps, level, seed)

    def plot(self) -> "Figure":
        """A few subjects coloured by state, beside each value against the one before.

        Returns:
            A new Matplotlib figure.
        """
        from probzoo.models.switching.plot import plot_subjects

        weights = np.column_stack([self.intercepts, self.coefficients])
        return plot_subjects(self._data, self._state_probs.argmax(1), weights, self.scales, self.effects)

    def __repr__(self) -> str:
        states = f"{self.n_states} state{'s' * (self.n_states > 1)}"
        return f"<Switching AR fit: {states} of order {self.model.order}, {self._data.describe()}>"

    def _subjects(self, means: np.ndarray, sds: np.ndarray) -> pd.DataFrame:
        labels = pd.Index([0]) if self._data.labels is None else self._data.labels
        columns = {"observations": self._panel.counts, "effect": means, "sd": sds}
        return pd.DataFrame(columns, labels.rename("sequence"))

    def _decode(self, y: Any, parameters: Parameters) -> pd.DataFrame:
        data = checked_subjects(y, self.model._orders)
        smoother = MixedSmoother(self._emission, Panel.of(data, self._panel.order, self._panel))
        with float64():
            jobs, weights = _likely(smoother, smoother.statistics(parameters))
            return state_table(data, smoother.mean_probs(parameters, jobs, weights))

    def _between_subjects(self, tail: float) -> tuple[Estimate, Estimate]:
        """The intercepts and the effect scale, which rest on subjects who may be few.

        The subjects' own estimates of their effects have the variance T = effect_scale^2 + noise^2, whose
        estimate is a multiple of a chi-square. Unlike Wald's, its interval holds for few subjects and at 0.
        """
        errors, scale = self._errors, self.effect_scale
        freedom, noise = max(errors["subjects"] - 1, 1.0), errors["noise"]
        total = scale**2 + noise**2
        between = (
            np.minimum(total / errors["subjects"], errors["intercepts"] ** 2) * self._emission.has_effects
        )
        variances = errors["intercepts"] ** 2 + between / freedom
        shares = between * (1 + 1 / freedom) / np.maximum(variances, 1e-300)
        t = -scipy.special.stdtrit(freedom / np.maximum(shares, 1e-6) ** 2, tail)  # Satterthwaite's
        bounds = self.intercepts - t * np.sqrt(variances), self.intercepts + t * np.sqrt(variances)
        intercepts = Estimate(INTERCEPTS, self.intercepts, errors["intercepts"], bounds=bounds)

        logs = np.log((freedom + 1) / scipy.special.chdtri(freedom, np.array([tail, 1 - tail])))
        # What doubt about the states and the coefficients adds to the variance of log T
        extra = np.clip((2 * scale * errors["effect_scale"] / total) ** 2 - 2 / (freedom + 1), 0, 100)
        limits = total * np.exp(np.sign(logs) * np.sqrt(logs**2 + extra * scipy.special.ndtri(tail) ** 2))
        lower, upper = np.sqrt(np.maximum(limits - noise**2, 0))
        # At zero the curvature gives no error, so take the scale that one error of T would allow.
        se = min(errors["effect_scale"] or np.inf, np.inf if scale > noise else noise * (2 / freedom) ** 0.25)
        return intercepts, Estimate(EFFECT_SCALE, scale, se, bounds=(min(lower, scale), upper))

    @property
    def _standardised(self) -> Parameters:
        """As a batch of one."""
        return standardised(vars(self), self._panel.units).take(None)

    @property
    def _panel(self) -> Panel:
        return self._smoother.panel

    @property
    def _emission(self) -> Any:
        return self._smoother.emission

    @cached_property
    def _smoother(self) -> MixedSmoother:
        panel = Panel.of(self._data, max(self.model._orders))
        return MixedSmoother(Autoregression.for_panel(self.model._orders, panel), panel)

    @cached_property
    def _expectation(self) -> Expectation:
        with float64():
            return self._smoother.statistics(self._standardised)

    @cached_property
    def _state_probs(self) -> np.ndarray:
        with float64():
            return self._smoother.mean_probs(self._standardised, *_likely(self._smoother, self._expectation))

    @cached_property
    def _errors(self) -> dict[str, Any]:
        """With how many equal `subjects` these are worth, and the `noise` with which one shows its effect."""
        base, known, units = self._standardised, self._expectation, self._panel.units
        local = Curvature(self._emission, base, known, RARE_MOVE)

        def score(step: np.ndarray) -> np.ndarray:
            there = local.displaced(step[None])  # on fixed nodes, whose error then cancels in a difference
            return local.score(there, self._smoother.statistics(there, known.nodes) if step.any() else known)[
                0
            ]

        with float64():
            errors, identified = local.errors(
                lambda steps: np.array(list(map(score, steps))),
                local.basis,
                lambda regressions: regressions.shifted(units.center / units.response),
            )
        named = reported(errors, units, shift=False)
        named["stationary"] = named.pop("initial")
        precisions = normal_equations(base.emission, known.grams, known.means).precisions[0]
        shares = precisions / (1 + base.emission.effect_scale**2 * precisions)
        variance = (shares**2 / np.maximum(precisions, 1e-100)).sum() / (shares @ shares)
        subjects, noise = shares.sum() ** 2 / (shares @ shares), variance**0.5 * units.response
        return {**named, "identified": identified, "subjects": float(subjects), "noise": float(noise)}

    def _headline(self) -> dict[str, Any]:
        names = ("intercepts", "coefficients", "scales", "effect_scale", "transition", "log_likelihood")
        estimates = {name: getattr(self, name) for name in names}
        return {"model": "switching-ar", "settings": asdict(self.model), **estimates}


def _likely(smoother: MixedSmoother, expectation: Expectation) -> tuple[Jobs, np.ndarray]:
    """A job for each effect that matters, and its weight."""
    owners, points, weights = (own[expectation.effects.weights > _SLIGHT] for own in expectation.effects)
    return smoother.jobs(owners, points), weights
