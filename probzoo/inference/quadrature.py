"""Many integrals in one dimension at once, of functions that may have several narrow modes.

Each integrand is a mixture of normal densities. For one of standard deviation s, the trapezoid rule with
spacing h has a relative error of 2 exp(-2 pi^2 s^2 / h^2), wherever the nodes lie. So the nodes are an even
lattice, grown from the modes for as far as the integrand matters.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from probzoo.core.padding import runs

_SPACING = 1.15  # in standard deviations, for an error of 7e-7
_REACH = (
    5.6  # standard deviations that are laid around a mode at first, where it has fallen by 15.7 in the log
)
_NEGLIGIBLE = 14.0  # below the peak, in the log: 8e-7, like the error of the spacing
_MAX_REFINEMENT = 16.0  # of the spacing, against what the modes themselves need. It caps the cost
_MODE_STEPS, _GROWTHS = 8, 10  # caps on the passes. The lattice grows twice as far in each
_PLACES = 1 << 40  # a node is the whole number owner * _PLACES + its place on the lattice

Owners = Int[np.ndarray, "nodes"]
ByNode = Float[np.ndarray, "nodes"]


class Evaluation(NamedTuple):
    log_values: ByNode
    slopes: ByNode  # of the log
    precisions: ByNode  # the mean 1 / s^2 of the components that make up the value
    sharpest: ByNode  # the most 1 / s^2 of any component that matters nearby
    by_products: Float[np.ndarray, "nodes columns"]


class Nodes(NamedTuple):
    """In order of the integral that owns them, and then of position."""

    owners: Owners
    points: ByNode
    log_widths: ByNode


Integrand = Callable[[Owners, ByNode], Evaluation]


def lay_nodes(integrand: Integrand, owners: Owners, guesses: ByNode) -> tuple[Nodes, Evaluation]:
    """Nodes for every integral, and the integrand there.

    `guesses` are sorted like nodes, and hold a point in the basin of every mode.
    """
    owners, modes, at_modes = _find_modes(integrand, owners, guesses)
    first = _firsts(owners)
    precisions, sharpest = (np.maximum.reduceat(a, first) for a in (at_modes.precisions, at_modes.sharpest))
    spacings = _SPACING / np.sqrt(np.clip(sharpest, precisions, _MAX_REFINEMENT**2 * precisions))
    origins = modes[first]

    def points_of(keys: np.ndarray) -> tuple[Owners, ByNode]:
        own = keys // _PLACES
        return own, origins[own] + spacings[own] * (keys % _PLACES - _PLACES // 2)

    places = np.clip(np.round((modes - origins[owners]) / spacings[owners]), -_PLACES // 4, _PLACES // 4)
    centres = owners * _PLACES + places.astype(int) + _PLACES // 2
    reaches = np.ceil(_REACH / np.sqrt(at_modes.precisions) / spacings[owners]).clip(max=200).astype(int)
    keys = np.unique(runs(centres - reaches, 2 * reaches + 1))
    found = integrand(*points_of(keys))
    for growth in range(_GROWTHS):
        matters, width = _matter(keys // _PLACES, found.log_values), 2 << growth
        apart = np.diff(keys) > 1
        edges = np.concatenate(
            [keys[matters & np.r_[True, apart]] - width, keys[matters & np.r_[apart, True]] + 1]
        )
        if not len(edges):
            break
        new = np.setdiff1d(runs(edges, np.full(len(edges), width)), keys)
        order = np.argsort(keys := np.concatenate([keys, new]))
        more = integrand(*points_of(new))
        keys, found = (
            keys[order],
            Evaluation._make(np.concatenate(a)[order] for a in zip(found, more, strict=True)),
        )
    owners, points = points_of(keys)
    return Nodes(owners, points, np.log(spacings)[owners]), found


def integrate(owners: Owners, log_terms: ByNode) -> tuple[Float[np.ndarray, "integrals"], ByNode]:
    """The log of each owner's sum of terms, and each term's share of it."""
    first = _firsts(owners)
    peaks = np.maximum.reduceat(log_terms, first)
    terms = np.exp(log_terms - peaks[owners])
    totals = np.add.reduceat(terms, first)
    return peaks + np.log(totals), terms / totals[owners]


def _find_modes(integrand: Integrand, owners: Owners, points: ByNode) -> tuple[Owners, ByNode, Evaluation]:
    """Ascend from each peak among the guesses by x <- x + slope / precision, which is EM for a mixture."""
    found = integrand(owners, points)
    apart, rises = np.diff(owners) > 0, np.diff(found.log_values) > 0
    # A slope that turns shows a mode between two guesses, even if neither is higher than both its neighbours.
    turns = np.r_[~apart & (found.slopes[:-1] > 0) & (found.slopes[1:] < 0), False]
    peaks = np.r_[True, apart | rises] & np.r_[apart | ~rises, True]
    kept = peaks | (turns & ~np.roll(peaks, -1))
    owners, points, found = owners[kept], points[kept], Evaluation._make(a[kept] for a in found)
    for _ in range(_MODE_STEPS):
        gains = found.slopes**2 / found.precisions / 2
        # EM's step can be far too short, so a point is given up only if many such gains would not help.
        moving = (gains > 1) & _matter(owners, found.log_values, 30 * gains)
        if not moving.any():
            break
        points[moving] += (found.slopes / found.precisions)[moving]
        for old, new in zip(found, integrand(owners[moving], points[moving]), strict=True):
            old[moving] = new
    kept = _matter(owners, found.log_values, 5.0)
    points = points + found.slopes / found.precisions
    return owners[kept], points[kept], Evaluation._make(a[kept] for a in found)


def _matter(owners: Owners, log_values: ByNode, allowance: ByNode | float = 0.0) -> np.ndarray:
    return log_values + allowance >= np.maximum.reduceat(log_values, _firsts(owners))[owners] - _NEGLIGIBLE


def _firsts(owners: Owners) -> np.ndarray:
    return np.flatnonzero(np.diff(owners, prepend=-1))
