"""The hyperparameters, their priors, and the coordinates in which they are fitted."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import softmax

from probzoo.engines.markov.chains import as_probabilities

# Without these weak priors, a state with one segment would shrink its spread to zero and its bands with it,
# and a spare state would collapse on one value.
SPREAD_PRIOR = 0.5  # the shape and the scale of an inverse gamma: one segment, one sd from the center
SHAPE_RATE = 0.25  # of an exponential
_SCALE_BARRIER = 0.1  # times shape / scale, in units of the noise
_PRIOR_STAYS, _PRIOR_CHANGES = 10, 0.5  # in each row of the transition matrix
LEAST_SHAPE, MOST_SHAPE = 1.05, 1e5  # a variance has a mean only above 1
_REACH = 40  # of the logarithms


class Hyperparameters(NamedTuple):
    """For each state, variance ~ InverseGamma(shape, scale) and mean ~ N(center, spread variance)."""

    centers: Any
    spreads: Any
    shapes: Any
    scales: Any
    transition: Any

    def rescaled(self, shift: float, factor: float) -> Self:
        """For the data shift + factor y."""
        return self._replace(centers=shift + factor * self.centers, scales=factor**2 * self.scales)

    def by_center(self) -> Self:
        order = np.argsort(self.centers, kind="stable")
        return type(self)(*(own[np.ix_(*[order] * own.ndim)] for own in self))


def prior_moves(states: int, stays: float = 0) -> np.ndarray:
    return np.where(np.eye(states), _PRIOR_STAYS + stays, _PRIOR_CHANGES / max(states - 1, 1))


def sticky(states: int, stay: float) -> np.ndarray:
    return np.where(np.eye(states), stay, (1 - stay) / (states - 1)) if states > 1 else np.ones((1, 1))


class Coordinates(NamedTuple):
    """Real vectors for the hyperparameters that are not held: each block of order one, and unbounded.

    A scale is taken over its shape, which makes the two uncorrelated.
    """

    states: int
    held: Mapping[str, np.ndarray]
    width: float  # of the data
    prior_moves: np.ndarray

    def log_prior(self, hyper: Hyperparameters) -> float:
        """The density of the shapes, the logarithms of the spreads and scales, and the moves' logits."""
        spreads = -SPREAD_PRIOR * (np.log(hyper.spreads) + 1 / hyper.spreads)
        moves = self.prior_moves * np.log(hyper.transition)
        shapes = hyper.shapes * (SHAPE_RATE + self.barrier / hyper.scales)
        return float(spreads.sum() - shapes.sum() + moves.sum())

    @property
    def barrier(self) -> float:
        return _SCALE_BARRIER * ("scales" not in self.held)

    @property
    def free(self) -> list[str]:
        return [name for name in Hyperparameters._fields if name not in self.held]

    def point(self, hyper: Hyperparameters) -> np.ndarray:
        logits = np.log(hyper.transition / np.diag(hyper.transition)[:, None])
        spreads, shapes, scales = np.log([hyper.spreads, hyper.shapes, hyper.scales / hyper.shapes])
        return self.joined(Hyperparameters(hyper.centers / self.width, spreads, shapes, scales, logits))

    def joined(self, blocks: Hyperparameters) -> np.ndarray:
        blocks = blocks._replace(transition=blocks.transition[~np.eye(self.states, dtype=bool)])
        return np.concatenate([np.empty(0), *(getattr(blocks, name) for name in self.free)])

    def hyperparameters(self, point: np.ndarray) -> Hyperparameters:
        found = {}
        for number, name in enumerate(self.free):
            block = point[number * self.states :]
            if name == "transition":
                logits = np.zeros((self.states, self.states))
                logits[~np.eye(self.states, dtype=bool)] = block
                found[name] = as_probabilities(softmax(logits, 1))
            elif name == "centers":
                found[name] = block[: self.states] * self.width
            else:
                limits = np.log([LEAST_SHAPE, MOST_SHAPE]) if name == "shapes" else (-_REACH, _REACH)
                found[name] = np.exp(np.clip(block[: self.states], *limits))
        hyper = Hyperparameters(**found, **self.held)
        return hyper if "scales" in self.held else hyper._replace(scales=hyper.scales * hyper.shapes)
