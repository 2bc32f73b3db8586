"""The M-step, for a batch of parameter sets."""

import numpy as np

from probzoo.models.hmm.parameters import Parameters, Statistics
from probzoo.models.hmm.trace import Trace


def update_emissions(trace: Trace, old: Parameters, statistics: Statistics) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and standard deviation of each state. A state with no data stays as it is."""
    used = statistics.counts > 1e-8
    counts = np.where(used, statistics.counts, 1)
    shifts = np.where(used, statistics.deviations / counts, 0)
    scales = np.where(used, np.sqrt(np.maximum(statistics.squares / counts - shifts**2, 0)), old.scales)
    means = old.means + shifts
    return means, np.maximum(scales, trace.least_scales(means))
