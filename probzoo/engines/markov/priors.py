"""The parameters that the Markov models share, and the priors of their NumPyro functions and samplers."""

from typing import Any, NamedTuple, Self

import numpy as np

from probzoo.core.parameters import DEVIATION, Parameter, distributions


class Priors(NamedTuple):
    """Scales are half-Cauchy between two bounds, and each distribution over states is uniform.

    The fractions are judgements that leave the priors flat wherever the data can reach. Bounded supports
    make NumPyro start its samplers near the data, in any units.
    """

    least_mean: Any
    greatest_mean: Any
    middle: Any
    least_scale: Any
    typical_scale: Any
    width: Any  # also the greatest scale

    @classmethod
    def spanning(cls, low: Any, high: Any, rounding: Any = 0.0) -> Self:
        width = high - low
        least_scale = width * 1e-8 + rounding
        return cls(low - width / 10, high + width / 10, (low + high) / 2, least_scale, width / 4, width)


def rounding_scale(y: Any, xp: Any = np) -> Any:
    """step / sqrt(12), the error of rounding, if any value recurs, or else zero. `xp` is np or jnp."""
    gaps = xp.diff(xp.sort(y))
    return xp.where((gaps == 0).any(), xp.where(gaps > 0, gaps, xp.inf).min(initial=xp.inf) / 12**0.5, 0)


def _half_cauchy(priors: Priors) -> Any:
    return distributions().TruncatedCauchy(0, priors.typical_scale, low=priors.least_scale, high=priors.width)


def _flat(states: int) -> Any:
    return distributions().Dirichlet(np.ones(states))


SCALES = Parameter("scales", ("state",), "positive", DEVIATION, _half_cauchy)
TRANSITION = Parameter("transition", ("state", "next_state"), "probability", prior=_flat)
INITIAL = Parameter("initial", ("state",), "probability", prior=_flat)
STATIONARY = Parameter("stationary", ("state",), "probability")
