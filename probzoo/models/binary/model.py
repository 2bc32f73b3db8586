"""The model object: settings in, results out."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any

from probzoo.core.checks import generator, one_of, set_fields, true_or_false, whole_number
from probzoo.core.outcomes import Outcomes, as_outcomes
from probzoo.core.posterior import check_kept, draws_and_chains
from probzoo.core.progress import progress_bar
from probzoo.core.running.blas import serial_blas
from probzoo.core.running.checkpoints import Checkpoint, resuming
from probzoo.core.running.options import running
from probzoo.engines.gp.designs import design
from probzoo.engines.gp.settings import ILL_CONDITIONED, correlation_settings
from probzoo.kernels.correlations import Correlation
from probzoo.models.binary.estimation import Evidence
from probzoo.models.binary.fit import BinaryGPFit
from probzoo.models.binary.problem import Problem
from probzoo.models.binary.simulation import Simulation, simulate

if TYPE_CHECKING:
    from probzoo.models.binary.posterior import BinaryGPPosterior

_MAX_ORDER = 100


@dataclass(frozen=True)
class BinaryGP:
    """A Gaussian process for a simulator whose output is a binary series, or one yes or no.

        logit P(y_t = 1) = intercept + x'slopes + sum_r ar_r y_(t-r) + sum_l x'interactions_l y_(t-l)
                           + U(x) + Z_t(x)

    Z_t is drawn afresh at each time, and U is the same at all times.

    Args:
        ar_order: How many earlier outcomes enter. A series of T outcomes uses at most T - 1.
        interaction_order: How many of them also enter multiplied by the inputs.
        correlation: As for `Kriging`, but without "auto".
        method: "laplace", or Sung's "pqpl", which shrinks the slopes.
        constant_term: Whether to include U. Sung's model does not.
        orthogonal: Whether to make U and Z orthogonal to the linear trend, so that the slopes carry all of
            it.
        power: Of the power-exponential correlation, from 1 to 2.
    """

    ar_order: int = 1
    interaction_order: int = 0
    _: KW_ONLY
    correlation: str = "gaussian"
    method: str = "laplace"
    constant_term: bool = True
    orthogonal: bool = False
    power: float = 1.9

    def __post_init__(self) -> None:
        orders = {
            name: whole_number(name, getattr(self, name), 0, _MAX_ORDER)
            for name in ("ar_order", "interaction_order")
        }
        flags = {name: true_or_false(name, getattr(self, name)) for name in ("constant_term", "orthogonal")}
        method = {"method": one_of("method", self.method, ("laplace", "pqpl"))}
        set_fields(self, {**orders, **flags, **method, **correlation_settings(self.correlation, self.power)})

    def fit(
        self,
        X: Any,
        Y: Any,
        *,
        seed: int = 0,
        progress: bool | None = None,
        device: Any = None,
        precision: str = "float64",
        executor: Executor | None = None,
    ) -> BinaryGPFit:
        """Estimate the coefficients, the lengths and the scales.

        Args:
            X: A row for each run, in any units. Replicates are repeated rows. Column names carry through.
            Y: A row for each run and a column for each time, or a vector. 0 and 1, booleans, or no and yes.
            seed: The fit draws nothing at random.
            progress: Whether to show a progress bar. By default, long fits do in a terminal or notebook.
            device, precision, executor: How it runs, as docs/devices.md describes.
        """
        with running(device, precision, executor, ILL_CONDITIONED):
            generator(seed)
            return self._fit(as_outcomes(X, Y), progress)._announced()

    def sample(
        self,
        X: Any,
        Y: Any,
        *,
        draws: int = 1000,
        chains: int = 4,
        warmup: int = 200,
        seed: int = 0,
        progress: bool | None = None,
        device: Any = None,
        precision: str = "float64",
        executor: Executor | None = None,
        checkpoint: Checkpoint = None,
    ) -> "BinaryGPPosterior":
        """Draw the exact posterior of the coefficients, the lengths, the scales and the latent process."""
        from probzoo.models.binary.posterior import BinaryGPPosterior
        from probzoo.models.binary.sampling import sample

        with (
            running(device, precision, executor, ILL_CONDITIONED),
            resuming(checkpoint, self, X, Y, draws, chains, warmup, seed),
        ):
            data, rng = as_outcomes(X, Y), generator(seed)
            (draws, chains), warmup = draws_and_chains(draws, chains), whole_number("warmup", warmup, 0)
            check_kept(
                draws, chains, len(Problem(self, data).inputs) * data.response.shape[1], "latent values"
            )
            fit = replace(self, method="laplace")._fit(data, progress)
            drawn = sample(fit, rng, chains=chains, warmup=warmup, draws=draws, progress=progress)
            return BinaryGPPosterior._of(fit, drawn)._announced()

    def simulate(
        self,
        runs: int = 60,
        times: int = 10,
        inputs: int = 2,
        *,
        X: Any = None,
        intercept: float = -0.8,
        slopes: Any = None,
        ar_coefficients: Any = 0.8,
        interactions: Any = 0.0,
        lengths: Any = 0.5,
        scale: float = 0.7,
        constant_scale: float = 0.0,
        seed: int = 0,
    ) -> Simulation:
        """Draw `(X, Y, probs)`. By default X is a Latin hypercube, and the slopes are 2 and -1 in turn."""
        rng = generator(seed)
        trend = {
            "intercept": intercept,
            "slopes": slopes,
            "ar_coefficients": ar_coefficients,
            "interactions": interactions,
        }
        process = {"lengths": lengths, "scale": scale, "constant_scale": constant_scale}
        return simulate(self, design(runs, inputs, X, rng), times, trend | process, rng)

    @property
    def numpyro_model(self) -> Callable[..., None]:
        """The generative model, as a NumPyro function `model(X, Y=None, times=1)`."""
        from probzoo.models.binary.generative import numpyro_function

        return numpyro_function(self)

    @property
    def _correlation(self) -> Correlation:
        return Correlation(self.correlation, self.power)

    def _fit(self, data: Outcomes, progress: bool | None) -> BinaryGPFit:
        problem = Problem(self, data)
        with serial_blas(), progress_bar("Fitting", None, progress) as bar:
            return BinaryGPFit._of(self, problem, Evidence(problem, bar.update).fit(self.method))
