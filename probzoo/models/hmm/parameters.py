"""The parameters of the model, and the statistics that an E-step gathers. Both may have leading axes."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from probzoo.models.hmm.trace import Trace


class Parameters(NamedTuple):
    means: np.ndarray
    scales: np.ndarray
    transition: np.ndarray
    initial: np.ndarray

    @classmethod
    def stack(cls, items: Sequence[Self]) -> Self:
        return cls(*map(np.stack, zip(*items, strict=True)))

    def take(self, rows: Any) -> Self:
        return type(self)(*(array[rows] for array in self))

    def reordered(self, order: np.ndarray) -> Self:
        transition = self.transition[np.ix_(order, order)]
        return type(self)(self.means[order], self.scales[order], transition, self.initial[order])

    def standardised(self, trace: Trace) -> Self:
        return self._replace(
            means=(self.means - trace.center) / trace.spread, scales=self.scales / trace.spread
        )

    def in_user_units(self, trace: Trace) -> Self:
        return self._replace(
            means=self.means * trace.spread + trace.center, scales=self.scales * trace.spread
        )


class Statistics(NamedTuple):
    """Expectations given the data. Deviations are from the means at which they were taken."""

    log_likelihood: np.ndarray
    counts: np.ndarray  # observations in each state
    deviations: np.ndarray
    squares: np.ndarray
    firsts: np.ndarray  # sequences that start in each state
    transitions: np.ndarray

    @classmethod
    def unpack(cls, packed: np.ndarray, states: int) -> Self:
        """From one row for each parameter set, with the fields end to end."""
        vectors = packed[:, 1 : 1 + 4 * states].reshape(-1, 4, states).swapaxes(0, 1)
        return cls(packed[:, 0], *vectors, packed[:, 1 + 4 * states :].reshape(-1, states, states))  # type: ignore[call-arg]

    def take(self, rows: Any) -> Self:
        return type(self)(*(array[rows] for array in self))
