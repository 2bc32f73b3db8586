"""Independent jobs, shared among the cores and the local devices, or sent to an executor."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, TypeVar

import jax

from probzoo.core.running.scope import Scope, current, within

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

# A judgement: each further thread on one device spends more of its time waiting for the interpreter lock.
_MAX_THREADS = 8


def map_jobs(
    function: Callable[..., Outcome],
    jobs: Sequence[Any],
    *shared: Any,
    tick: Callable[[], object] = lambda: None,
) -> list[Outcome]:
    """`function(*shared, job)` for each job, on the user's executor if there is one.

    So all of it must pickle. Large data belong in `shared`: a worker keeps those objects between calls, and
    they must not change. `tick` is called here, once for each job that ends.
    """
    scope = current()
    if scope.dispatcher is None or len(jobs) < 2:
        return thread_map(partial(function, *shared), jobs, tick)
    return scope.dispatcher.map(function, jobs, shared, scope.x64, tick)


def thread_map(
    function: Callable[[Job], Outcome], jobs: Sequence[Job], tick: Callable[[], object] = lambda: None
) -> list[Outcome]:
    """In this process. XLA runs a scan on one core, so threads supply the rest. Devices take turns."""
    scope, outcomes = current(), []

    def run(number: int) -> Outcome:
        with within(Scope((scope.devices[number % len(scope.devices)],), scope.x64, in_job=True)):
            return jax.block_until_ready(function(jobs[number]))

    alone = len(jobs) == 1 or scope.in_job
    for outcome in map(function, jobs) if alone else _pool(len(scope.devices)).map(run, range(len(jobs))):
        outcomes.append(outcome)
        tick()
    return outcomes


@cache
def _pool(devices: int) -> ThreadPoolExecutor:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return ThreadPoolExecutor(max(min(cores, _MAX_THREADS), devices), thread_name_prefix="probzoo")
