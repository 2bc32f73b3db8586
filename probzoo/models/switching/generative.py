"""The model as a NumPyro function."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpyro

from probzoo.engines.markov.autoregression import Autoregression
from probzoo.engines.markov.generative import SwitchingSeries, laid_out
from probzoo.engines.markov.priors import SCALES, TRANSITION, Priors, rounding_scale
from probzoo.models.switching.parameters import COEFFICIENTS, EFFECT_SCALE, EFFECTS, INTERCEPTS


@cache  # NumPyro reuses compiled code only for the same function object
def numpyro_function(orders: tuple[int, ...]) -> Callable[..., None]:
    states, free = len(orders), Autoregression(orders).own_weights[:, 1:]

    def switching_ar(
        y: Any = None, length: int = 100, subjects: int = 1, bounds: tuple[float, float] | None = None
    ) -> None:
        """Sites: `coefficients`, `intercepts`, `scales`, `transition`, `effect_scale`, `effects` and `y`.

        `y` is what `fit` takes; without it, `subjects` series of `length` points are drawn. `bounds` is the
        range that sets the priors: by default that of `y`, or (-3, 3). Coefficients beyond a state's order
        have no effect. States of one order are exchangeable, so sort each draw.
        """
        y, starts, count, (low, high) = laid_out(y, bounds, length, subjects)
        priors, effects = (
            Priors.spanning(low, high, 0 if y is None else rounding_scale(y, jnp)),
            jnp.zeros(()),
        )
        with numpyro.plate("state", states):
            coefficients = free * COEFFICIENTS.sample(free.shape) if free.size else jnp.zeros(free.shape)
            intercepts = INTERCEPTS.sample(priors.middle * (1 - coefficients.sum(1)), priors.width)
            scales = SCALES.sample(priors)
            transition = TRANSITION.sample(states) if states > 1 else jnp.ones((1, 1))
        if count > 1:
            effect_scale = EFFECT_SCALE.sample(priors.typical_scale)
            with numpyro.plate("subject", count):
                effects = jnp.asarray(EFFECTS.sample(0, effect_scale))[jnp.cumsum(starts) - 1]
        given = priors.middle if y is None else jnp.where(jnp.isnan(y), priors.middle, y)
        weights = jnp.column_stack([intercepts, coefficients])
        numpyro.sample("y", SwitchingSeries(weights, scales, transition, starts, None, given, effects), obs=y)

    return switching_ar
