"""The result of Gibbs sampling."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from probzoo.core.parameters import Labels
from probzoo.core.posterior import ModelPosterior, mixing_problem
from probzoo.core.prediction import Prediction
from probzoo.core.running.scope import float64
from probzoo.core.schema import Schema, Stored
from probzoo.engines.markov.chains import stationary_start
from probzoo.models.switching import forecasting
from probzoo.models.switching.fit import PARAMETERS, SwitchingARFit, checked_subjects, state_table
from probzoo.models.switching.parameters import Parameters
from probzoo.models.switching.sampling import sample_posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AVERAGED_DRAWS, _DECODING_DRAWS, _FORECAST_DRAWS = 100, 20, 512


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SwitchingARPosterior(ModelPosterior):
    """Draws of `intercepts`, `coefficients`, `scales` and `transition`, and for several subjects of
    `effect_scale` and `effects`.

    `fit` is the maximum-likelihood fit from which the chains started, and whose labels they use.
    """

    fit: SwitchingARFit

    _kind: ClassVar[str] = "switching-ar.posterior"
    _parameters = PARAMETERS
    _schema: ClassVar[Schema] = {"state_probs": Stored("_state_probs", ("observation", "state"))}

    @property
    def state_probs(self) -> Any:
        """p(x_t = k | y), averaged over 100 evenly spaced draws."""
        return self.fit._data.like_input(self._state_probs)

    def table(self) -> pd.DataFrame:
        """Each observation with its most probable state, and every state's probability."""
        return state_table(self.fit._data, self._state_probs)

    def subjects(self) -> pd.DataFrame:
        """Each subject's count of used observations, and the posterior mean and sd of its effect."""
        effects = self._thinned()[1]
        return self.fit._subjects(effects.mean(0), effects.std(0))

    def decode(self, y: Any) -> pd.DataFrame:
        """The same columns as `table`, for new subjects, averaged over 20 draws."""
        data, problem = checked_subjects(y, self.fit.model._orders), self.fit._problem
        parameters = problem.standardised(self._thinned(_DECODING_DRAWS)[0])
        return state_table(data, self.fit._decode(problem.for_data(data), parameters))

    def forecast(self, steps: int = 1, *, level: float = 0.95, seed: int = 0) -> Prediction:
        """Like the fit's, with the doubt about the parameters too."""
        problem, (parameters, effects) = self.fit._problem, self._thinned(_FORECAST_DRAWS)
        panel = problem.panel
        with float64():
            jobs = panel.each(len(effects), effects / problem.spread)
            probs = panel.probs_at(problem.standardised(parameters), jobs, forecasting.origins(panel))

        def futures(subject: int) -> forecasting.Futures:
            return forecasting.Futures(parameters, effects[:, subject], probs[subject :: panel.subjects])

        return forecasting.forecast(self.fit._data, panel, futures, steps, level, seed)

    def plot(self) -> "Figure":
        """A few subjects coloured by state, beside the regressions at the posterior means."""
        from probzoo.models.switching.plot import plot_subjects

        parameters, effects = self._thinned()
        means = (array.mean(0) for array in (parameters.weights, parameters.scales, effects))
        return plot_subjects(self.fit._data, self._state_probs.argmax(1), *means)

    @classmethod
    def _draw(cls, fit: SwitchingARFit, rng: np.random.Generator, **schedule: Any) -> Self:
        problem = fit._problem
        sampled, effects = sample_posterior(problem, fit._standardised, fit._expectation, rng, **schedule)
        weights, scales, transition, _, effect_scale = problem.in_user_units(sampled)
        draws = {"intercepts": weights[..., 0], "coefficients": weights[..., 1:], "scales": scales}
        draws = {name: array for name, array in draws.items() if array.size} | {"transition": transition}
        if problem.has_effects:
            draws["effect_scale"] = effect_scale
        # Among many effects, some would fail the check by chance. One that is stuck shows in their scale.
        trouble = mixing_problem(draws)
        if problem.has_effects:
            draws["effects"] = effects * problem.spread
        return cls(fit=fit, draws=draws, **cls._verdict(trouble, fit))

    def _thinned(self, count: int | None = None) -> tuple[Parameters, np.ndarray]:
        """Evenly spaced draws along one axis, in the user's units, and their effects."""
        flat = {name: array.reshape(-1, *array.shape[2:]) for name, array in self.draws.items()}
        total, states = flat["scales"].shape
        rows = np.linspace(0, total - 1, min(count or total, total)).round().astype(int)
        weights = np.dstack([flat["intercepts"], flat.get("coefficients", np.empty((total, states, 0)))])
        chain = flat["transition"], stationary_start(flat["transition"])
        parameters = Parameters(weights, flat["scales"], *chain, flat.get("effect_scale", np.zeros(total)))
        return parameters.take(rows), flat.get("effects", np.zeros((total, len(self.fit.effects))))[rows]

    @cached_property
    def _state_probs(self) -> np.ndarray:
        problem, (parameters, effects) = self.fit._problem, self._thinned(_AVERAGED_DRAWS)
        with float64():
            jobs = problem.panel.each(len(effects), effects / problem.spread)
            return problem.panel.state_probs(problem.standardised(parameters), jobs)

    def _labels(self) -> Labels:
        return {"subject": self.fit._data.labels.tolist()} if "effects" in self.draws else {}  # type: ignore[union-attr]

    def _observed(self) -> tuple[np.ndarray, np.ndarray]:
        positions = np.flatnonzero(self.fit._problem.panel.used)
        return positions, self.fit._data.values[positions]

    def _pointwise_log_likelihood(self) -> np.ndarray:
        problem, (parameters, effects) = self.fit._problem, self._thinned()
        with float64():
            held_out = problem.panel.log_held_out(problem.standardised(parameters), effects / problem.spread)
        held_out -= np.log(problem.spread)
        return held_out.reshape(*self.draws["scales"].shape[:2], -1)
