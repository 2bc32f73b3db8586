"""The prior, which the NumPyro function and the Gibbs sampler share."""

from typing import Any, NamedTuple, Self


class Prior(NamedTuple):
    """Means are uniform, scales are half-Cauchy between two bounds, and each distribution over states is
    uniform. Bounded supports make NumPyro start its samplers near the data, in any units.
    """

    least_mean: Any
    greatest_mean: Any
    least_scale: Any
    typical_scale: Any
    greatest_scale: Any

    @classmethod
    def spanning(cls, low: Any, high: Any) -> Self:
        width = high - low
        return cls(low - width / 10, high + width / 10, width * 1e-8, width / 4, width)
