"""The model object: settings in, results out."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from probzoo.core.checks import (
    float_array,
    generator,
    not_negative,
    one_of,
    set_fields,
    true_or_false,
    whole_number,
)
from probzoo.core.errors import InputError
from probzoo.core.progress import progress_bar
from probzoo.core.regression import as_regression
from probzoo.core.running.blas import serial_blas
from probzoo.core.running.options import running
from probzoo.engines.gp.designs import Simulation, design, per_input, simulate_runs
from probzoo.engines.gp.generative import MAX_LENGTH, numpyro_function
from probzoo.engines.gp.likelihood import Bounds, log_bounds
from probzoo.engines.gp.parameters import LENGTHS
from probzoo.engines.gp.scaling import Problem
from probzoo.engines.gp.search import search_subsamples, subsample_size
from probzoo.engines.gp.settings import (
    ILL_CONDITIONED,
    correlation_settings,
    correlations_for,
    rule_or_number,
)
from probzoo.engines.gp.subdesigns import SEARCHES, Rule
from probzoo.kernels.correlations import Correlation
from probzoo.kernels.kriging import least_nugget
from probzoo.models.local.fit import LocalGPFit

_MAX_SIZE = 2000  # each point factors a matrix of this order
_SHORTEST, _LONGEST = 1e-5, 1e3  # in ranges: the spacing of 100,000 runs on a line, and an input that is idle


@dataclass(frozen=True)
class LocalGP:
    """Kriging in which each point is predicted from a small sub-design of its own.

    Args:
        size: The runs in a sub-design. With all of them, this is `Kriging`.
        search: How they are chosen. "nearest" takes the nearest. The others add the run that most lowers the
            variance: "candidates" from a nearest set, and "exhaustive" from all. "max-distance" picks as that
            does but skips runs that cannot win, and "features" and "hashing" skip more, approximately.
        correlation: As for `Kriging`.
        lengths: In the units of the inputs: one, or one for each. By default they are estimated.
        nugget: "estimate", or a share of the process's variance.
        refit: Whether each sub-design stretches the lengths by a factor of its own.
        candidates: The size of the nearest set.
        features: How many, for "features" and "hashing".
        power: Of the power-exponential correlation, from 1 to 2.

    Example:
        >>> X, y = pz.LocalGP().simulate(300, noise=0.05)
        >>> pz.LocalGP(20, correlation="matern", candidates=100).fit(X, y).lengths.round(1)
        array([0.2, 0.2])
    """

    size: int = 50
    search: str = "candidates"
    _: KW_ONLY
    correlation: str = "auto"
    lengths: Any = None
    nugget: float | str = "estimate"
    refit: bool = False
    candidates: int = 1000
    features: int = 200
    power: float = 1.9

    _linear: ClassVar[bool] = False

    def __post_init__(self) -> None:
        search = self.search.lower().replace("_", "-") if isinstance(self.search, str) else self.search
        checked = {
            "size": whole_number("size", self.size, 4, _MAX_SIZE),
            "search": one_of("search", search, SEARCHES),
            "lengths": _lengths(self.lengths),
            "nugget": rule_or_number("nugget", self.nugget, ("estimate",)),
            "refit": true_or_false("refit", self.refit),
            "candidates": whole_number("candidates", self.candidates, 4, 1_000_000),
            "features": whole_number("features", self.features, 2, 1000),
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
    ) -> LocalGPFit:
        """Estimate the lengths, and check the intervals. Sub-designs are chosen in `predict`.

        Args:
            X: A row for each run, in any units. Column names carry through.
            y: The output of each run.
            seed: The same seed gives the same result.
            progress: Whether to show a progress bar. By default, long fits do in a terminal or notebook.
            device, precision, executor: How it runs, as docs/devices.md describes.

        Returns:
            The estimates, with the runs from which to predict.
        """
        with running(device, precision, executor, ILL_CONDITIONED):
            data, rng = as_regression(X, y), generator(seed)
            self._rule.check_memory(len(data.response))
            problem = Problem(data, self._linear)
            with serial_blas(), progress_bar("Fitting", None, progress) as bar:
                found = search_subsamples(problem, self._correlations, self._bounds(problem), rng, bar.update)
                return LocalGPFit._of(self, problem, *found, rng)._announced()

    def simulate(
        self,
        runs: int = 2000,
        inputs: int = 2,
        *,
        X: Any = None,
        lengths: Any = None,
        scale: float = 1.0,
        noise: float = 0.0,
        seed: int = 0,
    ) -> Simulation:
        """Draw `(X, y)`. By default X is a Latin hypercube, and the lengths are the model's or else 0.2.

        Args:
            runs, inputs, X, lengths, scale, noise, seed: As for `Kriging.simulate`.

        Returns:
            The named tuple `(X, y)`.
        """
        rng, noise = generator(seed), not_negative("noise", noise)
        lengths = (self.lengths or 0.2) if lengths is None else lengths
        X = design(runs, inputs, X, rng)
        return simulate_runs(self._correlations[0], X, ("slopes", 0), lengths, scale, noise, rng)

    @property
    def numpyro_model(self) -> Callable[..., None]:
        """The process on all runs, which the sub-designs approximate: that of `Kriging`."""
        return numpyro_function(self._correlations[0], self._linear, self.nugget, MAX_LENGTH)

    @property
    def _correlations(self) -> list[Correlation]:
        return correlations_for(self.correlation, self.power, ("matern", "gaussian"))

    @property
    def _rule(self) -> Rule:
        return Rule(self.size, self.search, self.candidates, self.features, self.refit)

    def _bounds(self, problem: Problem) -> Bounds:
        problem.held_nugget(self.nugget)  # refuses none where repeats disagree
        least = least_nugget(max(subsample_size(problem), self.size), problem.inputs.dtype)
        held, box = max(0.0 if isinstance(self.nugget, str) else self.nugget, least), problem.box
        lower, upper = log_bounds(len(box.active), _LONGEST, held, self.nugget == "estimate")
        lower[:-1] = np.log(_SHORTEST)
        if self.lengths is not None:
            given = per_input("lengths", self.lengths, len(problem.data.labels), positive=True)[box.active]
            given = LENGTHS.to_standard(given, box.units_of(LENGTHS))
            lower[:-1] = upper[:-1] = np.log(np.minimum(given, 1e100))
        return lower, upper


def _lengths(given: Any) -> Any:
    if given is None:
        return None
    lengths = float_array("lengths", given)
    if lengths.ndim > 1 or not lengths.size or not (lengths > 0).all():
        raise InputError("lengths must be a positive number, or one for each input.")
    return tuple(lengths.tolist()) if lengths.ndim else float(lengths)
