"""Independent compiled calls, spread over the cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import jax

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

# Past this, threads mostly wait for the interpreter lock between calls.
_MAX_THREADS = 8


@cache
def _pool() -> ThreadPoolExecutor:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return ThreadPoolExecutor(min(cores, _MAX_THREADS), thread_name_prefix="probzoo")


def thread_map(function: Callable[[Job], Outcome], jobs: Sequence[Job]) -> list[Outcome]:
    """Apply `function` to each job, in order. XLA runs a scan on one core, so threads supply the rest."""
    if len(jobs) == 1:
        return [function(jobs[0])]
    x64, device = jax.config.read("jax_enable_x64"), jax.default_device.value

    def run(job: Job) -> Outcome:
        # A thread does not inherit the caller's JAX contexts.
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(function(job))

    return list(_pool().map(run, jobs))
