"""Standard errors and intervals of the maximum-likelihood estimates."""

from typing import Any

import numpy as np
import pandas as pd
import scipy  # its submodules load on first use

from probzoo.core.checks import tail_of
from probzoo.inference.information import (
    chain_blocks,
    estimate_table,
    normal_quantile,
    scale_block,
    standard_errors,
)
from probzoo.models.switching.coordinates import Coordinates
from probzoo.models.switching.expectation import Expectation, expect
from probzoo.models.switching.maximisation import normal_equations
from probzoo.models.switching.parameters import Parameters
from probzoo.models.switching.problem import Problem

# A probability with a smaller expected count lies on the boundary, where curvature means nothing.
_LEAST_MOVES = 0.05


def estimate_errors(problem: Problem, estimate: Parameters, expectation: Expectation) -> dict[str, Any]:
    """Standard errors in the user's units, from differences of the exact score on fixed nodes."""
    local = Coordinates(problem, estimate, expectation, _LEAST_MOVES)
    states, terms = problem.free.shape

    def score(displacements: np.ndarray) -> np.ndarray:
        rows = []
        for step in displacements @ local.basis.T:
            there = local.displaced(step[None])
            found = expect(problem.panel, there, expectation.nodes) if step.any() else expectation
            rows.append(local.score(step, there, found) @ local.basis)
        return np.array(rows)

    def quantities(displacements: np.ndarray) -> np.ndarray:
        there = local.displaced(displacements @ local.basis.T).rescaled(problem.center / problem.spread, 1.0)
        return np.hstack([array.reshape(len(displacements), -1) for array in there])

    errors, identified = standard_errors(score, quantities, len(local.basis))
    weights, scales, transition, stationary, effect_scale = np.split(
        errors, np.cumsum([states * terms, states, states**2, states])
    )
    weights = weights.reshape(states, terms)
    return {
        "intercepts": weights[:, 0] * problem.spread,
        "coefficients": weights[:, 1:],
        "scales": scales * problem.spread,
        "effect_scale": float(effect_scale[0] * problem.spread),
        "transition": np.minimum(transition.reshape(states, states), 0.5),  # no probability can vary more
        "stationary": np.minimum(stationary, 0.5),
        "identified": identified,
        **_between_subjects(problem, estimate, expectation),
    }


def _between_subjects(problem: Problem, estimate: Parameters, expectation: Expectation) -> dict[str, float]:
    """How many equal subjects these are worth, and the error with which one of those shows its effect."""
    precisions = normal_equations(estimate, expectation).precisions[0]
    shares = precisions / (1 + estimate.effect_scale**2 * precisions)
    noise = (shares**2 / np.maximum(precisions, 1e-100)).sum() / (shares @ shares)
    return {
        "subjects": float(shares.sum() ** 2 / (shares @ shares)),
        "noise": float(noise**0.5 * problem.spread),
    }


def summarise(
    estimate: Parameters,
    errors: dict[str, Any],
    counts: np.ndarray,
    free: np.ndarray,
    level: float,
    mixed: bool,
) -> pd.DataFrame:
    """Wald intervals for weights and log scales, Wilson's for probabilities, and t and chi-square ones for
    what is learnt between subjects, who may be few.
    """
    weights, scales, transition, stationary, effect_scale = estimate
    tail, z = tail_of(level), normal_quantile(level)
    freedom = max(errors["subjects"] - 1, 1.0)
    between = np.minimum(
        mixed * (effect_scale**2 + errors["noise"] ** 2) / errors["subjects"], errors["intercepts"] ** 2
    )
    variances = errors["intercepts"] ** 2 + between / freedom
    shares = between * (1 + 1 / freedom) / np.maximum(variances, 1e-300)
    t = -scipy.special.stdtrit(freedom / np.maximum(shares, 1e-6) ** 2, tail)  # Satterthwaite's

    def around(values: np.ndarray, se: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, ...]:
        return values, se, values - reach, values + reach

    blocks = {
        "intercepts": around(weights[:, 0], errors["intercepts"], t * np.sqrt(variances)),
        "coefficients": around(weights[:, 1:], errors["coefficients"], z * errors["coefficients"]),
        "scales": scale_block(scales, errors["scales"], level),
    }
    if mixed:
        blocks["effect_scale"] = _effect_scale_row(float(effect_scale), errors, freedom, tail)
    if len(scales) > 1:
        blocks |= chain_blocks(transition, stationary, errors, counts, level)
    return estimate_table(blocks).drop([f"coefficients[{k}, {j}]" for k, j in np.argwhere(~free[:, 1:])])


def _effect_scale_row(scale: float, errors: dict[str, Any], freedom: float, tail: float) -> tuple[Any, ...]:
    """The subjects' own estimates of their effects have the variance T = effect_scale^2 + noise^2, whose
    estimate is a multiple of a chi-square. Unlike a Wald interval, this holds for few subjects and at zero.
    """
    noise = errors["noise"]
    total = scale**2 + noise**2
    logs = np.log((freedom + 1) / scipy.special.chdtri(freedom, np.array([tail, 1 - tail])))
    # What doubt about the states and the coefficients adds to the variance of log T
    extra = np.clip((2 * scale * errors["effect_scale"] / total) ** 2 - 2 / (freedom + 1), 0, 100)
    limits = total * np.exp(np.sign(logs) * np.sqrt(logs**2 + extra * scipy.special.ndtri(tail) ** 2))
    lower, upper = np.sqrt(np.maximum(limits - noise**2, 0))
    # At zero the curvature gives no error, so take the scale that one error of T would allow.
    se = min(errors["effect_scale"] or np.inf, np.inf if scale > noise else noise * (2 / freedom) ** 0.25)
    return tuple(map(np.array, (scale, se, min(lower, scale), upper)))
