"""Monte Carlo EM, with the effects drawn from their posterior, or from their prior as in Altman's."""

from functools import partial

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from probzoo.core.checks import jax_key
from probzoo.engines.markov.chains import stationary_start
from probzoo.models.switching import gibbs
from probzoo.models.switching.coordinates import Coordinates
from probzoo.models.switching.estimation import Estimator, Solution
from probzoo.models.switching.expectation import expect_on_draws
from probzoo.models.switching.maximisation import normal_equations
from probzoo.models.switching.parameters import Parameters

DRAWS = {"mcem": 20, "altman": 500}
_CHECK_EVERY = 10
_CLOSE = 0.005  # log-likelihood left to gain: a tenth of a standard error


def monte_carlo_em(
    estimator: Estimator, start: Parameters, method: str, draws: int, rng: np.random.Generator
) -> Solution:
    """Iterate from a batch of one, and return the average of the later iterates.

    Quadrature takes no part in the steps. It starts the chains, and tells when the average is near a peak.
    """
    problem, parameters = estimator.problem, start
    panel, data = problem.panel, gibbs.Subjects.of(problem.panel)
    # From zero, a long subject's chains can take one state for another, and bend the first steps to suit.
    effects, iterates = np.repeat(estimator.expect(start).means.T, draws, axis=1), []
    while True:
        if method == "altman":
            effects = parameters.effect_scale * rng.standard_normal(effects.shape)
        else:
            effects = np.array(_advance(jax_key(rng), data, parameters.take(0), effects))
        estimator.tick()
        expectation = expect_on_draws(panel, parameters, effects, weighted=method == "altman")
        old, parameters = parameters, estimator.maximise(parameters, expectation)
        # The chains follow the shift that the M-step gave their effects.
        equations = normal_equations(old, expectation)
        effects += (
            equations.shifts[0] - equations.couplings[0] @ (parameters.weights - old.weights).ravel()
        )[:, None]
        iterates.append(parameters)
        last = len(iterates) == estimator.max_iter
        if last or len(iterates) % _CHECK_EVERY == 0:
            average = _average(iterates[len(iterates) // 2 :])
            exact = estimator.expect(average)
            if (close := Coordinates(problem, average, exact).gap < _CLOSE) or last:
                return Solution(average, exact, len(iterates), close)


def _average(iterates: list[Parameters]) -> Parameters:
    average = Parameters._make(array.mean(0) for array in Parameters.stack(iterates))
    return average._replace(initial=stationary_start(average.transition))


@jax.jit
def _advance(
    key: PRNGKeyArray, data: gibbs.Subjects, parameters: Parameters, effects: Float[Array, "subjects chains"]
) -> Float[Array, "subjects chains"]:
    keys = jax.random.split(key, (effects.shape[1], 3))
    return jax.lax.map(partial(_sweep, data, parameters), (keys, effects.T)).T


def _sweep(data: gibbs.Subjects, parameters: Parameters, chain: tuple[Array, Array]) -> Array:
    """The path given the effects and the data, then the effects given the path."""
    (hop_key, path_key, effects_key), effects = chain
    effects = gibbs.hop(hop_key, data, parameters, effects)
    grams = gibbs.draw_path(path_key, data, parameters, effects).grams
    evidence = gibbs.evidence_on_effects(grams, parameters.scales, effects)  # type: ignore[arg-type]
    return gibbs.draw_effects(effects_key, *evidence, parameters.effect_scale)
