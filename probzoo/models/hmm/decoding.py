"""The most probable path."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from probzoo.core.padding import bucket, pad
from probzoo.kernels.gaussian import gaussian_log_likelihoods
from probzoo.kernels.hmm import viterbi
from probzoo.models.hmm.parameters import Parameters
from probzoo.models.hmm.trace import Trace


def most_probable_path(trace: Trace, parameters: Parameters) -> np.ndarray:
    size = bucket(len(trace.values))
    path = _viterbi(parameters, pad(trace.values, size, np.nan), pad(trace.starts, size, True))
    return np.array(np.asarray(path)[: len(trace.values)])


@jax.jit
def _viterbi(parameters: Parameters, values: Float[Array, "time"], starts: Array) -> Int[Array, "time"]:
    means, scales, transition, initial = map(jnp.asarray, parameters)
    return viterbi(initial, transition, gaussian_log_likelihoods(values, means, scales).T, starts)
