"""A task's work on an executor's worker, and the data that the worker keeps between tasks."""

import os
import pickle
import socket
import threading
from collections import OrderedDict
from functools import partial
from typing import Any, NamedTuple

import jax

from probzoo.core.running.blas import serial_blas
from probzoo.core.running.jobs import thread_map
from probzoo.core.running.scope import Scope, able, usual_devices, within

KEPT_PARCELS = 8

_kept: OrderedDict[str, Any] = OrderedDict()
_lock = threading.Lock()


class Reply(NamedTuple):
    worker: str
    missing: list[str]  # the tokens of the parcels without which it could not begin
    outcomes: bytes


def perform(heading: bytes, order: bytes, *contents: bytes | None) -> Reply:
    """All is unpickled inside the scope, since outside it JAX would round arrays to float32."""
    _, wide, platform, tokens = pickle.loads(heading)
    devices = tuple(jax.local_devices(backend=platform)) if platform else usual_devices()
    name = f"{socket.gethostname()}:{os.getpid()}"
    with within(Scope(able(devices, wide), wide)), serial_blas():
        shared = _unpacked(dict(zip(tokens, contents, strict=True)))
        if missing := [token for token in tokens if token not in shared]:
            return Reply(name, missing, b"")
        function, jobs = pickle.loads(order)
        outcomes = thread_map(partial(function, *(shared[token] for token in tokens)), jobs)
        return Reply(name, [], pickle.dumps(jax.device_get(outcomes)))


def _unpacked(contents: dict[str, bytes | None]) -> dict[str, Any]:
    with _lock:
        for token, content in contents.items():
            if token in _kept:
                _kept.move_to_end(token)
            elif content is not None:
                _kept[token] = pickle.loads(content)
        while len(_kept) > KEPT_PARCELS:
            _kept.popitem(last=False)
        return {token: _kept[token] for token in contents if token in _kept}
