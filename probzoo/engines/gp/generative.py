"""A Gaussian process with a trend, as a NumPyro function."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax.numpy as jnp

from probzoo.core.parameters import Units
from probzoo.core.regression import as_matrix
from probzoo.engines.gp.parameters import FLAT, LENGTHS, NUGGET, SCALE
from probzoo.engines.gp.scaling import Box, dense_problem
from probzoo.kernels.correlations import Correlation
from probzoo.kernels.kriging import least_nugget

MAX_LENGTH = 100.0  # Kriging's default, for the models that have no such setting


@cache  # NumPyro reuses compiled code only for the same function object
def numpyro_function(
    correlation: Correlation, linear: bool, nugget: str | float, max_length: float
) -> Callable[..., None]:
    import numpyro
    import numpyro.distributions as dist

    def kriging(X: Any, y: Any = None) -> None:
        """The sites `trend`, `scale`, `lengths` and `y`, and `nugget` if it must be estimated.

        `trend` is in standard units: those of the response's mean and standard deviation, on the unit box.
        """
        if y is None:
            inputs, units, noisy = as_matrix(X), Units(), nugget == "estimate"
            box = Box.of(inputs, linear)
        else:
            problem = dense_problem(X, y, linear)
            inputs, y = problem.data.inputs[problem.kept], jnp.asarray(problem.data.response[problem.kept])
            box, units, noisy = problem.box, problem.units, problem.is_noisy(nugget)
        points, basis = jnp.asarray(box.unit(inputs)), jnp.asarray(box.basis(box.unit(inputs)))
        trend = numpyro.sample("trend", dist.Normal(jnp.zeros(basis.shape[1]), FLAT).to_event(1))
        scale = SCALE.sample(units.response)
        lengths = jnp.asarray(LENGTHS.sample(max_length * box.width) / box.width)
        least = least_nugget(len(points), points.dtype)
        added = NUGGET.sample(least) if noisy else max(0.0 if isinstance(nugget, str) else nugget, least)
        root = jnp.linalg.cholesky(correlation(points, points, lengths) + added * jnp.eye(len(points)))
        mean = units.center + units.response * (basis @ trend)
        numpyro.sample("y", dist.MultivariateNormal(mean, scale_tril=scale * root), obs=y)

    return kriging
