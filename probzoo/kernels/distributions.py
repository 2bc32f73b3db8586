"""Kernels in the form of NumPyro distributions."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from probzoo.kernels.logit_normal import logit_normal_moments


class LogitNormal(dist.TransformedDistribution):
    """p = logistic(N(loc, scale^2)), with `mean`, `variance`, `cdf`, `icdf`, `log_prob` and `sample`.

    Args:
        loc, scale: The mean and the standard deviation of the log-odds.
        validate_args: As for any NumPyro distribution.

    Example:
        >>> round(float(pz.kernels.LogitNormal(1.0, 2.0).mean), 2)
        0.65
    """

    arg_constraints: ClassVar = {"loc": dist.constraints.real, "scale": dist.constraints.positive}
    support = dist.constraints.unit_interval
    reparametrized_params: ClassVar = ["loc", "scale"]

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0, *, validate_args: bool | None = None) -> None:
        normal = dist.Normal(jnp.asarray(loc), jnp.asarray(scale))
        self.loc, self.scale = normal.loc, normal.scale
        super().__init__(normal, dist.transforms.SigmoidTransform(), validate_args=validate_args)

    @property
    def mean(self) -> Array:
        return logit_normal_moments(self.loc, self.scale).mean

    @property
    def variance(self) -> Array:
        return logit_normal_moments(self.loc, self.scale).variance
