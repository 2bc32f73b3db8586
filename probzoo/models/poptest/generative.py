"""The test has no likelihood. This is the normal model that it is held against, as a NumPyro function."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from probzoo.core.checks import whole_number
from probzoo.core.noise import robust_scale
from probzoo.engines.genomics.replicates import as_replicates


@cache  # NumPyro reuses compiled code only for the same function object
def numpyro_function(normalise: tuple[str, ...]) -> Callable[..., None]:
    def two_groups(treatment: Any = None, control: Any = None, subjects: int = 100) -> None:
        """Each subject has a variance v ~ freedom noise^2 / chi^2, and a level ~ N(center, level_spread^2 v).

        With the chance 1 - `null_share`, its treatments add an effect ~ N(shift, effect_spread^2 v).
        These are integrated out of the site `y`, whose rows are the complete subjects' samples.
        Without data, `subjects` are drawn with three samples in each group.
        """
        if treatment is None:
            observed, treated, middle, unit = None, np.arange(6) < 3, 0.0, 1.0
            subjects = whole_number("subjects", subjects, 1)
        else:
            data, _ = as_replicates(treatment, control, None, None, normalise, 1)
            values = np.hstack([data.treatment, data.control])
            observed, treated = (
                values[~np.isnan(values).any(1)],
                np.arange(values.shape[1]) < data.treatment.shape[1],
            )
            subjects, middle, unit = (
                len(observed),
                np.nanmedian(values),
                robust_scale(np.diff(values)) / np.sqrt(2),
            )
        null_share = numpyro.sample("null_share", dist.Beta(4.0, 1.0))
        center = numpyro.sample("center", dist.Normal(middle, 10 * unit))
        shift = numpyro.sample("shift", dist.Normal(0, 5 * unit))
        noise = numpyro.sample("noise", dist.LogNormal(np.log(unit), 1))
        freedom = numpyro.sample("freedom", dist.Gamma(2, 0.1))
        level_spread = numpyro.sample("level_spread", dist.LogNormal(0, 2))
        effect_spread = numpyro.sample("effect_spread", dist.LogNormal(1, 1))
        changed = jnp.array([0 * treated, 1 * treated])
        shapes = (
            jnp.eye(len(treated))
            + level_spread**2
            + effect_spread**2 * changed[:, :, None] * changed[:, None]
        )
        groups = dist.MultivariateStudentT(
            freedom, center + shift * changed, noise * jnp.linalg.cholesky(shapes)
        )
        mixture = dist.MixtureSameFamily(dist.Categorical(jnp.array([null_share, 1 - null_share])), groups)
        with numpyro.plate("subject", subjects):
            numpyro.sample("y", mixture, obs=observed)

    return two_groups
