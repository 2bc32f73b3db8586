"""The parameters of the model, and the sums that smoothing gathers. Both may have leading axes."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np


class Parameters(NamedTuple):
    weights: np.ndarray  # [state, 0] is the intercept, and [state, j] the coefficient of lag j
    scales: np.ndarray
    transition: np.ndarray
    initial: np.ndarray
    effect_scale: np.ndarray

    @classmethod
    def stack(cls, items: Sequence[Self]) -> Self:
        return cls._make(map(np.stack, zip(*items, strict=True)))

    def take(self, rows: Any) -> Self:
        """Some of a batch. `take(None)` makes a batch of one."""
        return type(self)._make(np.asarray(array)[rows] for array in self)

    def reordered(self, order: np.ndarray) -> Self:
        weights, scales, transition, initial, effect_scale = self
        return type(self)(
            weights[order], scales[order], transition[order][:, order], initial[order], effect_scale
        )

    def rescaled(self, center: float, spread: float) -> Self:
        """For the data center + spread * y."""
        weights = self.weights.copy()
        weights[..., 0] = spread * weights[..., 0] + center * (1 - weights[..., 1:].sum(-1))
        return self._replace(
            weights=weights, scales=self.scales * spread, effect_scale=self.effect_scale * spread
        )


class Moments(NamedTuple):
    """Expectations over the paths of one subject, given its data."""

    log_likelihood: np.ndarray
    firsts: np.ndarray  # the chance of starting in each state
    moves: np.ndarray
    grams: np.ndarray  # for each state, the sum of z z' over its observations, with z = (1, lags, error)

    @property
    def counts(self) -> np.ndarray:
        return self.grams[..., 0, 0]

    def reordered(self, order: np.ndarray) -> Self:
        moves = self.moves[..., order, :][..., order]
        return type(self)(self.log_likelihood, self.firsts[..., order], moves, self.grams[..., order, :, :])

    @staticmethod
    def counts_and_errors(packed: np.ndarray, states: int, order: int) -> tuple[np.ndarray, np.ndarray]:
        """Each state's count and sum of errors, without unpacking the rest."""
        first_row = packed[:, 1 + states + states**2 :].reshape(len(packed), -1, states)
        return first_row[:, 0], first_row[:, order + 1]

    @classmethod
    def unpack(cls, packed: np.ndarray, states: int, order: int) -> Self:
        """From the fields end to end along the last axis, with the upper triangle of each Gram matrix."""
        lead, cut = packed.shape[:-1], 1 + states + states**2
        return cls(
            packed[..., 0],
            packed[..., 1 : 1 + states],
            packed[..., 1 + states : cut].reshape(*lead, states, states),
            packed[..., cut:].reshape(*lead, -1, states).mT[..., triangle_places(order + 2)],
        )


@cache
def triangle_places(size: int) -> np.ndarray:
    """Where each entry of a symmetric matrix lies in its upper triangle, read row by row.

    It is int32, since JAX remembers the type in which it first saw an array, whatever the precision now.
    """
    places, upper = np.zeros((size, size), np.int32), np.triu_indices(size)
    places[upper] = places.T[upper] = np.arange(len(upper[0]))
    return places


def free_weights(orders: Sequence[int]) -> np.ndarray:
    """True for each state's intercept and its own lags."""
    return np.arange(max(orders) + 1) <= np.array(orders)[:, None]
