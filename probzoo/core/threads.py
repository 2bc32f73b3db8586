"""Independent compiled calls, spread over the cores."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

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


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  # it brings a BLAS of its own, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


_limit, _limit_lock, _inside_limit = ExitStack(), threading.Lock(), 0


@contextmanager
def serial_blas() -> Iterator[None]:
    """For small matrix products between compiled calls, from which BLAS's idle threads would take the cores.

    The limit is the whole process's, so the last thread to leave puts back what the first one found.
    """
    global _inside_limit
    with _limit_lock:
        if not _inside_limit:
            _limit.enter_context(_blas().limit(limits=1))
        _inside_limit += 1
    try:
        yield
    finally:
        with _limit_lock:
            _inside_limit -= 1
            if not _inside_limit:
                _limit.close()
