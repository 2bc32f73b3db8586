"""The population-based test: the settings, the choice of parts, simulation and a NumPyro function."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use

from probzoo.core.checks import generator, not_negative, number_between, one_of, set_fields, whole_number
from probzoo.core.errors import InputError
from probzoo.core.noise import robust_scale
from probzoo.core.progress import progress_bar
from probzoo.core.running.options import running
from probzoo.engines.genomics.loci import Loci
from probzoo.engines.genomics.samples import MAX_SUBJECTS, Replicates, as_replicates, checked_steps, raw_note
from probzoo.models.poptest import fdr
from probzoo.models.poptest.results import NULL_SHARE, PopulationTestFit

LEAST_SUBJECTS, _FEW_SUBJECTS = 20, 200  # the share without an effect has errors of about 0.2 and 0.07
_MANY_REPLICATES = 10  # with so many, a gene's nearest are no longer like it


class Simulation(NamedTuple):
    treatment: np.ndarray
    control: np.ndarray
    changed: np.ndarray  # True for the subjects with an effect, which come first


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

    Example:
        >>> treatment, control, changed = pz.PopulationTest().simulate(400, shift=8)
        >>> bool((pz.PopulationTest().fit(treatment, control).q_values[changed] < 0.1).all())
        True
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

        Returns:
            Each subject's score, p-value and q-value.
        """
        with running(device, precision, executor), progress_bar("Testing", 2, progress) as bar:
            if control is None:
                raise InputError("control must hold numbers: the test compares two groups.")
            given = treatment, control, positions, chromosomes
            data, loci = as_replicates(*given, self.normalise, LEAST_SUBJECTS)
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

        As in Wu's section 3.3.4, x_ij = mu_i + sigma_i e_ij, with sigma_i ~ U(0.5, 1.5) and e a unit AR(1).

        Args:
            subjects, changed, replicates: Their numbers. Each group has so many replicates.
            shift: What the treatment adds to a changed gene.
            correlation, baselines: That of adjacent genes, and the range of their levels.
            seed: The same seed gives the same arrays.

        Returns:
            The arguments of `fit`, and which genes have an effect.
        """
        rng, subjects = generator(seed), whole_number("subjects", subjects, 1, MAX_SUBJECTS)
        changed = subjects // 10 if changed is None else whole_number("changed", changed, 0, subjects)
        correlation = number_between("correlation", correlation, -1, 1)
        shocks = rng.standard_normal((2, subjects, whole_number("replicates", replicates, 1, 1000)))
        shocks[:, 1:] *= np.sqrt(1 - correlation**2)
        means = not_negative("baselines", baselines) * rng.uniform(-0.5, 0.5, (subjects, 1))
        noise = scipy.signal.lfilter([1], [1, -correlation], shocks, axis=1)
        treatment, control = means + rng.uniform(0.5, 1.5, (subjects, 1)) * noise
        effects = np.arange(subjects) < changed
        treatment += number_between("shift", shift, -np.inf) * effects[:, None]
        return Simulation(treatment, control, effects)

    @property
    def numpyro_model(self) -> Callable[..., None]:
        """A normal two-groups model, as a NumPyro function of `treatment`, `control` and `subjects`."""
        return _numpyro_function(self.normalise)

    def _fit(
        self, data: Replicates, loci: Loci, rng: np.random.Generator, tick: Callable[[], object]
    ) -> PopulationTestFit:
        differences, weights = data.differences()
        values, treatments = np.hstack([data.treatment, data.control]), data.treatment.shape[1]
        tested = weights > 0
        # A row that never varies, such as a gene without reads, has no effect and says nothing of the noise.
        varied = tested & (np.fmax.reduce(values, 1) > np.fmin.reduce(values, 1))
        if varied.sum() < LEAST_SUBJECTS or not differences[varied].any():
            raise InputError(
                f"treatment and control are equal, or fewer than {LEAST_SUBJECTS} rows vary at all."
            )
        smoothing = self._smoothing(loci, min(treatments, data.control.shape[1]))
        method = self._method(values.shape[1], treatments)
        if smoothing == "window":
            own = replace(loci, of_rows=loci.of_rows[varied])
            scored = fdr.score_probes(values[varied], treatments, own, self.window, self.half_window)
        else:
            size = 1 if smoothing == "none" else self.neighbours
            scored = fdr.score_genes(values[varied], treatments, size)
        tick()
        if method == "permutation":
            cluster = 2 * self.half_window + 1 if smoothing == "window" else 1
            found = fdr.by_permutation(scored.scores, *scored.null(rng), cluster, self.alternative)
        else:
            found = fdr.by_mixture(scored.scores, self.alternative, rng)
        results = np.where(tested, [[0.0], [1.0], [1.0]], np.nan)
        results[:, varied] = scored.scores, found.p_values, found.q_values
        return PopulationTestFit(
            model=self,
            **dict(zip(("scores", "p_values", "q_values"), results, strict=True)),
            null_share=found.null_share,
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
        permutable = fdr.other_labellings(samples, treatments) > 0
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


@cache  # NumPyro reuses compiled code only for the same function object
def _numpyro_function(normalise: tuple[str, ...]) -> Callable[..., None]:
    """The test has no likelihood. This normal model, with vague priors, is what it is held against."""
    import numpyro
    import numpyro.distributions as dist

    def two_groups(treatment: Any = None, control: Any = None, subjects: int = 100) -> None:
        """Each subject has a variance v ~ freedom noise^2 / chi^2, and a level ~ N(center, level_spread^2 v).

        With the chance 1 - `null_share`, its treatments add an effect ~ N(shift, effect_spread^2 v).
        These are integrated out of the site `y`, whose rows are the complete subjects' samples.
        Without data, `subjects` are drawn with three samples in each group.
        """
        if treatment is None:
            observed, treated, middle, unit = None, np.arange(6) < 3, 0.0, 1.0
            subjects = whole_number("subjects", subjects, 1)
        else:
            data, _ = as_replicates(treatment, control, None, None, normalise, 1)
            values = np.hstack([data.treatment, data.control])
            observed = values[~np.isnan(values).any(1)]
            subjects, treated = len(observed), np.arange(values.shape[1]) < data.treatment.shape[1]
            middle, unit = np.nanmedian(values), robust_scale(np.diff(values)) / np.sqrt(2)
        null_share = NULL_SHARE.sample()
        center = numpyro.sample("center", dist.Normal(middle, 10 * unit))
        shift = numpyro.sample("shift", dist.Normal(0, 5 * unit))
        noise = numpyro.sample("noise", dist.LogNormal(np.log(unit), 1))
        freedom = numpyro.sample("freedom", dist.Gamma(2, 0.1))
        level_spread = numpyro.sample("level_spread", dist.LogNormal(0, 2))
        effect_spread = numpyro.sample("effect_spread", dist.LogNormal(1, 1))
        changed = jnp.array([0 * treated, 1 * treated])
        effects = effect_spread**2 * changed[:, :, None] * changed[:, None]
        root = noise * jnp.linalg.cholesky(jnp.eye(len(treated)) + level_spread**2 + effects)
        groups = dist.MultivariateStudentT(freedom, center + shift * changed, root)
        mixture = dist.MixtureSameFamily(dist.Categorical(jnp.array([null_share, 1 - null_share])), groups)
        with numpyro.plate("subject", subjects):
            numpyro.sample("y", mixture, obs=observed)

    return two_groups
