"""The group lasso's path, along which the candidates grow by heredity."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy  # its submodules load on first use

from probzoo.inference.latent_groups import solve_groups
from probzoo.models.mrfa.basis import Basis
from probzoo.models.mrfa.candidates import Candidates
from probzoo.models.mrfa.debiasing import EXACT, debias_logistic, debias_squared
from probzoo.models.mrfa.effects import Block, children
from probzoo.models.mrfa.ladders import Ladder
from probzoo.models.mrfa.screening import hidden_detail, hidden_pairs

if TYPE_CHECKING:
    from probzoo.models.mrfa.model import MRFA

_FALL = 0.7  # of the penalty in a step
_TOL = 0.003
_RELAXED = 0.1  # the share of the lasso's ridge that the debiasing step keeps
_MOST_FREEDOM = 0.6  # of the runs
# Penalties in standard errors of a coefficient. Around one, every candidate enters, and BIC never wants that.
_NEAR_NOISE, _LEAST_FOR_BIC, _LEAST = 4.0, 1.2, 0.5
_MAX_REWEIGHTS = 8


class Step(NamedTuple):
    """The fit at one penalty. Coefficients start with the intercept, and belong to the columns of `basis`."""

    penalty: float
    blocks: set[Block]
    basis: Basis
    shrunk: np.ndarray  # the lasso's coefficients
    converged: bool
    # The rest are those of `Debiased`.
    coefficients: np.ndarray
    root: np.ndarray
    freedom: float
    loss: float
    noise: float


class Path:
    def __init__(
        self, model: "MRFA", unit: np.ndarray, response: np.ndarray, ladders: list[Ladder], binary: bool
    ) -> None:
        self.model, self.unit, self.response, self.binary = model, unit, response, binary
        self.pool = Candidates(unit, response, ladders, model.max_terms)
        if binary:
            self._reweigh(np.full(len(unit), scipy.special.logit((response.sum() + 0.5) / (len(unit) + 1))))
        self.pool.add(Block((own,), 1) for own in range(len(ladders)))
        self.norms = np.zeros(len(self.pool.blocks))
        self.stop = ""

    def top(self) -> float:
        """The least penalty at which nothing is selected."""
        members = self.pool.members
        return max(float(np.sqrt(members @ self.pool.centred_moments**2 / members.sum(1)).max()), 1e-3)

    def walk(self, first: float, last: float = 0) -> Iterator[Step]:
        """Down from the penalty `first`, to `last` if that is given. Afterwards, `stop` says why it ended."""
        penalty, runs = max(first, last), len(self.unit)
        least = _LEAST_FOR_BIC if self.model.penalty == "bic" else _LEAST
        while True:
            step = self._settle(penalty)
            errors = penalty / np.sqrt(step.noise / runs)  # in standard errors
            if errors < _NEAR_NOISE and self._look_further(step):
                step = self._settle(penalty)
            if penalty < first and len(step.coefficients) > self.model.max_terms:
                self.stop = "max_terms"
            elif penalty < first and step.freedom > _MOST_FREEDOM * runs + 1:
                self.stop = "runs"
            else:
                yield step
                floor = bool(errors * _FALL < least and not last)
                self.stop = (
                    "exact" if step.loss <= EXACT else "penalty" if penalty == last else "noise" * floor
                )
            if self.stop:
                return
            penalty = max(penalty * _FALL, last)

    def _settle(self, penalty: float) -> Step:
        """Solve, and add candidates, until the model has no new children and its weights are its own."""
        reweights = 0
        while True:
            pool = self.pool
            self.norms = np.pad(self.norms, (0, len(pool.blocks) - len(self.norms)))
            limits = penalty * np.sqrt(pool.members.sum(1))
            found = solve_groups(
                pool.centred_gram, pool.centred_moments, pool.members, limits, self.norms, _TOL
            )
            self.norms = found.norms
            blocks = {own for n in np.flatnonzero(found.norms) for own in pool.blocks[n].family()}
            roomy = np.count_nonzero(found.coefficients) <= self.model.max_terms
            if roomy and pool.add(children(blocks, self.model.max_order, self.model.max_level)):
                continue
            variances = found.norms / limits @ pool.members
            columns = np.append(0, np.flatnonzero(variances) + 1)
            shrunk = np.append(pool.mean_target - pool.means @ found.coefficients, found.coefficients)[
                columns
            ]
            basis, converged = pool.basis(pool.terms[columns]), found.converged
            if self.binary and not self._has_settled(basis.surface(shrunk, self.unit), penalty):
                if (reweights := reweights + 1) < _MAX_REWEIGHTS:
                    continue
                converged = False
            ridge = np.append(0, _RELAXED / variances[columns[1:] - 1])
            if self.binary:
                debiased = debias_logistic(basis, self.unit, self.response, shrunk, ridge)
            else:
                gram, moments = pool.gram[columns][:, columns], pool.moments[columns]
                debiased = debias_squared(gram, moments, pool.square, shrunk, ridge, len(self.unit))
            return Step(penalty, blocks, basis, shrunk, converged, *debiased)

    def _look_further(self, step: Step) -> bool:
        pool, model = self.pool, self.model
        scores = pool.weights * (pool.targets - step.basis.surface(step.coefficients, self.unit))
        pairs = hidden_pairs(pool, scores) if model.max_order > 1 else []
        return pool.add([*pairs, *hidden_detail(pool, scores, model.max_level)])

    def _has_settled(self, log_odds: np.ndarray, penalty: float) -> bool:
        """Whether the quadratic's slope is the logistic loss's, to within the penalty.

        If not, it is remade.
        """
        slopes = self.response - scipy.special.expit(log_odds)
        missed = slopes - self.pool.weights * (self.pool.targets - log_odds)
        if np.sqrt(np.mean(missed**2)) < penalty:
            return True
        self._reweigh(log_odds)
        return False

    def _reweigh(self, log_odds: np.ndarray) -> None:
        probs = scipy.special.expit(log_odds)
        weights = np.maximum(probs * (1 - probs), 1e-5)
        self.pool.reweigh(weights, log_odds + (self.response - probs) / weights)
