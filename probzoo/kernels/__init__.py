"""Likelihood kernels: pure JAX, arrays in and out. They compute in the dtype of their inputs."""

from probzoo.kernels.hmm import backward_sample, forward, forward_backward, viterbi

__all__ = ["backward_sample", "forward", "forward_backward", "viterbi"]
