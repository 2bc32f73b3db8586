"""The precision in which models compute."""

from contextlib import AbstractContextManager
from typing import Any

import jax


def float64() -> AbstractContextManager[Any]:
    """Compute in float64 inside this block, in this thread alone. Global settings stay as they are."""
    return jax.enable_x64(True)
