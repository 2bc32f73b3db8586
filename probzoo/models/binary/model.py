"""The model object: settings in, results out."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy  # its submodules load on first use

from probzoo.core.checks import (
    float_array,
    generator,
    not_negative,
    number_between,
    one_of,
    set_fields,
    true_or_false,
    whole_number,
)
from probzoo.core.errors import InputError
from probzoo.core.outcomes import as_outcomes
from probzoo.core.posterior import check_kept, draws_and_chains
from probzoo.core.regression import MAX_VALUES
from probzoo.core.running.checkpoints import Checkpoint, resuming
from probzoo.core.running.options import running
from probzoo.engines.gp.designs import design, draw_paths, per_input
from probzoo.engines.gp.laplace import approximate
from probzoo.engines.gp.latent import LatentProblem, Terms
from probzoo.engines.gp.settings import ILL_CONDITIONED, correlation_settings
from probzoo.kernels.correlations import Correlation
from probzoo.kernels.latent_process import Process
from probzoo.models.binary.fit import BinaryGPFit, BinaryGPPosterior

_MAX_ORDER = 100  # each lag adds a coefficient, or one for each input


class Simulation(NamedTuple):
    X: np.ndarray
    Y: np.ndarray
    probs: np.ndarray  # of each outcome, given those before it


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
        orthogonal: Whether to make U and Z orthogonal to the linear trend, so that the slopes carry it all.
        power: Of the power-exponential correlation, from 1 to 2.

    Example:
        >>> X = np.repeat(np.random.default_rng(0).random((16, 2)), 6, axis=0)
        >>> X, Y, _ = pz.BinaryGP().simulate(times=5, X=X, slopes=[2, -1])
        >>> print(np.sign(pz.BinaryGP().fit(X, Y).slopes))
        [ 1. -1.]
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

        Returns:
            The estimates, which predict and emulate new runs.
        """
        with running(device, precision, executor, ILL_CONDITIONED):
            generator(seed)
            problem = LatentProblem(*self._parts, as_outcomes(X, Y))
            return BinaryGPFit._of(self, approximate(problem, self.method, progress))._announced()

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
    ) -> BinaryGPPosterior:
        """Draw the exact posterior of the coefficients, the lengths, the scales and the latent process.

        Args:
            X, Y, progress, device, precision, executor: As for `fit`.
            draws, chains: How many draws to keep on each of how many chains.
            warmup: How many sweeps come before those, and tune the proposal.
            seed: The same seed gives the same draws.
            checkpoint: A file from which an interrupted run resumes.

        Returns:
            The draws, with the Laplace fit from which they started.
        """
        from probzoo.models.binary.sampling import sample  # a fit need not wait for BlackJAX

        with (
            running(device, precision, executor, ILL_CONDITIONED),
            resuming(checkpoint, self, X, Y, draws, chains, warmup, seed),
        ):
            data, rng = as_outcomes(X, Y), generator(seed)
            (draws, chains), warmup = draws_and_chains(draws, chains), whole_number("warmup", warmup, 0)
            problem = LatentProblem(*self._parts, data)
            check_kept(draws, chains, len(problem.inputs) * problem.times, "latent values")
            fit = BinaryGPFit._of(replace(self, method="laplace"), approximate(problem, "laplace", progress))
            drawn = sample(fit._laplace, rng, chains, warmup, draws=draws, progress=progress)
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
        """Draw `(X, Y, probs)`. By default X is a Latin hypercube, and the slopes are 2 and -1 in turn.

        Args:
            runs, inputs: The shape of the Latin hypercube.
            times: How many outcomes each run has.
            X: The inputs, in place of that design.
            intercept, slopes, ar_coefficients, interactions: As a fit has them. A number serves all elements.
            lengths: Of the correlation, in the units of X.
            scale, constant_scale: The standard deviations of Z and of U.
            seed: The same seed gives the same data.

        Returns:
            The inputs, the outcomes by run and time, and the probability of each given those before it.
        """
        X = design(runs, inputs, X, rng := generator(seed))
        times, inputs = whole_number("times", times, 1, MAX_VALUES // len(X)), X.shape[1]
        slopes = np.resize([2.0, -1.0], inputs) if slopes is None else per_input("slopes", slopes, inputs)
        ar = _shaped("ar_coefficients", ar_coefficients, (self.ar_order,))
        products = (X @ _shaped("interactions", interactions, (self.interaction_order, inputs)).T).T
        settings, places = np.unique(X, axis=0, return_inverse=True)
        paths = draw_paths(self._parts[0].correlation, settings, lengths, times + 1, rng, self.orthogonal)
        paths, level = paths[:, places.ravel()], number_between("intercept", intercept, -np.inf) + X @ slopes
        level += not_negative("constant_scale", constant_scale) * paths[-1]
        eta, Y = level + not_negative("scale", scale) * paths[:-1], np.zeros((times, len(X)), int)
        for time in range(times):
            before = Y[:time][::-1]
            eta[time] += ar[:time] @ before[: len(ar)] + (products[:time] * before[: len(products)]).sum(0)
            Y[time] = rng.logistic(size=len(X)) < eta[time]
        return Simulation(X, Y.T, scipy.special.expit(eta.T))

    @property
    def numpyro_model(self) -> Callable[..., None]:
        """The generative model, as a NumPyro function `model(X, Y=None, times=1)`."""
        from probzoo.models.binary.generative import numpyro_function

        return numpyro_function(*self._parts)

    @property
    def _parts(self) -> tuple[Process, Terms]:
        process = Process(Correlation(self.correlation, self.power), self.orthogonal, self.constant_term)
        return process, Terms(self.ar_order, self.interaction_order)


def _shaped(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = float_array(name, values)
    if array.shape not in ((), shape) or np.isnan(array).any():
        raise InputError(f"{name} must be a number, or have shape {shape}, not {array.shape}.")
    return np.broadcast_to(array, shape)
