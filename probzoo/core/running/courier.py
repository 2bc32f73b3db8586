"""Taking jobs to a `concurrent.futures` executor, without sending their large data each time.

An executor cannot address a worker. So a task names the parcels that it needs, a worker that lacks one says
so, and the task goes out again with it. A worker that replaces a dead one is served in the same way.
"""

import io
import pickle
from collections import OrderedDict
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any
from uuid import uuid4

import jax
import numpy as np

from probzoo.core.errors import InputError
from probzoo.core.running.worker import KEPT_PARCELS, Reply, perform

_MOST_TASKS = 128  # in one map. More jobs share tasks
_SMALL = 16_384  # bytes, which cost less to send each time than to ask for
_MOST_LOSSES = 3  # of one task's data, with the workers that held them
_JITTED: Any = type(jax.jit(abs))


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """A jitted function goes by its name, so that a worker compiles it once."""
        return value.__qualname__ if type(value) is _JITTED else NotImplemented


def _pickled(value: Any) -> bytes:
    _Pickler(buffer := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(value)
    return buffer.getvalue()


class _Parcel:
    def __init__(self, value: Any) -> None:
        self.value, self.token = value, uuid4().hex  # holding the value keeps its id from being used again
        self.content: bytes = _pickled(value)
        self.scattered: Any = None


class Courier:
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
        self._parcels: OrderedDict[int, _Parcel] = OrderedDict()

    def map(
        self,
        function: Callable[..., Any],
        jobs: Sequence[Any],
        shared: tuple[Any, ...],
        wide: bool,
        tick: Callable[[], object],
    ) -> list[Any]:
        groups = np.array_split(np.arange(len(jobs)), min(len(jobs), _MOST_TASKS))
        orders = [_pickled((function, [jobs[number] for number in group])) for group in groups]
        return _Delivery(self, orders, list(map(self._parcel, shared)), wide).finish(tick)

    def _parcel(self, value: Any) -> _Parcel:
        parcel = self._parcels[id(value)] = self._parcels.get(id(value)) or _Parcel(value)
        self._parcels.move_to_end(id(value))
        if len(self._parcels) > KEPT_PARCELS:
            self._parcels.popitem(last=False)
        return parcel


class _Delivery:
    """The tasks of one map. A task is `loaded` if it carries the parcels in `wanted`."""

    def __init__(self, courier: Courier, orders: list[bytes], parcels: list[_Parcel], wide: bool) -> None:
        self.courier, self.orders, self.parcels, self.wide = courier, orders, parcels, wide
        self.wanted = {own.token for own in parcels if courier.scatter and own.scattered is None}
        self.flying: dict[Future[Reply], tuple[int, bool]] = {}
        self.lacking: set[str] = set()  # workers
        self.losses = [0] * len(orders)

    def finish(self, tick: Callable[[], object]) -> list[Any]:
        outcomes: dict[int, list[Any]] = {}
        waiting = list(range(len(self.orders)))
        try:
            while waiting or self.flying:
                waiting = self._send(waiting)
                for future in wait(self.flying, return_when=FIRST_COMPLETED).done:
                    number, _ = self.flying.pop(future)
                    if (found := self._receive(future, number)) is None:
                        waiting.append(number)
                        continue
                    outcomes[number] = found
                    for _ in found:
                        tick()
        finally:
            for future in self.flying:
                future.cancel()
        return [outcome for number in sorted(outcomes) for outcome in outcomes[number]]

    def _send(self, waiting: list[int]) -> list[int]:
        """One copy travels for each worker that lacks it. The other tasks wait, or they would only bounce."""
        if self.courier.scatter or not self.lacking:
            spare = len(waiting)
        else:
            spare = max(len(self.lacking) - sum(loaded for _, loaded in self.flying.values()), 0)
        for number in waiting[:spare]:
            loaded = bool(self.courier.scatter or self.lacking)
            contents = [self._content(parcel, loaded) for parcel in self.parcels]
            # The nonce keeps Dask from answering a second try with its memory of the first.
            heading = pickle.dumps(
                (uuid4(), self.wide, self.courier.platform, [p.token for p in self.parcels])
            )
            self.flying[self.courier.executor.submit(perform, heading, self.orders[number], *contents)] = (
                number,
                loaded,
            )
        return waiting[spare:]

    def _content(self, parcel: _Parcel, loaded: bool) -> Any:
        if len(parcel.content) <= _SMALL:
            return parcel.content
        if not loaded or parcel.token not in self.wanted:
            return None
        if not self.courier.scatter:
            return parcel.content
        if parcel.scattered is None or parcel.scattered.status != "finished":
            parcel.scattered = self.courier.scatter(parcel.content, broadcast=True, hash=False)
        return parcel.scattered

    def _receive(self, future: Future[Reply], number: int) -> list[Any] | None:
        if future.cancelled() and self.courier.scatter and self.losses[number] < _MOST_LOSSES:
            self.losses[number] += 1
            return None
        worker, missing, outcomes = future.result()
        self.wanted.update(missing)
        if missing:
            self.lacking.add(worker)
            return None
        # Any worker that is still without will say so again.
        self.lacking.clear()
        return pickle.loads(outcomes)
