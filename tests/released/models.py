"""What a model gives without a fit: its simulations, and its NumPyro function."""

import jax
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import log_density

from tests.released.fingerprints import fingerprint
from tests.zoo import ZOO


def simulated(name):
    return fingerprint(ZOO[name].model.simulate(seed=1))


def densities(name):
    """Each site's shape and the joint log density, at a point that no random number decides."""
    model, data = ZOO[name].model.numpyro_model, ZOO[name].simulate(0)
    point, shapes = {}, {}

    def fixed(site):
        if site["type"] != "sample":
            return None
        shapes[site["name"]] = list(site["fn"].shape())
        if not site["is_observed"]:
            transform = biject_to(site["fn"].support)
            shape = transform.inverse_shape(site["fn"].shape())
            point[site["name"]] = transform(
                np.sin(1.0 + np.arange(np.prod(shape, dtype=int))).reshape(shape) / 2
            )
        return point.get(site["name"])

    def joint():
        return log_density(handlers.substitute(handlers.seed(model, 0), substitute_fn=fixed), data, {}, {})[0]

    with jax.enable_x64(True):
        return {"log_density": float(jax.jit(joint)()), "sites": shapes}
