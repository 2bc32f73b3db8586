"""Expression data, as in section 3.3.4 of Wu."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from probzoo.core.checks import not_negative, number_between, whole_number
from probzoo.engines.genomics.replicates import MAX_SUBJECTS


class Simulation(NamedTuple):
    treatment: np.ndarray
    control: np.ndarray
    changed: np.ndarray  # True for the subjects with an effect, which come first


def simulate(
    subjects: int,
    changed: int | None,
    replicates: int,
    shift: float,
    correlation: float,
    baselines: float,
    rng: np.random.Generator,
) -> Simulation:
    """x_ij = mu_i + sigma_i e_ij, with sigma_i ~ U(0.5, 1.5), and e a unit AR(1) series over the subjects."""
    subjects = whole_number("subjects", subjects, 1, MAX_SUBJECTS)
    effects = np.arange(subjects) < (
        subjects // 10 if changed is None else whole_number("changed", changed, 0, subjects)
    )
    correlation = number_between("correlation", correlation, -1, 1)
    shocks = rng.standard_normal((2, subjects, whole_number("replicates", replicates, 1, 1000)))
    shocks[:, 1:] *= np.sqrt(1 - correlation**2)
    means = not_negative("baselines", baselines) * rng.uniform(-0.5, 0.5, (subjects, 1))
    treatment, control = means + rng.uniform(0.5, 1.5, (subjects, 1)) * lfilter(
        [1], [1, -correlation], shocks, axis=1
    )
    return Simulation(
        treatment + number_between("shift", shift, -np.inf) * effects[:, None], control, effects
    )
