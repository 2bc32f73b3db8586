"""The model as a NumPyro function."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpyro

from probzoo.engines.markov.generative import SwitchingSeries, laid_out
from probzoo.engines.markov.priors import INITIAL, SCALES, TRANSITION, Priors
from probzoo.models.hmm.fit import MEANS


@cache  # NumPyro reuses compiled code only for the same function object
def numpyro_function(states: int, stationary: bool) -> Callable[..., None]:
    def hmm(y: Any = None, length: int = 100, bounds: tuple[float, float] | None = None) -> None:
        """A Gaussian HMM with the sites `means`, `scales`, `transition` and `y`.

        `y` is what `fit` takes; without it, one sequence of `length` points is drawn. `bounds` is the range
        that sets the priors: by default that of `y`, or (-3, 3). States are exchangeable, so sort each draw.
        """
        y, starts, _, bounds = laid_out(y, bounds, length)
        priors = Priors.spanning(*bounds)
        with numpyro.plate("state", states):
            means, scales = MEANS.sample(priors), SCALES.sample(priors)
            transition = TRANSITION.sample(states) if states > 1 else jnp.ones((1, 1))
        initial = None if stationary or states == 1 else INITIAL.sample(states)
        numpyro.sample(
            "y", SwitchingSeries(jnp.asarray(means)[:, None], scales, transition, starts, initial), obs=y
        )

    return hmm
