"""The Bayesian group lasso on a fixed set of effects, as a NumPyro function."""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from probzoo.core.errors import InputError
from probzoo.core.regression import MAX_VALUES, as_matrix
from probzoo.engines.gp.scaling import Box
from probzoo.models.mrfa.candidates import Candidates
from probzoo.models.mrfa.effects import Block, children
from probzoo.models.mrfa.ladders import ladders_of, margin_for
from probzoo.models.mrfa.problem import Runs, as_runs

if TYPE_CHECKING:
    from probzoo.models.mrfa.model import MRFA


@cache  # NumPyro reuses compiled code only for the same function object
def numpyro_function(model: "MRFA") -> Callable[..., None]:
    def mrfa(X: Any, y: Any = None) -> None:
        """The sites `intercept`, `strength`, `spreads`, `steps` and `y`, and `scale` unless y is binary.

        With spread_g ~ Gamma((d_g + 1) / 2, d_g / 2), a group's d_g latent coefficients have the density
        exp(-strength sqrt(d_g) |theta_g|), which is the lasso's penalty. `surface` is their fit at X.
        """
        if y is None:
            inputs = as_matrix(X)
            unit, binary, center, size = (
                Box.of(inputs, False).unit(inputs),
                model.loss == "logistic",
                0.0,
                1.0,
            )
        else:
            runs = Runs(*as_runs(X, y, model.loss))
            unit, binary, center, size = runs.box.unit(runs.data.inputs), runs.binary, runs.center, runs.unit
            y = jnp.asarray(runs.data.response)
        matrix, members = _columns(model, unit)
        sizes = jnp.asarray(members.sum(1))
        strength = numpyro.sample("strength", dist.LogNormal(2, 2))
        spreads = numpyro.sample("spreads", dist.Gamma((sizes + 1) / 2, sizes / 2).to_event(1))
        steps = numpyro.sample("steps", dist.Normal(jnp.zeros(len(matrix)), 1).to_event(1))
        coefficients = steps * jnp.sqrt(spreads @ jnp.asarray(members)) / strength
        intercept = numpyro.sample("intercept", dist.Normal(center, 5 * size))
        surface = numpyro.deterministic("surface", intercept + size * (coefficients @ jnp.asarray(matrix)))
        if binary:
            numpyro.sample("y", dist.Bernoulli(logits=surface).to_event(1), obs=y)
        else:
            scale = numpyro.sample("scale", dist.HalfNormal(size))
            numpyro.sample("y", dist.Normal(surface, scale).to_event(1), obs=y)

    return mrfa


def _columns(model: "MRFA", unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The main effects and their children, as far as there is room, and which groups hold each column."""
    pool = Candidates(unit, np.zeros(len(unit)), ladders_of(unit, margin_for(len(unit))), model.max_terms)
    pool.add(mains := {Block((own,), 1) for own in range(unit.shape[1])})
    pool.add(children(mains, model.max_order, model.max_level))
    if len(pool.terms) * len(unit) > MAX_VALUES:
        raise InputError(
            f"The NumPyro function holds up to {MAX_VALUES:,} values of the basis. Use fewer runs."
        )
    return pool.basis(pool.terms[1:])(unit), pool.members
