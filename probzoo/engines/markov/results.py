"""What the Markov models' checks and results have in common."""

from dataclasses import dataclass
from math import inf
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from probzoo.core.checks import positive, shaped, whole_number
from probzoo.core.errors import InputError
from probzoo.core.parameters import Estimate
from probzoo.core.posterior import ModelPosterior, check_kept, draws_and_chains
from probzoo.core.result import Result
from probzoo.core.schema import Schema, Stored
from probzoo.core.sequences import SEQUENCES, Sequences, as_sequences
from probzoo.engines.markov.chains import as_probabilities, stationary_start
from probzoo.engines.markov.priors import STATIONARY, TRANSITION

OUTLYING = 8.0  # scales. Among 1e8 normal values, one lies this far out with a chance of 1e-7
AVERAGED_DRAWS = 100  # a probability's Monte Carlo error is then a tenth of its posterior sd
_STATE_PROBS = Stored("_state_probs", ("observation", "state"))


def checked_sequences(y: Any, states: int, limit: int) -> Sequences:
    def check(points: int) -> None:
        if points * states > limit:
            raise InputError(
                f"{points:,} points with {states} states are too many: points times states must not "
                f"exceed {limit:,}. Average blocks of points, or fit fewer states."
            )

    return as_sequences(y, check=check)


def check_varies(data: Sequences) -> None:
    if (low := np.nanmin(data.values)) == np.nanmax(data.values):
        raise InputError(f"{data.name} is constant (always {low:g}), so there are no states to find.")


def checked_schedule(draws: Any, chains: Any, warmup: Any, each: int, longest: float = inf) -> dict[str, Any]:
    """For draws that hold `each` values apiece."""
    draws, chains = draws_and_chains(draws, chains)
    check_kept(draws, chains, each)
    return {"draws": draws, "chains": chains, "warmup": whole_number("warmup", warmup, 0, longest)}


def checked_states(states: int, name: str, levels: Any, scales: Any) -> tuple[np.ndarray, np.ndarray]:
    """For a simulation. Fill in what is None: levels of 0, 3, 6, ..., and unit scales."""
    levels = shaped(name, 3.0 * np.arange(states) if levels is None else levels, (states,))
    return levels, positive("scales", np.ones(states) if scales is None else scales, (states,))


def state_table(data: Sequences, probs: np.ndarray, path: Any = None, means: Any = None) -> pd.DataFrame:
    path = probs.argmax(1) if path is None else path
    by_state = {f"prob_{state}": column for state, column in enumerate(probs.T)}
    return data.table({"state": path, **({} if means is None else {"state_mean": means[path]}), **by_state})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarkovFit(Result):
    """A subclass has the cached properties `_state_probs` and `_errors`, and a `_panel`."""

    scales: np.ndarray
    transition: np.ndarray
    initial: np.ndarray
    log_likelihood: float
    iterations: int
    _counts: np.ndarray  # expected observations in each state
    _data: Sequences

    _state_probs: ClassVar[Any]
    _errors: ClassVar[Any]
    _schema: ClassVar[Schema] = {
        "data": Stored("_data", codec=SEQUENCES),
        "log_likelihood": "log_likelihood",
        "iterations": "iterations",
        "counts": Stored("_counts", ("state",)),
        "state_probs": _STATE_PROBS,
    }

    @property
    def n_states(self) -> int:
        return len(self.scales)

    @property
    def state_probs(self) -> Any:
        """p(x_t = k | y), with a row for each observation; a list of such arrays for a list of sequences."""
        return self._data.like_input(self._state_probs)

    def _chain_estimates(self) -> list[Estimate]:
        """With Wilson's intervals. One state has no chain."""
        transition, errors, counts = self.transition, self._errors, self._counts
        return (self.n_states > 1) * [
            Estimate(TRANSITION, as_probabilities(transition), errors["transition"], counts[:, None]),
            Estimate(STATIONARY, stationary_start(transition), errors["stationary"], counts.sum()),
        ]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarkovPosterior(ModelPosterior):
    """A subclass has the cached property `_state_probs`."""

    _state_probs: ClassVar[Any]
    _schema: ClassVar[Schema] = {"state_probs": _STATE_PROBS}

    @property
    def state_probs(self) -> Any:
        """p(x_t = k | y), averaged over 100 evenly spaced draws."""
        return self.fit._data.like_input(self._state_probs)

    def _pooled(self) -> dict[str, np.ndarray]:
        """All chains' draws along one axis, with `initial`."""
        draws = {name: array.reshape(-1, *array.shape[2:]) for name, array in self.draws.items()}
        return {"initial": stationary_start(draws["transition"]), **draws}

    def _observed(self) -> tuple[np.ndarray, np.ndarray]:
        positions = np.flatnonzero(self.fit._panel.used)
        return positions, self.fit._data.values[positions]
