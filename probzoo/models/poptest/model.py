"""The model object: settings in, results out."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from probzoo.core.checks import generator, one_of, set_fields, whole_number
from probzoo.core.errors import InputError
from probzoo.core.progress import progress_bar
from probzoo.core.running.options import running
from probzoo.engines.genomics.loci import Loci
from probzoo.engines.genomics.normalisation import checked_steps, raw_note
from probzoo.engines.genomics.replicates import Replicates, as_replicates
from probzoo.models.poptest import fdr, statistics
from probzoo.models.poptest.fit import PopulationTestFit
from probzoo.models.poptest.simulation import Simulation, simulate

LEAST_SUBJECTS = 20
_FEW_SUBJECTS = 200
_MANY_REPLICATES = 10  # with so many, a gene's nearest are no longer like it


@dataclass(frozen=True)
class PopulationTest:
    """Whether treatment differs from control, for many subjects that lend each other their samples.

    Args:
        alternative: "two-sided", "greater" for treatment above control, or "less".
        fdr: The null distribution's source: "permutation", or the "mixture" of SA-FDR. "auto" permutes
            unless there is just one sample in each group.
        smoothing: "neighbours" for genes, "window" for tiling arrays, or "none". "auto" takes "window" if
            there are positions, and they mostly lie within half a window of each other; and "none" for
            genes with ten or more samples in each group.
        neighbours: How many genes are averaged, with the gene itself.
        window: The width in bases over which probes are averaged.
        half_window: The scan statistic averages the scores of so many probes to either side.
        normalise: Steps for raw arrays, in order, from "quantile", "median", "log" and "centre".
    """

    alternative: str = "two-sided"
    _: KW_ONLY
    fdr: str = "auto"
    smoothing: str = "auto"
    neighbours: int = 10
    window: int = 1000
    half_window: int = 5
    normalise: Any = ()

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "alternative": one_of("alternative", self.alternative, ("two-sided", "greater", "less")),
            "fdr": one_of("fdr", self.fdr, ("auto", "permutation", "mixture")),
            "smoothing": one_of("smoothing", self.smoothing, ("auto", "neighbours", "window", "none")),
            "neighbours": whole_number("neighbours", self.neighbours, 1, 200),
            "window": whole_number("window", self.window, 1, 10**9),
            "half_window": whole_number("half_window", self.half_window, 0, 1000),
            "normalise": checked_steps(self.normalise),
        }
        set_fields(self, checked)

    def fit(
        self,
        treatment: Any,
        control: Any,
        positions: Any = None,
        chromosomes: Any = None,
        *,
        seed: int = 0,
        progress: bool | None = None,
        device: Any = None,
        precision: str = "float64",
        executor: Executor | None = None,
    ) -> PopulationTestFit:
        """Score every subject, and give its q-value.

        Args:
            treatment, control: Subjects x replicates on a log scale, or one replicate each. NaN is missing.
                A pandas index, such as gene names, carries through. Columns from `read_track` bring their
                coordinates with them.
            positions: In bases, counted from 1, in any order; or two columns with BED's starts and ends.
            chromosomes: A name for each row, or one for all.
            seed: The same seed gives the same result.
            progress: Whether to show a progress bar. By default, long fits do in a terminal or notebook.
            device, precision, executor: How it runs, as docs/devices.md describes.
        """
        with running(device, precision, executor), progress_bar("Testing", 2, progress) as bar:
            if control is None:
                raise InputError("control must hold numbers: the test compares two groups.")
            data, loci = as_replicates(
                treatment, control, positions, chromosomes, self.normalise, LEAST_SUBJECTS
            )
            return self._fit(data, loci, generator(seed), bar.update)._announced()

    def simulate(
        self,
        subjects: int = 2500,
        *,
        changed: int | None = None,
        replicates: int = 3,
        shift: float = 3.0,
        correlation: float = 0.3,
        baselines: float = 1.0,
        seed: int = 0,
    ) -> Simulation:
        """Draw `(treatment, control, changed)` for genes. By default a tenth of them are changed by `shift`.

        `correlation` is that of adjacent genes, and `baselines` the range of their levels.
        """
        return simulate(subjects, changed, replicates, shift, correlation, baselines, generator(seed))

    @property
    def numpyro_model(self) -> Callable[..., None]:
        """A normal two-groups model, as a NumPyro function of `treatment`, `control` and `subjects`."""
        from probzoo.models.poptest.generative import numpyro_function

        return numpyro_function(self.normalise)

    def _fit(
        self, data: Replicates, loci: Loci, rng: np.random.Generator, tick: Callable[[], object]
    ) -> PopulationTestFit:
        differences, weights = data.differences()
        values, treatments, tested = (
            np.hstack([data.treatment, data.control]),
            data.treatment.shape[1],
            weights > 0,
        )
        # A row that never varies, such as a gene without reads, has no effect and says nothing of the noise.
        varied = tested & (np.fmax.reduce(values, 1) > np.fmin.reduce(values, 1))
        if varied.sum() < LEAST_SUBJECTS or not differences[varied].any():
            raise InputError(
                f"treatment and control are equal, or fewer than {LEAST_SUBJECTS} rows vary at all."
            )
        smoothing, method = (
            self._smoothing(loci, min(treatments, data.control.shape[1])),
            self._method(values.shape[1], treatments),
        )
        if smoothing == "window":
            own = replace(loci, of_rows=loci.of_rows[varied])
            scored = statistics.score_probes(values[varied], treatments, own, self.window, self.half_window)
        else:
            scored = statistics.score_genes(
                values[varied], treatments, 1 if smoothing == "none" else self.neighbours
            )
        tick()
        if method == "permutation":
            cluster = 2 * self.half_window + 1 if smoothing == "window" else 1
            verdict = fdr.by_permutation(scored.scores, *scored.null(rng), cluster, self.alternative)
        else:
            verdict = fdr.by_mixture(scored.scores, self.alternative, rng)
        results = np.where(tested, [[0.0], [1.0], [1.0]], np.nan)
        results[:, varied] = scored.scores, verdict.p_values, verdict.q_values
        return PopulationTestFit(
            model=self,
            **dict(zip(("scores", "p_values", "q_values"), results, strict=True)),
            null_share=verdict.null_share,
            smoothing=smoothing,
            fdr=method,
            converged=True,
            notes=(*_notes(data, tested), *raw_note(values, self.normalise)),
            _data=data,
            _loci=loci,
        )

    def _smoothing(self, loci: Loci, replicates: int) -> str:
        if self.smoothing == "window" and not loci.placed:
            raise InputError("smoothing='window' needs positions.")
        if self.smoothing != "auto":
            return self.smoothing
        near = (np.diff(loci.starts) <= self.window / 2) & ~loci.breaks()[1:]
        if loci.placed and 2 * near.sum() > len(near):
            return "window"
        return "neighbours" if replicates < _MANY_REPLICATES else "none"

    def _method(self, samples: int, treatments: int) -> str:
        permutable = statistics.other_labellings(samples, treatments) > 0
        if self.fdr == "permutation" and not permutable:
            raise InputError("One sample in each group cannot be permuted. Leave fdr at its default.")
        return self.fdr if self.fdr != "auto" else "permutation" if permutable else "mixture"


def _notes(data: Replicates, tested: np.ndarray) -> list[str]:
    notes = []
    if not tested.all():
        first = tested.argmin() if data.index is None else data.index[tested.argmin()]
        notes.append(
            f"{np.count_nonzero(~tested):,} row(s) have no value in one group, so their results are NaN. "
            f"The first is {first}."
        )
    if tested.sum() < _FEW_SUBJECTS:
        notes.append(f"{tested.sum()} subjects are few, so the q-values are rough. Are rows the subjects?")
    return notes
