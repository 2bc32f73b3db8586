"""Ridge logistic regression along a path of penalties, with its leave-one-out log loss."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Float

_STEPS = 4  # of Newton's method. Each squares the error, and the solution at the penalty before is close


def ridge_path(
    features: Float[Array, "n terms"],
    y: Float[Array, "n"],
    present: Float[Array, "n"],
    penalties: Float[Array, "path terms"],
) -> tuple[Float[Array, "path"], Float[Array, "path terms"], Float[Array, "path terms terms"]]:
    """Maximise log p(y | F b) - sum_j penalties_j b_j^2 / 2, with the penalties falling along the path.

    It gives the losses, the coefficients, and the Cholesky factors of the curvature H. One Newton step takes
    a row out of the fit: eta_i moves by -h_i (y_i - p_i) / (1 - w_i h_i), with h_i = f_i'H^-1 f_i.
    """

    def solve(start: Array, penalty: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        def newton(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            probs = jax.nn.sigmoid(features @ state[0])
            residuals, weights = (y - probs) * present, probs * (1 - probs) * present
            root = jnp.linalg.cholesky((features.T * weights) @ features + jnp.diag(penalty))
            step = cho_solve((root, True), residuals @ features - penalty * state[0])
            return state[0] + step, residuals, weights, root

        blank = (start, y, y, jnp.diag(penalty))
        coefficients, residuals, weights, root = lax.fori_loop(0, _STEPS, newton, blank)
        leverages = (solve_triangular(root, features.T, lower=True) ** 2).sum(0)
        left_out = features @ coefficients - leverages * residuals / (1 - weights * leverages)
        loss = -jax.nn.log_sigmoid((2 * y - 1) * left_out) @ present / present.sum()
        return coefficients, (loss, coefficients, root)

    return lax.scan(solve, jnp.zeros_like(penalties[0]), penalties)[1]
