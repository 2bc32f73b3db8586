"""The result of a maximum-likelihood fit."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from probzoo.core.errors import InputError
from probzoo.core.parameters import (
    DURATION,
    LEVEL,
    Estimate,
    Parameter,
    axes_of,
    distributions,
    estimate_table,
    stored,
    to_standard,
)
from probzoo.core.running.scope import float64
from probzoo.core.schema import Schema, Stored, settings_of
from probzoo.engines.markov.chains import as_probabilities
from probzoo.engines.markov.coordinates import RARE_MOVE, Coordinates
from probzoo.engines.markov.emission import Parameters
from probzoo.engines.markov.gaussian import Gaussian, Normals
from probzoo.engines.markov.panel import Panel
from probzoo.engines.markov.priors import INITIAL, SCALES, STATIONARY, TRANSITION
from probzoo.engines.markov.results import MarkovFit, checked_sequences, state_table
from probzoo.engines.markov.smoothing import Smoother, most_probable_path
from probzoo.inference.information import warn_unless_identified
from probzoo.models.hmm.diagnostics import MemoryTest, PairDistribution, memory_test

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.hmm.model import HMM

MAX_POINTS_TIMES_STATES = 400_000_000  # 3.2 GB of state probabilities

MEANS = Parameter(
    "means", ("state",), "real", LEVEL, lambda own: distributions().Uniform(own.least_mean, own.greatest_mean)
)
PARAMETERS = MEANS, SCALES, TRANSITION, INITIAL
_DWELL = Parameter("dwell", ("state",), "positive", DURATION)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HMMFit(MarkovFit):
    """A fitted HMM, in the user's units, with states in order of increasing mean.

    `state_probs`, `path` and `standard_errors` are computed when first used.

    Attributes:
        means, scales: Of each state's observations.
        transition: [i, j] is the chance of going from state i to state j.
        initial: The distribution of a sequence's first state.
        log_likelihood: At the estimates.
        scores: What `states="auto"` compared, or None.
        iterations: In the last run of EM.

    Example:
        >>> y, path = pz.HMM().simulate(200, means=[0, 10])
        >>> bool((pz.HMM().fit(y).path == path).all())
        True
    """

    model: "HMM"
    means: np.ndarray
    scores: pd.DataFrame | None

    _kind: ClassVar[str] = "hmm.fit"
    _schema: ClassVar[Schema] = {
        "model": settings_of("HMM"),
        **stored(*PARAMETERS),
        "scores": "scores",
        "path": Stored("_path", ("observation",)),
        "errors": Stored("_errors", axes_of([*PARAMETERS, STATIONARY])),
    }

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
        """Each parameter, with each state's stationary share and its mean dwell in observations.

        Args:
            level: The coverage of each interval.

        Returns:
            A row for each, with `estimate`, `se`, `lower` and `upper`.
        """
        errors = self.standard_errors
        estimates = [Estimate(own, getattr(self, own.name), errors[own.name]) for own in (MEANS, SCALES)]
        if chain := self._chain_estimates():
            _, probs, error, trials, _ = chain[0]
            stays = map(np.diag, (probs, *TRANSITION.interval(probs, error, level, trials)))
            dwell, lower, upper = (1 / np.maximum(1 - stay, 1e-12) for stay in stays)
            chain.append(Estimate(_DWELL, dwell, np.diag(error) * dwell**2, bounds=(lower, upper)))
        return estimate_table(estimates + chain, level)

    def table(self) -> pd.DataFrame:
        """Each observation with its state on `path`, that state's mean, and every state's probability.

        Returns:
            The data, `state`, `state_mean`, `prob_0`, `prob_1`, and so on.
        """
        return state_table(self._data, self._state_probs, self._path, self.means)

    def decode(self, y: Any) -> pd.DataFrame:
        """The same columns as `table`, for new data under the fitted parameters.

        Args:
            y: In any form that `HMM.fit` takes.

        Returns:
            A row for each new observation.
        """
        data = checked_sequences(y, self.n_states, MAX_POINTS_TIMES_STATES)
        with float64():
            smoother = Smoother(self._emission, Panel.of(data, like=self._panel))
            path = most_probable_path(self._emission, smoother.panel, self._standardised)
            return state_table(data, smoother.state_probs(self._standardised), path, self.means)

    def memory_test(self) -> MemoryTest:
        """The likelihood-ratio test against independent states. With two states it is one-sided.

        Returns:
            `statistic`, `p_value`, `degrees_of_freedom` and `null_log_likelihood`.
        """
        if self.n_states == 1:
            raise InputError("The memory test needs at least two states, and this fit has one.")
        with float64():
            return memory_test(self._smoother(), self._standardised, self.model._stationary, self._counts)

    def goodness_of_fit(self) -> pd.DataFrame:
        """P(y_t <= first, y_{t+1} <= second) on a grid, `empirical` and `fitted`. They should agree.

        Returns:
            A row for each pair of `first` and `second`.
        """
        pairs = PairDistribution.of(self._panel)
        if not pairs.empirical.any():
            raise InputError(
                "The goodness-of-fit check needs neighbouring observations, and the data have none."
            )
        shares = self.initial if self.model._stationary else as_probabilities(self._counts)
        grid = MEANS.to_user(pairs.grid, self._panel.units)
        index = pd.MultiIndex.from_product([grid, grid], names=["first", "second"])
        fitted = pairs.fitted(self._standardised, shares)
        return pd.DataFrame({"empirical": pairs.empirical.ravel(), "fitted": fitted.ravel()}, index)

    def plot(self, *, goodness_of_fit: bool = False) -> "Figure":
        """The trace coloured by state, beside the fitted densities; optionally with Altman's plot.

        Args:
            goodness_of_fit: Whether to add the fitted CDF of pairs against the empirical one.

        Returns:
            A new Matplotlib figure.
        """
        return self._plot(self.means, self.scales, self._path, goodness_of_fit)

    def __repr__(self) -> str:
        return f"<HMM fit: {self.n_states} state{'s' * (self.n_states > 1)}, {self._data.describe()}>"

    def _plot(
        self, means: np.ndarray, scales: np.ndarray, path: np.ndarray, goodness_of_fit: bool
    ) -> "Figure":
        from probzoo.models.hmm.plot import plot_states

        goodness = self.goodness_of_fit() if goodness_of_fit else None
        return plot_states(self._data, path, means, scales, self._counts / self._counts.sum(), goodness)

    def _smoother(self) -> Smoother:
        return Smoother(self._emission, self._panel)

    @property
    def _estimates(self) -> dict[str, np.ndarray]:
        return {own.name: getattr(self, own.name) for own in PARAMETERS}

    @property
    def _standardised(self) -> Parameters:
        return Parameters.of(Normals, to_standard(PARAMETERS, self._estimates, self._panel.units))

    @property
    def _emission(self) -> Gaussian:
        return Gaussian(self._panel.resolution)

    @cached_property
    def _panel(self) -> Panel:
        return Panel.of(self._data)

    @cached_property
    def _state_probs(self) -> np.ndarray:
        with float64():
            return self._smoother().state_probs(self._standardised)

    @cached_property
    def _path(self) -> np.ndarray:
        with float64():
            return most_probable_path(self._emission, self._panel, self._standardised)

    @cached_property
    def _errors(self) -> dict[str, Any]:
        def score(displacements: np.ndarray) -> np.ndarray:
            return local.score(there := local.displaced(displacements), smoother.statistics(there))

        with float64():
            smoother, base = self._smoother(), self._standardised.take(None)
            local = Coordinates(self._emission, self.model._chain, base, smoother.statistics(base), RARE_MOVE)
            # A mean's unit is its state's scale.
            units = np.append(base.emission.scales, np.ones(len(local.free) - self.n_states))
            errors, identified = local.errors(score, np.diag(units[local.free]))
        named = {
            own.name: errors.by_name()[own.name] * own.unit(self._panel.units) for own in (MEANS, SCALES)
        }
        return {
            **named,
            "stationary": errors.initial,
            "transition": errors.transition,
            "identified": identified,
        }

    def _headline(self) -> dict[str, Any]:
        estimates = {**self._estimates, "log_likelihood": self.log_likelihood, "scores": self.scores}
        return {"model": "hmm", "settings": asdict(self.model), "n_states": self.n_states, **estimates}
