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
from probzoo.core.regression import as_regression, rows_of
from probzoo.core.running.checkpoints import Checkpoint, resuming
from probzoo.core.running.options import running
from probzoo.engines.gp.problem import MAX_DENSE_RUNS, Problem
from probzoo.engines.gp.settings import ILL_CONDITIONED, correlation_settings, rule_or_number
from probzoo.engines.gp.simulation import Simulation, design, simulate_runs
from probzoo.kernels.correlations import Correlation
from probzoo.models.kriging.estimation import estimate
from probzoo.models.kriging.fit import KrigingFit

if TYPE_CHECKING:
    from probzoo.models.kriging.posterior import KrigingPosterior

_MAX_SAMPLED = 1000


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
        """
        with running(device, precision, executor, ILL_CONDITIONED):
            return self._fit(self._problem(X, y), generator(seed), progress)._announced()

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
        """
        from probzoo.models.kriging.posterior import KrigingPosterior
        from probzoo.models.kriging.sampling import sample

        with (
            running(device, precision, executor, ILL_CONDITIONED),
            resuming(checkpoint, self, X, y, draws, chains, warmup, seed),
        ):
            problem, rng = self._problem(X, y), generator(seed)
            (draws, chains), warmup = draws_and_chains(draws, chains), whole_number("warmup", warmup, 0)
            check_kept(draws, chains, len(problem.box.active) + problem.terms + 2)
            if problem.count > _MAX_SAMPLED:
                raise InputError(
                    f"X has {problem.count:,} runs, and sample takes up to {_MAX_SAMPLED:,}. Use fit: so "
                    "many runs leave little doubt about the lengths."
                )
            fit = self._fit(problem, rng, progress)
            drawn = sample(fit, rng, chains=chains, warmup=warmup, draws=draws, progress=progress)
            return KrigingPosterior._of(fit, drawn)._announced()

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

        `noise` is a standard deviation.
        """
        rng, noise = generator(seed), not_negative("noise", noise)
        return simulate_runs(
            self._correlation, design(runs, inputs, X, rng), ("slopes", slopes), lengths, scale, noise, rng
        )

    @property
    def numpyro_model(self) -> Callable[..., None]:
        """The generative model, as a NumPyro function `model(X, y=None)`."""
        from probzoo.models.kriging.generative import numpyro_function

        return numpyro_function(self)

    @property
    def _correlation(self) -> Correlation:
        """Where there are no data to choose by."""
        return Correlation("matern" if self.correlation == "auto" else self.correlation, self.power)

    def _is_noisy(self, problem: Problem) -> bool:
        """Whether the nugget must be estimated."""
        return self.nugget == "estimate" or (self.nugget == "auto" and problem.clash is not None)

    def _problem(self, X: Any, y: Any) -> Problem:
        if (runs := rows_of(X)) > MAX_DENSE_RUNS:
            raise InputError(
                f"X has {runs:,} runs, and Kriging takes up to {MAX_DENSE_RUNS:,}. "
                "Use LocalGP, MRFA or SubaggedGP (probzoo local-gp, mrfa or subagging)."
            )
        return Problem(as_regression(X, y), self.trend == "linear")

    def _fit(self, problem: Problem, rng: np.random.Generator, progress: bool | None) -> KrigingFit:
        with progress_bar("Fitting", None, progress) as bar:
            return KrigingFit._of(self, problem, estimate(self, problem, rng, bar.update))
