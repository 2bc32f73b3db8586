"""The binary Gaussian process as a NumPyro function."""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax

from probzoo.core.checks import whole_number
from probzoo.core.outcomes import as_outcomes
from probzoo.core.regression import as_matrix
from probzoo.kernels.kriging import jittered_root
from probzoo.kernels.latent_process import COEFFICIENT_SCALE
from probzoo.models.binary.priors import LENGTH_SPREAD, SCALE_UNIT, scale_freedom, usual_length
from probzoo.models.binary.problem import Frame

if TYPE_CHECKING:
    from probzoo.models.binary.model import BinaryGP


class BinarySeries(dist.Distribution):
    """Outcomes by run and time, each Bernoulli with log-odds that depend on those before it."""

    support = dist.constraints.independent(dist.constraints.boolean, 2)
    pytree_data_fields = ("coefficients", "values")
    pytree_aux_fields = ("frame",)

    def __init__(self, frame: Frame, coefficients: Array, values: Array) -> None:
        self.frame, self.coefficients, self.values = frame, coefficients, values
        super().__init__(event_shape=values.shape[::-1])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        noise = jax.random.logistic(key, (len(self.values), *sample_shape, self.values.shape[1]))
        return self._walk(noise, lambda eta, own: (own < eta).astype(eta.dtype))[1]

    def log_prob(self, value: Any) -> Array:
        eta, _ = self._walk(jnp.moveaxis(jnp.asarray(value, self.values.dtype), -1, 0), lambda _, own: own)
        return jax.nn.log_sigmoid((2 * value - 1) * eta).sum((-2, -1))

    def _walk(self, given: Array, outcome: Callable[[Array, Array], Array]) -> tuple[Array, ...]:
        frame = self.frame

        def step(lags: Array, now: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            eta = (
                frame.terms.features(jnp.asarray(frame.basis), lags, frame.origin) @ self.coefficients
                + now[0]
            )
            y = outcome(eta, now[1])
            return jnp.concatenate([y[..., None], lags], -1)[..., :-1], (eta, y)

        both = lax.scan(step, jnp.zeros((*given.shape[1:], frame.terms.lags)), (self.values, given))[1]
        return tuple(jnp.moveaxis(part, 0, -1) for part in both)


def latent_sites(frame: Frame) -> tuple[Array, Array, Array, Array]:
    """The coefficients, the logarithms of the lengths and scales, R's root, and G = (that root) white."""
    inputs, points = frame.inputs.shape[1], jnp.asarray(frame.inputs)
    trend = numpyro.sample("trend", dist.Normal(jnp.zeros(frame.size), COEFFICIENT_SCALE).to_event(1))
    lengths = numpyro.sample(
        "lengths", dist.LogNormal(np.log(usual_length(inputs) * frame.box.width), LENGTH_SPREAD).to_event(1)
    )
    student = dist.StudentT(freedom := scale_freedom(frame.size), 0, SCALE_UNIT / freedom**0.5)
    scales = [numpyro.sample("scale", dist.FoldedDistribution(student))]
    white = scales[0] * numpyro.sample(
        "noise", dist.Normal(jnp.zeros((frame.times, len(points)))).to_event(2)
    )
    if frame.process.constant:
        scales.append(numpyro.sample("constant_scale", dist.HalfCauchy(SCALE_UNIT)))
        white += scales[1] * numpyro.sample("constant_noise", dist.Normal(jnp.zeros(len(points))).to_event(1))
    logs = jnp.log(jnp.append(lengths / frame.box.width, jnp.array(scales)))
    return jnp.asarray(trend), logs, jittered_root(frame.process.between(points, points, logs)[0]), white


@cache  # NumPyro reuses compiled code only for the same function object
def numpyro_function(model: "BinaryGP") -> Callable[..., None]:
    def binary_gp(X: Any, Y: Any = None, times: int = 1) -> None:
        """The sites `trend`, `lengths`, `scale`, `constant_scale`, their processes' white noise, and `y`.

        `trend` holds the coefficients for inputs scaled to [-1/2, 1/2].
        """
        data = None if Y is None else as_outcomes(X, Y)
        if data is None:
            frame = Frame(model, as_matrix(X), whole_number("times", times, 1))
        else:
            frame = Frame(model, data.inputs, data.response.shape[1])
        trend, _, root, white = latent_sites(frame)
        series = BinarySeries(frame, trend, (white @ root.T)[:, frame.settings])
        numpyro.sample("y", series, obs=None if data is None else jnp.asarray(data.response))

    return binary_gp
