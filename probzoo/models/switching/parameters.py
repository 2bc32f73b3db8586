"""The parameters as users see them, and as the engine does."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from probzoo.core.parameters import DEVIATION, Parameter, Units, distributions, to_standard, to_user
from probzoo.engines.markov.effects import Regressions
from probzoo.engines.markov.emission import Parameters
from probzoo.engines.markov.priors import INITIAL, SCALES, TRANSITION


def _normal(mean: Any, sd: Any) -> Any:
    return distributions().Normal(mean, sd)


# How an intercept moves with the data's center depends on the coefficients: see `Regressions.shifted`.
INTERCEPTS = Parameter("intercepts", ("state",), "real", DEVIATION, _normal)
COEFFICIENTS = Parameter(
    "coefficients", ("state", "lag"), prior=lambda shape: _normal(0, 1).expand(shape).to_event(1)
)
EFFECT_SCALE = Parameter(
    "effect_scale", (), "positive", DEVIATION, lambda size: distributions().HalfCauchy(size)
)
EFFECTS = Parameter("effects", ("subject",), "real", DEVIATION, _normal)
PARAMETERS = INTERCEPTS, COEFFICIENTS, SCALES, TRANSITION, INITIAL, EFFECT_SCALE, EFFECTS


def reported(parameters: Parameters, units: Units, shift: bool = True, **effects: Any) -> dict[str, Any]:
    """By name, in the user's units. Standard errors take no `shift`."""
    regressions = parameters.emission.shifted(shift * units.center / units.response)
    named = {"intercepts": regressions.weights[..., 0], "coefficients": regressions.weights[..., 1:]}
    named = to_user(PARAMETERS, {**parameters.by_name(), **named, **effects}, units)
    return {name: own if np.ndim(own) else float(own) for name, own in named.items()}


def standardised(named: Mapping[str, Any], units: Units) -> Parameters:
    """Undo `reported`."""
    own = to_standard(PARAMETERS, named, units)
    weights = np.concatenate([own["intercepts"][..., None], own["coefficients"]], axis=-1)
    regressions = Regressions(weights, own["scales"], own["effect_scale"])
    return Parameters(regressions.shifted(-units.center / units.response), own["transition"], own["initial"])
