"""The model object: settings in, results out."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from probzoo.core.checks import generator, one_of, set_fields, whole_number
from probzoo.core.errors import InputError
from probzoo.core.posterior import check_kept, draws_and_chains
from probzoo.core.progress import progress_bar
from probzoo.core.running.blas import serial_blas
from probzoo.core.running.checkpoints import Checkpoint, resuming
from probzoo.core.running.options import check_float32, running
from probzoo.core.running.scope import current, float64
from probzoo.core.sequences import Sequences
from probzoo.models.switching.estimation import Estimator, Solution
from probzoo.models.switching.fit import SwitchingARFit, checked_subjects
from probzoo.models.switching.mcem import DRAWS, monte_carlo_em
from probzoo.models.switching.notes import fit_notes
from probzoo.models.switching.problem import Problem
from probzoo.models.switching.simulation import Simulation, checked_parameters, simulate
from probzoo.models.switching.starts import assignments

if TYPE_CHECKING:
    from probzoo.models.switching.posterior import SwitchingARPosterior

_MAX_STATES, _MAX_ORDER = 12, 16
_MAX_SAMPLED = 10_000_000  # points times states times (order + 2); a sweep holds all of the data at once
_MAX_MONTE_CARLO = 50_000_000  # (points + 30 subjects) times draws


@dataclass(frozen=True)
class SwitchingAR:
    """A Markov-switching autoregression, with a random intercept u_i for each subject.

        y_it = intercepts[k] + sum_j coefficients[k, j - 1] y_i,t-j + u_i + scales[k] e_it,    where k = x_it
        x_it | x_i,t-1 ~ transition[x_i,t-1]        u_i ~ N(0, effect_scale^2)

    Args:
        states: The number of states.
        order: The number of lags, or one such number for each state.
        method: "quadrature", with quasi-Newton steps; "mcem", Monte Carlo EM on posterior draws of the
            effects; or "altman", on weighted draws from their prior. For one subject they are the same.
        mc_draws: Draws of each effect in a Monte Carlo E-step: by default 20 for "mcem", 500 for "altman".
        restarts: Starts to compare: by default 8 for each state past the first, more for short data,
            and more if the orders differ.
        max_iter: The most iterations of the estimator.
    """

    states: int = 2
    order: int | Sequence[int] = 1
    _: KW_ONLY
    method: str = "quadrature"
    mc_draws: int | None = None
    restarts: int | None = None
    max_iter: int = 500

    def __post_init__(self) -> None:
        states = whole_number("states", self.states, 1, _MAX_STATES)
        several = isinstance(self.order, list | tuple | range) or np.ndim(self.order) > 0
        given: Any = self.order if several else [self.order]
        orders = tuple(whole_number("order", order, 0, _MAX_ORDER) for order in given)
        if several and len(orders) != states:
            raise InputError(
                f"order must be one number, or one for each of the {states} states, not {orders}."
            )
        checked = {
            "states": states,
            "order": orders if several else orders[0],
            "method": one_of("method", self.method, ("quadrature", *DRAWS)),
            "mc_draws": None
            if self.mc_draws is None
            else whole_number("mc_draws", self.mc_draws, 2, 100_000),
            "restarts": None if self.restarts is None else whole_number("restarts", self.restarts, 1, 1000),
            "max_iter": whole_number("max_iter", self.max_iter, 1),
        }
        set_fields(self, checked)

    def fit(
        self,
        y: Any,
        *,
        seed: int = 0,
        progress: bool | None = None,
        device: Any = None,
        precision: str = "float64",
        executor: Executor | None = None,
    ) -> SwitchingARFit:
        """Fit by maximum likelihood, given the first `order` values of each subject.

        Args:
            y: One series, or a list or dict with a series for each subject. NaN is a missing observation.
            seed: The same seed gives the same result.
            progress: Whether to show a progress bar. By default, long fits do in a terminal or notebook.
            device, precision, executor: How it runs, as docs/devices.md describes.
        """
        with running(device, precision, executor):
            return self._fit(checked_subjects(y, self._orders), generator(seed), progress)._announced()

    def sample(
        self,
        y: Any,
        *,
        draws: int = 1000,
        chains: int = 4,
        warmup: int = 500,
        seed: int = 0,
        progress: bool | None = None,
        device: Any = None,
        precision: str = "float64",
        executor: Executor | None = None,
        checkpoint: Checkpoint = None,
    ) -> "SwitchingARPosterior":
        """Draw from the posterior of `numpyro_model` by Gibbs sampling, with states labelled as in `fit`."""
        from probzoo.models.switching.posterior import SwitchingARPosterior

        with running(device, precision, executor), resuming(checkpoint, self, y, draws, chains, warmup, seed):
            data, rng, terms = (
                checked_subjects(y, self._orders, _MAX_SAMPLED),
                generator(seed),
                max(self._orders) + 2,
            )
            draws, chains = draws_and_chains(draws, chains)
            check_kept(draws, chains, self.states**2 * (terms + 1) + len(data.lengths))
            schedule = {"draws": draws, "chains": chains, "warmup": whole_number("warmup", warmup, 0)}
            fit = self._fit(data, rng, progress)
            return SwitchingARPosterior._draw(fit, rng, progress=progress, **schedule)._announced()

    def simulate(
        self,
        length: int | Sequence[int] = 1000,
        *,
        intercepts: Any = None,
        coefficients: Any = None,
        scales: Any = None,
        transition: Any = None,
        effect_scale: float | None = None,
        seed: int = 0,
    ) -> Simulation:
        """Draw `(y, path, effects)`: one series, or a list of subjects if `length` is a list.

        The defaults are intercepts 0, 3, 6, ..., a coefficient of 0.3 on the first lag, unit scales, a 95%
        chance to stay, and for a list an effect scale of one.
        """
        effect_scale = float(np.ndim(length) > 0) if effect_scale is None else effect_scale
        parameters = checked_parameters(
            self._orders, intercepts, coefficients, scales, transition, effect_scale
        )
        with float64():
            return simulate(parameters, length, generator(seed))

    @property
    def numpyro_model(self) -> Callable[..., None]:
        """The generative model, for NumPyro: `model(y=None, length=100, subjects=1, bounds=None)`."""
        from probzoo.models.switching.generative import numpyro_function

        return numpyro_function(self._orders)

    @property
    def _orders(self) -> tuple[int, ...]:
        return (self.order,) * self.states if isinstance(self.order, int) else tuple(self.order)

    def _problem(self, data: Sequences) -> Problem:
        if (low := np.nanmin(data.values)) == np.nanmax(data.values):
            raise InputError(f"{data.name} is constant (always {low:g}), so there are no states to find.")
        problem = Problem.of(data, self._orders)
        used, needed = problem.panel.counts.sum(), sum(self._orders) + 2 * self.states
        if used < needed:
            raise InputError(
                f"{data.name} has too few observations whose lags are there too: {used}, where this model "
                f"needs {needed}. Give more data, or fit fewer states or a lower order."
            )
        return problem

    def _fit(self, data: Sequences, rng: np.random.Generator, progress: bool | None) -> SwitchingARFit:
        problem = self._problem(data)
        check_float32(data.values, data.name)
        with serial_blas(), progress_bar("Fitting", None, progress) as bar:
            estimator = Estimator(problem, self.max_iter, bar.update)
            solution, rough = self._solve(estimator, rng), not current().x64
            with float64():
                solution = estimator.climb(solution.parameters) if rough else solution
                solution = _in_order(problem, estimator.without_needless_effects(solution))
        notes = list(fit_notes(data, problem, solution))
        if not solution.converged:
            mend = "Raise max_iter" + " or mc_draws" * (self.method != "quadrature")
            mend = mend if solution.iterations >= self.max_iter else "Look for outliers"
            stop = f"The fit had not converged after {solution.iterations} iterations"
            notes.insert(0, f"{stop}. {mend}, or fit a smaller model.")
        expectation, estimate = solution.expectation, problem.in_user_units(solution.parameters.take(0))
        fit = SwitchingARFit(
            model=self,
            intercepts=estimate.weights[:, 0],
            coefficients=estimate.weights[:, 1:],
            scales=estimate.scales,
            effect_scale=float(estimate.effect_scale),
            transition=estimate.transition,
            initial=estimate.initial,
            effects=expectation.means[0] * problem.spread,
            effect_sds=np.sqrt(expectation.variances[0]) * problem.spread,
            log_likelihood=float(
                expectation.log_likelihood[0] - problem.panel.counts.sum() * np.log(problem.spread)
            ),
            iterations=solution.iterations,
            converged=solution.converged,
            notes=tuple(notes),
            _counts=expectation.moments.counts[0].sum(0),
            _data=data,
        )
        vars(fit)["_problem"] = problem
        return fit

    def _solve(self, estimator: Estimator, rng: np.random.Generator) -> Solution:
        problem = estimator.problem
        panel, by_sampling = problem.panel, self.method != "quadrature" and problem.has_effects
        draws = self.mc_draws or DRAWS.get(self.method, 1)
        if by_sampling and (len(panel.values) + 30 * panel.subjects) * draws > _MAX_MONTE_CARLO:
            raise InputError(
                f"{draws:,} Monte Carlo draws are too many for data of this size. Lower mc_draws, or use "
                "the method quadrature."
            )
        usual = max(8 * (self.states - 1) * (3 if panel.counts.sum() <= 1000 else 1), 1)
        usual *= len(assignments(self._orders, rng))
        starts, ends = estimator.search(self.restarts or usual, rng)
        if by_sampling:
            return monte_carlo_em(estimator, starts.take([0]), self.method, draws, rng)
        climbs = [estimator.climb(ends.take([row])) for row in range(len(ends.scales))]
        return max(climbs, key=lambda climb: estimator.merit(climb.parameters, climb.expectation)[0])


def _in_order(problem: Problem, solution: Solution) -> Solution:
    """With the states of each order sorted by their intercepts, in the user's units."""
    estimate, expectation = solution.parameters.take(0), solution.expectation
    order = np.empty(len(problem.orders), int)
    by_intercept = np.lexsort((problem.in_user_units(estimate).weights[:, 0], np.array(problem.orders)))
    order[np.argsort(problem.orders, kind="stable")] = by_intercept
    return solution._replace(
        parameters=estimate.reordered(order).take(None),
        expectation=expectation._replace(moments=expectation.moments.reordered(order)),
    )
