"""The posterior over models, by whichever method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

TOP_MODELS = 100
MIXTURE_DRAWS = 4000


class Solution(NamedTuple):
    method: str
    size_probs: np.ndarray
    inclusion_probs: np.ndarray
    slopes: np.ndarray  # averaged over the models, in standard units
    top: tuple[np.ndarray, np.ndarray]  # the members and the probabilities of the best models, best first
    mixture: tuple[np.ndarray, np.ndarray]  # the same for a sample of models, which intervals average over
    draw: Callable[[int, int], np.ndarray]  # from chains and draws to sorted rows of members
    error: float = 0.0
    problem: str | None = None
