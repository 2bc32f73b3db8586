"""The basis matrix, a chunk of rows at a time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from probzoo.core.running.blas import serial_blas
from probzoo.core.running.jobs import map_jobs
from probzoo.models.mrfa.ladders import bumps

_ROWS, _SPAN_ROWS = 512, 32_768
_SPANS = 4, 16  # the least and the most. Each holds a sum of its own


class Basis:
    """`terms` has a row for each column, with the rung of each input counted from 1, or 0 for none."""

    def __init__(self, terms: np.ndarray, mixings: Sequence[np.ndarray], margin: float) -> None:
        self.terms, self.margin, self.counts = terms, margin, terms.max(0, initial=0)
        used = (own[:count] for own, count in zip(mixings, self.counts, strict=True))
        self.mixings = [own[:, : np.flatnonzero(own.any(0)).max(initial=0) + 1] for own in used]
        # For each order, its columns and the places of their factors among all rungs.
        places, orders = (np.cumsum(self.counts) - self.counts) + terms - 1, (terms > 0).sum(1)
        self.factors = [
            (np.flatnonzero(own), places[own][terms[own] > 0].reshape(-1, order).T)
            for order in np.unique(orders[orders > 0])
            for own in [orders == order]
        ]
        self.constant = orders == 0

    def __call__(self, unit: np.ndarray) -> np.ndarray:
        """With a row for each term, and a column for each point."""
        matrix = np.empty((len(self.terms), len(unit)))
        matrix[self.constant] = 1
        if self.factors:
            each = zip(self.mixings, unit.T, strict=True)
            rungs = np.vstack([own @ bumps(x, self.margin, own.shape[1]) for own, x in each if len(own)])
            for columns, (first, *others) in self.factors:
                product = rungs[first]
                for places in others:
                    product *= rungs[places]
                matrix[columns] = product
        return matrix

    def part(self, columns: np.ndarray) -> "Basis":
        return Basis(self.terms[columns], self.mixings, self.margin)

    def each(self, function: Callable[[np.ndarray], np.ndarray], unit: np.ndarray) -> np.ndarray:
        """`function` of the matrix, joined along the points' axis, which is the last."""
        with serial_blas():
            return np.concatenate(
                map_jobs(Basis._one, range(0, len(unit), _ROWS), self, function, unit), axis=-1
            )

    def surface(self, coefficients: np.ndarray, unit: np.ndarray) -> np.ndarray:
        return self.each(partial(np.matmul, coefficients), unit)

    def total(self, function: Callable[..., np.ndarray], unit: np.ndarray, *columns: np.ndarray) -> Any:
        """The sum of `function(matrix, *columns)` over chunks of rows, always in the same order."""
        spans = np.array_split(np.arange(0, len(unit), _ROWS), np.clip(len(unit) // _SPAN_ROWS, *_SPANS))
        with serial_blas():
            return sum(map_jobs(partial(_over_span, function), spans, self, unit, *columns))

    def _one(self, function: Callable[[np.ndarray], np.ndarray], unit: np.ndarray, first: int) -> np.ndarray:
        return function(self(unit[first : first + _ROWS]))


def _over_span(function: Callable[..., np.ndarray], basis: Basis, unit: np.ndarray, *rest: np.ndarray) -> Any:
    *columns, firsts = rest
    total: Any = 0
    for rows in (slice(first, first + _ROWS) for first in firsts):
        total += function(basis(unit[rows]), *(column[rows] for column in columns))
    return total
