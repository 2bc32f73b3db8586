"""The model object: settings in, results out."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from probzoo.core.checks import generator, number_between, one_of, set_fields, whole_number
from probzoo.core.errors import InputError
from probzoo.core.parameters import to_user
from probzoo.core.progress import progress_bar
from probzoo.core.running.checkpoints import Checkpoint, resuming
from probzoo.core.running.options import check_float32, running
from probzoo.core.running.scope import current, float64
from probzoo.core.sequences import Sequences
from probzoo.engines.markov.chains import (
    Chain,
    FreeStart,
    StationaryStart,
    checked_chain,
    checked_lengths,
    draw_paths,
)
from probzoo.engines.markov.estimation import Solution
from probzoo.engines.markov.gaussian import Gaussian
from probzoo.engines.markov.panel import Panel
from probzoo.engines.markov.results import check_varies, checked_schedule, checked_sequences, checked_states
from probzoo.kernels.penalties import PENALTIES
from probzoo.models.hmm.diagnostics import fit_notes
from probzoo.models.hmm.fit import MAX_POINTS_TIMES_STATES, PARAMETERS, HMMFit
from probzoo.models.hmm.fusion import GAP_FACTORS, choose_by_fusion
from probzoo.models.hmm.search import SCORES, GaussianSearch, choose_by_score

if TYPE_CHECKING:
    from probzoo.models.hmm.posterior import HMMPosterior

MAX_STATES = 32  # sums over states are unrolled, so compiling grows with them
_MAX_SAMPLED = 20_000_000  # points times states; a sweep holds all of the data at once
_CHAINS = {"stationary": StationaryStart(), "estimated": FreeStart()}


class Simulation(NamedTuple):
    """Arrays for one sequence, or lists of arrays for several."""

    y: Any
    path: Any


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

    Example:
        >>> y = pz.HMM().simulate(200, means=[5, 10]).y
        >>> pz.HMM(states=2).fit(y).means.round()
        array([ 5., 10.])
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
            "initial": one_of("initial", self.initial, _CHAINS),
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

        Returns:
            The estimates, from which follow the errors and the decoded states.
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

        Args:
            y, seed, progress, device, precision, executor: As for `fit`.
            draws, chains, warmup: The sweeps that each chain keeps, the chains, and the sweeps dropped first.
            checkpoint: A file from which an interrupted run resumes.

        Returns:
            The draws, with the fit from which they started.
        """
        from probzoo.models.hmm.posterior import HMMPosterior

        with running(device, precision, executor), resuming(checkpoint, self, y, draws, chains, warmup, seed):
            data, rng = self._data(y, _MAX_SAMPLED), generator(seed)
            states = self._most_states(data)
            schedule = checked_schedule(draws, chains, warmup, states * (states + 3))
            fit = self._fit(data, rng, progress)
            return HMMPosterior._draw(fit, rng, progress=progress, **schedule)._announced()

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

        Args:
            length: Of the sequence, or of each.
            means, scales: Of each state. By default they are 0, 3, 6, ..., and one.
            transition, initial: By default there is a 95% chance to stay, and a stationary start.
            seed: The same seed gives the same data.

        Returns:
            The observations, and the state of each.
        """
        states = self._fixed_states("simulate")
        means, scales = checked_states(states, "means", means, scales)
        transition, initial = checked_chain(states, transition, initial)
        rng, lengths = generator(seed), checked_lengths(length)
        with float64():
            path = draw_paths(initial, transition, lengths, rng)
        y, cuts = means[path] + scales[path] * rng.standard_normal(len(path)), np.cumsum(lengths)[:-1]
        return Simulation(np.split(y, cuts), np.split(path, cuts)) if np.ndim(length) else Simulation(y, path)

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

    @property
    def _chain(self) -> Chain:
        return _CHAINS[self.initial]

    def _fixed_states(self, purpose: str) -> int:
        if isinstance(self.states, str):
            raise InputError(f"{purpose} needs a number of states, such as HMM(states=fit.n_states).")
        return self.states

    def _data(self, y: Any, limit: int) -> Sequences:
        return checked_sequences(y, self.max_states if isinstance(self.states, str) else self.states, limit)

    def _most_states(self, data: Sequences) -> int:
        """The most states to be fitted, after checking that the data can bear them."""
        observed = len(data.values) - np.count_nonzero(np.isnan(data.values))
        needed = 2 if isinstance(self.states, str) else 2 * self.states
        if observed < needed:
            raise InputError(
                f"{data.name} has too few observations: {observed}, where each state needs at least two. "
                "Give more data, or fit fewer states."
            )
        check_varies(data)
        return min(self.max_states, int(observed) // 2) if isinstance(self.states, str) else self.states

    def _fit(self, data: Sequences, rng: np.random.Generator, progress: bool | None) -> HMMFit:
        most, automatic = self._most_states(data), self.states == "auto"
        panel = Panel.of(data)
        check_float32(data.values, data.name)
        # Short data have more local maxima, and their starts cost less.
        restarts, emission = (
            self.restarts or (40 if panel.observed <= 1000 else 10),
            Gaussian(panel.resolution),
        )
        with progress_bar("Fitting", None, progress) as bar:
            search = GaussianSearch(
                emission,
                self._chain,
                panel,
                rng,
                restarts,
                self.max_iter,
                self.tol,
                bar.update,
                not automatic,
            )
            solution, scores = self._solve(search, most)
        rough, states = not current().x64, solution.parameters.states
        with float64():
            if rough and not solution.held_back:
                (solution,) = search.em(states).run([solution.parameters], self.max_iter, self.tol)
            solution = solution.reordered(np.lexsort(solution.parameters.emission[::-1]))
            notes = list(fit_notes(data, panel, solution, self._stationary))
        if automatic and 1 < states == self.max_states:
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
            **to_user(PARAMETERS, solution.parameters.by_name(), panel.units),
            log_likelihood=panel.in_user_units(float(solution.statistics.log_likelihood)),
            scores=scores,
            iterations=solution.iterations,
            converged=solution.converged,
            notes=tuple(notes),
            _counts=solution.statistics.counts.copy(),
            _data=data,
        )

    def _solve(self, search: GaussianSearch, most: int) -> tuple[Solution, pd.DataFrame | None]:
        if self.states != "auto":
            return search.best(most), None
        if self.criterion == "penalized" and most > 1:
            return choose_by_fusion(search, most, self.penalty, self.fuse)
        return choose_by_score(search, self.criterion if self.criterion in SCORES else SCORES[0], most)
