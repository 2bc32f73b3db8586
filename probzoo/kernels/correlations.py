"""Correlation functions of Gaussian processes. Each is a product over the inputs, with a length for each."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from probzoo.core.checks import one_of
from probzoo.core.errors import InputError

Distances = Float[Array, "*shape"]
Reduced = TypeVar("Reduced")

# For each family, the distance in lengths past which it is zero to double precision.
REACH = {
    "gaussian": 6.0,
    "matern": 19.0,
    "matern-3/2": 23.0,
    "exponential": 36.0,
    "power-exponential": 36.0,
    "cubic-spline": 1.0,
    "spherical": 1.0,
}
_UNROLLED = 12  # inputs in one fused pass over the matrix. More would take longer to compile


@dataclass(frozen=True)
class Correlation:
    """r(x, x') = prod_k c(|x_k - x'_k| / length_k).

    c(u) is, for each `family`:
    gaussian            exp(-u^2)
    exponential         exp(-u)
    power-exponential   exp(-u^power), with a power from 1 to 2
    matern              (1 + s + s^2 / 3) exp(-s), s = sqrt(5) u
    matern-3/2          (1 + s) exp(-s), s = sqrt(3) u
    cubic-spline        1 - 6 u^2 + 6 u^3 up to 1/2, then 2 (1 - u)^3 up to 1, then 0
    spherical           1 - 3 u / 2 + u^3 / 2 up to 1, then 0

    Args:
        family, power: As above. A call takes two sets of points, a row each, and a length for each input.

    Example:
        >>> matrix = pz.kernels.Correlation("exponential")(np.zeros((1, 1)), np.ones((1, 1)), np.ones(1))
        >>> round(matrix.item(), 3)
        0.368
    """

    family: str = "gaussian"
    power: float = 1.9

    def __post_init__(self) -> None:
        one_of("correlation", self.family, REACH)
        if (
            isinstance(self.power, bool)
            or not isinstance(self.power, int | float)
            or not 1 <= self.power <= 2
        ):
            raise InputError(f"power must be a number from 1 to 2, not {self.power!r}.")

    @partial(jax.jit, static_argnums=0)
    def __call__(
        self, a: Float[Array, "m inputs"], b: Float[Array, "n inputs"], lengths: Float[Array, "inputs"]
    ) -> Float[Array, "m n"]:
        def gather(
            parts: tuple[Array, Array], columns: tuple[Array, ...]
        ) -> tuple[tuple[Array, Array], None]:
            factor, exponent = self._parts(_distances(*columns))
            return (parts[0] * factor, parts[1] + exponent), None

        ones = jnp.ones((len(a), len(b)), jnp.result_type(a, b, lengths))
        (factor, exponent), _ = lax.scan(gather, (ones, 0 * ones), (a.T, b.T, lengths), unroll=_UNROLLED)
        return factor * jnp.exp(-exponent)

    def _on_host(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """In NumPy, for shapes that keep changing.

        The inputs lie along the first axis, and are in lengths.
        """
        factor, exponent = self._parts(np.abs(a[0] - b[0]))
        for left, right in zip(a[1:], b[1:], strict=True):
            parts = self._parts(np.abs(left - right))
            factor, exponent = factor * parts[0], exponent + parts[1]
        return factor * np.exp(-exponent)

    def _along(self, u: Distances) -> Distances:
        """c(u)."""
        factor, exponent = self._parts(u)
        return factor * jnp.exp(-exponent)

    def _by_input(
        self,
        reduce: Callable[[Float[Array, "n n"]], Reduced],
        x: Float[Array | np.ndarray, "n inputs"],
        lengths: Float[Array | np.ndarray, "inputs"],
    ) -> Reduced:
        """Stack `reduce(E_k)`, where dR / d log length_k = R * E_k and E_k = -u c'(u) / c(u).

        Automatic differentiation would hold a matrix for each input.
        """

        def one(columns: tuple[Array, Array]) -> Reduced:
            u = _distances(columns[0], *columns)
            (factor, _), (of_factor, of_exponent) = jax.jvp(self._parts, (u,), (u,))
            return reduce(of_exponent - of_factor / jnp.where(factor > 0, factor, 1))

        return lax.map(one, (x.T, lengths))

    def _parts(self, u: Any) -> tuple[Any, Any]:
        """c(u) = factor exp(-exponent), so that a product takes one exponential. u is JAX's or NumPy's."""
        xp: Any = np if isinstance(u, np.ndarray) else jnp
        if self.family in ("cubic-spline", "spherical"):
            inside = xp.maximum(1 - u, 0)
            if self.family == "spherical":
                return inside**2 * (1 + u / 2), 0 * u
            return xp.where(u < 0.5, 1 - 6 * u**2 * inside, 2 * inside**3), 0 * u
        if self.family.startswith("matern"):
            smooth = self.family == "matern"
            s = xp.minimum(u, REACH[self.family]) * math.sqrt(5 if smooth else 3)  # or factors overflow
            return 1 + s + s * s * (smooth / 3), s
        one = 1.0 if xp is np else jnp.ones_like(u)
        if self.family == "power-exponential":
            return one, u**self.power
        return one, u * u if self.family == "gaussian" else u


def _distances(a: Float[Array, "m"], b: Float[Array, "n"], length: Float[Array, ""]) -> Float[Array, "m n"]:
    return jnp.abs(a[:, None] - b) * (1 / length)
