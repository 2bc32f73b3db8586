"""The parameters and priors of the model, and the switching autoregression that they amount to."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use

from probzoo.core.parameters import DEVIATION, RATE, Parameter, Units, distributions, to_user
from probzoo.engines.markov.effects import Regressions
from probzoo.engines.markov.emission import Parameters
from probzoo.kernels.hmm_chunks import MIN_PROBABILITY

# Limits that keep a line search finite. At the greatest rate, a state lasts a fifth of a frame.
_LOG_RATES, _LOG_SCALES, _ARCTANH = (-25.0, 1.5), (-12.0, 12.0), (-5.0, 5.0)
# Priors, in frames and in units of the noise. They are judgements, meant to be vague.
LOG_RATE = (math.log(0.005), 3.0)  # the mean and sd of a rate's logarithm; two sds allow a factor of 400
LOG_SCALE_SD, SHIFT_SD, DRIFT_SD = 1.5, 10.0, 30.0


def _log_normal(dt: float) -> Any:
    return distributions().LogNormal(LOG_RATE[0] - np.log(dt), LOG_RATE[1])


def _uniform(states: int) -> Any:
    return distributions().Uniform(-1, 1).expand([states]).to_event(1)


ON_RATES = Parameter("on_rates", ("bond_type",), "positive", RATE, _log_normal)
OFF_RATES = Parameter("off_rates", ("bond_type",), "positive", RATE, _log_normal)
SHIFTS = Parameter(
    "shifts", ("bond_type",), "real", DEVIATION, lambda unit: distributions().Normal(0, SHIFT_SD * unit)
)
CORRELATIONS = Parameter("correlations", ("state",), "correlation", prior=_uniform)
_OVERALL = [Parameter(name, (), "positive", RATE) for name in ("k_on", "k_off")]
_SCALES = Parameter("scales", ("state",), "positive", DEVIATION)  # their prior is on ratios
PARAMETERS = *_OVERALL, ON_RATES, OFF_RATES, _SCALES, SHIFTS, CORRELATIONS


class Kinetics(NamedTuple):
    """State 0 is unbound, and the others are types of bond. Rates are per frame. Axes may come first."""

    means: Any
    scales: Any  # of the position, not of its step from frame to frame
    correlations: Any
    on: Any
    off: Any

    @property
    def types(self) -> int:
        return self.on.shape[-1]

    @property
    def shares(self) -> Any:
        """The stationary distribution: pi_j / pi_0 = on_j / off_j."""
        xp = _module(self.on)
        odds = xp.concatenate([xp.ones_like(self.means[..., :1]), self.on / self.off], axis=-1)
        return odds / odds.sum(-1, keepdims=True)

    @property
    def overall(self) -> tuple[Any, Any]:
        """The rate of forming any bond, and one over the mean lifetime of a bond."""
        return self.on.sum(-1), self.on.sum(-1) / (self.on / self.off).sum(-1)

    def regression(self, order: int) -> Parameters:
        """x_t - mean = correlation (x_{t-1} - mean) + scale sqrt(1 - correlation^2) e_t, and P = exp(Q).

        Bonds form from the unbound state and break to it, so Q is zero between two types.
        """
        xp, unit = _module(self.on), np.eye(self.types + 1, dtype=self.means.dtype)
        moves = (
            unit[0, :, None] * (self.on @ unit[1:])[..., None, :] + (self.off @ unit[1:])[..., None] * unit[0]
        )
        expm = scipy.linalg.expm if xp is np else jax.scipy.linalg.expm
        weights = xp.stack([self.means * (1 - self.correlations), self.correlations][: order + 1], axis=-1)
        scales, no_effects = (
            self.scales * xp.sqrt(1 - self.correlations**2),
            xp.zeros_like(self.means[..., 0]),
        )
        chain = expm(moves - unit * moves.sum(-1, keepdims=True)), self.shares
        return Parameters(
            Regressions(weights, scales, no_effects), *(xp.maximum(own, MIN_PROBABILITY) for own in chain)
        )

    def pack(self, order: int) -> np.ndarray:
        """Coordinates without bounds, in which the likelihood is nearly normal."""
        correlations = [np.arctanh(self.correlations)] * order
        return np.concatenate(
            [self.means, *map(np.log, (self.scales, self.on, self.off)), *correlations], axis=-1
        )

    @classmethod
    def unpack(cls, point: Any, order: int) -> Self:
        xp, states = _module(point), (point.shape[-1] + 2) // (4 + order)
        means, scales, on, off, rest = xp.split(
            point, np.cumsum([states, states, states - 1, states - 1]), axis=-1
        )
        correlations = xp.tanh(rest.clip(*_ARCTANH)) if order else xp.zeros_like(means)
        on, off = (xp.exp(logs.clip(*_LOG_RATES)) for logs in (on, off))
        return cls(means, xp.exp(scales.clip(*_LOG_SCALES)), correlations, on, off)

    def quieter_bound(self) -> Self:
        """With one type, the two states can change places at the same likelihood. The quieter is bound."""
        if self.types > 1:
            return self
        xp, louder = _module(self.on), self.scales[..., 1:] > self.scales[..., :1]
        swapped = *(own[..., ::-1] for own in self[:3]), self.off, self.on
        return type(self)(*(xp.where(louder, new, old) for new, old in zip(swapped, self, strict=True)))

    def in_order(self) -> Self:
        """The unbound state is the one that moves most, and types come by increasing lifetime."""
        if self.types == 1:
            return self.quieter_bound()
        types = np.argsort(-self.off, kind="stable")
        states = np.r_[0, types + 1]
        return type(self)(*(array[states] for array in self[:3]), self.on[types], self.off[types])  # type: ignore[call-arg]

    def assuming(self, unbound: float) -> Self:
        """With the on-rates scaled so that this share of the time is unbound."""
        return self._replace(on=self.on * (1 - unbound) / unbound / (self.on / self.off).sum())

    def reported(self, units: Units, order: int) -> dict[str, Any]:
        """What users see, in their units."""
        named = dict(zip(("k_on", "k_off"), self.overall, strict=True))
        named |= {"scales": self.scales, "shifts": self.means[..., 1:] - self.means[..., :1]}
        named |= {"on_rates": self.on, "off_rates": self.off} if self.types > 1 else {}
        return to_user(PARAMETERS, named | ({"correlations": self.correlations} if order else {}), units)


def log_prior(kinetics: Kinetics, order: int) -> jax.Array:
    """Up to a constant, in the coordinates of `Kinetics.pack`.

    A bond's scale is uniform below the unbound one, and correlations are uniform. The baseline is flat.
    """
    means, scales, correlations, on, off = kinetics
    normals = [
        (jnp.log(jnp.append(on, off)) - LOG_RATE[0]) / LOG_RATE[1],
        jnp.log(scales[:1]) / LOG_SCALE_SD,
        (means[1:] - means[0]) / SHIFT_SD,
    ]
    ratios = scales[1:] / scales[0]
    jacobians = (
        jnp.where(ratios < 1, jnp.log(ratios), -jnp.inf).sum() + order * jnp.log1p(-(correlations**2)).sum()
    )
    return jacobians - (jnp.concatenate(normals) ** 2).sum() / 2


def _module(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else jnp
