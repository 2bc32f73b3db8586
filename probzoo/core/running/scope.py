"""The devices, the precision and the executor of the call in progress."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import numpy as np

_FLOAT32_ERROR = 5e-7  # in the log-likelihood of one observation: about four times float32's epsilon


class Scope(NamedTuple):
    devices: tuple[Any, ...]
    x64: bool  # float64, or else float32
    dispatcher: Any = None  # sends jobs to the user's executor
    in_job: bool = False  # a job must not wait for the pool that it occupies


_scope: ContextVar[Scope | None] = ContextVar("scope", default=None)


def current() -> Scope:
    """Outside any call of ours, that is what JAX's own settings say."""
    return _scope.get() or Scope(default_devices(), bool(jax.config.read("jax_enable_x64")))


@contextmanager
def within(scope: Scope) -> Iterator[None]:
    """For this thread alone, so that JAX's global settings stay as they are."""
    token = _scope.set(scope)
    # Unless told otherwise, an accelerator multiplies float32 matrices to about three digits.
    products = jax.default_matmul_precision(None if scope.x64 else "highest")
    try:
        with jax.enable_x64(scope.x64), jax.default_device(scope.devices[0]), products:
            yield
    finally:
        _scope.reset(token)


def float64() -> AbstractContextManager[None]:
    """Stay where a float64 call is running. Otherwise go to the CPU, which always has float64."""
    scope = _scope.get() or Scope((), False)
    return within(scope if scope.x64 else scope._replace(devices=cpu_devices()[:1], x64=True))


def attainable(tol: float, observations: float) -> float:
    """`tol` on a log-likelihood, or its rounding error in float32 if that is more."""
    return tol if current().x64 else max(tol, _FLOAT32_ERROR * observations)


def to_host(values: Any) -> np.ndarray:
    """What compiled code gave, for the host, whose sums are in float64 at any precision."""
    array = np.asarray(values)
    return array.astype(float) if array.dtype == np.float32 else array


def default_devices() -> tuple[Any, ...]:
    """The one that the user has made JAX's default, or else all of its default kind."""
    chosen = jax.default_device.value
    return tuple(jax.local_devices(backend=chosen)) if isinstance(chosen, str | None) else (chosen,)


def cpu_devices() -> tuple[Any, ...]:
    try:
        return tuple(jax.local_devices(backend="cpu"))
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return default_devices()


def devices_with_precision(devices: tuple[Any, ...], x64: bool) -> tuple[Any, ...]:
    """Those, or the CPU's if they lack the precision. A TPU has no float64."""
    return cpu_devices() if x64 and devices[0].platform == "tpu" else devices


def on_cpu() -> bool:
    """Whether the code now being traced is for a CPU. JAX traces anew for each default device."""
    chosen = jax.default_device.value
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) == "cpu"
