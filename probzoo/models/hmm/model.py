"""The model object: settings in, results out."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from probzoo.core.checks import generator, number_between, one_of, set_fields, whole_number
from probzoo.core.errors import InputError
from probzoo.core.progress import progress_bar
from probzoo.core.running.checkpoints import Checkpoint, resuming
from probzoo.core.running.options import check_float32, running
from probzoo.core.running.scope import current, float64
from probzoo.core.sequences import Sequences, as_sequences
from probzoo.kernels.penalties import PENALTIES
from probzoo.models.hmm.estimation import Solution
from probzoo.models.hmm.fit import MAX_POINTS_TIMES_STATES, HMMFit, check_size
from probzoo.models.hmm.fusion import GAP_FACTORS, choose_by_fusion
from probzoo.models.hmm.notes import fit_notes
from probzoo.models.hmm.order import SCORES, choose_by_score
from probzoo.models.hmm.search import Search
from probzoo.models.hmm.simulation import Simulation, checked_parameters, simulate
from probzoo.models.hmm.trace import Trace

if TYPE_CHECKING:
    from probzoo.models.hmm.posterior import HMMPosterior

MAX_STATES = 32
_MAX_SAMPLED = 20_000_000  # points times states; a sweep holds all of the data at once


@dataclass(frozen=True)
class HMM:
    """A hidden Markov model with Gaussian emissions.

        x_t | x_{t-1} ~ transition[x_{t-1}]        y_t | x_t ~ N(means[x_t], scales[x_t]^2)

    Args:
        states: The number of states, or "auto" to choose it from the data.
        max_states: The most that "auto" tries.
        criterion: How "auto" chooses: "row_bic", "bic", "aic", "distance", or Wang's "penalized".
        penalty: For "penalized": "scad" or "lasso".
        fuse: For "penalized": fuse states that are close in "both" mean and scale, or in "scale" alone.
        initial: Sequences start from the "stationary" distribution, or from an "estimated" one.
        restarts: Fresh starts of EM: by default 40 for up to 1,000 points, else 10. With 1, EM runs
            once, from the k-means clustering.
        max_iter: The most iterations in one run of EM.
        tol: EM stops when about this much log-likelihood is left to gain.
    """

    states: int | str = 2
    max_states: int = 10
    _: KW_ONLY
    criterion: str = "row_bic"
    penalty: str = "scad"
    fuse: str = "both"
    initial: str = "stationary"
    restarts: int | None = None
    max_iter: int = 1000
    tol: float = 1e-4

    def __post_init__(self) -> None:
        checked = {
            "max_states": whole_number("max_states", self.max_states, 1, MAX_STATES),
            "criterion": one_of("criterion", self.criterion, (*SCORES, "penalized")),
            "penalty": one_of("penalty", self.penalty, PENALTIES),
            "fuse": one_of("fuse", self.fuse, GAP_FACTORS),
            "initial": one_of("initial", self.initial, ("stationary", "estimated")),
            "restarts": None if self.restarts is None else whole_number("restarts", self.restarts, 1, 1000),
            "max_iter": whole_number("max_iter", self.max_iter, 1),
            "tol": number_between("tol", self.tol, 0),
        }
        if not (isinstance(self.states, str) and self.states == "auto"):
            checked["states"] = whole_number('states, unless it is "auto",', self.states, 1, MAX_STATES)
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
    ) -> HMMFit:
        """Fit by maximum likelihood. States come in order of increasing mean.

        Args:
            y: A sequence, or a list or dict of sequences that share one model. NaN is a missing observation.
            seed: The same seed gives the same result.
            progress: Whether to show a progress bar. By default, long fits do in a terminal or notebook.
            device, precision, executor: How it runs, as docs/devices.md describes.
        """
        with running(device, precision, executor):
            return self._fit(self._data(y, MAX_POINTS_TIMES_STATES), generator(seed), progress)._announced()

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
    ) -> "HMMPosterior":
        """Draw from the posterior of `numpyro_model` by Gibbs sampling, with states labelled as in `fit`.

        With `states="auto"`, the posterior is conditional on the number that `fit` chooses.
        """
        from probzoo.models.hmm.posterior import HMMPosterior, check_schedule

        with running(device, precision, executor), resuming(checkpoint, self, y, draws, chains, warmup, seed):
            data, rng = self._data(y, _MAX_SAMPLED), generator(seed)
            schedule = check_schedule(self._most_states(data), draws=draws, chains=chains, warmup=warmup)
            return HMMPosterior._draw(
                self._fit(data, rng, progress), rng, progress=progress, **schedule
            )._announced()

    def simulate(
        self,
        length: int | Sequence[int] = 1000,
        *,
        means: Any = None,
        scales: Any = None,
        transition: Any = None,
        initial: Any = None,
        seed: int = 0,
    ) -> Simulation:
        """Draw `(y, path)`: one sequence, or a list of them if `length` is a list.

        The defaults are means 0, 3, 6, ..., unit scales, a 95% chance to stay, and a stationary start.
        """
        parameters = checked_parameters(self._fixed_states("simulate"), means, scales, transition, initial)
        with float64():
            return simulate(parameters, length, generator(seed))

    @property
    def numpyro_model(self) -> Callable[..., None]:
        """The generative model, as a NumPyro function `model(y=None, length=100, bounds=None)`."""
        from probzoo.models.hmm.generative import numpyro_function

        def refuse(*args: Any, **kwargs: Any) -> None:  # at the call, so that inspecting the object is safe
            self._fixed_states("numpyro_model")

        return refuse if isinstance(self.states, str) else numpyro_function(self.states, self._stationary)

    @property
    def _stationary(self) -> bool:
        return self.initial == "stationary"

    def _fixed_states(self, purpose: str) -> int:
        if isinstance(self.states, str):
            raise InputError(f"{purpose} needs a number of states, such as HMM(states=fit.n_states).")
        return self.states

    def _data(self, y: Any, limit: int) -> Sequences:
        states = self.max_states if isinstance(self.states, str) else self.states
        return as_sequences(y, check=partial(check_size, states=states, limit=limit))

    def _most_states(self, data: Sequences) -> int:
        """The most states to be fitted, after checking that the data can bear them."""
        observed = len(data.values) - np.count_nonzero(np.isnan(data.values))
        needed = 2 if isinstance(self.states, str) else 2 * self.states
        if observed < needed:
            raise InputError(
                f"{data.name} has too few observations: {observed}, where each state needs at least two. "
                "Give more data, or fit fewer states."
            )
        if (low := np.nanmin(data.values)) == np.nanmax(data.values):
            raise InputError(f"{data.name} is constant (always {low:g}), so there are no states to find.")
        return min(self.max_states, int(observed) // 2) if isinstance(self.states, str) else self.states

    def _fit(self, data: Sequences, rng: np.random.Generator, progress: bool | None) -> HMMFit:
        most, automatic = self._most_states(data), self.states == "auto"
        trace = Trace.of(data)
        check_float32(data.values, data.name)
        # Short data have more local maxima, and their starts cost less.
        restarts = self.restarts or (40 if trace.observed <= 1000 else 10)
        with progress_bar("Fitting", None, progress) as bar:
            search = Search(
                trace,
                self._stationary,
                restarts,
                self.max_iter,
                self.tol,
                rng,
                bar.update,
                not automatic,
            )
            solution, scores = self._solve(search, most)
        rough = not current().x64
        with float64():
            if rough and not solution.held_back:
                solution = search.estimator(solution.states).climb(
                    [solution.parameters], self.max_iter, self.tol
                )[0]
            solution = solution.in_order_of_means()
            notes = list(fit_notes(data, trace, solution, self._stationary))
        if automatic and 1 < solution.states == self.max_states:
            notes.insert(
                0,
                f"The number of states stopped at max_states={most}, and more may score better still. Drift "
                "and correlated noise earn states too, so check the plot before you read each as a real one.",
            )
        if not solution.converged:
            notes.insert(
                0, f"EM had not converged after max_iter={self.max_iter} iterations. Raise max_iter."
            )
        return HMMFit(
            model=self,
            **solution.parameters.in_user_units(trace)._asdict(),
            log_likelihood=trace.in_user_units(float(solution.statistics.log_likelihood)),
            scores=scores,
            iterations=solution.iterations,
            converged=solution.converged,
            notes=tuple(notes),
            _counts=solution.statistics.counts,
            _data=data,
        )

    def _solve(self, search: Search, most: int) -> tuple[Solution, pd.DataFrame | None]:
        if self.states != "auto":
            return search.best(most), None
        if self.criterion == "penalized" and most > 1:
            return choose_by_fusion(search, most, self.penalty, self.fuse)
        return choose_by_score(search, self.criterion if self.criterion in SCORES else SCORES[0], most)
