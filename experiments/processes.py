"""Work in processes of its own."""

import multiprocessing
import os
import resource
import sys
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from tqdm import tqdm

_SPAWN = multiprocessing.get_context("spawn")  # JAX does not survive a fork
replicating_on: ContextVar[Executor | None] = ContextVar("executor", default=None)  # in place of the cores


def fresh_process() -> ProcessPoolExecutor:
    """For timings: nothing is compiled yet, and no earlier run's memory or threads linger."""
    return ProcessPoolExecutor(1, _SPAWN, warnings.simplefilter, ("ignore",))


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with fresh_process() as process:
        return process.submit(function, *arguments).result()


def peak_gigabytes() -> float:
    """Of this process. On Linux, `getrusage` would count what its parent once held."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


def on_all_cores(function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
    """For replicates that are not timed. Each job is a tuple of arguments."""
    if (executor := replicating_on.get()) is not None:
        return [
            future.result() for future in tqdm([executor.submit(_quietly, function, job) for job in jobs])
        ]
    workers, cores = os.cpu_count() or 1, _SPAWN.SimpleQueue()
    for core in range(workers):
        cores.put(core)
    with ProcessPoolExecutor(workers, _SPAWN, _settle, (cores,)) as pool:
        return list(tqdm(pool.map(function, *zip(*jobs, strict=True)), total=len(jobs), mininterval=5))


def _quietly(function: Callable[..., Any], job: tuple[Any, ...]) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return function(*job)


def _settle(cores: Any) -> None:
    """Keep to one core, so that the workers' threads do not fight."""
    warnings.simplefilter("ignore")
    if hasattr(os, "sched_setaffinity"):
        allowed = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {allowed[cores.get() % len(allowed)]})
