"""The candidate blocks, with the sufficient statistics of their columns."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from probzoo.models.mrfa.basis import Basis
from probzoo.models.mrfa.effects import Block
from probzoo.models.mrfa.ladders import Ladder

_SMALL_GROUP = 40


class Candidates:
    """The loss is sum_i w_i (z_i - phi_i'b)^2 / 2n, so G = Phi'W Phi / n and m = Phi'W z / n stand for the
    rows.

    Column 0 is the intercept. The columns are close to orthonormal, so G loses no digits to squaring.
    """

    def __init__(self, unit: np.ndarray, response: np.ndarray, ladders: list[Ladder], max_terms: int) -> None:
        self.unit, self.ladders, self.most = unit, ladders, 2 * max_terms + 6 * len(ladders)
        # One run at a corner could otherwise draw in a group with more columns than there are runs.
        self.largest = min(max_terms, max(len(unit) // 3, _SMALL_GROUP))
        self.columns: dict[Block, np.ndarray] = {}
        self.blocks: list[Block] = []  # those with columns. Each heads a group
        self.terms, self.members = np.zeros((1, len(ladders)), int), np.zeros((0, 0))
        self.reweigh(np.ones(len(unit)), response)

    def basis(self, terms: np.ndarray) -> Basis:
        return Basis(terms, [ladder.mixing for ladder in self.ladders], self.ladders[0].margin)

    def reweigh(self, weights: np.ndarray, targets: np.ndarray) -> None:
        self.weights, self.targets = weights, targets
        self.gram, self.moments = np.empty((0, 0)), np.empty(0)
        self._stream()

    def add(self, blocks: Iterable[Block]) -> bool:
        """With their families, from the simplest, while there is room. It says whether any columns came."""
        before = len(self.terms)
        for block in sorted(
            set(blocks) - set(self.columns), key=lambda own: (len(own.inputs) + own.level, own)
        ):
            new = {own: own.rungs(self.ladders) for own in block.family() if own not in self.columns}
            size = sum(map(len, new.values()))
            inherited = sum(len(self.columns.get(own, ())) for own in block.family())
            if len(self.terms) + size > self.most or size + inherited > self.largest:
                continue
            for own, rungs in new.items():
                terms = np.zeros((len(rungs), len(self.ladders)), int)
                terms[:, own.inputs] = rungs + 1
                self.columns[own] = len(self.terms) + np.arange(len(terms))
                self.terms = np.vstack([self.terms, terms])
                self.blocks += [own] * bool(len(terms))
        if len(self.terms) == before:
            return False
        members = np.zeros((len(self.blocks), len(self.terms)))
        for row, block in zip(members, self.blocks, strict=True):
            row[np.concatenate([self.columns[own] for own in block.family()])] = 1
        self.members = members[:, 1:]
        self._stream()
        return True

    def _stream(self) -> None:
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
