"""The model object: settings in, results out."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from probzoo.core.checks import (
    float_array,
    generator,
    not_negative,
    one_of,
    set_fields,
    shaped,
    whole_number,
)
from probzoo.core.errors import InputError
from probzoo.core.padding import runs
from probzoo.core.progress import progress_bar
from probzoo.core.running.blas import serial_blas
from probzoo.core.running.checkpoints import Checkpoint, resuming
from probzoo.core.running.options import check_float32, running
from probzoo.core.running.scope import current, float64
from probzoo.core.sequences import Sequences
from probzoo.engines.markov.autoregression import Autoregression, assignments, autoregress
from probzoo.engines.markov.chains import checked_chain, checked_lengths, draw_paths
from probzoo.engines.markov.panel import Panel
from probzoo.engines.markov.results import check_varies, checked_schedule, checked_states
from probzoo.models.switching.estimation import DRAWS, Estimator, Maximum
from probzoo.models.switching.fit import SwitchingARFit, checked_subjects
from probzoo.models.switching.notes import fit_notes
from probzoo.models.switching.parameters import reported

if TYPE_CHECKING:
    from probzoo.models.switching.posterior import SwitchingARPosterior

_MAX_STATES, _MAX_ORDER = 12, 16  # sums over states and lags are unrolled, so compiling grows with them
_MAX_SAMPLED = 10_000_000  # points times states times (order + 2); a sweep holds all of the data at once
_MAX_MONTE_CARLO = 50_000_000  # (points + 30 subjects) times draws, which bounds a step's time and memory
_BURN_IN = 100  # after which a coefficient of 0.95 has forgotten all but 1% of its start


class Simulation(NamedTuple):
    """Arrays for one subject, or lists of arrays for several, with each subject's effect."""

    y: Any
    path: Any
    effects: np.ndarray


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

    Example:
        >>> y = pz.SwitchingAR().simulate([100] * 4, coefficients=[0.5, -0.5]).y
        >>> np.sign(pz.SwitchingAR().fit(y).coefficients.ravel())
        array([ 1., -1.])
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

        Returns:
            The estimates, from which follow the errors, the states and the forecasts.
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
        """Draw from the posterior of `numpyro_model` by Gibbs sampling, with states labelled as in `fit`.

        Args:
            y, seed, progress, device, precision, executor: As for `fit`.
            draws, chains, warmup: The sweeps that each chain keeps, the chains, and the sweeps dropped first.
            checkpoint: A file from which an interrupted run resumes.

        Returns:
            The draws, with the fit from which they started.
        """
        from probzoo.models.switching.posterior import SwitchingARPosterior

        with running(device, precision, executor), resuming(checkpoint, self, y, draws, chains, warmup, seed):
            data, rng = checked_subjects(y, self._orders, _MAX_SAMPLED), generator(seed)
            each = self.states**2 * (max(self._orders) + 3) + len(data.lengths)
            schedule = checked_schedule(draws, chains, warmup, each)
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

        Args:
            length: Of the series, or of each. A series starts from zero, 100 steps before its first value.
            intercepts, scales: Of each state. By default they are 0, 3, 6, ..., and one.
            coefficients: With the axes (state, lag). By default the first lag's is 0.3.
            transition: By default there is a 95% chance to stay.
            effect_scale: By default it is one for a list, and otherwise zero.
            seed: The same seed gives the same data.

        Returns:
            The observations, the state of each, and each subject's effect.
        """
        coefficients = self._checked_coefficients(coefficients)
        intercepts, scales = checked_states(self.states, "intercepts", intercepts, scales)
        (transition, initial), several = checked_chain(self.states, transition), np.ndim(length) > 0
        effect_scale = not_negative("effect_scale", float(several) if effect_scale is None else effect_scale)
        rng, lengths = generator(seed), checked_lengths(length)
        with float64():
            path = draw_paths(initial, transition, padded := lengths + _BURN_IN, rng)
            effects = effect_scale * rng.standard_normal(len(lengths))
            noise = scales[path] * rng.standard_normal(len(path))
            y = autoregress(coefficients[path], intercepts[path] + np.repeat(effects, padded) + noise, padded)
        kept, cuts = runs(np.cumsum(padded) - lengths, lengths), np.cumsum(lengths)[:-1]
        if not np.isfinite(y[kept]).all():
            raise InputError(
                "These coefficients make the series overflow. Take smaller ones, or a shorter series."
            )
        parts = [np.split(own[kept], cuts) if several else own[kept] for own in (y, path)]
        return Simulation._make([*parts, effects])

    @property
    def numpyro_model(self) -> Callable[..., None]:
        """The generative model, for NumPyro: `model(y=None, length=100, subjects=1, bounds=None)`."""
        from probzoo.models.switching.generative import numpyro_function

        return numpyro_function(self._orders)

    @property
    def _orders(self) -> tuple[int, ...]:
        return (self.order,) * self.states if isinstance(self.order, int) else tuple(self.order)

    def _checked_coefficients(self, given: Any) -> np.ndarray:
        free = Autoregression(self._orders).own_weights[:, 1:]
        if given is None:
            given = 0.3 * free * (np.arange(free.shape[1]) == 0)
        elif free.shape[1] == 1 and float_array("coefficients", given).ndim == 1:
            given = np.array(given)[:, None]
        if (coefficients := shaped("coefficients", given, free.shape))[~free].any():
            raise InputError(
                f"coefficients must be zero beyond each state's order, which is {list(self._orders)}."
            )
        return coefficients

    def _fit(self, data: Sequences, rng: np.random.Generator, progress: bool | None) -> SwitchingARFit:
        check_varies(data)
        panel = Panel.of(data, max(self._orders))
        if panel.observed < (needed := sum(self._orders) + 2 * self.states):
            raise InputError(
                f"{data.name} has too few observations whose lags are there too: {panel.observed}, where "
                f"this model needs {needed}. Give more data, or fit fewer states or a lower order."
            )
        check_float32(data.values, data.name)
        emission = Autoregression.for_panel(self._orders, panel)
        with serial_blas(), progress_bar("Fitting", None, progress) as bar:
            estimator = Estimator(emission, panel, self.max_iter, bar.update)
            maximum, rough = self._solve(estimator, rng), not current().x64
            with float64():
                maximum = estimator.maximise(maximum.parameters) if rough else maximum
                estimate, expectation, iterations, converged = estimator.without_needless_effects(maximum)
        # The states of each order are sorted by their intercepts, in the user's units.
        order, intercepts = np.empty(self.states, int), reported(estimate, panel.units)["intercepts"][0]
        order[np.argsort(self._orders, kind="stable")] = np.lexsort((intercepts, self._orders))
        estimate, effects = estimate.take(0).reordered(order), expectation.means[0]
        counts = expectation.counts[0, order]
        notes = list(fit_notes(data, panel, emission, estimate.emission, counts, effects))
        if not converged:
            mend = "Raise max_iter" + " or mc_draws" * (self.method != "quadrature")
            mend = mend if iterations >= self.max_iter else "Look for outliers"
            notes.insert(
                0, f"The fit had not converged after {iterations} iterations. {mend}, or fit a smaller model."
            )
        fit = SwitchingARFit(
            model=self,
            **reported(estimate, panel.units, effects=effects),
            effect_sds=np.sqrt(expectation.variances[0]) * panel.units.response,
            log_likelihood=panel.in_user_units(expectation.log_likelihood[0]),
            iterations=iterations,
            converged=converged,
            notes=tuple(notes),
            _counts=counts,
            _data=data,
        )
        vars(fit)["_smoother"] = estimator.em.smoother
        return fit

    def _solve(self, estimator: Estimator, rng: np.random.Generator) -> Maximum:
        panel, by_sampling = estimator.panel, self.method != "quadrature" and estimator.emission.has_effects
        draws = self.mc_draws or DRAWS.get(self.method, 1)
        if by_sampling and (len(panel.y) + 30 * panel.subjects) * draws > _MAX_MONTE_CARLO:
            raise InputError(
                f"{draws:,} Monte Carlo draws are too many for data of this size. Lower mc_draws, or use "
                "the method quadrature."
            )
        # Short data have more local maxima, and their starts cost less.
        usual = max(8 * (self.states - 1) * (3 if panel.observed <= 1000 else 1), 1)
        usual *= len(assignments(self._orders, rng))
        rivals = estimator.search(self.restarts or usual, rng)
        if by_sampling:
            return estimator.monte_carlo_em(rivals[0].details.take(None), self.method, draws, rng)
        return max((estimator.maximise(rival.point.take(None)) for rival in rivals), key=estimator.objective)
