"""The result of Gibbs sampling."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from probzoo.core.padding import bucket
from probzoo.core.parameters import to_standard, to_user
from probzoo.core.posterior import mixing_problem
from probzoo.core.running.scope import float64
from probzoo.core.sequences import Sequences
from probzoo.engines.markov.blocks import Block
from probzoo.engines.markov.emission import Parameters
from probzoo.engines.markov.gaussian import Gaussian, Normals
from probzoo.engines.markov.gibbs import Target, relabelled, run_gibbs, scattered
from probzoo.engines.markov.panel import Panel
from probzoo.engines.markov.priors import Priors
from probzoo.engines.markov.results import AVERAGED_DRAWS, MarkovPosterior, checked_sequences, state_table
from probzoo.engines.markov.smoothing import Smoother, log_held_out
from probzoo.models.hmm.fit import MAX_POINTS_TIMES_STATES, PARAMETERS, HMMFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HMMPosterior(MarkovPosterior):
    """Draws of `means`, `scales` and `transition`, and of `initial` if it is estimated.

    `fit` is the maximum-likelihood fit from which the chains started, and whose labels they use.

    Example:
        >>> y = pz.HMM().simulate(200, means=[5, 10]).y
        >>> pz.HMM().sample(y, draws=300, chains=2, warmup=100).draws["means"].mean((0, 1)).round()
        array([ 5., 10.])
    """

    fit: HMMFit

    _kind: ClassVar[str] = "hmm.posterior"
    _parameters = PARAMETERS

    @property
    def n_states(self) -> int:
        return self.fit.n_states

    def table(self) -> pd.DataFrame:
        """Each observation with its most probable state, that state's mean, and every state's probability.

        Returns:
            The data, `state`, `state_mean`, `prob_0`, `prob_1`, and so on.
        """
        return self._table(self.fit._data, self._state_probs)

    def decode(self, y: Any) -> pd.DataFrame:
        """The same columns as `table`, for new data.

        Args:
            y: In any form that `HMM.fit` takes.

        Returns:
            A row for each new observation.
        """
        data = checked_sequences(y, self.n_states, MAX_POINTS_TIMES_STATES)
        return self._table(data, self._average_probs(Panel.of(data, like=self.fit._panel)))

    def plot(self, *, goodness_of_fit: bool = False) -> "Figure":
        """The trace coloured by state, beside the densities at the posterior means.

        Args:
            goodness_of_fit: Whether to add the fit's CDF of pairs against the empirical one.

        Returns:
            A new Matplotlib figure.
        """
        means, scales = (self.draws[name].mean((0, 1)) for name in ("means", "scales"))
        return self.fit._plot(means, scales, self._state_probs.argmax(1), goodness_of_fit)

    @classmethod
    def _draw(cls, fit: HMMFit, rng: np.random.Generator, chains: int, **schedule: Any) -> Self:
        panel, estimate = fit._panel, fit._standardised
        priors = Priors.spanning(np.nanmin(panel.y), np.nanmax(panel.y))

        def start() -> dict[str, Any]:
            shifts, scales = scattered(estimate.emission.scales, priors, rng)
            means = np.clip(estimate.emission.means + shifts, priors.least_mean, priors.greatest_mean)
            return estimate._replace(emission=Normals(means, scales)).by_name()

        target = Target(Block.whole(panel, bucket(len(panel.y))), priors)
        starts = [start() for _ in range(chains)]
        kept = run_gibbs(fit._emission, fit.model._chain, target, starts, rng, **schedule)
        sampled = Parameters.of(Normals, kept)
        costs = Gaussian.labelling_costs(sampled.emission, estimate.emission, fit._counts)
        draws = to_user(PARAMETERS, relabelled(sampled, costs).by_name(), panel.units)
        if fit.model._stationary:
            del draws["initial"]
        return cls(fit=fit, draws=draws, **cls._verdict(mixing_problem(draws), fit))

    def _table(self, data: Sequences, probs: np.ndarray) -> pd.DataFrame:
        return state_table(data, probs, means=self.draws["means"].mean((0, 1)))

    def _standardised(self) -> Parameters:
        return Parameters.of(Normals, to_standard(PARAMETERS, self._pooled(), self.fit._panel.units))

    def _average_probs(self, panel: Panel) -> np.ndarray:
        draws = self._standardised()
        chosen = np.unique(np.linspace(0, len(draws.initial) - 1, AVERAGED_DRAWS).astype(int))
        with float64():
            smoother = Smoother(self.fit._emission, panel)
            return np.asarray(sum(smoother.state_probs(draws.take(draw)) for draw in chosen)) / len(chosen)

    @cached_property
    def _state_probs(self) -> np.ndarray:
        return self._average_probs(self.fit._panel)

    def _pointwise_log_likelihood(self) -> np.ndarray:
        with float64():
            held_out = log_held_out(self.fit._emission, self.fit._panel, self._standardised())
        return held_out.reshape(*self._shape, -1)
