"""Free coordinates about an estimate, and its standard errors.

Scores come from the sums of an E-step, by Fisher's identity. Autodiff through the forward recursion
took 13 times as long on 100,000 points with three states, after a second more of compiling.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from probzoo.engines.markov.chains import Chain, as_probabilities, stationary_start
from probzoo.engines.markov.emission import Emission, Parameters, Statistics
from probzoo.inference.information import Local, standard_errors
from probzoo.kernels.hmm_chunks import MIN_PROBABILITY

FURTHEST = 25.0  # in a logarithm. A line search may try anything, and must not overflow
RARE_MOVE = 0.05  # a probability with a smaller expected count is on the boundary, where curvature misleads


def full_score(
    emission: Emission, chain: Chain, parameters: Parameters, statistics: Statistics
) -> np.ndarray:
    """In the emission's coordinates, and then in the log odds of each of the chain's probabilities."""
    by_chain = chain.score(parameters, statistics).reshape(len(parameters.initial), -1)
    return np.hstack([emission.score(parameters.emission, statistics), by_chain])


class Coordinates:
    """Those of `full_score` about a batch of one, less those that are fixed or on a boundary."""

    def __init__(
        self, emission: Emission, chain: Chain, base: Parameters, statistics: Statistics, rare: float
    ) -> None:
        """A move that is made fewer than `rare` times is held fixed."""
        self.emission, self.chain, self.base = emission, chain, base
        self._rows = rows = chain.rows(base.transition, base.initial)[0]
        moves = (chain.rows(statistics.moves, statistics.firsts)[0] >= rare) & (rows > 2 * MIN_PROBABILITY)
        moves[np.arange(len(rows)), rows.argmax(1)] = False
        self.free = np.append(emission.free(base.emission, statistics), moves)

    def displaced(self, displacements: np.ndarray) -> Parameters:
        """A parameter set for each row."""
        steps, cut = np.zeros((len(displacements), len(self.free))), -self._rows.size
        steps[:, self.free] = displacements
        factors = np.exp(steps[:, cut:].clip(-FURTHEST, FURTHEST)).reshape(-1, *self._rows.shape)
        chain = self.chain.probabilities(as_probabilities(self._rows * factors))
        return Parameters(self.emission.displaced(self.base.emission, steps[:, :cut]), *chain)

    def score(self, parameters: Parameters, statistics: Statistics) -> np.ndarray:
        return full_score(self.emission, self.chain, parameters, statistics)[:, self.free]

    def errors(
        self, score: Local, basis: np.ndarray, reported: Callable[[Any], Any] = lambda own: own
    ) -> tuple[Parameters, bool]:
        """One set of standard errors, and whether the data determine everything.

        `score` takes displacements, and each column of `basis` is a large one. The errors are those of
        `reported(emission's parameters)`, and of the stationary distribution in place of the initial one.
        """

        def quantities(steps: np.ndarray) -> Parameters:
            emission, transition, _ = self.displaced(steps @ basis.T)
            return Parameters(reported(emission), transition, stationary_start(transition))

        def flat(steps: np.ndarray) -> np.ndarray:
            return np.hstack([own.reshape(len(steps), -1) for own in jax.tree.leaves(quantities(steps))])

        errors, identified = standard_errors(lambda steps: score(steps @ basis.T) @ basis, flat, len(basis))
        arrays, structure = jax.tree.flatten(self.base.take(0))
        parts = np.split(errors, np.cumsum([own.size for own in arrays]))
        emission, *chain = jax.tree.unflatten(structure, map(np.reshape, parts, map(np.shape, arrays)))
        return Parameters(emission, *(np.minimum(own, 0.5) for own in chain)), identified  # none varies more
