"""Effects at their resolutions: their terms, and the heredity between them."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from probzoo.models.mrfa.ladders import Ladder

MAX_ORDER = 6
# At each level, how far the rungs of a pair's term may climb in all. Higher orders climb less.
_CLIMBS = np.array([2, 5, 9, 14, 22, 34, 50])


class Block(NamedTuple):
    """What one level adds to the effect of some inputs."""

    inputs: tuple[int, ...]
    level: int

    def family(self) -> list["Block"]:
        """With all that strong heredity demands: each subset of the inputs, at each level up to this."""
        subsets = (own for order in range(len(self.inputs)) for own in combinations(self.inputs, order + 1))
        return [Block(own, level + 1) for own in subsets for level in range(self.level)]

    def rungs(self, ladders: Sequence[Ladder]) -> np.ndarray:
        """A row for each term, which is the product of one rung of each input."""
        order = len(self.inputs)
        counts = np.array([[ladders[own].count(self.level + n) for n in (-1, 0)] for own in self.inputs])
        if order == 1:
            return np.arange(*counts[0])[:, None]
        rungs = _within(order, _climb(order, self.level))
        below = (rungs.sum(1) <= _climb(order, self.level - 1)) & (rungs < counts[:, 0]).all(1)
        return rungs[(rungs < counts[:, 1]).all(1) & ~below]


def children(model: set[Block], max_order: int, max_level: int) -> Iterator[Block]:
    """The next level of each effect, and each interaction whose parents are all in the model."""
    effects = {block.inputs for block in model}
    for inputs, level in model:
        if level < max_level:
            yield Block(inputs, level + 1)
        if level == 1 and len(inputs) < max_order:
            for (other,) in (own for own in effects if len(own) == 1 and own[0] > inputs[-1]):
                if effects.issuperset(combinations((*inputs, other), len(inputs))):
                    yield Block((*inputs, other), 1)


def _climb(order: int, level: int) -> int:
    return max(int(_CLIMBS[level - 1] * 2 / order), level - 1) if level else -1


@cache
def _within(order: int, climb: int) -> np.ndarray:
    """All rows of `order` whole numbers that add up to `climb` at most."""
    return np.diff(list(combinations(range(climb + order), order)), prepend=-1) - 1
