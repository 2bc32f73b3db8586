"""The result of a maximum-likelihood fit."""

from dataclasses import asdict, dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from probzoo.core.errors import InputError
from probzoo.core.parameters import Parameter, axes_of, stored
from probzoo.core.prediction import Prediction
from probzoo.core.result import Result
from probzoo.core.running.scope import float64
from probzoo.core.schema import Schema, Stored, settings_of
from probzoo.core.sequences import SEQUENCES, Sequences, as_sequences
from probzoo.inference.information import warn_unless_identified
from probzoo.models.hmm.fit import check_size
from probzoo.models.switching import forecasting
from probzoo.models.switching.expectation import Effects, Expectation, expect
from probzoo.models.switching.parameters import Parameters
from probzoo.models.switching.problem import Problem
from probzoo.models.switching.uncertainty import estimate_errors, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.switching.model import SwitchingAR

MAX_SUBJECTS = 100_000
_MAX_WORK = 80_000_000  # points times states times (order + 2)
_SLIGHT = 1e-5  # a node's weight that no probability would show


def checked_subjects(y: Any, orders: tuple[int, ...], limit: int = _MAX_WORK) -> Sequences:
    data = as_sequences(y, check=partial(check_size, states=len(orders), limit=limit // (max(orders) + 2)))
    if len(data.lengths) > MAX_SUBJECTS:
        raise InputError(f"{data.name} has {len(data.lengths):,} subjects; the limit is {MAX_SUBJECTS:,}.")
    return data


def state_table(data: Sequences, probs: np.ndarray) -> pd.DataFrame:
    return data.table({"state": probs.argmax(1), **{f"prob_{k}": column for k, column in enumerate(probs.T)}})


PARAMETERS = (
    Parameter("intercepts", ("state",)),
    Parameter("coefficients", ("state", "lag")),
    Parameter("scales", ("state",)),
    Parameter("effect_scale"),
    Parameter("transition", ("state", "next_state")),
    Parameter("initial", ("state",)),
    Parameter("effects", ("subject",)),
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SwitchingARFit(Result):
    """A fitted switching autoregression, in the user's units.

    State k has the k-th order, and states of one order come by increasing intercept.
    `state_probs` and `standard_errors` are computed when first used.
    """

    model: "SwitchingAR"
    intercepts: np.ndarray
    coefficients: np.ndarray  # [k, j] is that of lag j + 1 in state k, and zero beyond the state's order
    scales: np.ndarray
    effect_scale: float  # zero for one subject
    transition: np.ndarray  # [i, j] is the chance of going from state i to state j
    initial: np.ndarray  # the stationary distribution
    effects: np.ndarray  # the mean of each subject's effect, given its data and the estimates
    effect_sds: np.ndarray
    log_likelihood: float
    iterations: int
    _counts: np.ndarray  # expected observations in each state
    _data: Sequences

    _kind: ClassVar[str] = "switching-ar.fit"
    _schema: ClassVar[Schema] = {
        "model": settings_of("SwitchingAR"),
        "data": Stored("_data", codec=SEQUENCES),
        **stored(*PARAMETERS),
        "effect_sds": Stored("effect_sds", ("subject",)),
        "log_likelihood": "log_likelihood",
        "iterations": "iterations",
        "counts": Stored("_counts", ("state",)),
        "state_probs": Stored("_state_probs", ("observation", "state")),
        "errors": Stored("_errors", {**axes_of(PARAMETERS), "stationary": ("state",)}),
    }

    @property
    def n_states(self) -> int:
        return len(self.scales)

    @property
    def state_probs(self) -> Any:
        """p(x_t = k | y), with a row for each observation; a list of such arrays for a list of subjects."""
        return self._data.like_input(self._state_probs)

    @property
    def path(self) -> Any:
        """The most probable state at each time; a list of such arrays for a list of subjects."""
        return self._data.like_input(self._state_probs.argmax(1))

    @property
    def standard_errors(self) -> dict[str, Any]:
        """For "intercepts", "coefficients", "scales", "effect_scale", "transition" and "stationary"."""
        effect_scale = float(self.summary()["se"].get("effect_scale", 0.0))  # which warns, if need be
        return {**{name: np.array(self._errors[name]) for name in _WITH_ERRORS}, "effect_scale": effect_scale}

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each parameter, and each state's stationary share, with errors from the observed information."""
        problem = self._problem
        warn_unless_identified(self._errors["identified"])
        return summarise(
            self._parameters, self._errors, self._counts, problem.free, level, problem.has_effects
        )

    def table(self) -> pd.DataFrame:
        """Each observation with its most probable state, and every state's probability."""
        return state_table(self._data, self._state_probs)

    def subjects(self) -> pd.DataFrame:
        """Each subject's count of used observations, and the mean and sd of its effect."""
        return self._subjects(self.effects, self.effect_sds)

    def decode(self, y: Any) -> pd.DataFrame:
        """The same columns as `table`, for new subjects under the fitted parameters."""
        data = checked_subjects(y, self.model._orders)
        return state_table(data, self._decode(self._problem.for_data(data), self._standardised))

    def forecast(self, steps: int = 1, *, level: float = 0.95, seed: int = 0) -> Prediction:
        """The next `steps` values, with the axes (subject, step) if a list of subjects was fitted.

        The intervals hold the doubt about the state and the effect. The posterior's add the parameters'.
        """
        panel, effects = self._problem.panel, self._likely(self._expectation.effects)
        with float64():
            probs = panel.probs_at(self._standardised, effects.jobs(panel), forecasting.origins(panel))
        bounds = np.searchsorted(effects.owners, np.arange(panel.subjects + 1))
        parameters = self._parameters.take(None).take(np.zeros(forecasting.PATHS, int))
        levels = (np.arange(forecasting.PATHS) + 0.5) / forecasting.PATHS

        def futures(subject: int) -> forecasting.Futures:
            shares = np.cumsum(effects.weights[bounds[subject] : bounds[subject + 1]])
            nodes = bounds[subject] + np.searchsorted(shares, levels * shares[-1])
            return forecasting.Futures(parameters, effects.points[nodes] * self._problem.spread, probs[nodes])

        return forecasting.forecast(self._data, panel, futures, steps, level, seed)

    def plot(self) -> "Figure":
        """A few subjects coloured by state, beside each value against the one before."""
        from probzoo.models.switching.plot import plot_subjects

        weights = self._parameters.weights
        return plot_subjects(self._data, self._state_probs.argmax(1), weights, self.scales, self.effects)

    def __repr__(self) -> str:
        return f"<Switching AR fit: {self._describe()}>"

    def _describe(self) -> str:
        states = f"{self.n_states} state{'s' * (self.n_states > 1)}"
        return f"{states} of order {self.model.order}, {self._data.describe()}"

    def _subjects(self, means: np.ndarray, sds: np.ndarray) -> pd.DataFrame:
        labels = pd.Index([0]) if self._data.labels is None else self._data.labels
        columns = {"observations": self._problem.panel.counts, "effect": means, "sd": sds}
        return pd.DataFrame(columns, labels.rename("sequence"))

    @staticmethod
    def _likely(effects: Effects) -> Effects:
        return Effects._make(array[effects.weights > _SLIGHT] for array in effects)

    def _decode(
        self, problem: Problem, parameters: Parameters, known: Expectation | None = None
    ) -> np.ndarray:
        with float64():
            effects = self._likely((known or expect(problem.panel, parameters)).effects)
            return problem.panel.state_probs(parameters, effects.jobs(problem.panel), effects.weights)

    @property
    def _parameters(self) -> Parameters:
        weights = np.column_stack([self.intercepts, self.coefficients])
        return Parameters(weights, self.scales, self.transition, self.initial, np.array(self.effect_scale))

    @property
    def _standardised(self) -> Parameters:
        """As a batch of one."""
        return self._problem.standardised(self._parameters).take(None)

    @cached_property
    def _problem(self) -> Problem:
        return Problem.of(self._data, self.model._orders)

    @cached_property
    def _expectation(self) -> Expectation:
        with float64():
            return expect(self._problem.panel, self._standardised)

    @cached_property
    def _state_probs(self) -> np.ndarray:
        return self._decode(self._problem, self._standardised, self._expectation)

    @cached_property
    def _errors(self) -> dict[str, Any]:
        with float64():
            return estimate_errors(self._problem, self._standardised, self._expectation)

    def _headline(self) -> dict[str, Any]:
        names = ("intercepts", "coefficients", "scales", "effect_scale", "transition", "log_likelihood")
        estimates = {name: getattr(self, name) for name in names}
        return {"model": "switching-ar", "settings": asdict(self.model), **estimates}


_WITH_ERRORS = ("intercepts", "coefficients", "scales", "transition", "stationary")
