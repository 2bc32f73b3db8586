"""Likelihood kernels: pure JAX, arrays in and out. They compute in the dtype of their inputs."""

from typing import TYPE_CHECKING, Any

from probzoo.kernels.correlations import Correlation
from probzoo.kernels.hmm import backward_sample, forward, forward_backward, viterbi

if TYPE_CHECKING:
    from probzoo.kernels.distributions import LogitNormal

__all__ = ["Correlation", "LogitNormal", "backward_sample", "forward", "forward_backward", "viterbi"]


def __getattr__(name: str) -> Any:
    if name != "LogitNormal":
        raise AttributeError(f"module 'probzoo.kernels' has no attribute {name!r}")
    from probzoo.kernels.distributions import LogitNormal  # most fits need not wait for NumPyro

    return LogitNormal
