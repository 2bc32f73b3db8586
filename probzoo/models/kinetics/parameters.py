"""The parameters of the model, and the switching autoregression that they amount to."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use

from probzoo.kernels.hmm_chunks import MIN_PROBABILITY
from probzoo.models.switching.parameters import Parameters

_LOG_RATES, _LOG_SCALES, _ARCTANH = (-25.0, 1.5), (-12.0, 12.0), (-5.0, 5.0)


class Kinetics(NamedTuple):
    """State 0 is unbound, and the others are types of bond. Rates are per frame.

    There may be leading axes.
    """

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
        return Parameters(
            xp.stack([self.means * (1 - self.correlations), self.correlations][: order + 1], axis=-1),
            self.scales * xp.sqrt(1 - self.correlations**2),
            xp.maximum(expm(moves - unit * moves.sum(-1, keepdims=True)), MIN_PROBABILITY),
            xp.maximum(self.shares, MIN_PROBABILITY),
            xp.zeros_like(self.means[..., 0]),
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

    def reported(self, unit: float, dt: float, order: int) -> dict[str, Any]:
        """What users see, in their units."""
        k_on, k_off = self.overall
        by_type = {"on_rates": self.on / dt, "off_rates": self.off / dt}
        return {
            "k_on": k_on / dt,
            "k_off": k_off / dt,
            **(by_type if self.types > 1 else {}),
            "scales": self.scales * unit,
            "shifts": (self.means[..., 1:] - self.means[..., :1]) * unit,
            **({"correlations": self.correlations} if order else {}),
        }


def _module(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else jnp
