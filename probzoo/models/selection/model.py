"""The model object: settings in, results out."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from probzoo.core.checks import float_array, generator, number_between, one_of, set_fields, whole_number
from probzoo.core.errors import InputError
from probzoo.core.posterior import check_kept, draws_and_chains
from probzoo.core.progress import progress_bar
from probzoo.core.regression import MAX_VALUES, Regression, as_matrix, as_regression
from probzoo.core.running.checkpoints import Checkpoint, resuming
from probzoo.core.running.options import running
from probzoo.inference.subsets import LEAST_EVALUATIONS, METHODS
from probzoo.models.selection.fit import SelectionFit
from probzoo.models.selection.posterior import SelectionPosterior
from probzoo.models.selection.problem import MAX_SIZE, Problem, Solution, solve_exactly, varies
from probzoo.models.selection.sampling import solve_by_sampling

_EXACT_BY_DEFAULT = 20  # inputs: a million models, fewer than the shortest run of a sampler scores
_MAX_G = 1e13  # past this, a perfect fit cannot be told from rounding errors
_NEEDS_FLOAT64 = "it ranks models by 1 - R^2, which cancels"


class Simulation(NamedTuple):
    X: np.ndarray
    y: np.ndarray


@dataclass(frozen=True)
class VariableSelection:
    """A linear regression on an unknown subset M of the inputs, under Zellner's g-prior.

        y ~ N(intercept + X_M b, scale^2)     b ~ N(0, g scale^2 (X_M'X_M)^-1)     every size equally likely

    Args:
        method: "exact", "pop-samc", "samc" or "rjmcmc". "auto" takes "exact" for up to 20 inputs, and
            "pop-samc" for more.
        g: Larger values favour smaller models. By default max(rows, inputs^2).
        max_size: The most inputs in a model. By default all, or half the rows where they outnumber those.
        intercept: Its prior: "flat", or "shrunk" towards zero like the other coefficients, as Wu has it.
        evaluations: How many moves a sampler makes after its search. By default it stops when precise enough.

    Example:
        >>> model = pz.VariableSelection()
        >>> print(model.fit(*model.simulate(coefficients=[1, 0, -2, 0])).best_model)
        [0 2]
    """

    method: str = "auto"
    g: float | None = None
    _: KW_ONLY
    max_size: int | None = None
    intercept: str = "flat"
    evaluations: int | None = None

    def __post_init__(self) -> None:
        method = "auto" if self.method is None else self.method
        checked: dict[str, Any] = {"method": one_of("method", method, ("auto", "exact", *METHODS))}
        checked["intercept"] = one_of("intercept", self.intercept, ("flat", "shrunk"))
        if self.g is not None:
            checked["g"] = number_between("g", self.g, 0, _MAX_G)
        if self.max_size is not None:
            checked["max_size"] = whole_number("max_size", self.max_size, 1, MAX_SIZE)
        if self.evaluations is not None:
            checked["evaluations"] = whole_number("evaluations", self.evaluations, LEAST_EVALUATIONS)
        set_fields(self, checked)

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
        checkpoint: Checkpoint = None,
    ) -> SelectionFit:
        """Find the posterior over subsets of the inputs.

        Args:
            X: A row for each observation, and no column for the intercept. Column names carry through.
            y: The response.
            seed: The same seed gives the same result. The exact method does not use it.
            progress: Whether to show a progress bar. By default, long fits do in a terminal or notebook.
            device, precision, executor, checkpoint: How it runs, as docs/devices.md describes.

        Returns:
            The probabilities of inputs, sizes and models, and coefficients averaged over the models.
        """
        with running(device, precision, executor, _NEEDS_FLOAT64), resuming(checkpoint, self, X, y, seed):
            return self._fit(as_regression(X, y), generator(seed), progress)[0]._announced()

    def sample(
        self,
        X: Any,
        y: Any,
        *,
        draws: int = 1000,
        chains: int = 4,
        seed: int = 0,
        progress: bool | None = None,
        device: Any = None,
        precision: str = "float64",
        executor: Executor | None = None,
        checkpoint: Checkpoint = None,
    ) -> SelectionPosterior:
        """Draw models with their coefficients. Exact draws are independent.

        Args:
            X, y, seed, progress, device, precision, executor, checkpoint: As for `fit`.
            draws, chains: How many draws to keep on each of how many chains.

        Returns:
            The draws, with the `fit` that they come from.
        """
        with (
            running(device, precision, executor, _NEEDS_FLOAT64),
            resuming(checkpoint, self, X, y, draws, chains, seed),
        ):
            data, rng = as_regression(X, y), generator(seed)
            draws, chains = draws_and_chains(draws, chains)
            check_kept(draws, chains, data.inputs.shape[1])
            fit, solution = self._fit(data, rng, progress)
            return SelectionPosterior._draw(fit, solution.draw(chains, draws), rng)._announced()

    def simulate(
        self, rows: int = 100, *, coefficients: Any = None, X: Any = None, scale: float = 1.0, seed: int = 0
    ) -> Simulation:
        """Draw `(X, y)`. The defaults are a standard normal X, and coefficients 1, -1, 0.5 and 7 zeros.

        Args:
            rows, X: How many rows to draw, or else the inputs to use.
            coefficients, scale: One for each input, and the noise's standard deviation.
            seed: The same seed gives the same data.

        Returns:
            A named pair of arrays.
        """
        rng = generator(seed)
        inputs = None if X is None else as_matrix(X)
        if coefficients is None:
            count = 10 if inputs is None else inputs.shape[1]
            coefficients = np.append([1, -1, 0.5], np.zeros(count))[:count]
        slopes = float_array("coefficients", coefficients)
        if (
            slopes.ndim != 1
            or not slopes.size
            or np.isnan(slopes).any()
            or (inputs is not None and inputs.shape[1] != len(slopes))
        ):
            raise InputError("coefficients must hold a number for each input.")
        if inputs is None:
            inputs = rng.standard_normal(
                (whole_number("rows", rows, 1, MAX_VALUES // len(slopes)), len(slopes))
            )
        return Simulation(inputs, rng.normal(inputs @ slopes, number_between("scale", scale, 0)))

    @property
    def numpyro_model(self) -> Callable[..., None]:
        """The generative model, as a NumPyro function `model(X, y=None)`."""
        from probzoo.models.selection.generative import numpyro_function

        return numpyro_function(self)

    def _prior_for(self, inputs: np.ndarray) -> tuple[float, int]:
        """g, and the largest size.

        With more inputs than rows, some models of nearly full size fit any response. Their number would
        let them outweigh the honest ones, so sizes stop at half the rows.
        """
        rows, count = len(inputs), int(varies(inputs).sum())
        usual = count if count <= rows - 2 else (rows - 1) // 2
        most = min(self.max_size or usual, count, rows - 1, MAX_SIZE)
        return self.g or min(float(max(rows, count**2)), _MAX_G), most

    def _fit(
        self, data: Regression, rng: np.random.Generator, progress: bool | None
    ) -> tuple[SelectionFit, Solution]:
        Problem.check(data)
        g, most = self._prior_for(data.inputs)
        problem, method = Problem(data, g, self.intercept == "shrunk"), self.method
        if method == "auto":
            method = "exact" if problem.inputs <= _EXACT_BY_DEFAULT else "pop-samc"
        with progress_bar("Fitting", None, progress) as bar:
            if method == "exact":
                solution = solve_exactly(problem, most, rng)
            else:
                solution = solve_by_sampling(problem, method, most, self.evaluations, rng, bar.update)
        return SelectionFit._of(self, problem, solution, most), solution
