"""The group lasso's path, along which the candidates grow, and the choice of a penalty on it."""

from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy  # its submodules load on first use

from probzoo.inference.latent_groups import solve_groups
from probzoo.models.mrfa.basis import Bases, Basis, univariate_bases
from probzoo.models.mrfa.candidates import Block, Candidates, children, hidden_detail, hidden_pairs
from probzoo.models.mrfa.debiasing import EXACT, Debiased, debias_logistic, debias_squared, losses
from probzoo.models.mrfa.problem import Runs

Tick = Callable[[int], Any]

_DECAY = 0.7  # of the penalty in a step. A finer grid chooses better, and each step costs a solve
_TOL = 0.003  # of the optimality conditions, in penalties: a hundredth of a step
_RELAXED = 0.1  # the share of the lasso's ridge that debiasing keeps. Less has less bias and more variance
_MOST_FREEDOM = 0.6  # of the runs. The rest must estimate the noise
# Penalties in standard errors of a coefficient. Around one, every candidate enters, and BIC never wants that.
_NEAR_NOISE, _LEAST_FOR_BIC, _LEAST = 4.0, 1.2, 0.5
_MAX_REWEIGHTS = 8  # at one penalty. Each is a pass over all rows
_FOLDS = 5  # each costs a path, and fewer would fit on too small a share of the runs


class Settings(NamedTuple):
    """Those of `MRFA` that shape the path."""

    penalty: float | str
    max_order: int
    max_level: int
    max_terms: int


class Step(NamedTuple):
    """The fit at one penalty. Coefficients start with the intercept, and belong to the columns of `basis`."""

    penalty: float
    blocks: set[Block]
    basis: Basis
    shrunk: np.ndarray  # the lasso's coefficients
    converged: bool
    debiased: Debiased


class Path:
    def __init__(
        self, settings: Settings, unit: np.ndarray, response: np.ndarray, bases: Bases, binary: bool
    ) -> None:
        self.settings, self.unit, self.response, self.binary = settings, unit, response, binary
        self.candidates = Candidates(unit, response, bases, settings.max_terms)
        if binary:
            self._reweight(np.full(len(unit), scipy.special.logit((response.sum() + 0.5) / (len(unit) + 1))))
        self.candidates.add(Block((own,), 1) for own in range(len(bases)))
        self.norms = np.zeros(len(self.candidates.blocks))
        self.stop = ""

    def max_penalty(self) -> float:
        """The least penalty at which nothing is selected."""
        members = self.candidates.members
        return max(float(np.sqrt(members @ self.candidates.centred_moments**2 / members.sum(1)).max()), 1e-3)

    def follow(self, first: float, last: float = 0) -> Iterator[Step]:
        """Down from the penalty `first`, to `last` if that is given. Afterwards, `stop` says why it ended."""
        penalty, runs = max(first, last), len(self.unit)
        least = _LEAST_FOR_BIC if self.settings.penalty == "bic" else _LEAST
        while True:
            step = self._solve(penalty)
            errors = penalty / np.sqrt(step.debiased.noise / runs)  # in standard errors
            if errors < _NEAR_NOISE and self._screen(step):
                step = self._solve(penalty)
            if penalty < first and len(step.shrunk) > self.settings.max_terms:
                self.stop = "max_terms"
            elif penalty < first and step.debiased.freedom > _MOST_FREEDOM * runs + 1:
                self.stop = "runs"
            else:
                yield step
                if step.debiased.loss <= EXACT:
                    self.stop = "exact"
                elif penalty == last or (errors * _DECAY < least and not last):
                    self.stop = "penalty" if penalty == last else "noise"
            if self.stop:
                return
            penalty = max(penalty * _DECAY, last)

    def _solve(self, penalty: float) -> Step:
        """Solve, and add candidates, until the model has no new children and its weights are its own."""
        candidates, reweights, (_, max_order, max_level, max_terms) = self.candidates, 0, self.settings
        while True:
            self.norms = np.pad(self.norms, (0, len(candidates.blocks) - len(self.norms)))
            limits = penalty * np.sqrt(candidates.members.sum(1))
            gram, moments = candidates.centred_gram, candidates.centred_moments
            found = solve_groups(gram, moments, candidates.members, limits, self.norms, _TOL)
            self.norms = found.norms
            blocks = {own for n in np.flatnonzero(found.norms) for own in candidates.blocks[n].family()}
            has_room = np.count_nonzero(found.coefficients) <= max_terms
            if has_room and candidates.add(children(blocks, max_order, max_level)):
                continue
            variances = found.norms / limits @ candidates.members
            columns = np.append(0, np.flatnonzero(variances) + 1)
            intercept = candidates.mean_target - candidates.means @ found.coefficients
            shrunk = np.append(intercept, found.coefficients)[columns]
            basis, converged = candidates.basis(candidates.terms[columns]), found.converged
            if self.binary and not self._weights_hold(basis.surface(shrunk, self.unit), penalty):
                if (reweights := reweights + 1) < _MAX_REWEIGHTS:
                    continue
                converged = False
            ridge = np.append(0, _RELAXED / variances[columns[1:] - 1])
            if self.binary:
                debiased = debias_logistic(basis, self.unit, self.response, shrunk, ridge)
            else:
                gram, moments = candidates.gram[columns][:, columns], candidates.moments[columns]
                debiased = debias_squared(gram, moments, candidates.square, shrunk, ridge, len(self.unit))
            return Step(penalty, blocks, basis, shrunk, converged, debiased)

    def _screen(self, step: Step) -> bool:
        candidates, settings = self.candidates, self.settings
        fitted = step.basis.surface(step.debiased.coefficients, self.unit)
        scores = candidates.weights * (candidates.targets - fitted)
        pairs = hidden_pairs(candidates, scores) if settings.max_order > 1 else []
        return candidates.add([*pairs, *hidden_detail(candidates, scores, settings.max_level)])

    def _weights_hold(self, log_odds: np.ndarray, penalty: float) -> bool:
        """Whether the quadratic's slope is the logistic loss's, to within the penalty. If not, reweight."""
        slopes = self.response - scipy.special.expit(log_odds)
        missed = slopes - self.candidates.weights * (self.candidates.targets - log_odds)
        if np.sqrt(np.mean(missed**2)) < penalty:
            return True
        self._reweight(log_odds)
        return False

    def _reweight(self, log_odds: np.ndarray) -> None:
        probs = scipy.special.expit(log_odds)
        weights = np.maximum(probs * (1 - probs), 1e-5)  # the targets divide by them
        self.candidates.reweight(weights, log_odds + (self.response - probs) / weights)


class Selection(NamedTuple):
    step: Step
    path: pd.DataFrame
    stop: str


def select(settings: Settings, runs: Runs, rng: np.random.Generator, tick: Tick) -> Selection:
    bases, rule = univariate_bases(runs.inputs, runs.margin), settings.penalty
    path = Path(settings, runs.inputs, runs.response, bases, runs.binary)
    steps, rows, criterion = [], [], {"bic": "bic", "aic": "aic", "cv": "aic"}.get(str(rule))
    for step in path.follow(path.max_penalty(), 0 if isinstance(rule, str) else rule / runs.units.response):
        tick(1)
        steps.append(step)
        rows.append(_row(step, runs))
        # The rest of the path only fits noise, and is slowest. The margin lets the criterion fall again.
        if criterion and rows[-1]["freedom"] > 2 * min(rows, key=itemgetter(criterion))["freedom"] + 150:
            break
    table = pd.DataFrame(rows).rename_axis("step")
    if rule == "cv":
        table["cv"] = _cross_validate(settings, runs, bases, [step.penalty for step in steps], rng, tick)
    chosen = int(table[rule].argmin()) if criterion else len(steps) - 1
    return Selection(steps[chosen], table.assign(chosen=table.index == chosen), path.stop or "noise")


def _row(step: Step, runs: Runs) -> dict[str, Any]:
    """AIC and BIC, with Hurvich and Tsai's factor n / (n - freedom - 1) for small samples."""
    count, fit = len(runs.response), step.debiased
    deviance = count * (fit.loss if runs.binary else np.log(fit.loss) + 2 * np.log(runs.units.response))
    freedom = fit.freedom * count / max(count - fit.freedom - 1, 1)
    return {
        "penalty": step.penalty * runs.units.response,
        "effects": len({block.inputs for block in step.blocks}),
        "terms": len(step.shrunk) - 1,
        "freedom": fit.freedom,
        "loss": fit.loss * runs.units.response**2,
        "aic": deviance + 2 * freedom,
        "bic": deviance + max(np.log(count), 2) * freedom,
    }


def _cross_validate(
    settings: Settings, runs: Runs, bases: Bases, penalties: list[float], rng: np.random.Generator, tick: Tick
) -> np.ndarray:
    """The mean loss of left-out runs. Each fold grows candidates of its own."""
    folds, total = rng.permutation(len(runs.response)) % _FOLDS, np.zeros(len(penalties))
    for left_out in (folds == fold for fold in np.unique(folds)):
        path, sums = Path(settings, runs.inputs[~left_out], runs.response[~left_out], bases, runs.binary), []
        for step in path.follow(penalties[0], penalties[-1]):
            tick(1)
            fitted = step.basis.surface(step.debiased.coefficients, runs.inputs[left_out])
            sums.append(losses(runs.response[left_out], fitted, runs.binary).sum())
        total += np.pad(sums, (0, len(penalties)), "edge")[: len(penalties)]
    return total * runs.units.response**2 / len(folds)
