"""The model object: settings in, results out."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from probzoo.core.checks import generator, not_negative, number_between, one_of, set_fields, whole_number
from probzoo.core.errors import InputError
from probzoo.core.posterior import check_kept, draws_and_chains
from probzoo.core.progress import progress_bar
from probzoo.core.running.checkpoints import Checkpoint, resuming
from probzoo.core.running.options import running
from probzoo.engines.gp.designs import Simulation, design, simulate_runs
from probzoo.engines.gp.generative import numpyro_function
from probzoo.engines.gp.scaling import Problem, dense_problem
from probzoo.engines.gp.search import search_all_runs
from probzoo.engines.gp.settings import (
    ILL_CONDITIONED,
    correlation_settings,
    correlations_for,
    rule_or_number,
)
from probzoo.kernels.correlations import Correlation
from probzoo.models.kriging.fit import KrigingFit

if TYPE_CHECKING:
    from probzoo.models.kriging.posterior import KrigingPosterior

_MAX_SAMPLED = 1000  # runs. Each move of each draw factors their matrix


@dataclass(frozen=True)
class Kriging:
    """A Gaussian process through the runs of a simulator.

        y(x) = trend(x) + Z(x)        cov(Z) = scale^2 (R + nugget I)

    Args:
        correlation: "gaussian", "matern", "matern-3/2", "exponential", "power-exponential", "cubic-spline" or
            "spherical". "auto" lets the likelihood choose between the first two.
        trend: "constant" or "linear".
        method: "ml" or "reml".
        nugget: "auto" estimates it only where the runs are plainly noisy. Or "estimate", or a number. With 0
            the fit interpolates. An ill-conditioned R always gets the least nugget that mends it.
        power: Of the power-exponential correlation, from 1 to 2.
        restarts: Starts for each correlation, with the nugget and without.
        max_length: For `sample`, the end of the lengths' uniform prior, in ranges of each input.

    Example:
        >>> X, y = pz.Kriging().simulate(lengths=0.5)
        >>> pz.Kriging("matern").fit(X, y).lengths.round(1)
        array([0.5, 0.5])
    """

    correlation: str = "auto"
    trend: str = "constant"
    _: KW_ONLY
    method: str = "ml"
    nugget: str | float = "auto"
    power: float = 1.9
    restarts: int = 8
    max_length: float = 100.0

    def __post_init__(self) -> None:
        checked = {
            "trend": one_of("trend", self.trend, ("constant", "linear")),
            "method": one_of("method", self.method, ("ml", "reml")),
            "nugget": rule_or_number("nugget", self.nugget, ("auto", "estimate")),
            "restarts": whole_number("restarts", self.restarts, 1, 1000),
            "max_length": number_between("max_length", self.max_length, 0.01, 1e6),
        }
        set_fields(self, checked | correlation_settings(self.correlation, self.power, "auto"))

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        seed: int = 0,
        progress: bool | None = None,
        device: Any = None,
        precision: str = "float64",
        executor: Executor | None = None,
    ) -> KrigingFit:
        """Maximise the likelihood.

        Args:
            X: A row for each run, in any units. Column names carry through.
            y: The output of each run.
            seed: The same seed gives the same result.
            progress: Whether to show a progress bar. By default, long fits do in a terminal or notebook.
            device, precision, executor: How it runs, as docs/devices.md describes.

        Returns:
            The estimates, which predict and draw paths.
        """
        with running(device, precision, executor, ILL_CONDITIONED):
            return self._fit(dense_problem(X, y, self._linear), generator(seed), progress)._announced()

    def sample(
        self,
        X: Any,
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
    ) -> "KrigingPosterior":
        """Draw the posterior by Metropolis-within-Gibbs.

        With "cubic-spline", it is the Bayesian cubic spline.

        Args:
            X, y, seed, progress: As for `fit`, with up to 1,000 runs.
            draws, chains, warmup: Each of the chains keeps `draws`, after `warmup` sweeps that tune it.
            device, precision, executor, checkpoint: How it runs, as docs/devices.md describes.

        Returns:
            The draws, with predictions that average over them.
        """
        from probzoo.models.kriging.posterior import sample

        with (
            running(device, precision, executor, ILL_CONDITIONED),
            resuming(checkpoint, self, X, y, draws, chains, warmup, seed),
        ):
            problem, rng = dense_problem(X, y, self._linear), generator(seed)
            (draws, chains), warmup = draws_and_chains(draws, chains), whole_number("warmup", warmup, 0)
            check_kept(draws, chains, len(problem.box.active) + problem.terms + 2)
            if problem.count > _MAX_SAMPLED:
                raise InputError(
                    f"X has {problem.count:,} runs, and sample takes up to {_MAX_SAMPLED:,}. Use fit: so "
                    "many runs leave little doubt about the lengths."
                )
            fit = self._fit(problem, rng, progress)
            return sample(fit, rng, chains=chains, warmup=warmup, draws=draws, progress=progress)._announced()

    def simulate(
        self,
        runs: int = 30,
        inputs: int = 2,
        *,
        X: Any = None,
        lengths: Any = 0.5,
        scale: float = 1.0,
        slopes: Any = 0.0,
        noise: float = 0.0,
        seed: int = 0,
    ) -> Simulation:
        """Draw `(X, y)`. By default X is a Latin hypercube in the unit box.

        Args:
            runs, inputs, X: The shape of the design, or else the design itself.
            lengths, slopes: One for all inputs, or one for each.
            scale, noise: The standard deviations of the process, and of the noise that is added to it.
            seed: The same seed gives the same runs.

        Returns:
            The named tuple `(X, y)`.
        """
        rng, noise = generator(seed), not_negative("noise", noise)
        X = design(runs, inputs, X, rng)
        return simulate_runs(self._correlations[0], X, ("slopes", slopes), lengths, scale, noise, rng)

    @property
    def numpyro_model(self) -> Callable[..., None]:
        """The generative model, as a NumPyro function `model(X, y=None)`."""
        return numpyro_function(self._correlations[0], self._linear, self.nugget, self.max_length)

    @property
    def _correlations(self) -> list[Correlation]:
        return correlations_for(self.correlation, self.power, ("matern", "gaussian"))

    @property
    def _linear(self) -> bool:
        return self.trend == "linear"

    def _fit(self, problem: Problem, rng: np.random.Generator, progress: bool | None) -> KrigingFit:
        settings = self._correlations, self.nugget, self.method == "reml", self.restarts
        with progress_bar("Fitting", None, progress) as bar:
            return KrigingFit._of(self, problem, *search_all_runs(problem, *settings, rng, bar.update))
