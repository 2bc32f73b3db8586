"""From draws of the flattened target to answers about the target itself."""

import numpy as np
import pandas as pd

from probzoo.inference.multimodal.stages import Outcome
from probzoo.inference.multimodal.tuning import DESIRED
from probzoo.inference.resampling import systematic


def band_table(outcome: Outcome) -> pd.DataFrame:
    """P_i = sum_w m_wi / sum_w m_w, where m_wi = visits_wi exp(theta_i) and m_w = sum_i m_wi.

    The walkers w are independent, so the error of this ratio follows from the spread of m_wi - P_i m_w.
    """
    masses = outcome.visits * np.exp(outcome.theta - outcome.theta[outcome.visits.any(0)].max())
    masses /= masses.sum()
    probabilities = masses.sum(0)
    residuals = masses - probabilities * masses.sum(1, keepdims=True)
    desired = DESIRED * outcome.reached
    columns = {
        "lower": np.append(-np.inf, outcome.tuning.edges),
        "upper": np.append(outcome.tuning.edges, np.inf),
        "probability": probabilities,
        "mcse": residuals.std(0, ddof=1) * np.sqrt(len(masses)),
        "frequency": outcome.visits.sum(0) / outcome.visits.sum(),
        "desired": desired / desired.sum(),
    }
    return pd.DataFrame(columns, pd.Index(np.arange(len(desired)), name="band"))


def resampled(
    weighted: dict[str, np.ndarray], weights: np.ndarray, count: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Within each chain."""
    chosen = np.array([systematic(row, count, rng) for row in weights])
    return {name: array[np.arange(len(weights))[:, None], chosen] for name, array in weighted.items()}
