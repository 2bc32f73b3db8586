"""The model object: settings in, results out."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from probzoo.core.checks import generator, not_negative, one_of, set_fields, whole_number
from probzoo.core.errors import InputError
from probzoo.core.progress import progress_bar
from probzoo.core.running.blas import serial_blas
from probzoo.core.running.options import running
from probzoo.engines.gp.designs import Simulation, design
from probzoo.engines.gp.settings import rule_or_number
from probzoo.models.mrfa.basis import MAX_LEVEL
from probzoo.models.mrfa.candidates import MAX_ORDER
from probzoo.models.mrfa.fit import MRFAFit
from probzoo.models.mrfa.path import Settings, select
from probzoo.models.mrfa.problem import Runs, as_runs

_NEEDS_FLOAT64 = "its errors reach 1e-7, and it finds them from sums of squares"


@dataclass(frozen=True)
class MRFA:
    """A sum of main effects and interactions, each at the resolution that it needs, chosen by a group lasso.

        f(x) = intercept + sum over effects u of f_u(x_u)

    Args:
        penalty: "bic", "aic", "cv" for five-fold cross-validation, "least" for the end of the path, which
            suits a deterministic simulator, or a number in the output's units.
        loss: "squared" or "logistic". "auto" is logistic if the output is all zeros and ones, or yes and no.
        intervals: How the score is decorrelated: "ridge", or "lasso", which is slower.
        max_order: The most inputs in one effect.
        max_level: The finest resolution. Each level doubles it.
        max_terms: The path ends before it selects more basis functions.

    Example:
        >>> X, y = pz.MRFA().simulate(400, 4, noise=0.2)
        >>> pz.MRFA().fit(X, y).active_inputs
        [0, 1, 2]
    """

    penalty: float | str = "bic"
    _: KW_ONLY
    loss: str = "auto"
    intervals: str = "ridge"
    max_order: int = MAX_ORDER
    max_level: int = MAX_LEVEL
    max_terms: int = 1000

    def __post_init__(self) -> None:
        checked = {
            "penalty": rule_or_number("penalty", self.penalty, ("bic", "aic", "cv", "least")),
            "loss": one_of("loss", self.loss, ("auto", "squared", "logistic")),
            "intervals": one_of("intervals", self.intervals, ("ridge", "lasso")),
            "max_order": whole_number("max_order", self.max_order, 1, MAX_ORDER),
            "max_level": whole_number("max_level", self.max_level, 1, MAX_LEVEL),
            "max_terms": whole_number("max_terms", self.max_terms, 10, 4000),  # a Gram matrix of 500 MB
        }
        if checked["penalty"] == 0:
            raise InputError("penalty must be above zero. For the smallest that is stable, pass 'least'.")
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
    ) -> MRFAFit:
        """Follow the path, and choose a penalty on it.

        Args:
            X: A row for each run, in any units. Column names carry through.
            y: The output of each run.
            seed: For the folds, and for the runs on which the intervals are tuned.
            progress: Whether to show a progress bar. By default, long fits do in a terminal or notebook.
            device, precision, executor: How it runs, as docs/devices.md describes.

        Returns:
            The selected effects, with the path.
        """
        with running(device, precision, executor, _NEEDS_FLOAT64):
            runs, rng = Runs(*as_runs(X, y, self.loss)), generator(seed)
            with serial_blas(), progress_bar("Fitting", None, progress) as bar:
                found = select(self._settings, runs, rng, bar.update)
                return MRFAFit._of(self, runs, found, rng)._announced()

    def simulate(
        self, runs: int = 1000, inputs: int = 10, *, X: Any = None, noise: float = 0.0, seed: int = 0
    ) -> Simulation:
        """Draw `(X, y)` from Sung's example, in which only the first three inputs count:

            sin(1.5 pi x0) + 3 cos(3.5 pi x1) + 5 exp(x2) + 2 cos(pi x1) sin(pi x2)

        Args:
            runs, inputs: The shape of a Latin hypercube.
            X: The inputs, in place of that design.
            noise: The standard deviation of what is added to the function.
            seed: The same seed gives the same data.

        Returns:
            The inputs and the outputs. With the logistic loss, the log-odds are the function less 8.
        """
        rng, noise = generator(seed), not_negative("noise", noise)
        X = design(runs, inputs, X, rng)
        if X.shape[1] < 3:
            raise InputError(f"This example needs 3 inputs or more, not {X.shape[1]}.")
        first, second, third = np.pi * X[:, :3].T
        mains = np.sin(1.5 * first) + 3 * np.cos(3.5 * second) + 5 * np.exp(X[:, 2])
        y = rng.normal(mains + 2 * np.cos(second) * np.sin(third), noise)
        return Simulation(X, (rng.logistic(8, size=len(y)) < y).astype(int) if self.loss == "logistic" else y)

    @property
    def numpyro_model(self) -> Callable[..., None]:
        """The Bayesian group lasso on the main effects, to level 2, and on the pairs at level 1."""
        from probzoo.models.mrfa.generative import numpyro_function

        return numpyro_function(self._settings, self.loss)

    @property
    def _settings(self) -> Settings:
        return Settings(self.penalty, self.max_order, self.max_level, self.max_terms)
