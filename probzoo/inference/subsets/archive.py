"""The best subsets met so far, among which a walker can jump."""

from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from probzoo.inference.subsets.draws import distinct, keys_of, with_slots

_CAPACITY = 50_000


class Archive:
    """Their odds are known exactly, so a walker at one of them can be redrawn among all of them.

    That is a Gibbs step. It crosses between modes that no chain of single moves joins in good time.
    """

    def __init__(
        self, members: Int[np.ndarray, "subsets slots"], scores: Float[np.ndarray, "subsets"], items: int
    ) -> None:
        first = distinct(members)[0]
        first = first[np.isfinite(scores[first])]
        best = first[np.argsort(-scores[first], kind="stable")[:_CAPACITY]]
        self.members, self.scores, self.items = members[best], scores[best], items  # best first
        self.sizes = np.count_nonzero(self.members < items, axis=1)
        self._keys = np.sort(keys_of(self.members))
        self.log_masses = np.full(members.shape[1] + 1, -np.inf)  # for each size
        np.logaddexp.at(self.log_masses, self.sizes, self.scores)
        self._by_size = np.argsort(self.sizes, kind="stable")
        self._cumulative = np.exp(self.scores - self.log_masses[self.sizes])[self._by_size].cumsum()

    def including(self, members: np.ndarray, scores: np.ndarray) -> Self:
        """Both may have any leading axes. Members have as many slots as the archive's."""
        members = np.vstack([self.members, members.reshape(scores.size, -1)])
        return type(self)(members, np.append(self.scores, scores), self.items)

    def within(self, least: int, most: int, slots: int) -> Self:
        kept = (self.sizes >= least) & (self.sizes <= most)
        return type(self)(with_slots(self.members[kept], slots, self.items), self.scores[kept], self.items)

    def redrawn(
        self,
        members: Int[np.ndarray, "rows slots"],
        tilts: Float[np.ndarray, "#rows sizes"],
        rng: np.random.Generator,
    ) -> Int[np.ndarray, "rows slots"]:
        """Replace the rows that are in the archive by draws in proportion to exp(score - tilts[size])."""
        rows, members = self._holds(members), members.copy()
        logits = np.broadcast_to(self.log_masses - tilts, (len(rows), len(self.log_masses)))[rows]
        members[rows] = self._of_sizes(np.argmax(logits + rng.gumbel(size=logits.shape), axis=1), rng)
        return members

    def _holds(self, members: np.ndarray) -> Bool[np.ndarray, "rows"]:
        keys = keys_of(members)
        return self._keys[np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)] == keys

    def _of_sizes(self, sizes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        # Each size that is present adds one to the cumulative sum.
        marks = np.isfinite(self.log_masses).cumsum()[sizes] - rng.uniform(1e-9, 1 - 1e-9, len(sizes))
        return self.members[self._by_size[np.searchsorted(self._cumulative, marks)]]
