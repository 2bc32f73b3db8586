"""Sending jobs to a `concurrent.futures` executor, without sending their large shared data each time.

An executor cannot address a worker. So a task names the shared values that it needs, a worker that has not
cached one says so, and the task goes out again with it. A worker that replaces a dead one is served likewise.
"""

import io
import os
import pickle
import socket
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial
from typing import Any, NamedTuple
from uuid import uuid4

import jax
import numpy as np

from probzoo.core.errors import InputError
from probzoo.core.running.blas import serial_blas
from probzoo.core.running.jobs import thread_map
from probzoo.core.running.scope import Scope, default_devices, devices_with_precision, within

# All four are judgements.
_MAX_TASKS = 128  # in one map, and more jobs share tasks: it trades the scheduler's overhead against balance
_INLINE_BYTES = 16_384  # a value this small goes with every task, to save the round trip of asking for it
_MAX_RETRIES = 3  # of a task whose data died with a worker: enough for an accident, and it ends a crash loop
_CACHE_SIZE = 8  # shared values: above what one map passes, and it bounds a worker's memory
_JITTED: Any = type(jax.jit(abs))


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """A jitted function goes by its name, so that a worker compiles it once."""
        return value.__qualname__ if type(value) is _JITTED else NotImplemented


def _pickled(value: Any) -> bytes:
    _Pickler(buffer := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(value)
    return buffer.getvalue()


class _SharedValue:
    def __init__(self, value: Any) -> None:
        self.value, self.key = value, uuid4().hex  # holding the value keeps its id from being used again
        self.content: bytes = _pickled(value)
        self.scattered: Any = None


class _Reply(NamedTuple):
    worker: str
    missing: list[str]  # the keys of the shared values without which it could not begin
    outcomes: bytes


class Dispatcher:
    """The user's executor, and the shared values that were last sent to it."""

    def __init__(self, executor: Any, platform: str | None) -> None:
        executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
        if not callable(getattr(executor, "submit", None)):
            raise InputError(
                f"executor must be a concurrent.futures executor or a Dask client, not {executor!r:.40}."
            )
        if (context := getattr(executor, "_mp_context", None)) and context.get_start_method() == "fork":
            raise InputError(
                "executor forks its workers, and JAX hangs after a fork. "
                "Make it with mp_context=multiprocessing.get_context('spawn')."
            )
        self.executor, self.platform = executor, platform
        # Dask's workers can fetch data from each other, if those are scattered and not put into a task.
        self.scatter = getattr(getattr(executor, "_client", None), "scatter", None)
        self._sent: OrderedDict[int, _SharedValue] = OrderedDict()

    def map(
        self,
        function: Callable[..., Any],
        jobs: Sequence[Any],
        shared: tuple[Any, ...],
        x64: bool,
        tick: Callable[[], object],
    ) -> list[Any]:
        groups = np.array_split(np.arange(len(jobs)), min(len(jobs), _MAX_TASKS))
        tasks = [_pickled((function, [jobs[number] for number in group])) for group in groups]
        return _Map(self, tasks, list(map(self._shared, shared)), x64).run(tick)

    def _shared(self, value: Any) -> _SharedValue:
        shared = self._sent[id(value)] = self._sent.get(id(value)) or _SharedValue(value)
        self._sent.move_to_end(id(value))
        if len(self._sent) > _CACHE_SIZE:
            self._sent.popitem(last=False)
        return shared


class _Map:
    """The tasks of one map. A task `with_data` includes the shared values whose keys are in `wanted`."""

    def __init__(
        self, dispatcher: Dispatcher, tasks: list[bytes], shared: list[_SharedValue], x64: bool
    ) -> None:
        self.executor, self.scatter = dispatcher.executor, dispatcher.scatter
        self.tasks, self.shared = tasks, shared
        self.header = (x64, dispatcher.platform, [value.key for value in shared])
        self.wanted = {value.key for value in shared if self.scatter and value.scattered is None}
        self.submitted: dict[Future[_Reply], tuple[int, bool]] = {}  # the task's number, and `with_data`
        self.lacking: set[str] = set()  # workers
        self.retries = [0] * len(tasks)

    def run(self, tick: Callable[[], object]) -> list[Any]:
        outcomes: dict[int, list[Any]] = {}
        waiting = list(range(len(self.tasks)))
        try:
            while waiting or self.submitted:
                waiting = self._submit(waiting)
                for future in wait(self.submitted, return_when=FIRST_COMPLETED).done:
                    number, _ = self.submitted.pop(future)
                    if (found := self._receive(future, number)) is None:
                        waiting.append(number)
                        continue
                    outcomes[number] = found
                    for _ in found:
                        tick()
        finally:
            for future in self.submitted:
                future.cancel()
        return [outcome for number in sorted(outcomes) for outcome in outcomes[number]]

    def _submit(self, waiting: list[int]) -> list[int]:
        """One copy goes out for each worker that lacks it. The other tasks wait, or they would be refused."""
        count, with_data = len(waiting), bool(self.scatter or self.lacking)
        if self.lacking and not self.scatter:
            count = max(len(self.lacking) - sum(had_data for _, had_data in self.submitted.values()), 0)
        for number in waiting[:count]:
            contents = [self._content(value, with_data) for value in self.shared]
            # The nonce keeps Dask from answering a second try with its memory of the first.
            header = pickle.dumps((uuid4(), *self.header))
            future = self.executor.submit(_run_task, header, self.tasks[number], *contents)
            self.submitted[future] = number, with_data
        return waiting[count:]

    def _content(self, value: _SharedValue, with_data: bool) -> Any:
        if len(value.content) <= _INLINE_BYTES:
            return value.content
        if not with_data or value.key not in self.wanted:
            return None
        if not self.scatter:
            return value.content
        if value.scattered is None or value.scattered.status != "finished":
            value.scattered = self.scatter(value.content, broadcast=True, hash=False)
        return value.scattered

    def _receive(self, future: Future[_Reply], number: int) -> list[Any] | None:
        if future.cancelled() and self.scatter and self.retries[number] < _MAX_RETRIES:
            self.retries[number] += 1
            return None
        worker, missing, outcomes = future.result()
        self.wanted.update(missing)
        if missing:
            self.lacking.add(worker)
            return None
        # Any worker that is still without will say so again.
        self.lacking.clear()
        return pickle.loads(outcomes)


# The rest runs on the workers.

_cache: OrderedDict[str, Any] = OrderedDict()
_cache_lock = threading.Lock()


def _run_task(header: bytes, task: bytes, *contents: bytes | None) -> _Reply:
    """All is unpickled inside the scope, since outside it JAX would round arrays to float32."""
    _, x64, platform, keys = pickle.loads(header)
    devices = tuple(jax.local_devices(backend=platform)) if platform else default_devices()
    name = f"{socket.gethostname()}:{os.getpid()}"
    with within(Scope(devices_with_precision(devices, x64), x64)), serial_blas():
        shared = _cached(dict(zip(keys, contents, strict=True)))
        if missing := [key for key in keys if key not in shared]:
            return _Reply(name, missing, b"")
        function, jobs = pickle.loads(task)
        outcomes = thread_map(partial(function, *(shared[key] for key in keys)), jobs)
        return _Reply(name, [], pickle.dumps(jax.device_get(outcomes)))


def _cached(contents: dict[str, bytes | None]) -> dict[str, Any]:
    with _cache_lock:
        for key, content in contents.items():
            if key in _cache:
                _cache.move_to_end(key)
            elif content is not None:
                _cache[key] = pickle.loads(content)
        while len(_cache) > _CACHE_SIZE:
            _cache.popitem(last=False)
        return {key: _cache[key] for key in contents if key in _cache}
