"""From the user's `device`, `precision` and `executor` to a scope."""

import re
from concurrent.futures import Executor
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np

from probzoo.core.checks import one_of
from probzoo.core.errors import InputError
from probzoo.core.noise import robust_scale
from probzoo.core.running.executors import Dispatcher
from probzoo.core.running.scope import Scope, current, default_devices, devices_with_precision, within

_FLOAT32_RANGE = 1e4  # in steps from point to point. Of float32's seven digits, three remain for noise


def running(
    device: Any, precision: Any, executor: Executor | None, needs_float64: str = ""
) -> AbstractContextManager[None]:
    """`needs_float64` says why float32 cannot be trusted, if so."""
    x64 = one_of("precision", precision, ("float64", "float32")) == "float64"
    if needs_float64 and not x64:
        raise InputError(f"This model cannot be trusted in float32: {needs_float64}. Use float64.")
    devices = default_devices() if device is None else _named(device)
    usable, platform = devices_with_precision(devices, x64), None if device is None else devices[0].platform
    if device is not None and usable != devices:
        mend = "Use the device 'cpu'" if needs_float64 else "Set precision to 'float32'"
        raise InputError(f"A TPU has no float64. {mend}.")
    return within(Scope(usable, x64, None if executor is None else Dispatcher(executor, platform)))


def check_float32(values: np.ndarray, name: str) -> None:
    """Refuse a series whose noise would be lost beside its range."""
    if current().x64:
        return
    if (ratio := (np.nanmax(values) - np.nanmin(values)) / robust_scale(np.diff(values))) > _FLOAT32_RANGE:
        raise InputError(
            f"{name} spans {ratio:.2g} times its usual step, and float32 resolves {_FLOAT32_RANGE:,.0f}. "
            "Use float64, or set wild values to NaN."
        )


def _named(device: Any) -> tuple[Any, ...]:
    if isinstance(device, jax.Device):
        return (device,)
    if isinstance(device, list | tuple) and device:
        devices = tuple(dict.fromkeys(own for part in device for own in _named(part)))
        if len({own.platform for own in devices}) > 1:
            raise InputError("device lists devices of several kinds. Keep to one kind.")
        return devices
    if not isinstance(device, str) or not (match := re.fullmatch(r"([a-z]+)(?::(\d+))?", device.lower())):
        raise InputError(f"device must be like 'cpu', 'gpu', 'tpu' or 'gpu:0', or a list, not {device!r}.")
    kind, number = match.groups()
    try:
        found = tuple(jax.local_devices(backend=kind))
    except RuntimeError:
        extra = {"gpu": "cuda", "cuda": "cuda", "tpu": "tpu"}.get(kind)
        mend = f"Install probzoo[{extra}] on a machine that has one" if extra else "Use cpu, gpu or tpu"
        raise InputError(f"JAX finds no device of the kind {kind!r}. {mend}.") from None
    if number is not None and int(number) >= len(found):
        raise InputError(f"There is no device {device!r}. The last one is {kind}:{len(found) - 1}.")
    return found if number is None else (found[int(number)],)
