"""Least squares on subsets of the inputs, which like the response are centred and of unit length."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

# An input with less than this share of its variance outside the others' span is collinear with them.
# It is the root of float64's precision, so a pivot keeps half of its digits.
LEAST_PIVOT = 1e-8


class Design(NamedTuple):
    """Along `padded` lie the inputs, then a blank one of zeros for unused slots. In NumPy or in JAX."""

    correlations: Float[Any, "padded"]  # with the response
    gram: Float[Any, "padded padded"] | None
    columns: Float[Any, "padded rows"] | None  # in place of a Gram matrix that would be too large

    @property
    def blank(self) -> int:
        return len(self.correlations) - 1

    def cross(self, left: Int[Any, "*batch m"], right: Int[Any, "*batch k"]) -> Float[Any, "*batch m k"]:
        if self.columns is None:
            return self.gram[left[..., :, None], right[..., None, :]]  # type: ignore[index]
        return self.columns[left] @ self.columns[right].swapaxes(-1, -2)

    def cross_with_all(
        self, members: Int[Any, "batch k"], weights: Float[Any, "batch k k"]
    ) -> Float[Any, "batch k padded"]:
        """weights @ X_members'X."""
        if self.columns is None:
            return weights @ self.gram[members]  # type: ignore[index]
        combined = (weights @ self.columns[members]).reshape(members.size, self.columns.shape[1])
        return (combined @ self.columns.T).reshape(*members.shape, len(self.columns))

    def gram_of(self, members: Int[Any, "*batch slots"]) -> Float[Any, "*batch slots slots"]:
        """An unused slot acts as an input that is orthogonal to all else, the response included."""
        xp = self.correlations.__array_namespace__()
        return xp.where(xp.eye(members.shape[-1], dtype=bool), 1, self.cross(members, members))


class Factor(NamedTuple):
    """W'GW = I for the members' Gram matrix G, and z = W'X'y. So R^2 = |z|^2, and the coefficients are Wz."""

    members: Int[Array, "slots"]
    root: Float[Array, "slots slots"]
    projection: Float[Array, "slots"]

    @classmethod
    def of(cls, design: Design, members: Int[Array, "slots"]) -> tuple["Factor", Bool[Array, ""]]:
        """Also say whether the members are independent.

        They are added one by one. A batched LAPACK Cholesky waits for XLA's own threads, and so can
        deadlock when every core runs one.
        """

        def add(factor: Factor, slot: Array) -> tuple[Factor, Array]:
            return factor.replaced(design, slot, members[slot])

        identity = jnp.eye(len(members), dtype=design.correlations.dtype)
        empty = cls(jnp.full_like(members, design.blank), identity, jnp.zeros_like(identity[0]))
        factor, independent = jax.lax.scan(add, empty, jnp.arange(len(members)))
        return factor, independent.all()

    def replaced(
        self, design: Design, slot: Int[Array, ""], entering: Int[Array, ""]
    ) -> tuple["Factor", Bool[Array, ""]]:
        """Put `entering` in `slot`, in O(slots^2), and say whether the members stay independent.

        Row `slot` of W points along u, the one direction that only the old member reaches. With
        v = (I - uu')W'X'x and d = 1 - |v|^2, the new root is W + ((e_slot - Wv) / sqrt(d) - Wu) u'.
        Rounding errors grow with the square root of G's condition number, not with the number itself.
        """
        members, root, projection = self
        here = jnp.arange(len(members)) == slot
        direction = root[slot] / jnp.linalg.norm(root[slot])
        shared = jnp.where(here, 0, design.cross(entering[None], members)[0]) @ root
        shared -= direction * (direction @ shared)
        pivot = 1 - shared @ shared
        inverse_norm = jax.lax.rsqrt(jnp.maximum(pivot, LEAST_PIVOT))
        root += jnp.outer(here * inverse_norm - root @ (shared * inverse_norm + direction), direction)
        along = (design.correlations[entering] - shared @ projection) * inverse_norm
        projection += direction * (along - direction @ projection)
        return Factor(jnp.where(here, entering, members), root, projection), pivot > LEAST_PIVOT


def inverse_roots(grams: Float[np.ndarray, "models slots slots"]) -> Float[np.ndarray, "models slots slots"]:
    """W with W'GW = I, by Gram-Schmidt. A member that earlier ones already span gets a column of zeros."""
    roots = np.zeros_like(grams)
    for slot in range(grams.shape[1]):
        earlier = roots[:, :slot, :slot]
        shared = grams[:, slot, None, :slot] @ earlier
        pivots = 1 - np.sum(shared**2, axis=2)
        roots[:, :slot, slot], roots[:, slot, slot] = -(earlier @ shared.mT)[..., 0], 1
        # Pivots depend on the order of the members, so this is more lenient than the test that let them in.
        roots[:, :, slot] /= np.sqrt(np.where(pivots > 1e-4 * LEAST_PIVOT, pivots, np.inf))
    return roots


class Enumeration(NamedTuple):
    """Every subset, where subset i holds input j if bit j of i is set. It takes NumPy or JAX arrays.

    NumPy is the quicker for one pass, since each input's arrays have a shape of their own to compile.
    """

    unexplained: Float[Any, "subsets"]  # 1 - R^2
    independent: Bool[Any, "subsets"]
    multipliers: list[Float[Any, "later earlier_subsets"]]  # of each input's elimination

    @classmethod
    def of(cls, gram: Float[Any, "inputs inputs"], correlations: Float[Any, "inputs"]) -> "Enumeration":
        """Input after input is either dropped or eliminated from the residual covariances, in O(2^p)."""
        xp = correlations.__array_namespace__()
        last_row = xp.append(correlations, xp.ones_like(correlations[0]))
        residual = xp.vstack([xp.column_stack([gram, correlations]), last_row])[..., None]
        independent, multipliers = xp.ones(1, bool), []
        for _ in range(len(gram)):
            pivot, column, rest = residual[0, 0], residual[1:, 0], residual[1:, 1:]
            usable = independent & (pivot > LEAST_PIVOT)
            multipliers.append(xp.where(usable, column / xp.where(usable, pivot, 1), 0))
            residual = xp.concatenate([rest, rest - column[:, None] * multipliers[-1]], axis=2)
            independent = xp.append(independent, usable)
            if xp is jnp:  # or XLA would work each level out again inside the next
                residual = jax.lax.optimization_barrier(residual)
        return cls(residual[0, 0], independent, multipliers)

    def average_coefficients(self, probs: Float[Any, "subsets"]) -> Float[Any, "inputs"]:
        """sum_M probs_M b_M. Back-substitution is linear, so subsets that begin alike can share it."""
        xp, sums = probs.__array_namespace__(), -probs[None]
        for multipliers in reversed(self.multipliers):
            dropped, kept = xp.split(sums, 2, axis=1)
            sums = xp.vstack([-xp.sum(multipliers * kept, axis=0), dropped + kept])
        return sums[:-1, 0]
