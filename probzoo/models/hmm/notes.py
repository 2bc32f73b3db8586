"""What a user should know before trusting a fit."""

from collections.abc import Iterator

import numpy as np
import scipy  # its submodules load on first use

from probzoo.core.sequences import Sequences
from probzoo.models.hmm.estimation import FEW_POINTS, Solution
from probzoo.models.hmm.expectation import Smoother
from probzoo.models.hmm.trace import Trace

_OUTLYING = 8.0  # scales; a normal sample of any allowed size stays well inside this
_CORRELATED = 0.1


def fit_notes(data: Sequences, trace: Trace, solution: Solution, stationary: bool) -> Iterator[str]:
    parameters, statistics = solution.parameters, solution.statistics
    for state, count in enumerate(statistics.counts):
        mean = trace.center + trace.spread * parameters.means[state].round(12)
        if count < FEW_POINTS:
            yield (
                f"State {state}, at {mean:.6g}, holds only {count:.1f} observations, so its estimates mean "
                "little. Look for outliers, or fit fewer states."
            )
        elif solution.collapsed[state]:
            yield (
                f"State {state} sits on the repeated value {mean:.6g}. Its scale is held at a floor, "
                "on which the log-likelihood depends. Set the value to NaN if it is not a measurement."
            )

    if solution.held_back:
        yield (
            "EM was stopped where it had levelled off, because going on collapses a state onto a repeated "
            "value. Some values look coarsely rounded; fewer states may suit them better."
        )

    for position in (int(np.nanargmin(trace.values)), int(np.nanargmax(trace.values))):
        distance = np.min(np.abs(trace.values[position] - parameters.means) / parameters.scales)
        if distance > _OUTLYING:
            yield (
                f"The value {data.values[position]:.6g} at {data.locate(position)} lies {distance:.0f} "
                "scales from the nearest state, and widens it. Set it to NaN if it is a glitch."
            )

    correlation = _correlation_within_states(trace.pilot, solution)
    if abs(correlation) > _CORRELATED:
        yield (
            f"Noise within states is correlated from point to point ({correlation:.2f}), but the model takes "
            "it as independent. Either a state is missing, or the noise is slow. Slow noise makes intervals "
            'too narrow and "auto" count too many states; averaging blocks of points helps.'
        )

    if stationary and solution.states > 1 and len(data.lengths) >= 5:
        firsts = statistics.firsts + 1e-12
        deviance = 2 * firsts @ np.log(firsts / firsts.sum() / parameters.initial)
        if scipy.special.chdtrc(solution.states - 1, max(deviance, 0)) < 1e-4:
            yield (
                "The sequences do not start in equilibrium, which biases the transition matrix. "
                'Use initial="estimated".'
            )


def _correlation_within_states(trace: Trace, solution: Solution) -> float:
    """The lag-one correlation of residuals where the state stays; zero unless it is beyond chance."""
    means, scales = solution.parameters[:2]
    probs = Smoother(trace, solution.states).state_probs(solution.parameters)
    residuals = np.nan_to_num((trace.values[:, None] - means) / scales)
    weights = probs[:-1] * probs[1:] * ~trace.starts[1:, None]
    # Uncertain states would lend correlation of their own, so only near-certain pairs count.
    weights *= (weights > 0.8) & ~solution.collapsed
    before, after = (np.where(weights > 0, part, 0) for part in (residuals[:-1], residuals[1:]))
    pairs = np.count_nonzero(before * after)
    if pairs < 50:
        return 0.0
    before, after = (
        np.where(part != 0, part - part.sum(0) / np.maximum((part != 0).sum(0), 1), 0)
        for part in (before, after)
    )
    correlation = (before * after).sum() / (np.linalg.norm(before) * np.linalg.norm(after) + 1e-100)
    return float(correlation) if abs(correlation) * np.sqrt(pairs) > 4.5 else 0.0
