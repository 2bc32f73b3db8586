"""The result of a maximum-likelihood fit."""

from dataclasses import asdict, dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from probzoo.core.checks import number_between
from probzoo.core.errors import InputError
from probzoo.core.parameters import Parameter, axes_of, stored
from probzoo.core.result import Result
from probzoo.core.running.scope import float64
from probzoo.core.schema import Schema, Stored, settings_of
from probzoo.core.sequences import SEQUENCES, Sequences, as_sequences
from probzoo.engines.markov.chains import as_probabilities
from probzoo.inference.information import warn_unless_identified
from probzoo.models.hmm.decoding import most_probable_path
from probzoo.models.hmm.expectation import Smoother
from probzoo.models.hmm.goodness import PairDistribution
from probzoo.models.hmm.memory import MemoryTest, memory_test
from probzoo.models.hmm.parameters import Parameters
from probzoo.models.hmm.trace import Trace
from probzoo.models.hmm.uncertainty import estimate_errors, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.hmm.model import HMM

MAX_POINTS_TIMES_STATES = 400_000_000


def check_size(points: int, states: int, limit: int = MAX_POINTS_TIMES_STATES) -> None:
    if points * states > limit:
        raise InputError(
            f"{points:,} points with {states} states are too many: points times states must not "
            f"exceed {limit:,}. Average blocks of points, or fit fewer states."
        )


def state_table(data: Sequences, means: np.ndarray, path: np.ndarray, probs: np.ndarray) -> pd.DataFrame:
    by_state = {f"prob_{state}": column for state, column in enumerate(probs.T)}
    return data.table({"state": path, "state_mean": means[path], **by_state})


PARAMETERS = (
    Parameter("means", ("state",)),
    Parameter("scales", ("state",)),
    Parameter("transition", ("state", "next_state")),
    Parameter("initial", ("state",)),
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HMMFit(Result):
    """A fitted HMM, in the user's units, with states in order of increasing mean.

    `state_probs`, `path` and `standard_errors` are computed when first used.
    """

    model: "HMM"
    means: np.ndarray
    scales: np.ndarray
    transition: np.ndarray  # [i, j] is the chance of going from state i to state j
    initial: np.ndarray
    log_likelihood: float
    scores: pd.DataFrame | None  # what states="auto" compared
    iterations: int  # in the last run of EM
    _counts: np.ndarray  # expected observations in each state
    _data: Sequences

    _kind: ClassVar[str] = "hmm.fit"
    _schema: ClassVar[Schema] = {
        "model": settings_of("HMM"),
        "data": Stored("_data", codec=SEQUENCES),
        **stored(*PARAMETERS),
        "log_likelihood": "log_likelihood",
        "scores": "scores",
        "iterations": "iterations",
        "counts": Stored("_counts", ("state",)),
        "state_probs": Stored("_state_probs", ("observation", "state")),
        "path": Stored("_path", ("observation",)),
        "errors": Stored("_errors", {**axes_of(PARAMETERS), "stationary": ("state",)}),
    }

    @property
    def n_states(self) -> int:
        return len(self.means)

    @property
    def state_probs(self) -> Any:
        """p(x_t = k | y), with a row for each observation; a list of such arrays for a list of sequences."""
        return self._data.like_input(self._state_probs)

    @property
    def path(self) -> Any:
        """The most probable sequence of states; a list of them for a list of sequences."""
        return self._data.like_input(self._path)

    @property
    def standard_errors(self) -> dict[str, np.ndarray]:
        """For "means", "scales", "transition" and "stationary", from the observed information."""
        warn_unless_identified(self._errors["identified"])
        return {name: array.copy() for name, array in self._errors.items() if name != "identified"}

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each parameter, with each state's stationary share and its mean dwell in observations."""
        level = number_between("level", level, 0, 1)
        return summarise(self._parameters, self.standard_errors, self._counts, level)

    def table(self) -> pd.DataFrame:
        """Each observation with its state on `path`, that state's mean, and every state's probability."""
        return state_table(self._data, self.means, self._path, self._state_probs)

    def decode(self, y: Any) -> pd.DataFrame:
        """The same columns as `table`, for new data under the fitted parameters."""
        data, trace = self._new_data(y)
        with float64():
            probs = Smoother(trace, self.n_states).state_probs(self._standardised)
            return state_table(data, self.means, most_probable_path(trace, self._standardised), probs)

    def memory_test(self) -> MemoryTest:
        """The likelihood-ratio test against independent states. With two states it is one-sided."""
        if self.n_states == 1:
            raise InputError("The memory test needs at least two states, and this fit has one.")
        with float64():
            return memory_test(self._trace, self._standardised, self.model._stationary, self._counts)

    def goodness_of_fit(self) -> pd.DataFrame:
        """P(y_t <= first, y_{t+1} <= second) on a grid, `empirical` and `fitted`. They should agree."""
        pairs = PairDistribution.of(self._trace)
        if not pairs.empirical.any():
            raise InputError(
                "The goodness-of-fit check needs neighbouring observations, and the data have none."
            )
        shares = self.initial if self.model._stationary else as_probabilities(self._counts)
        grid = pairs.grid * self._trace.spread + self._trace.center
        return pd.DataFrame(
            {
                "empirical": pairs.empirical.ravel(),
                "fitted": pairs.fitted(self._standardised, shares).ravel(),
            },
            index=pd.MultiIndex.from_product([grid, grid], names=["first", "second"]),
        )

    def plot(self, *, goodness_of_fit: bool = False) -> "Figure":
        """The trace coloured by state, beside the fitted densities; optionally with Altman's plot."""
        return self._plot(self.means, self.scales, self._path, goodness_of_fit)

    def __repr__(self) -> str:
        return f"<HMM fit: {self._describe()}>"

    def _describe(self) -> str:
        return f"{self.n_states} state{'s' * (self.n_states > 1)}, {self._data.describe()}"

    def _new_data(self, y: Any) -> tuple[Sequences, Trace]:
        data = as_sequences(y, check=partial(check_size, states=self.n_states))
        return data, Trace.of(data, like=self._trace)

    def _plot(
        self, means: np.ndarray, scales: np.ndarray, path: np.ndarray, goodness_of_fit: bool
    ) -> "Figure":
        from probzoo.models.hmm.plot import plot_states

        goodness = self.goodness_of_fit() if goodness_of_fit else None
        return plot_states(self._data, path, means, scales, self._counts / self._counts.sum(), goodness)

    @property
    def _parameters(self) -> Parameters:
        return Parameters(self.means, self.scales, self.transition, self.initial)

    @property
    def _standardised(self) -> Parameters:
        return self._parameters.standardised(self._trace)

    @cached_property
    def _trace(self) -> Trace:
        return Trace.of(self._data)

    @cached_property
    def _state_probs(self) -> np.ndarray:
        with float64():
            return Smoother(self._trace, self.n_states).state_probs(self._standardised)

    @cached_property
    def _path(self) -> np.ndarray:
        with float64():
            return most_probable_path(self._trace, self._standardised)

    @cached_property
    def _errors(self) -> dict[str, Any]:
        with float64():
            errors, identified = estimate_errors(self._trace, self._standardised, self.model._stationary)
        return {**errors, "identified": identified}

    def _headline(self) -> dict[str, Any]:
        return {
            "model": "hmm",
            "settings": asdict(self.model),
            "n_states": self.n_states,
            **self._parameters._asdict(),
            "log_likelihood": self.log_likelihood,
            "scores": self.scores,
        }
