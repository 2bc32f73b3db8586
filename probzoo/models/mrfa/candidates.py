"""Effects at their resolutions, and which of them are candidates: by heredity, or by screening residuals."""

from collections.abc import Iterable, Iterator
from functools import cache, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use

from probzoo.models.mrfa.basis import SPACINGS, Bases, Basis

MAX_ORDER = 6  # one such effect brings its 62 parents with it
# At each level, how far the degrees of a pair's term may pass 1, in all. Higher orders get less. Each level
# at least doubles the terms: slower growth takes more steps, and faster selects too many.
_EXCESS_DEGREES = np.array([2, 5, 9, 14, 22, 34, 50])
_SMALL_GROUP = 40  # columns, which a group may have however few the runs: a main effect to level 4
_SCREENED_DEGREES = 3  # of each input, which make the six terms of a pair's first level
_FALSE_ALARMS = 0.01  # of a whole screening, by Bonferroni's bound. One costs only a candidate


class Block(NamedTuple):
    """What one level adds to the effect of some inputs."""

    inputs: tuple[int, ...]
    level: int

    def family(self) -> list["Block"]:
        """With all that strong heredity demands: each subset of the inputs, at each level up to this."""
        subsets = (own for order in range(len(self.inputs)) for own in combinations(self.inputs, order + 1))
        return [Block(own, level + 1) for own in subsets for level in range(self.level)]

    def degrees(self, bases: Bases) -> np.ndarray:
        """A row for each term, with its degree in each of `inputs`."""
        order = len(self.inputs)
        counts = np.array([[bases[own].count(self.level + n) for n in (-1, 0)] for own in self.inputs])
        if order == 1:
            return np.arange(*counts[0])[:, None] + 1
        excess = _within(order, _excess(order, self.level))
        below = (excess.sum(1) <= _excess(order, self.level - 1)) & (excess < counts[:, 0]).all(1)
        return excess[(excess < counts[:, 1]).all(1) & ~below] + 1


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


def _excess(order: int, level: int) -> int:
    return max(int(_EXCESS_DEGREES[level - 1] * 2 / order), level - 1) if level else -1


@cache
def _within(order: int, total: int) -> np.ndarray:
    """All rows of `order` whole numbers that add up to `total` at most."""
    return np.diff(list(combinations(range(total + order), order)), prepend=-1) - 1


class Candidates:
    """For the loss sum_i w_i (z_i - phi_i'b)^2 / 2n, G = Phi'W Phi / n and m = Phi'W z / n are sufficient.

    Column 0 is the intercept. The columns are close to orthonormal, so G loses no digits to squaring.
    """

    def __init__(self, unit: np.ndarray, response: np.ndarray, bases: Bases, max_terms: int) -> None:
        # Room for as many candidates again as can be selected, and for every input's first level.
        self.unit, self.bases, self.max_columns = unit, bases, 2 * max_terms + 6 * len(bases)
        # One run at a corner could otherwise draw in a group with more columns than there are runs.
        self.max_group = min(max_terms, max(len(unit) // 3, _SMALL_GROUP))
        self.columns: dict[Block, np.ndarray] = {}
        self.blocks: list[Block] = []  # those with columns. Each heads a group
        self.terms, self.members = np.zeros((1, len(bases)), int), np.zeros((0, 0))
        self.reweight(np.ones(len(unit)), response)

    def basis(self, terms: np.ndarray) -> Basis:
        return Basis(terms, [own.transform for own in self.bases], self.bases[0].margin)

    def reweight(self, weights: np.ndarray, targets: np.ndarray) -> None:
        self.weights, self.targets = weights, targets
        self.gram, self.moments = np.empty((0, 0)), np.empty(0)
        self._accumulate()

    def add(self, blocks: Iterable[Block]) -> bool:
        """With their families, from the simplest, while there is room. It says whether any columns came."""
        before = len(self.terms)
        wanted = set(blocks) - set(self.columns)
        for block in sorted(wanted, key=lambda own: (len(own.inputs) + own.level, own)):
            new = {own: own.degrees(self.bases) for own in block.family() if own not in self.columns}
            size = sum(map(len, new.values()))
            inherited = sum(len(self.columns.get(own, ())) for own in block.family())
            if len(self.terms) + size > self.max_columns or size + inherited > self.max_group:
                continue
            for own, degrees in new.items():
                terms = np.zeros((len(degrees), len(self.bases)), int)
                terms[:, own.inputs] = degrees
                self.columns[own] = len(self.terms) + np.arange(len(terms))
                self.terms = np.vstack([self.terms, terms])
                self.blocks += [own] * bool(len(terms))
        if len(self.terms) == before:
            return False
        members = np.zeros((len(self.blocks), len(self.terms)))
        for row, block in zip(members, self.blocks, strict=True):
            row[np.concatenate([self.columns[own] for own in block.family()])] = 1
        self.members = members[:, 1:]
        self._accumulate()
        return True

    def _accumulate(self) -> None:
        """One pass over the rows, for the columns that are new."""
        old = len(self.moments)
        found = self.basis(self.terms).total(partial(_sums, old), self.unit, self.weights, self.targets)
        found /= len(self.unit)
        gram = np.empty((len(self.terms),) * 2)
        gram[:old, :old], gram[old:], gram[:old, old:] = self.gram, found[:, :-1], found[:, :old].T
        self.gram, self.moments = gram, np.append(self.moments, found[:, -1])
        # With the intercept, which has no penalty, profiled out.
        self.means, self.mean_target = gram[0, 1:] / gram[0, 0], self.moments[0] / gram[0, 0]
        self.centred_gram = gram[1:, 1:] - np.outer(gram[0, 1:], self.means)
        self.centred_moments = self.moments[1:] - gram[0, 1:] * self.mean_target
        self.square = np.mean(self.weights * self.targets**2)


def _sums(old: int, matrix: np.ndarray, weights: np.ndarray, targets: np.ndarray) -> np.ndarray:
    matrix *= (roots := np.sqrt(weights))
    new = matrix[old:]
    return np.column_stack([new @ matrix[:old].T, new @ new.T, new @ (roots * targets)])


def hidden_pairs(candidates: Candidates, scores: np.ndarray) -> list[Block]:
    """Pairs whose parents are zero, by a chi-square test. `scores` are the weighted residuals."""
    inputs, counts = len(candidates.bases), [min(own.count(1), _SCREENED_DEGREES) for own in candidates.bases]
    owners = np.repeat(np.eye(inputs, dtype=int), counts, axis=0)
    excess = np.concatenate([np.arange(count) for count in counts])
    basis = candidates.basis(owners * (excess[:, None] + 1))
    totals, variances = basis.total(_pair_sums, candidates.unit, scores)
    squares = totals**2 / np.maximum(variances, 1e-300) * (excess + excess[:, None] < _SCREENED_DEGREES)
    by_pair, least = owners.T @ squares @ owners, scipy.special.chdtri(6, 2 * _FALSE_ALARMS / inputs**2)
    return [Block(pair, 1) for pair in combinations(range(inputs), 2) if by_pair[pair] > least]


def _pair_sums(matrix: np.ndarray, scores: np.ndarray) -> np.ndarray:
    weighted = matrix * scores
    return np.array([weighted @ matrix.T, weighted**2 @ matrix.T**2])


def hidden_detail(candidates: Candidates, scores: np.ndarray, max_level: int) -> list[Block]:
    """By a chi-square test on the scores' sums in bins of each input, a bin to each spacing of a level."""
    found, tests = [], max_level * len(candidates.bases)
    for number, column in enumerate(candidates.unit.T):
        for level in range(2, max_level + 1):
            places = (column * (SPACINGS[level - 1] - 1e-9)).astype(int)
            totals, variances = np.bincount(places, scores), np.bincount(places, scores**2)
            squares = totals[variances > 0] ** 2 / variances[variances > 0]
            if squares.sum() > scipy.special.chdtri(len(squares), _FALSE_ALARMS / tests):
                found.append(Block((number,), level))
    return found
