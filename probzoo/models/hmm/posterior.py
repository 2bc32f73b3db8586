"""The result of Gibbs sampling."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import numpy as np
import pandas as pd
from jax import Array

from probzoo.core.checks import whole_number
from probzoo.core.posterior import ModelPosterior, check_kept, draws_and_chains, mixing_problem
from probzoo.core.running.jobs import thread_map
from probzoo.core.running.scope import float64
from probzoo.core.schema import Schema, Stored
from probzoo.core.sequences import Sequences
from probzoo.engines.markov.chains import stationary_start
from probzoo.kernels.hmm_chunks import from_lanes, smooth_chunks
from probzoo.models.hmm.expectation import Smoother
from probzoo.models.hmm.fit import PARAMETERS, HMMFit, state_table
from probzoo.models.hmm.gibbs import sample_posterior
from probzoo.models.hmm.parameters import Parameters
from probzoo.models.hmm.tiles import Tile, whole_tile
from probzoo.models.hmm.trace import Trace

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AVERAGED_DRAWS = 100


def check_schedule(states: int, *, draws: Any, chains: Any, warmup: Any) -> dict[str, int]:
    draws, chains = draws_and_chains(draws, chains)
    check_kept(draws, chains, states * (states + 3))
    return {"draws": draws, "chains": chains, "warmup": whole_number("warmup", warmup, 0)}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HMMPosterior(ModelPosterior):
    """Draws of `means`, `scales` and `transition`, and of `initial` if it is estimated.

    `fit` is the maximum-likelihood fit from which the chains started, and whose labels they use.
    """

    fit: HMMFit

    _kind: ClassVar[str] = "hmm.posterior"
    _parameters = PARAMETERS
    _schema: ClassVar[Schema] = {"state_probs": Stored("_state_probs", ("observation", "state"))}

    @property
    def n_states(self) -> int:
        return self.fit.n_states

    @property
    def state_probs(self) -> Any:
        """p(x_t = k | y), averaged over 100 evenly spaced draws of the parameters."""
        return self.fit._data.like_input(self._state_probs)

    def table(self) -> pd.DataFrame:
        """Each observation with its most probable state, that state's mean, and every state's probability."""
        return self._table(self.fit._data, self._state_probs)

    def decode(self, y: Any) -> pd.DataFrame:
        """The same columns as `table`, for new data."""
        data, trace = self.fit._new_data(y)
        return self._table(data, self._average_probs(trace))

    def plot(self, *, goodness_of_fit: bool = False) -> "Figure":
        """The trace coloured by state, beside the densities at the posterior means."""
        means, scales = (self.draws[name].mean((0, 1)) for name in ("means", "scales"))
        return self.fit._plot(means, scales, self._state_probs.argmax(1), goodness_of_fit)

    @classmethod
    def _draw(cls, fit: HMMFit, rng: np.random.Generator, **schedule: Any) -> Self:
        stationary = fit.model._stationary
        sampled = sample_posterior(fit._trace, fit._standardised, fit._counts, stationary, rng, **schedule)
        draws = sampled.in_user_units(fit._trace)._asdict()
        if stationary:
            del draws["initial"]
        return cls(fit=fit, draws=draws, **cls._verdict(mixing_problem(draws), fit))

    def _table(self, data: Sequences, probs: np.ndarray) -> pd.DataFrame:
        return state_table(data, self.draws["means"].mean((0, 1)), probs.argmax(1), probs)

    def _standardised(self) -> Parameters:
        """All draws along one axis."""
        draws = {name: array.reshape(-1, *array.shape[2:]) for name, array in self.draws.items()}
        draws.setdefault("initial", stationary_start(draws["transition"]))
        return Parameters(**draws).standardised(self.fit._trace)

    def _average_probs(self, trace: Trace) -> np.ndarray:
        draws = self._standardised()
        chosen = np.unique(np.linspace(0, len(draws.means) - 1, _AVERAGED_DRAWS).astype(int))
        with float64():
            smoother = Smoother(trace, self.n_states)
            return np.asarray(sum(smoother.state_probs(draws.take(draw)) for draw in chosen)) / len(chosen)

    @cached_property
    def _state_probs(self) -> np.ndarray:
        return self._average_probs(self.fit._trace)

    def _observed(self) -> tuple[np.ndarray, np.ndarray]:
        positions = np.flatnonzero(~np.isnan(self.fit._data.values))
        return positions, self.fit._data.values[positions]

    def _pointwise_log_likelihood(self) -> np.ndarray:
        trace, draws, (positions, _) = self.fit._trace, self._standardised(), self._observed()
        pointwise = np.empty((len(draws.means), len(positions)))

        def fill(draw: int) -> None:
            pointwise[draw] = np.asarray(_log_held_out(draws.take(draw), tile))[positions] - np.log(
                trace.spread
            )

        with float64():
            tile = whole_tile(trace)
            thread_map(fill, range(len(pointwise)))
        return pointwise.reshape(*self.draws["means"].shape[:2], -1)


@jax.jit
def _log_held_out(parameters: Parameters, tile: Tile) -> Array:
    return from_lanes(smooth_chunks(tile.chunks(parameters)).log_held_out)
