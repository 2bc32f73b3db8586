"""Special functions as plain arithmetic, which a CPU does several at a time. It calls its library singly."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

NEVER = -1e30  # a log weight that is finite, so that gradients are too
_SHIFT = 4  # Stirling's series is good to 1e-10 from 5 on


@jax.custom_jvp
def log(x: Array | float) -> Array:
    """For finite x > 0: with x = 2^e m and s = (m - 1) / (m + 1), log x = e log 2 + 2 (s + s^3 / 3 + ...)."""
    if jnp.result_type(x) != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # the bits of sqrt(1/2), so that m is near 1
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    return exponent.astype(jnp.int32) * math.log(2) + s * _series(s * s, [2 / k for k in range(1, 20, 2)])


log.defjvps(lambda tangent, _, x: tangent / x)


def log_gamma_over_root(x: Array, y: Array) -> Array:
    """log(Gamma(x) / sqrt(y)) for x >= 1, by Stirling's series at x + 4."""
    far = x + _SHIFT
    inverse = 1 / far
    tail = inverse * _series(inverse**2, [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188])
    steps = x * (x + 1) * (x + 2) * (x + 3) * inverse**_SHIFT
    return (x - 0.5) * log(far) - far + tail - log(steps**2 * y * (0.5 / math.pi)) / 2


def digamma(x: Array) -> Array:
    """For x >= 1, by the derivative of that series."""
    far = x + _SHIFT
    tail = _series(1 / far**2, [1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132]) / far**2
    return log(far) - 0.5 / far - tail - (2 * x + 3) * (1 / (x * (x + 3)) + 1 / ((x + 1) * (x + 2)))


def _series(x: Array, coefficients: list[float]) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
