"""Holding BLAS to one thread."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  # it brings a BLAS of its own, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


_limit_lock, _inside_limit = threading.Lock(), 0
_limit: Any = None


@contextmanager
def serial_blas() -> Iterator[None]:
    """For small matrix products between compiled calls, from which BLAS's idle threads would take the cores.

    The limit is the whole process's, so the last thread to leave puts back what the first one found.
    """
    global _inside_limit, _limit
    with _limit_lock:
        if not _inside_limit:
            _limit = _blas().limit(limits=1)
            _give_up_control()
        _inside_limit += 1
    try:
        yield
    finally:
        with _limit_lock:
            _inside_limit -= 1
            if not _inside_limit:
                _limit.restore_original_limits()
                _give_up_control()


def _give_up_control() -> None:
    """From 3.8 on, threadpoolctl obeys only the thread that set a limit, and another may leave last."""
    for library in _blas().lib_controllers:
        getattr(library, "clear_controlling_thread", lambda: None)()
