"""The basis: orthonormal functions of each input, and their products, a chunk of rows at a time.

An input's functions are combinations of Wendland functions at several resolutions. They run from smooth to
rough, and a function's place in that order, from 1, is its *degree*, as for orthogonal polynomials.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import scipy  # its submodules load on first use

from probzoo.core.running.blas import serial_blas
from probzoo.core.running.jobs import map_jobs

MAX_LEVEL = 7  # 321 centres on an input, which few designs can resolve
# Saved fits hold weights of these functions, so their centres and widths are part of the format.
SPACINGS = 5 * 2 ** np.arange(MAX_LEVEL)  # at each level, as in Sung's R package
_WIDTHS = np.repeat(16 / SPACINGS, SPACINGS + 1)  # wide ones fit a smooth curve with few terms
_CENTRES = np.concatenate([np.linspace(0, 1, count + 1) for count in SPACINGS])
_NODES = 2048  # of a continuous measure: over six to each of the finest spacings
_MOST_VALUES = 128  # of a discrete one. More make more inputs discrete, each with a basis of its own to build
_LEAST_NORM = 1e-10  # of a combination with unit weights. Normalising it leaves six of float64's digits
_CHUNK = 512  # rows. With 1,000 terms the matrix takes 4 MB
_JOB_ROWS, _JOBS = 32_768, (4, 16)  # more jobs use more cores, but each holds a Gram matrix of its own


def margin_for(runs: int) -> float:
    """How far the basis reaches past the runs' range. Uniform runs stop 12 / runs short with odds e^-12."""
    return float(np.clip(12 / runs, 0.002, 0.1))


def wendland(u: np.ndarray) -> np.ndarray:
    """(1 - u)^9 (7 + 63 u + 237 u^2 + 453 u^3 + 384 u^4) / 7 for a distance u up to 1, and zero past it.

    It is the one with k = 4 on a line, and has eight derivatives.
    """
    u = u.clip(0, 1)
    cube = (1 - u) * (1 - u) * (1 - u)
    return cube * cube * cube * (1 + u * (9 + u * (237 / 7 + u * (453 / 7 + u * (384 / 7)))))


def wendland_functions(x: np.ndarray, margin: float, count: int) -> np.ndarray:
    """A row of ones, and then one for each Wendland function, from the coarsest: `count` rows in all."""
    place, used = ((x + margin) / (1 + 2 * margin)).clip(0, 1), slice(count - 1)
    return np.vstack([np.ones(len(x)), wendland(np.abs(place - _CENTRES[used, None]) / _WIDTHS[used, None])])


class UnivariateBasis:
    """The functions `transform @ wendland_functions`, with mean zero and orthonormal under a measure.

    The first `counts[r]` of them are made of the levels up to r. Levels are added as they are wanted.
    """

    def __init__(self, nodes: np.ndarray, weights: np.ndarray, margin: float) -> None:
        self.nodes, self.roots, self.margin = nodes, np.sqrt(weights / weights.sum()), margin
        self.transform, self.counts = np.empty((0, 1)), [0]

    def count(self, level: int) -> int:
        while len(self.counts) <= level:
            self._add_level()
        return self.counts[level]

    def _add_level(self) -> None:
        """Of the combinations that are orthogonal to the functions so far, those with the smallest weights.

        Those are the smoothest. Gram-Schmidt would multiply one level's rounding errors by the next's.
        """
        level, (count, width) = len(self.counts), self.transform.shape
        sizes = SPACINGS[:level] + 1
        raw = wendland_functions(self.nodes, self.margin, 1 + sizes.sum()) * self.roots
        known = np.vstack([raw[0], self.transform @ raw[:width]])
        free = np.linalg.qr(raw[1:] @ known.T, mode="complete")[0][:, count + 1 :].T
        vectors, singular, _ = np.linalg.svd(free @ raw[1:], full_matrices=False)
        kept = np.flatnonzero(singular > _LEAST_NORM)[: min(sizes[-1], len(self.nodes)) - 1 - count]
        new = np.pad(vectors.T[kept] @ free / singular[kept, None], [(0, 0), (1, 0)])
        self.transform = np.vstack([np.pad(self.transform, [(0, 0), (0, len(raw) - width)]), new])
        self.counts.append(len(self.transform))


Bases = list[UnivariateBasis]  # one for each input


def univariate_bases(unit: np.ndarray, margin: float) -> Bases:
    """The measure is the input's distribution. For an even one it is exactly uniform, and shared."""
    grid, extended = (np.arange(_NODES) + 0.5) / _NODES, np.linspace(-margin, 1 + margin, _NODES // 2)

    def continuous(nodes: np.ndarray, elsewhere: float) -> UnivariateBasis:
        """Some weight on the whole range keeps the functions bounded in gaps, at a cost in orthogonality."""
        return UnivariateBasis(
            np.append(nodes, extended), np.repeat([1, 2 * elsewhere], [_NODES, len(extended)]), margin
        )

    even, bases = cache(lambda: continuous(grid, 0.002)), []
    for column in unit.T:
        values, counts = np.unique(column.round(8), return_counts=True)
        if len(values) <= min(_MOST_VALUES, len(column) / 2):
            bases.append(UnivariateBasis(values, counts, margin))
            continue
        gap = np.abs(np.cumsum(counts) / len(column) - values).max()
        # Kolmogorov's test, at a level at which 100 uniform inputs all pass 99 times in 100.
        uniform = scipy.special.kolmogorov(gap * len(values) ** 0.5) > 1e-4
        bases.append(even() if uniform else continuous(np.quantile(column, grid), 0.02))
    return bases


class Basis:
    """`terms` has a row for each column, with the degree in each input, or 0 for none."""

    def __init__(self, terms: np.ndarray, transforms: Sequence[np.ndarray], margin: float) -> None:
        self.terms, self.margin, self.counts = terms, margin, terms.max(0, initial=0)
        used = (own[:count] for own, count in zip(transforms, self.counts, strict=True))
        self.transforms = [own[:, : np.flatnonzero(own.any(0)).max(initial=0) + 1] for own in used]
        # For each order, its columns and the places of their factors among all inputs' functions.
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
            each = zip(self.transforms, unit.T, strict=True)
            functions = np.vstack(
                [own @ wendland_functions(x, self.margin, own.shape[1]) for own, x in each if len(own)]
            )
            for columns, (first, *others) in self.factors:
                product = functions[first]
                for places in others:
                    product *= functions[places]
                matrix[columns] = product
        return matrix

    def part(self, columns: np.ndarray) -> "Basis":
        return Basis(self.terms[columns], self.transforms, self.margin)

    def each(self, function: Callable[[np.ndarray], np.ndarray], unit: np.ndarray) -> np.ndarray:
        """`function` of the matrix, joined along the points' axis, which is the last."""
        with serial_blas():
            parts = map_jobs(Basis._one, range(0, len(unit), _CHUNK), self, function, unit)
        return np.concatenate(parts, axis=-1)

    def surface(self, coefficients: np.ndarray, unit: np.ndarray) -> np.ndarray:
        return self.each(partial(np.matmul, coefficients), unit)

    def total(self, function: Callable[..., np.ndarray], unit: np.ndarray, *columns: np.ndarray) -> Any:
        """The sum of `function(matrix, *columns)` over chunks of rows, always in the same order."""
        jobs = np.array_split(np.arange(0, len(unit), _CHUNK), np.clip(len(unit) // _JOB_ROWS, *_JOBS))
        with serial_blas():
            return sum(map_jobs(partial(_chunk_sum, function), jobs, self, unit, *columns))

    def _one(self, function: Callable[[np.ndarray], np.ndarray], unit: np.ndarray, first: int) -> np.ndarray:
        return function(self(unit[first : first + _CHUNK]))


def _chunk_sum(function: Callable[..., np.ndarray], basis: Basis, unit: np.ndarray, *rest: np.ndarray) -> Any:
    *columns, firsts = rest
    total: Any = 0
    for rows in (slice(first, first + _CHUNK) for first in firsts):
        total += function(basis(unit[rows]), *(column[rows] for column in columns))
    return total
