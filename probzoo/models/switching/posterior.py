"""The result of Gibbs sampling."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from probzoo.core.parameters import Labels, Units
from probzoo.core.posterior import mixing_problem
from probzoo.core.prediction import Prediction
from probzoo.core.running.scope import float64
from probzoo.engines.markov.chains import StationaryStart
from probzoo.engines.markov.effects import Regressions
from probzoo.engines.markov.effects_gibbs import Subjects
from probzoo.engines.markov.emission import Parameters
from probzoo.engines.markov.gibbs import Target, relabelled, run_gibbs, scattered
from probzoo.engines.markov.priors import Priors, rounding_scale
from probzoo.engines.markov.results import AVERAGED_DRAWS, MarkovPosterior, state_table
from probzoo.models.switching import forecasting
from probzoo.models.switching.fit import SwitchingARFit
from probzoo.models.switching.parameters import EFFECTS, PARAMETERS, reported, standardised

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DECODING_DRAWS = 20  # each costs a quadrature for every new subject
_FORECAST_DRAWS = 512  # sixteen paths from each


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SwitchingARPosterior(MarkovPosterior):
    """Draws of `intercepts`, `coefficients`, `scales` and `transition`, and for several subjects of
    `effect_scale` and `effects`.

    `fit` is the maximum-likelihood fit from which the chains started, and whose labels they use.

    Example:
        >>> y = pz.SwitchingAR().simulate([100] * 4).y
        >>> pz.SwitchingAR().sample(y, draws=300, chains=2, warmup=100).draws["scales"].mean((0, 1)).round()
        array([1., 1.])
    """

    fit: SwitchingARFit

    _kind: ClassVar[str] = "switching-ar.posterior"
    _parameters = PARAMETERS

    def table(self) -> pd.DataFrame:
        """Each observation with its most probable state, and every state's probability.

        Returns:
            The data, `state`, `prob_0`, `prob_1`, and so on.
        """
        return state_table(self.fit._data, self._state_probs)

    def subjects(self) -> pd.DataFrame:
        """Each subject's count of used observations, and the posterior mean and sd of its effect.

        Returns:
            A row for each subject, with `observations`, `effect` and `sd`.
        """
        effects = self._thinned(units=Units())[1]
        return self.fit._subjects(effects.mean(0), effects.std(0))

    def decode(self, y: Any) -> pd.DataFrame:
        """The same columns as `table`, for new subjects, averaged over 20 draws.

        Args:
            y: In any form that `SwitchingAR.fit` takes.

        Returns:
            A row for each new observation.
        """
        return self.fit._decode(y, self._thinned(_DECODING_DRAWS)[0])

    def forecast(self, steps: int = 1, *, level: float = 0.95, seed: int = 0) -> Prediction:
        """Like the fit's, with the doubt about the parameters too.

        Args:
            steps, level, seed: How far ahead, the coverage of each interval, and the seed of the simulation.

        Returns:
            The `mean`, `sd`, `lower` and `upper` of each value.
        """
        smoother, panel, (parameters, effects) = (
            self.fit._smoother,
            self.fit._panel,
            self._thinned(_FORECAST_DRAWS),
        )
        with float64():
            jobs = smoother.each(len(effects), effects)
            probs = smoother.probs_at(parameters, jobs, forecasting.origins(panel))
        parameters, effects = self._thinned(_FORECAST_DRAWS, Units())

        def futures(subject: int) -> forecasting.Futures:
            return forecasting.Futures(parameters, effects[:, subject], probs[subject :: panel.subjects])

        return forecasting.forecast(self.fit._data, panel, futures, steps, level, seed)

    def plot(self) -> "Figure":
        """A few subjects coloured by state, beside the regressions at the posterior means.

        Returns:
            A new Matplotlib figure.
        """
        from probzoo.models.switching.plot import plot_subjects

        parameters, effects = self._thinned(units=Units())
        means = (array.mean(0) for array in (*parameters.emission[:2], effects))
        return plot_subjects(self.fit._data, self._state_probs.argmax(1), *means)

    @classmethod
    def _draw(cls, fit: SwitchingARFit, rng: np.random.Generator, chains: int, **schedule: Any) -> Self:
        panel, emission, known, estimate = (
            fit._panel,
            fit._emission,
            fit._expectation,
            fit._standardised.take(0),
        )
        priors = Priors.spanning(np.nanmin(panel.y), np.nanmax(panel.y), rounding_scale(panel.y))
        pivot = estimate.emission

        def start() -> dict[str, Any]:
            shifts, scales = scattered(pivot.scales, priors, rng)
            weights = pivot.weights + np.outer(shifts, np.arange(panel.order + 1) == 0)
            # Steps in the logarithm cannot leave an estimate of zero.
            effect_scale = max(pivot.effect_scale, pivot.scales.min() / 10)
            effect_scale *= np.exp(0.3 * rng.standard_normal())
            regressions = Regressions(weights, scales, np.array(effect_scale * emission.has_effects))
            return {**estimate._replace(emission=regressions).by_name(), "effects": known.means[0]}

        target, starts = Target(Subjects.of(fit._smoother), priors), [start() for _ in range(chains)]
        kept = run_gibbs(emission, StationaryStart(), target, starts, rng, **schedule)
        sampled, shifts = Parameters.of(Regressions, kept), kept["effects"].mean(2) - known.means.mean()
        costs = emission.labelling_costs(sampled.emission, shifts, pivot, known.grams[0].sum(0))
        named = reported(relabelled(sampled, costs), panel.units, effects=kept["effects"])
        absent = ("initial", *("effect_scale", "effects") * (not emission.has_effects))
        draws = {name: array for name, array in named.items() if array.size and name not in absent}
        # Among many effects, some would fail the check by chance. One that is stuck shows in their scale.
        problem = mixing_problem({name: array for name, array in draws.items() if name != "effects"})
        return cls(fit=fit, draws=draws, **cls._verdict(problem, fit))

    def _thinned(self, count: int | None = None, units: Units | None = None) -> tuple[Parameters, np.ndarray]:
        """Evenly spaced draws along one axis, and their effects. By default they are in standard units."""
        pooled, units, total = self._pooled(), units or self.fit._panel.units, self._shape[0] * self._shape[1]
        rows = np.linspace(0, total - 1, min(count or total, total)).round().astype(int)
        # What has no draws is fixed at zero.
        zeros = {
            own.name: np.zeros((len(rows), *np.shape(getattr(self.fit, own.name)))) for own in PARAMETERS
        }
        named = zeros | {name: array[rows] for name, array in pooled.items()}
        return standardised(named, units), EFFECTS.to_standard(named["effects"], units)

    @cached_property
    def _state_probs(self) -> np.ndarray:
        smoother, (parameters, effects) = self.fit._smoother, self._thinned(AVERAGED_DRAWS)
        with float64():
            return smoother.mean_probs(parameters, smoother.each(len(effects), effects))

    def _labels(self) -> Labels:
        return {"subject": self.fit._data.labels.tolist()} if "effects" in self.draws else {}  # type: ignore[union-attr]

    def _pointwise_log_likelihood(self) -> np.ndarray:
        with float64():
            return self.fit._smoother.log_held_out(*self._thinned()).reshape(*self._shape, -1)
