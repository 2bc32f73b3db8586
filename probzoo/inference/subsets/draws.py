"""Weighted subsets, and what they estimate."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from probzoo.inference.resampling import systematic


class Subsets(NamedTuple):
    """Draws in groups that are independent of each other. `items` marks an unused slot."""

    members: Int[np.ndarray, "groups draws slots"]
    weights: Float[np.ndarray, "groups draws"]
    items: int

    @property
    def sizes(self) -> Int[np.ndarray, "groups draws"]:
        return np.count_nonzero(self.members != self.items, axis=-1)

    @property
    def rows(self) -> Int[np.ndarray, "all_draws slots"]:
        return self.members.reshape(self.weights.size, -1)

    def size_probs(self) -> tuple[np.ndarray, float]:
        """The probability of each size, and the largest Monte Carlo error."""
        return self._shares(self.sizes[..., None], int(self.sizes.max()) + 1)

    def member_probs(self) -> tuple[np.ndarray, float]:
        """The probability that each item is in the subset, and the largest Monte Carlo error."""
        return self._shares(self.members, self.items)

    def error(self) -> float:
        return max(self.size_probs()[1], self.member_probs()[1])

    def up_to(self, size: int) -> Self:
        return self._replace(weights=self.weights * (self.sizes <= size))

    def resampled(
        self, chains: int, draws: int, rng: np.random.Generator
    ) -> Int[np.ndarray, "chains draws slots"]:
        """Plain draws. Each chain is a run of whole or partial groups, so chains that differ show it."""
        return self.rows[systematic(self.weights.ravel(), chains * draws, rng)].reshape(chains, draws, -1)

    def _shares(self, labels: np.ndarray, count: int) -> tuple[np.ndarray, float]:
        """P = sum_g m_g, where group g has the weight w_g, and m_g of it on a label.

        The variance of this ratio estimate is G / (G - 1) * sum_g (m_g - P w_g)^2.
        """
        weights = self.weights / self.weights.sum()
        shares, squares, products = np.zeros((3, count))
        for group, group_weights in zip(labels, weights, strict=True):
            mass = np.bincount(group.ravel(), group_weights.repeat(group.shape[1]), count)[:count]
            shares, squares, products = (
                shares + mass,
                squares + mass**2,
                products + mass * group_weights.sum(),
            )
        spread = squares - 2 * shares * products + shares**2 * np.sum(weights.sum(1) ** 2)
        variance = max(spread.max(), 0) * len(weights) / max(len(weights) - 1, 1)
        return np.minimum(shares, 1), float(np.sqrt(variance))


def with_slots(members: np.ndarray, slots: int, items: int) -> np.ndarray:
    """The same subsets, sorted, in rows of `slots`. None may be larger than that."""
    resized = np.full((*members.shape[:-1], slots), items, np.int32)
    resized[..., : members.shape[-1]] = np.sort(members, axis=-1)[..., :slots]
    return resized


def keys_of(members: Int[np.ndarray, "rows slots"]) -> np.ndarray:
    """A sum of random words, which ignores the order of the slots and is much quicker to sort than a row."""
    words = np.random.PCG64(0).random_raw(members.max(initial=0) + 1)
    keys = np.zeros(len(members), np.uint64)
    for slot in members.T:
        keys += words[slot]
    return keys


def distinct(members: Int[np.ndarray, "rows slots"]) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct subset, and for every row its number among those."""
    _, first, numbers = np.unique(keys_of(members), return_index=True, return_inverse=True)
    return first, numbers
