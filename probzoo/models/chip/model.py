"""The model object: settings in, results out."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from probzoo.core.checks import generator, number_between, one_of, set_fields, whole_number
from probzoo.core.posterior import check_kept, draws_and_chains
from probzoo.core.running.checkpoints import Checkpoint, resuming
from probzoo.core.running.options import running
from probzoo.engines.genomics.normalisation import checked_steps
from probzoo.engines.genomics.replicates import as_replicates
from probzoo.models.chip import sampling
from probzoo.models.chip.fit import SCALARS, BoundRegionsFit
from probzoo.models.chip.probes import LEAST_PROBES, Probes
from probzoo.models.chip.simulation import Simulation, simulate
from probzoo.models.chip.tally import Tally

if TYPE_CHECKING:
    from probzoo.models.chip.posterior import BoundRegionsPosterior

_MAX_CHAINS = 64
_NEEDS_FLOAT64 = "it takes each region's sums as differences of long running sums"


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
        half_window = whole_number("half_window", self.half_window, 0, 1000)
        checked: dict[str, Any] = {
            "half_window": half_window,
            "min_bound": whole_number("min_bound", self.min_bound, 1, 2 * half_window + 1),
            **{name: number_between(name, getattr(self, name), 0, 1) for name in ("cutoff", "rate")},
            **{
                name: whole_number(name, getattr(self, name), 0)
                for name in ("min_probes", "min_length", "merge_gap")
            },
            "max_gap": None if self.max_gap is None else whole_number("max_gap", self.max_gap, 1),
            "min_height": None
            if self.min_height is None
            else number_between("min_height", self.min_height, 0),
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
            seed: The same seed gives the same result.
            progress: Whether to show a progress bar. By default, long fits do in a terminal or notebook.
            device, precision, executor, checkpoint: How it runs, as docs/devices.md describes.
        """
        with (
            running(device, precision, executor, _NEEDS_FLOAT64),
            resuming(
                checkpoint, self, treatment, control, positions, chromosomes, draws, chains, warmup, seed
            ),
        ):
            data = treatment, control, positions, chromosomes
            return self._run(data, draws, chains, warmup, seed, progress, keep=False)[0]._announced()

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
    ) -> "BoundRegionsPosterior":
        """The same run as `fit`, which also keeps each draw's regions, for ArviZ and LOO."""
        from probzoo.models.chip.posterior import BoundRegionsPosterior

        with (
            running(device, precision, executor, _NEEDS_FLOAT64),
            resuming(
                checkpoint, self, treatment, control, positions, chromosomes, draws, chains, warmup, seed
            ),
        ):
            data = treatment, control, positions, chromosomes
            fit, tally = self._run(data, draws, chains, warmup, seed, progress, keep=True)
            return BoundRegionsPosterior(
                fit=fit, draws=fit._traces, converged=fit.converged, notes=fit.notes, _drawn=tally.regions()
            )._announced()

    def simulate(
        self, probes: int = 5000, *, regions: int = 5, replicates: int = 3, noise: float = 1.0, seed: int = 0
    ) -> Simulation:
        """Draw `(treatment, control, positions, regions)` with Wu's peaks. `noise` is one replicate's sd."""
        return simulate(probes, regions, replicates, noise, generator(seed))

    @property
    def numpyro_model(self) -> Callable[..., None]:
        """The generative model, as a NumPyro function of `fit`'s data, `length` and `max_regions`."""
        from probzoo.models.chip.generative import numpyro_function

        return numpyro_function(self)

    def _run(
        self,
        given: tuple[Any, Any, Any, Any],
        draws: int,
        chains: int,
        warmup: int,
        seed: int,
        progress: bool | None,
        keep: bool,
    ) -> tuple[BoundRegionsFit, Tally]:
        draws, chains = draws_and_chains(draws, chains, _MAX_CHAINS)
        check_kept(draws, chains, len(SCALARS))
        warmup, rng = whole_number("warmup", warmup, 0), generator(seed)
        data, loci = as_replicates(*given, self.normalise, LEAST_PROBES)
        probes = Probes.of(self, data, loci)
        tally = Tally(probes, self.half_window, self.min_bound, chains, draws, keep)
        traces = sampling.run(
            self, probes, rng, tally.digest, chains, draws=draws, warmup=warmup, progress=progress
        )
        return BoundRegionsFit._of(self, data, loci, probes, tally, traces), tally
