"""The model object: settings in, results out."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from probzoo.core.checks import generator, not_negative, one_of, set_fields, whole_number
from probzoo.core.errors import InputError
from probzoo.core.progress import progress_bar
from probzoo.core.regression import as_regression
from probzoo.core.running.options import running
from probzoo.engines.gp.designs import Simulation, design, simulate_runs
from probzoo.engines.gp.generative import MAX_LENGTH, numpyro_function
from probzoo.engines.gp.scaling import Problem
from probzoo.engines.gp.settings import (
    ILL_CONDITIONED,
    correlation_settings,
    correlations_for,
    rule_or_number,
)
from probzoo.kernels.correlations import Correlation
from probzoo.models.subagging.estimation import Subsamples, draw, make_plan
from probzoo.models.subagging.fit import SubaggedGPFit


@dataclass(frozen=True)
class SubaggedGP:
    """A Gaussian process with a sparse linear trend, averaged over fits to subsamples of the runs.

        y(x) = intercept + x'coefficients + Z(x)        cov(Z) = scale^2 (R + nugget I)

    Args:
        correlation: As for `Kriging`. Here "auto" chooses between Zhao's "exponential" and "matern".
        method: "one-step" for the one-step sparse estimate, or "penalised" for penalised maximum likelihood.
        sampling: "latin" takes blocks that form a Latin hypercube, "blocks" any blocks, "random" single runs.
        blocks: How many along each input. 1 fits all runs at once.
        block_inputs: The names or positions of the inputs to cut into blocks, or "all". "auto" takes a
            random subset for each subsample where all would make it too small.
        subsamples: How many to fit.
        penalty: The strength of SCAD in standard errors of a slope, or "bic".
        nugget: "estimate", or a share of scale^2.
        power: Of the power-exponential correlation, from 1 to 2.

    Example:
        >>> X, y = pz.SubaggedGP().simulate(400, 2, coefficients=[1, 0])
        >>> pz.SubaggedGP("exponential", subsamples=4).fit(X, y).selected
        [0]
    """

    correlation: str = "auto"
    _: KW_ONLY
    method: str = "one-step"
    sampling: str = "latin"
    blocks: int | str = "auto"
    block_inputs: Any = "auto"
    subsamples: int = 20
    penalty: float | str = "bic"
    nugget: float | str = "estimate"
    power: float = 1.9

    _linear: ClassVar[bool] = True

    def __post_init__(self) -> None:
        checked = {
            "method": one_of("method", self.method, ("one-step", "penalised")),
            "sampling": one_of("sampling", self.sampling, ("latin", "blocks", "random")),
            "blocks": "auto" if self.blocks == "auto" else whole_number("blocks", self.blocks, 1, 1000),
            "block_inputs": _names_or_rule(self.block_inputs),
            "subsamples": whole_number("subsamples", self.subsamples, 2, 1000),
            "penalty": rule_or_number("penalty", self.penalty, ("bic",)),
            "nugget": rule_or_number("nugget", self.nugget, ("estimate",)),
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
    ) -> SubaggedGPFit:
        """Fit the subsamples, and average them.

        Args:
            X: A row for each run, in any units. Column names carry through.
            y: The output of each run.
            seed: The same seed gives the same result.
            progress: Whether to show a progress bar. By default, long fits do in a terminal or notebook.
            device, precision, executor: How it runs, as docs/devices.md describes.

        Returns:
            The selected inputs and their coefficients, with predictions from all the runs.
        """
        with running(device, precision, executor, ILL_CONDITIONED):
            problem, rng = Problem(as_regression(X, y), self._linear), generator(seed)
            plan = make_plan(self, problem)
            with progress_bar("Fitting", None, progress) as bar:
                drawn = Subsamples(self, problem, draw(self, problem, plan, rng), plan.most, bar.update)
                return SubaggedGPFit._of(drawn, plan.blocks)._announced()

    def simulate(
        self,
        runs: int = 1000,
        inputs: int = 4,
        *,
        X: Any = None,
        coefficients: Any = None,
        lengths: Any = 1.0,
        scale: float = 0.1,
        noise: float = 0.0,
        seed: int = 0,
    ) -> Simulation:
        """Draw `(X, y)`. By default X is a Latin hypercube, and the coefficients are 1, 0.5 and zeros.

        Args:
            runs, inputs, X, lengths, scale, noise, seed: As for `Kriging.simulate`.
            coefficients: One slope for all inputs, or one for each.

        Returns:
            The named tuple `(X, y)`.
        """
        rng, noise = generator(seed), not_negative("noise", noise)
        X = design(runs, inputs, X, rng)
        if coefficients is None:
            coefficients = np.append([1, 0.5], np.zeros(X.shape[1]))[: X.shape[1]]
        return simulate_runs(
            self._correlations[0], X, ("coefficients", coefficients), lengths, scale, noise, rng
        )

    @property
    def numpyro_model(self) -> Callable[..., None]:
        """The process on all runs, without the penalty: that of `Kriging` with a linear trend."""
        return numpyro_function(self._correlations[0], self._linear, self.nugget, MAX_LENGTH)

    @property
    def _correlations(self) -> list[Correlation]:
        return correlations_for(self.correlation, self.power, ("exponential", "matern"))


def _names_or_rule(value: Any) -> Any:
    if isinstance(value, str) and value in ("auto", "all"):
        return value
    items = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else ()
    if not items or not all(isinstance(item, str | Integral) for item in items):
        raise InputError(
            f"block_inputs must be 'auto', 'all' or a list of names or positions, not {value!r}."
        )
    return tuple(str(item) if isinstance(item, str) else int(item) for item in items)
