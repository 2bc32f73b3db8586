"""Drawing data from given hyperparameters."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from probzoo.core.running.scope import float64
from probzoo.engines.markov.chains import checked_chain, checked_lengths, draw_paths
from probzoo.models.segmentation.parameters import Hyperparameters, sticky

if TYPE_CHECKING:
    from probzoo.models.segmentation.model import Segmentation


class Simulation(NamedTuple):
    """Arrays for one chromosome, or lists of arrays for several."""

    y: Any
    path: Any
    mean: Any
    variance: Any


def simulate(model: "Segmentation", length: Any, rng: np.random.Generator) -> Simulation:
    ones, lengths = np.ones(model.states), checked_lengths(length)
    usual = Hyperparameters(
        3.0 * np.arange(model.states), ones / 2, 3 * ones, 2 * ones, sticky(model.states, 0.99)
    )
    hyper = Hyperparameters(*(np.array(getattr(model, name) or own) for name, own in usual._asdict().items()))
    transition, initial = checked_chain(model.states, hyper.transition)
    with float64():
        path = draw_paths(initial, transition, lengths, rng)
    cuts = np.cumsum(lengths)[:-1]
    changes = np.diff(path, prepend=-1) != 0
    changes[cuts] = True
    states, segment = path[changes], np.cumsum(changes) - 1
    variances = hyper.scales[states] / rng.gamma(hyper.shapes[states])
    means = rng.normal(hyper.centers[states], np.sqrt(hyper.spreads[states] * variances))
    drawn = rng.normal(means[segment], np.sqrt(variances[segment])), path, means[segment], variances[segment]
    return Simulation(*(np.split(own, cuts) if np.ndim(length) else own for own in drawn))
