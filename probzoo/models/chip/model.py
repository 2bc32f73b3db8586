"""Bound regions: the settings, simulation and the NumPyro function."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import gammaln

from probzoo.core.checks import generator, number_between, one_of, set_fields, whole_number
from probzoo.core.errors import InputError
from probzoo.core.posterior import check_kept, draws_and_chains
from probzoo.core.running.checkpoints import Checkpoint, resuming
from probzoo.core.running.options import running
from probzoo.engines.genomics.samples import as_replicates, checked_steps
from probzoo.models.chip import sampling
from probzoo.models.chip.probes import BASELINE, LEAST_PROBES, MAX_PROBES, NOISE, PARAMETERS, Probes, grid
from probzoo.models.chip.results import BoundRegionsFit, BoundRegionsPosterior
from probzoo.models.chip.sums import RunningSums

_MAX_CHAINS = 64  # each keeps a count for every probe
_APART = 3000  # bases between simulated peaks, which leaves two peaks' widths of background
_CELLS, _VARIANCES = 64, 20  # of NumPyro's grid; the tests find its log density within 0.03 of quadrature's
_NEEDS_FLOAT64 = "it takes each region's sums as differences of long running sums"


class Simulation(NamedTuple):
    treatment: np.ndarray
    control: np.ndarray
    positions: np.ndarray
    regions: pd.DataFrame  # the first and last base of each peak, and its amplitude


@dataclass(frozen=True, kw_only=True)
class BoundRegions:
    """Runs of probes at which mean treatment less mean control is raised.

        y_i = baseline + heights[k] + N(0, variance) in region k, and baseline + N(0, variance) elsewhere

    Args:
        half_window, min_bound: Wu's w and m: a probe's window probability is that of at least m bound probes
            among itself and the w to either side.
        cutoff: The window probability from which a probe is in a region.
        min_probes, min_length: Regions with fewer probes or bases are dropped.
        merge_gap: Regions that so many bases part, or fewer, are then merged.
        max_gap: No region crosses a wider gap between probes. By default 1,000 bases, or five usual gaps.
        min_height: The least height of a region. By default twice the noise of y.
        rate: Wu's lambda: a set of K regions has a prior in proportion to rate^K / K!.
        variances: "shared", or "region" to give each region its own.
        normalise: Steps for raw arrays, in order, from "quantile", "median", "log" and "centre".

    Example:
        >>> treatment, control, positions, peaks = pz.BoundRegions().simulate(250, regions=2)
        >>> len(pz.BoundRegions().fit(treatment, control, positions, draws=500, chains=2).regions)
        2
    """

    half_window: int = 5
    min_bound: int = 5
    cutoff: float = 0.5
    min_probes: int = 3
    min_length: int = 100
    merge_gap: int = 500
    max_gap: int | None = None
    min_height: float | None = None
    rate: float = 0.01
    variances: str = "shared"
    normalise: Any = ()

    def __post_init__(self) -> None:
        half_window, height = whole_number("half_window", self.half_window, 0, 1000), self.min_height
        filters = "min_probes", "min_length", "merge_gap"
        checked: dict[str, Any] = {
            "half_window": half_window,
            "min_bound": whole_number("min_bound", self.min_bound, 1, 2 * half_window + 1),
            **{name: number_between(name, getattr(self, name), 0, 1) for name in ("cutoff", "rate")},
            **{name: whole_number(name, getattr(self, name), 0) for name in filters},
            "max_gap": None if self.max_gap is None else whole_number("max_gap", self.max_gap, 1),
            "min_height": None if height is None else number_between("min_height", height, 0),
            "variances": one_of("variances", self.variances, ("shared", "region")),
            "normalise": checked_steps(self.normalise),
        }
        set_fields(self, checked)

    def fit(
        self,
        treatment: Any,
        control: Any = None,
        positions: Any = None,
        chromosomes: Any = None,
        *,
        draws: int = 1000,
        chains: int = 4,
        warmup: int = 100,
        seed: int = 0,
        progress: bool | None = None,
        device: Any = None,
        precision: str = "float64",
        executor: Executor | None = None,
        checkpoint: Checkpoint = None,
    ) -> BoundRegionsFit:
        """Sample the posterior, and keep running sums of the regions.

        Args:
            treatment, control: Probes x replicates on a log scale, or one replicate each. NaN is missing.
                Without a control, the treatment holds log ratios. Columns from `read_track` bring their
                coordinates with them.
            positions: In bases, counted from 1, in any order; or two columns with BED's starts and ends.
                Without them, rows are neighbours and the filters in bases do not apply.
            chromosomes: A name for each row, or one for all.
            draws, chains, warmup: Each of so many chains keeps so many draws, after dropping so many.
            seed: The same seed gives the same result.
            progress: Whether to show a progress bar. By default, long fits do in a terminal or notebook.
            device, precision, executor, checkpoint: How it runs, as docs/devices.md describes.

        Returns:
            Each probe's probability to be bound, and the called regions.
        """
        data, run = (treatment, control, positions, chromosomes), (draws, chains, warmup, seed)
        with running(device, precision, executor, _NEEDS_FLOAT64), resuming(checkpoint, self, *data, *run):
            return self._run(data, run, progress, keep=False)[0]._announced()

    def sample(
        self,
        treatment: Any,
        control: Any = None,
        positions: Any = None,
        chromosomes: Any = None,
        *,
        draws: int = 1000,
        chains: int = 4,
        warmup: int = 100,
        seed: int = 0,
        progress: bool | None = None,
        device: Any = None,
        precision: str = "float64",
        executor: Executor | None = None,
        checkpoint: Checkpoint = None,
    ) -> BoundRegionsPosterior:
        """The same run as `fit`, which also keeps each draw's regions, for ArviZ and LOO.

        Args:
            treatment, control, positions, chromosomes, draws, chains, warmup, seed: As in `fit`.
            progress, device, precision, executor, checkpoint: Likewise.

        Returns:
            The draws, with the fit that they give.
        """
        data, run = (treatment, control, positions, chromosomes), (draws, chains, warmup, seed)
        with running(device, precision, executor, _NEEDS_FLOAT64), resuming(checkpoint, self, *data, *run):
            fit, sums = self._run(data, run, progress, keep=True)
            return BoundRegionsPosterior(
                fit=fit, draws=fit._traces, converged=fit.converged, notes=fit.notes, _drawn=sums.regions()
            )._announced()

    def simulate(
        self, probes: int = 5000, *, regions: int = 5, replicates: int = 3, noise: float = 1.0, seed: int = 0
    ) -> Simulation:
        """Draw `(treatment, control, positions, regions)` with Wu's peaks. `noise` is one replicate's sd.

        As in his section 3.2.3, a peak is A exp(-4 (x - C)^2 / B^2) within B / 2 of C, with A ~ U(3, 5) and
        B ~ U(600, 1000). Probes lie 40 bases apart on average, each with a N(8, 1) affinity in both groups.

        Args:
            probes, regions, replicates: Their numbers. Each group has so many replicates.
            noise, seed: The sd of a value. The same seed gives the same arrays.

        Returns:
            The arguments of `fit`, and the true peaks.
        """
        rng, probes = generator(seed), whole_number("probes", probes, LEAST_PROBES, MAX_PROBES)
        regions = whole_number("regions", regions, 0)
        shape = 2, probes, whole_number("replicates", replicates, 1, 100)
        positions = 1000 + rng.integers(30, 51, probes).cumsum()
        if (slack := np.ptp(positions) - _APART * regions) < 0:
            raise InputError(f"{regions} peaks do not fit on {probes} probes. Each takes about 75.")
        centers = positions[0] + np.sort(rng.uniform(0, slack, regions)) + _APART * (np.arange(regions) + 0.5)
        heights, widths = rng.uniform(3, 5, regions), rng.uniform(600, 1000, regions)
        starts, ends = np.ceil(centers - widths / 2).astype(int), (centers + widths / 2).astype(int)
        affinities = rng.normal(8, 1, (probes, 1))
        treatment, control = rng.normal(affinities, number_between("noise", noise, 0), shape)
        for start, end, center, height, width in zip(starts, ends, centers, heights, widths, strict=True):
            own = slice(*np.searchsorted(positions, [start, end + 1]))
            treatment[own] += height * np.exp(-4 * ((positions[own, None] - center) / width) ** 2)
        peaks = pd.DataFrame({"start": starts, "end": ends, "height": heights})
        return Simulation(treatment, control, positions, peaks)

    @property
    def numpyro_model(self) -> Callable[..., None]:
        """The generative model, as a NumPyro function of `fit`'s data, `length` and `max_regions`."""
        return _numpyro_function(self)

    def _run(
        self, given: tuple[Any, Any, Any, Any], run: tuple[int, ...], progress: bool | None, keep: bool
    ) -> tuple[BoundRegionsFit, RunningSums]:
        draws, chains, warmup, seed = run
        draws, chains = draws_and_chains(draws, chains, _MAX_CHAINS)
        check_kept(draws, chains, len(PARAMETERS))
        warmup, rng = whole_number("warmup", warmup, 0), generator(seed)
        data, loci = as_replicates(*given, self.normalise, LEAST_PROBES)
        probes = Probes.of(self, data, loci)
        sums = RunningSums(probes, self.half_window, self.min_bound, chains, draws, keep)
        options = {"draws": draws, "warmup": warmup, "progress": progress}
        traces = sampling.run(self, probes, rng, sums.digest, chains, **options)
        return BoundRegionsFit._of(self, data, loci, sums, traces), sums


@cache  # NumPyro reuses compiled code only for the same function object
def _numpyro_function(model: BoundRegions) -> Callable[..., None]:
    import numpyro

    from probzoo.engines.segments.distributions import RaisedRegions

    def bound_regions(
        treatment: Any = None,
        control: Any = None,
        positions: Any = None,
        chromosomes: Any = None,
        length: int = 100,
        max_regions: int = 20,
    ) -> None:
        """The sites `baseline`, `variance` and `y`, which is treatment less control in genome order.

        The data are those of `fit`, and set the priors' units. Without them, `length` probes are drawn.
        """
        if treatment is None:
            rows, least = np.arange(whole_number("length", length, 1)), model.min_height or 2.0
            heights = np.array([least, 4 * least])
            probes = Probes(rows, 0.0 * rows, np.ones(length), 0 * rows, 0.0, 1.0, heights)
        else:
            given = treatment, control, positions, chromosomes
            probes = Probes.of(model, *as_replicates(*given, model.normalise, LEAST_PROBES))
        background = BASELINE.sample(probes.units), NOISE.sample(probes.units)
        variances = _VARIANCES * (model.variances == "region")
        levels = grid(*background, probes.unit * probes.heights, _CELLS, variances, probes.unit)
        counts = jnp.arange(whole_number("max_regions", max_regions, 1) + 1.0)
        log_priors = counts * np.log(model.rate) - gammaln(counts + 1)
        raised = RaisedRegions(levels, jnp.asarray(probes.weights), jnp.asarray(probes.firsts), log_priors)
        numpyro.sample("y", raised, obs=None if treatment is None else jnp.asarray(probes.differences))

    return bound_regions
