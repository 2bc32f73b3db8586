"""Change points: the settings, the choice of method, simulation and the NumPyro function."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from probzoo.core.checks import float_array, generator, number_between, one_of, set_fields, whole_number
from probzoo.core.errors import InputError
from probzoo.core.posterior import check_kept, draws_and_chains
from probzoo.core.progress import progress_bar
from probzoo.core.running.checkpoints import Checkpoint, resuming
from probzoo.core.running.options import running
from probzoo.core.sequences import MAX_POINTS
from probzoo.engines.segments import exact
from probzoo.engines.segments.solution import Solution, solve_by_sampling, solve_exactly
from probzoo.inference.subsets import LEAST_EVALUATIONS, METHODS
from probzoo.models.changepoint.results import ChangePointFit, ChangePointPosterior
from probzoo.models.changepoint.series import MEANS, PRIORS, VARIANCES, Series, as_series

_EXACT_BY_DEFAULT = 3000  # which takes under 3 s in `changepoint.scaling`
_MAX_KEPT_SEGMENTS = 20_000_000  # 400 MB
_USUAL_LIMIT = 20  # on the changes in the NumPyro function, where each adds two dimensions for NUTS
_FLAT_WIDTH = 100  # in ranges of the data, so that the uniform's ends cut off no posterior
_NEEDS_FLOAT64 = "it takes each segment's scatter as a difference of long running sums"


class Simulation(NamedTuple):
    y: np.ndarray
    changes: np.ndarray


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

    Example:
        >>> y, _ = pz.ChangePoint().simulate(120, changes=[60], means=[0, 8])
        >>> pz.ChangePoint().fit(y).changes
        array([60])
    """

    method: str = "auto"
    prior: str = "conjugate"
    max_changes: int | None = None
    _: KW_ONLY
    expected_changes: float = 1.0
    evaluations: int | None = None

    def __post_init__(self) -> None:
        method = "auto" if self.method is None else self.method
        checked: dict[str, Any] = {
            "method": one_of("method", method, ("auto", "exact", "particle", *METHODS)),
            "prior": one_of("prior", self.prior, PRIORS),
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

        Returns:
            The probabilities of the changes and of their number, and the most probable segments.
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
    ) -> ChangePointPosterior:
        """Draw whole segmentations with their means and variances. Exact draws are independent.

        Args:
            y, seed, progress, device, precision, executor, checkpoint: As in `fit`.
            draws, chains: How many draws to keep on each of how many chains.

        Returns:
            The draws, with the fit that they come from.
        """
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
        """Draw `(y, changes)`. The defaults are equal segments, means 0, 2, 0, ... and unit variances.

        Args:
            length: The number of observations.
            changes: The first row of each segment but the first.
            means, variances: One for each segment.
            seed: The same seed gives the same series.

        Returns:
            The series, and its changes.
        """
        rng, length = generator(seed), whole_number("length", length, 1, MAX_POINTS)
        if changes is None:
            count = next((np.size(given) for given in (means, variances) if given is not None), 3)
            changes = np.arange(1, count) * length // max(count, 1)
        changes = float_array("changes", changes).ravel()
        lengths = np.diff(np.r_[0, changes, length])
        if not ((lengths >= 1) & (lengths % 1 == 0)).all():
            raise InputError(f"changes must be increasing whole numbers from 1 to {length - 1:,}.")
        count = len(lengths)
        means = _for_segments("means", 2.0 * (np.arange(count) % 2) if means is None else means, count)
        variances = _for_segments("variances", np.ones(count) if variances is None else variances, count)
        if (variances < 0).any():
            raise InputError("variances must not be negative.")
        segment = np.repeat(np.arange(count), lengths.astype(int))
        return Simulation(rng.normal(means[segment], np.sqrt(variances[segment])), changes.astype(int))

    @property
    def numpyro_model(self) -> Callable[..., None]:
        """The generative model, as a NumPyro function `model(y=None, length=100)`."""
        return _numpyro_function(self.prior, self.max_changes, self.expected_changes)

    def _fit(
        self, y: Any, rng: np.random.Generator, progress: bool | None
    ) -> tuple[ChangePointFit, Solution]:
        data = as_series(y)
        series = Series.of(data.values, self.prior, self.expected_changes)
        most = len(series) - 1 if self.max_changes is None else min(self.max_changes, len(series) - 1)
        method, segments = self.method, series.segments
        if method == "auto":
            method = "exact" if len(series) <= _EXACT_BY_DEFAULT else "particle"
        if method == "exact" and len(series) > exact.MAX_POINTS:
            raise InputError(
                f"{data.name} has {len(series):,} observations, and the exact method takes up to "
                f"{exact.MAX_POINTS:,}. Leave the method at its default."
            )
        with progress_bar("Fitting", None, progress) as bar:
            if method == "exact":
                solution = solve_exactly(segments, most, rng, bar.update)
            else:
                solution = solve_by_sampling(segments, method, most, self.evaluations, rng, bar.update)
        return ChangePointFit._of(self, data, series, solution), solution


def _for_segments(name: str, values: Any, count: int) -> np.ndarray:
    array = float_array(name, values)
    if array.shape != (count,) or np.isnan(array).any():
        raise InputError(f"{name} must hold a number for each of the {count} segments.")
    return array


@cache  # NumPyro reuses compiled code only for the same function object
def _numpyro_function(kind: str, max_changes: int | None, expected_changes: float) -> Callable[..., None]:
    import numpyro

    from probzoo.engines.segments.distributions import OrderedSegments

    def changepoint(y: Any = None, length: int = 100) -> None:
        """The sites `means`, `variances` and `y`, for up to `max_changes` changes, or else 20.

        `y` is what `fit` takes, and sets the prior's units; its missing values are left out. Without it,
        `length` points are drawn. Segments past the last change keep their prior.
        """
        if y is None:
            observed, length, prior, width = None, whole_number("length", length, 1), PRIORS[kind], 10.0
        else:
            values = as_series(y).values
            series = Series.of(values, kind, expected_changes)
            observed, length = jnp.asarray(values[series.rows]), len(series)
            scale = VARIANCES.to_user(series.prior.scale, series.units)
            prior = series.prior._replace(center=series.center, scale=scale)
            width = _FLAT_WIDTH * max(float(np.ptp(series.values)), 1)
        counts = jnp.arange(min(_USUAL_LIMIT if max_changes is None else max_changes, length - 1) + 1)
        # A density of one over the width is a uniform prior, and that many times the odds of a change.
        logits = counts * np.log(expected_changes * (width if kind == "flat" else 1)) - gammaln(counts + 1)
        with numpyro.plate("segment", len(counts)):
            sds = jnp.sqrt(VARIANCES.sample(prior))
            means = jnp.asarray(MEANS.sample(prior, sds, width))
        numpyro.sample("y", OrderedSegments(means, sds, logits, length), obs=observed)

    return changepoint
