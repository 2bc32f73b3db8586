"""A few array sizes, so that data of similar length share compiled code."""

from typing import Any

import numpy as np


def bucket(size: int) -> int:
    """The least of 256, 384, 512, 768, ... (2^k or 1.5 * 2^k) that holds `size`."""
    power = max(256, 1 << (size - 1).bit_length())
    return power * 3 // 4 if power > 256 and size <= power * 3 // 4 else power


def pad(values: np.ndarray, size: int, fill: Any) -> np.ndarray:
    """Extend the last axis to `size` with `fill`."""
    padded = np.empty((*values.shape[:-1], size), values.dtype)
    padded[..., : values.shape[-1]] = values
    padded[..., values.shape[-1] :] = fill
    return padded


def runs(firsts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The whole numbers from each of `firsts` on, as many as its length, end to end."""
    return np.repeat(firsts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
