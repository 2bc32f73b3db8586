"""What a noise model gives the engine, and the parameters and statistics that pass between them.

Both of those come in batches, with a first axis of parameter sets, unless a docstring says "one set".
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from probzoo.engines.markov.panel import Panel
from probzoo.inference.sweeps import Update

Observations = Float[Array, "steps 1 lanes"]
ByState = Float[Array, "steps states lanes"]


class Parameters(NamedTuple):
    emission: Any  # an array, or a named tuple of them. In one set, the first axis of each is the state
    transition: Any
    initial: Any

    @classmethod
    def of(cls, kind: Any, named: Mapping[str, Any]) -> Self:
        """Undo `by_name`, where the emission's parameters are the named tuple `kind`."""
        return cls(kind._make(named[name] for name in kind._fields), named["transition"], named["initial"])

    @classmethod
    def stack(cls, sets: Sequence[Self]) -> Self:
        return jax.tree.map(lambda *arrays: np.stack(arrays), *sets)

    @property
    def states(self) -> int:
        return self.initial.shape[-1]

    def by_name(self) -> dict[str, Any]:
        return {**self.emission._asdict(), "transition": self.transition, "initial": self.initial}

    def take(self, rows: Any) -> Self:
        """Some of a batch. `take(None)` makes one set a batch."""
        return jax.tree.map(lambda array: np.asarray(array)[rows], self)

    def reordered(self, order: np.ndarray) -> Self:
        """One set, with the states in this order."""
        by_row = jax.tree.map(lambda array: array[order] if np.ndim(array) else array, self)
        return by_row._replace(transition=by_row.transition[:, order])


@dataclass(frozen=True, eq=False)
class Statistics:
    """What an E-step gives: expectations over the paths, given the data."""

    packed: np.ndarray  # the log-likelihood, firsts, moves and sums, end to end along the last axis
    states: int

    @property
    def log_likelihood(self) -> np.ndarray:
        return self.packed[..., 0]

    @property
    def firsts(self) -> np.ndarray:
        """The sequences that start in each state."""
        return self._rows[..., 0, :]

    @property
    def moves(self) -> np.ndarray:
        """The steps from each state to each."""
        return self._rows[..., 1 : 1 + self.states, :]

    @property
    def sums(self) -> np.ndarray:
        """Those of `Emission.sums`, with the last axes (sum, state)."""
        return self._rows[..., 1 + self.states :, :]

    @property
    def counts(self) -> np.ndarray:
        """The observations in each state."""
        return self.sums[..., 0, :]

    @property
    def _rows(self) -> np.ndarray:
        return self.packed[..., 1:].reshape(*self.packed.shape[:-1], -1, self.states)


class Emission(ABC):
    """The law of an observation given its state. `parameters` are those in `Parameters.emission`.

    The abstract methods are enough for EM with restarts and for decoding. The static ones are compiled,
    once for all data; they get one set, with a last axis of lanes, and a missing value is zero to them.
    """

    @staticmethod
    @abstractmethod
    def log_densities(parameters: Any, y: Observations, lags: list[Observations]) -> ByState:
        """log p(y_t | state, lags). There are as many lags as the panel's `order`."""

    @staticmethod
    @abstractmethod
    def sums(
        parameters: Any, y: Observations, lags: list[Observations], probs: ByState
    ) -> Float[Array, "sums states lanes"]:
        """What `update` needs, weighted by `probs` and summed over steps. The first is `probs.sum(0)`."""

    @abstractmethod
    def update(self, parameters: Any, statistics: Any) -> Any:
        """The M-step."""

    @abstractmethod
    def pack(self, parameters: Any) -> Float[np.ndarray, "sets size"]:
        """Coordinates of order one, without bounds, in which EM's path is nearly straight."""

    @abstractmethod
    def unpack(self, points: Float[np.ndarray, "sets size"]) -> Any:
        """Undo `pack`, for any real points."""

    @abstractmethod
    def starts(self, panel: Panel, states: int, rng: np.random.Generator) -> Iterator[Parameters]:
        """One set after another, the most promising first."""

    def penalty(self, parameters: Parameters, statistics: Any) -> Any:
        """The log-likelihood that each set owes to degenerate states. Fits are compared without it."""
        return 0.0

    def score(self, parameters: Any, statistics: Any) -> Float[np.ndarray, "sets size"]:
        """For standard errors: the gradient of the log-likelihood, in the coordinates of `pack`."""
        raise NotImplementedError

    def free(self, parameters: Any, statistics: Any) -> np.ndarray:
        """For a batch of one, the coordinates that are neither fixed nor on a boundary."""
        return np.ones(self.pack(parameters).size, bool)

    def displaced(self, parameters: Any, steps: Float[np.ndarray, "sets size"]) -> Any:
        """A batch of one, moved by each row of `steps`."""
        return self.unpack(self.pack(parameters) + steps)

    @classmethod
    def gibbs_updates(cls, target: Any) -> list[Update]:
        """For sampling: the steps that draw the path, by `gibbs.draw_path`, and the parameters given it."""
        raise NotImplementedError
