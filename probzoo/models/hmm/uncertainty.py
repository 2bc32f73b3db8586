"""Standard errors and intervals of the maximum-likelihood estimates."""

import numpy as np
import pandas as pd

from probzoo.engines.markov.chains import as_probabilities, stationary_pull, stationary_start
from probzoo.inference.information import (
    chain_blocks,
    estimate_table,
    normal_quantile,
    scale_block,
    standard_errors,
)
from probzoo.models.hmm.expectation import Smoother
from probzoo.models.hmm.parameters import Parameters
from probzoo.models.hmm.trace import Trace

# A probability with a smaller expected count lies on the boundary, where curvature means nothing.
_LEAST_COUNT = 0.05


def estimate_errors(
    trace: Trace, estimate: Parameters, stationary: bool
) -> tuple[dict[str, np.ndarray], bool]:
    """Standard errors in the user's units, and whether all parameters are identified.

    The score is exact, by Fisher's identity: it is the expected score of the complete data. The coordinates
    are mean / scale, log scale, and the log odds of each probability against the largest in its row.
    """
    states = len(estimate.means)
    smoother = Smoother(trace, states)
    at_estimate = smoother.statistics(Parameters.stack([estimate])).take(0)
    probs = np.vstack([estimate.transition, estimate.initial])
    free = np.vstack([at_estimate.transitions, at_estimate.firsts * (not stationary)]) > _LEAST_COUNT
    free[np.arange(states + 1), probs.argmax(1)] = False
    above_floor = estimate.scales > 1.001 * trace.least_scales(estimate.means)
    free = np.vstack([np.ones(states, bool), above_floor, free])

    def displaced(displacements: np.ndarray) -> Parameters:
        steps = np.zeros((len(displacements), *free.shape))
        steps[:, free] = displacements
        moved = probs * np.exp(steps[:, 2:])
        moved /= moved.sum(-1, keepdims=True)
        return Parameters(
            estimate.means + steps[:, 0] * estimate.scales,
            estimate.scales * np.exp(steps[:, 1]),
            moved[:, :states],
            stationary_start(moved[:, :states]) if stationary else moved[:, states],
        )

    def score(displacements: np.ndarray) -> np.ndarray:
        _, scales, transition, initial = parameters = displaced(displacements)
        _, counts, deviations, squares, firsts, moves = smoother.statistics(parameters)
        by_move = moves - moves.sum(-1, keepdims=True) * transition
        if stationary:
            by_move += transition * stationary_pull(transition, firsts)
        by_emission = np.stack(
            [deviations * estimate.scales / scales**2, squares / scales**2 - counts], axis=1
        )
        by_start = firsts - firsts.sum(-1, keepdims=True) * initial
        return np.concatenate([by_emission, by_move, by_start[:, None]], axis=1)[:, free]

    def quantities(displacements: np.ndarray) -> np.ndarray:
        means, scales, transition, _ = displaced(displacements)
        return np.hstack([means, scales, stationary_start(transition), transition.reshape(len(means), -1)])

    errors, identified = standard_errors(score, quantities, int(free.sum()))
    rows = errors.reshape(-1, states)
    return (
        {
            "means": rows[0] * trace.spread,
            "scales": rows[1] * trace.spread,
            "stationary": np.minimum(rows[2], 0.5),  # no probability can vary more
            "transition": np.minimum(rows[3:], 0.5),
        },
        identified,
    )


def summarise(
    estimate: Parameters, errors: dict[str, np.ndarray], counts: np.ndarray, level: float
) -> pd.DataFrame:
    """Wald intervals for means and for log scales, and Wilson intervals for probabilities."""
    means, scales, transition, _ = estimate
    z = normal_quantile(level)
    blocks: dict[str, tuple[np.ndarray, ...]] = {
        "means": (means, errors["means"], means - z * errors["means"], means + z * errors["means"]),
        "scales": scale_block(scales, errors["scales"], level),
    }
    if len(means) > 1:
        blocks |= chain_blocks(
            as_probabilities(transition), stationary_start(transition), errors, counts, level
        )
        stay, stay_error, *stay_bounds = (np.diag(array) for array in blocks["transition"])
        dwell, lower, upper = (1 / np.maximum(1 - p, 1e-12) for p in (stay, *stay_bounds))
        blocks["dwell"] = (dwell, stay_error * dwell**2, lower, upper)
    return estimate_table(blocks)
