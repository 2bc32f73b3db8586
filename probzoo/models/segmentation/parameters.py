"""The hyperparameters, their priors, the coordinates in which they are fitted, and their M-step."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from scipy.special import digamma, softmax

from probzoo.core.parameters import LEVEL, VARIANCE, Parameter, Units, distributions, to_standard, to_user
from probzoo.engines.markov.chains import as_probabilities, stationary_gradient, update_stationary_chain
from probzoo.kernels.bcmix import Expected
from probzoo.kernels.segments import NormalInverseGamma

# Without these weak priors, a state with one segment would shrink its spread to zero and its bands with it,
# and a spare state would collapse on one value. Stronger ones would bias states with few segments.
_SPREAD_PRIOR = 0.5  # the shape and the scale of an inverse gamma: one segment, one sd from the center
_SHAPE_RATE = 0.25  # of an exponential
_SCALE_BARRIER = 0.1  # times shape / scale, in units of the noise
_PRIOR_STAYS, _PRIOR_CHANGES = 10, 0.5  # in each row of the transition matrix
_VAGUE = 3.0  # the sd of NumPyro's priors on a center, in sds of the data, and on the logarithm of a scale
_SHAPE_RANGE = 1.05, 1e5  # a variance has a mean only above 1, and at the top it varies by 0.3%
_MAX_LOG = 40  # of a spread or a scale, so that products of them stay finite
_UNUSED = 1e-6  # segments; a state with fewer keeps its center and its scale


def _prior(name: str, states: int, units: Units, sd: float) -> Any:
    """NumPyro's, for data with these units and this sd."""
    dist = distributions()
    above_one = dist.transforms.AffineTransform(1.0, 1.0, dist.constraints.positive)
    priors = Hyperparameters(
        dist.Normal(units.center, _VAGUE * sd),
        dist.InverseGamma(_SPREAD_PRIOR, _SPREAD_PRIOR),
        dist.TransformedDistribution(dist.Exponential(_SHAPE_RATE), above_one),
        dist.LogNormal(2 * np.log(units.response), _VAGUE),
        dist.Dirichlet(jnp.asarray(prior_moves(states))),
    )
    return getattr(priors, name).expand([states]).to_event(1)


PARAMETERS = (
    Parameter("centers", ("state",), "real", LEVEL, partial(_prior, "centers")),
    Parameter("spreads", ("state",), "positive", prior=partial(_prior, "spreads")),
    Parameter("shapes", ("state",), "positive", prior=partial(_prior, "shapes")),
    Parameter("scales", ("state",), "positive", VARIANCE, partial(_prior, "scales")),
    Parameter("transition", ("from_state", "to_state"), "probability", prior=partial(_prior, "transition")),
)


class Hyperparameters(NamedTuple):
    """For each state, variance ~ InverseGamma(shape, scale) and mean ~ N(center, spread variance)."""

    centers: Any
    spreads: Any
    shapes: Any
    scales: Any
    transition: Any

    @property
    def prior(self) -> NormalInverseGamma:
        return NormalInverseGamma(self.centers, 1 / self.spreads, self.shapes, self.scales)

    def to_user(self, units: Units) -> Self:
        return type(self)(**to_user(PARAMETERS, self._asdict(), units))

    def to_standard(self, units: Units) -> Self:
        return type(self)(**to_standard(PARAMETERS, self._asdict(), units))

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
        spreads = -_SPREAD_PRIOR * (np.log(hyper.spreads) + 1 / hyper.spreads)
        moves = self.prior_moves * np.log(hyper.transition)
        shapes = hyper.shapes * (_SHAPE_RATE + self.barrier / hyper.scales)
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
                limits = np.log(_SHAPE_RANGE) if name == "shapes" else (-_MAX_LOG, _MAX_LOG)
                found[name] = np.exp(np.clip(block[: self.states], *limits))
        hyper = Hyperparameters(**found, **self.held)
        return hyper if "scales" in self.held else hyper._replace(scales=hyper.scales * hyper.shapes)

    def maximise(self, old: Hyperparameters, sums: Expected) -> Hyperparameters:
        """The M-step. A segment counts once, however long, as its parameters are drawn once.

        With N segments, center = sum tau mean / sum tau, spread = (1 + sum tau (mean - center)^2) / (1 + N).
        The shape and the scale are a gamma's estimates from sum tau and sum log tau.
        """
        held, used = self.held, sums.segments > _UNUSED
        segments, precisions = np.where(used, sums.segments, _UNUSED), np.where(used, sums.precisions, 1)
        shifts = np.where(used & ("centers" not in held), sums.shifts / precisions, 0)
        squares = np.maximum(sums.squares - shifts * sums.shifts, 0)

        def scales_at(shapes: np.ndarray) -> np.ndarray:
            half = segments * shapes / precisions / 2
            best = half + np.sqrt(half**2 + self.barrier * shapes / precisions)
            return np.where(used & ("scales" not in held), best, old.scales)

        low, high = (np.full(len(used), limit) for limit in _SHAPE_RANGE)
        for _ in range(40):  # bisections, to 11 digits
            middle = np.sqrt(low * high)
            rising = self._shape_slope(middle, scales_at(middle), sums) > 0
            low, high = np.where(rising, middle, low), np.where(rising, high, middle)
        shapes = old.shapes if "shapes" in held else low
        spreads = (squares + 2 * _SPREAD_PRIOR) / (segments + 2 * _SPREAD_PRIOR)
        (moved,) = update_stationary_chain(old.transition[None], self._moves(sums)[None], sums.firsts[None])
        new = Hyperparameters(old.centers + shifts, spreads, shapes, scales_at(shapes), moved)
        return new._replace(**{name: getattr(old, name) for name in held})

    def score(self, hyper: Hyperparameters, sums: Expected) -> np.ndarray:
        """The gradient of the log likelihood and the log prior, which is that of EM's objective.

        By hand, as compiling `jax.grad` of that takes 0.8 s, a quarter of a first fit of 250 points.
        """
        _, spreads, shapes, scales, transition = hyper
        by_scale = sums.segments * shapes - scales * sums.precisions + self.barrier * shapes / scales
        moves, by_start = self._moves(sums), stationary_gradient(transition, sums.firsts)
        blocks = Hyperparameters(
            sums.shifts / spreads * self.width,
            (sums.squares / 2 + _SPREAD_PRIOR) / spreads - sums.segments / 2 - _SPREAD_PRIOR,
            shapes * self._shape_slope(shapes, scales, sums) + by_scale * ("scales" in self.free),
            by_scale,
            moves + transition * (by_start - moves.sum(1, keepdims=True)),
        )
        return self.joined(blocks)

    def _shape_slope(self, shapes: np.ndarray, scales: np.ndarray, sums: Expected) -> np.ndarray:
        prior = _SHAPE_RATE + self.barrier / scales
        return sums.segments * (np.log(scales) - digamma(shapes)) + sums.log_precisions - prior

    def _moves(self, sums: Expected) -> np.ndarray:
        return sums.moves + np.diag(np.maximum(sums.stays, 0)) + self.prior_moves
