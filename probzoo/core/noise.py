"""Scales that a few wild values do not move."""

import numpy as np

_MAD_TO_SD = 1.4826  # 1 / Phi^-1(3/4), which makes it the sd of a normal


def robust_scale(deviations: np.ndarray) -> float:
    """1.4826 median |d|, leaving out exact zeros if they are most; and 1 if there is nothing else."""
    sizes = np.abs(deviations[~np.isnan(deviations)])
    if not sizes.any():
        return 1.0
    return _MAD_TO_SD * float(np.median(sizes) or np.median(sizes[sizes > 0]))
