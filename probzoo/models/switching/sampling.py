"""Running the Gibbs sampler from a fit, and keeping the fit's labels."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from probzoo.core.checks import jax_key
from probzoo.inference.chains import run_chains
from probzoo.models.switching.expectation import Expectation
from probzoo.models.switching.gibbs import SAMPLERS, Subjects, Target
from probzoo.models.switching.parameters import Parameters
from probzoo.models.switching.priors import Priors
from probzoo.models.switching.problem import Problem, rounding_scale


def sample_posterior(
    problem: Problem,
    estimate: Parameters,
    expectation: Expectation,
    rng: np.random.Generator,
    *,
    chains: int,
    **schedule: Any,
) -> tuple[Parameters, np.ndarray]:
    """Draws of the parameters and of the effects, in standard units and with the axes (chain, draw, ...)."""
    values, pivot = problem.panel.values, estimate.take(0)
    priors = Priors.spanning(np.nanmin(values), np.nanmax(values), rounding_scale(values, np))
    positions = [_scattered(problem, pivot, expectation, priors, rng) for _ in range(chains)]
    target, keep = Target(Subjects.of(problem.panel), priors, problem.free), (*Parameters._fields, "effects")  # type: ignore[arg-type]
    draws = run_chains(SAMPLERS[problem.has_effects], target, positions, jax_key(rng), keep=keep, **schedule)
    effects = draws.pop("effects")
    offsets = effects.mean(2) - expectation.means.mean()
    grams = expectation.moments.grams[0].sum(0)
    return align_labels(Parameters(**draws), offsets, pivot, grams, problem.orders), effects


def align_labels(
    draws: Parameters, offsets: np.ndarray, pivot: Parameters, grams: np.ndarray, orders: tuple[int, ...]
) -> Parameters:
    """Give each draw the labelling that best explains the observations of each state of `pivot`.

    `offsets` say how far each draw's effects lie above the pivot's. Only states of one order can swap.
    """
    mix = np.ones((*draws.scales.shape[:2], len(orders), len(orders), grams.shape[-1]))
    mix[..., :-1] = pivot.weights[:, None] - draws.weights[:, :, None]
    mix[..., 0] -= offsets[..., None, None]
    squares, scales = np.einsum("...kja,kab,...kjb->...kj", mix, grams, mix), draws.scales[:, :, None]
    costs = grams[:, :1, 0] * np.log(scales) + squares / (2 * scales**2)
    costs[..., np.not_equal.outer(orders, orders)] = np.inf
    aligned = Parameters._make(map(np.empty_like, draws))
    for draw in np.ndindex(costs.shape[:2]):
        relabelled = draws.take(draw).reordered(linear_sum_assignment(costs[draw])[1])
        for array, values in zip(aligned, relabelled, strict=True):
            array[draw] = values
    return aligned


def _scattered(
    problem: Problem, estimate: Parameters, expectation: Expectation, priors: Priors, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """A start well away from the estimate, so that R-hat can tell whether the chains meet."""
    shifts, stretches = 0.2 * rng.standard_normal((2, len(estimate.scales)))
    weights, limits = estimate.weights.copy(), (priors.scales.least_scale, priors.scales.greatest_scale)
    weights[:, 0] += shifts * estimate.scales
    spread = max(estimate.effect_scale, estimate.scales.min() / 10) * np.exp(0.3 * rng.standard_normal())
    start = estimate._replace(
        weights=weights,
        scales=np.clip(estimate.scales * np.exp(stretches), *limits),
        effect_scale=np.array(spread * problem.has_effects),
    )
    return {**start._asdict(), "effects": expectation.means[0]}
