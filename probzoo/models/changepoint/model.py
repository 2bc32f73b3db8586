"""The model object: settings in, results out."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from probzoo.core.checks import generator, number_between, one_of, set_fields, whole_number
from probzoo.core.errors import InputError
from probzoo.core.posterior import check_kept, draws_and_chains
from probzoo.core.progress import progress_bar
from probzoo.core.running.checkpoints import Checkpoint, resuming
from probzoo.core.running.options import running
from probzoo.inference.subsets import LEAST_EVALUATIONS, METHODS
from probzoo.models.changepoint import exact
from probzoo.models.changepoint.fit import ChangePointFit
from probzoo.models.changepoint.series import Series, as_series
from probzoo.models.changepoint.simulation import Simulation, simulate
from probzoo.models.changepoint.solution import Solution, solve_by_sampling, solve_exactly

if TYPE_CHECKING:
    from probzoo.models.changepoint.posterior import ChangePointPosterior

_EXACT_BY_DEFAULT = 3000
_MAX_KEPT_SEGMENTS = 20_000_000
_NEEDS_FLOAT64 = "it takes each segment's scatter as a difference of long running sums"


@dataclass(frozen=True)
class ChangePoint:
    """An unknown number of changes in the mean and the variance of independent normal observations.

        k ~ Poisson(expected_changes)     y_t ~ N(means[j], variances[j]) in segment j

    Args:
        method: "exact", "particle", "pop-samc", "samc" or "rjmcmc". "auto" takes "exact" for up to 3,000
            observations, and "particle" for more.
        prior: On a segment's mean and variance: "conjugate", which follows the data's units, or Wu's "flat".
        max_changes: A limit on k. By default there is none.
        expected_changes: The prior mean of k.
        evaluations: How many moves the last three methods make. By default they stop when precise enough.
    """

    method: str = "auto"
    prior: str = "conjugate"
    max_changes: int | None = None
    _: KW_ONLY
    expected_changes: float = 1.0
    evaluations: int | None = None

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "method": one_of(
                "method",
                "auto" if self.method is None else self.method,
                ("auto", "exact", "particle", *METHODS),
            ),
            "prior": one_of("prior", self.prior, ("conjugate", "flat")),
            "expected_changes": number_between("expected_changes", self.expected_changes, 0),
        }
        for name, least in (("max_changes", 0), ("evaluations", LEAST_EVALUATIONS)):
            if getattr(self, name) is not None:
                checked[name] = whole_number(name, getattr(self, name), least)
        set_fields(self, checked)

    def fit(
        self,
        y: Any,
        *,
        seed: int = 0,
        progress: bool | None = None,
        device: Any = None,
        precision: str = "float64",
        executor: Executor | None = None,
        checkpoint: Checkpoint = None,
    ) -> ChangePointFit:
        """Find the posterior of the changes. A change sits at the first observation of the new segment.

        Args:
            y: One series. NaN is a missing observation. A pandas index, such as dates, carries through.
            seed: The same seed gives the same result. The exact method does not use it.
            progress: Whether to show a progress bar. By default, long fits do in a terminal or notebook.
            device, precision, executor, checkpoint: How it runs, as docs/devices.md describes.
        """
        with running(device, precision, executor, _NEEDS_FLOAT64), resuming(checkpoint, self, y, seed):
            return self._fit(y, generator(seed), progress)[0]._announced()

    def sample(
        self,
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
    ) -> "ChangePointPosterior":
        """Draw whole segmentations with their means and variances. Exact draws are independent."""
        from probzoo.models.changepoint.posterior import ChangePointPosterior

        with (
            running(device, precision, executor, _NEEDS_FLOAT64),
            resuming(checkpoint, self, y, draws, chains, seed),
        ):
            draws, chains = draws_and_chains(draws, chains)
            check_kept(draws, chains, 1, "segments", _MAX_KEPT_SEGMENTS)
            rng = generator(seed)
            fit, solution = self._fit(y, rng, progress)
            check_kept(draws, chains, len(fit.changes) + 1, "segments", _MAX_KEPT_SEGMENTS)
            return ChangePointPosterior._draw(fit, solution.draw(chains, draws), rng)._announced()

    def simulate(
        self,
        length: int = 300,
        *,
        changes: Any = None,
        means: Any = None,
        variances: Any = None,
        seed: int = 0,
    ) -> Simulation:
        """Draw `(y, changes)`. The defaults are equal segments, means 0, 2, 0, ... and unit variances."""
        return simulate(length, changes, means, variances, generator(seed))

    @property
    def numpyro_model(self) -> Callable[..., None]:
        """The generative model, as a NumPyro function `model(y=None, length=100)`."""
        from probzoo.models.changepoint.generative import numpyro_function

        return numpyro_function(self.prior, self.max_changes, self.expected_changes)

    def _fit(
        self, y: Any, rng: np.random.Generator, progress: bool | None
    ) -> tuple[ChangePointFit, Solution]:
        data = as_series(y)
        series = Series.of(data.values, self.prior, self.expected_changes)
        most = len(series) - 1 if self.max_changes is None else min(self.max_changes, len(series) - 1)
        method = self.method
        if method == "auto":
            method = "exact" if len(series) <= _EXACT_BY_DEFAULT else "particle"
        if method == "exact" and len(series) > exact.MAX_POINTS:
            raise InputError(
                f"{data.name} has {len(series):,} observations, and the exact method takes up to "
                f"{exact.MAX_POINTS:,}. Leave the method at its default."
            )
        with progress_bar("Fitting", None, progress) as bar:
            if method == "exact":
                solution = solve_exactly(series, most, rng, bar.update)
            else:
                solution = solve_by_sampling(series, method, most, self.evaluations, rng, bar.update)
        return ChangePointFit._of(self, data, series, solution), solution
