"""Contenders timed in turn, so that a slow spell of the machine falls on all of them."""

import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

from experiments.processes import fresh_process

_ROUNDS, _ENOUGH_SECONDS = 7, 15

# Given the race's arguments, a contender returns the call to time and whatever it has to report.
Contender = Callable[..., tuple[Callable[[], Any], dict[str, Any]]]

_prepared: list[Callable[[], Any]] = []


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    outcome = call()
    return time.perf_counter() - began, outcome


def timed_with_cpu(call: Callable[[], Any]) -> tuple[float, float, Any]:
    """Seconds on the clock, and seconds of all threads together."""
    began = time.process_time()
    seconds, outcome = timed(call)
    return seconds, time.process_time() - began, outcome


def race(contenders: Mapping[str, Contender], *arguments: Any) -> dict[str, dict[str, Any]]:
    """Each contender's report, with its best time under "warm". A slow one drops out of later rounds."""
    with ExitStack() as stack:
        processes = {name: stack.enter_context(fresh_process()) for name in contenders}
        reports = {
            name: process.submit(_prepare, contenders[name], *arguments).result()
            for name, process in processes.items()
        }
        seconds: dict[str, list[float]] = {name: [] for name in contenders}
        for _ in range(_ROUNDS):
            for name, process in processes.items():
                if sum(seconds[name]) < _ENOUGH_SECONDS:
                    seconds[name].append(process.submit(_lap).result())
    return {name: {**reports[name], "warm": min(seconds[name])} for name in contenders}


def _prepare(contender: Contender, *arguments: Any) -> dict[str, Any]:
    call, report = contender(*arguments)
    _prepared.append(call)
    return report


def _lap() -> float:
    return timed(_prepared[0])[0]
