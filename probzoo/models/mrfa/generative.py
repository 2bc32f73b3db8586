"""The Bayesian group lasso on a fixed set of effects, as a NumPyro function."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from probzoo.core.errors import InputError
from probzoo.core.parameters import Units
from probzoo.core.regression import MAX_VALUES, as_matrix
from probzoo.engines.gp.scaling import Box
from probzoo.models.mrfa.basis import margin_for, univariate_bases
from probzoo.models.mrfa.candidates import Block, Candidates, children
from probzoo.models.mrfa.path import Settings
from probzoo.models.mrfa.problem import INTERCEPT, SCALE, Runs, as_runs


@cache  # NumPyro reuses compiled code only for the same function object
def numpyro_function(settings: Settings, loss: str) -> Callable[..., None]:
    def mrfa(X: Any, y: Any = None) -> None:
        """The sites `intercept`, `strength`, `spreads`, `steps` and `y`, and `scale` unless y is binary.

        With spread_g ~ Gamma((d_g + 1) / 2, d_g / 2), a group's d_g latent coefficients have the density
        exp(-strength sqrt(d_g) |theta_g|), which is the lasso's penalty. `surface` is their fit at X.
        """
        if y is None:
            inputs, binary, units = as_matrix(X), loss == "logistic", Units()
        else:
            runs = Runs(*as_runs(X, y, loss))
            inputs, binary, units = runs.data.inputs, runs.binary, runs.units
            y = jnp.asarray(runs.data.response)
        matrix, members = _columns(settings, Box.of(inputs, False).unit(inputs))
        sizes = jnp.asarray(members.sum(1))
        strength = numpyro.sample("strength", dist.LogNormal(2, 2))  # 95% lies from 0.15 to 370
        spreads = numpyro.sample("spreads", dist.Gamma((sizes + 1) / 2, sizes / 2).to_event(1))
        steps = numpyro.sample("steps", dist.Normal(jnp.zeros(len(matrix)), 1).to_event(1))
        coefficients = steps * jnp.sqrt(spreads @ jnp.asarray(members)) / strength
        surface = INTERCEPT.sample(units) + units.response * (coefficients @ jnp.asarray(matrix))
        numpyro.deterministic("surface", surface)
        outcome = dist.Bernoulli(logits=surface) if binary else dist.Normal(surface, SCALE.sample(units))
        numpyro.sample("y", outcome.to_event(1), obs=y)

    return mrfa


def _columns(settings: Settings, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The main effects and their children, as far as there is room, and which groups hold each column."""
    bases = univariate_bases(unit, margin_for(len(unit)))
    candidates = Candidates(unit, np.zeros(len(unit)), bases, settings.max_terms)
    candidates.add(mains := {Block((own,), 1) for own in range(unit.shape[1])})
    candidates.add(children(mains, settings.max_order, settings.max_level))
    if len(candidates.terms) * len(unit) > MAX_VALUES:
        raise InputError(
            f"The NumPyro function holds up to {MAX_VALUES:,} values of the basis. Use fewer runs."
        )
    return candidates.basis(candidates.terms[1:])(unit), candidates.members
