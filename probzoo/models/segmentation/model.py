"""The model object: settings in, results out."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from probzoo.core.checks import (
    generator,
    one_of,
    positive,
    probabilities,
    set_fields,
    shaped,
    true_or_false,
    whole_number,
)
from probzoo.core.errors import InputError
from probzoo.core.posterior import check_kept, draws_and_chains
from probzoo.core.progress import progress_bar
from probzoo.core.running.checkpoints import Checkpoint, resuming
from probzoo.core.running.options import running
from probzoo.engines.genomics.normalisation import checked_steps, raw_note
from probzoo.models.segmentation import flicker
from probzoo.models.segmentation.fit import SegmentationFit
from probzoo.models.segmentation.parameters import Hyperparameters
from probzoo.models.segmentation.problem import Problem, solve
from probzoo.models.segmentation.simulation import Simulation, simulate
from probzoo.models.segmentation.track import as_placed

if TYPE_CHECKING:
    from probzoo.models.segmentation.posterior import SegmentationPosterior

_MAX_STATES, _MAX_COMPONENTS = 32, 1000
_MAX_KEPT_SEGMENTS = 20_000_000
_NEEDS_FLOAT64 = "the weights of a long segment's starts are differences of large numbers"


@dataclass(frozen=True)
class Segmentation:
    """A Markov chain of states. On entering state k, a segment draws its own mean and variance:

        variance ~ InverseGamma(shapes[k], scales[k])     mean ~ N(centers[k], spreads[k] variance)

    and its observations are independent N(mean, variance).

    Args:
        states: Their number. Copy numbers want 3: loss, normal and gain.
        method: "bcmix", in time linear in the length, or "exact", in quadratic time.
        components: BCMIX's M: how many starts of the current segment each state keeps. By default 20, and
            more for up to 50,000 loci.
        newest: BCMIX's m: how many of them are simply the latest. By default, half.
        pooled: Whether the chromosomes share their hyperparameters.
        robust: Whether to clip lone outliers and make changes rare, as array data need. "auto" does so,
            with a warning, if the plain fit flickers between states.
        centers, spreads, shapes, scales, transition: Each one that is given is held, and EM fits the rest.
        normalise: Steps for raw intensities, in order, from "median", "log" and "centre".
    """

    states: int = 2
    _: KW_ONLY
    method: str = "bcmix"
    components: int | None = None
    newest: int | None = None
    pooled: bool = True
    robust: bool | str = "auto"
    centers: Any = None
    spreads: Any = None
    shapes: Any = None
    scales: Any = None
    transition: Any = None
    normalise: Any = ()

    def __post_init__(self) -> None:
        states = whole_number("states", self.states, 1, _MAX_STATES)
        if self.components is None and self.newest is not None:
            raise InputError("newest is a part of components, so give both.")
        checked: dict[str, Any] = {
            "states": states,
            "method": one_of("method", self.method, ("bcmix", "exact")),
            "pooled": true_or_false("pooled", self.pooled),
            "robust": one_of("robust", self.robust, ["auto"])
            if isinstance(self.robust, str)
            else true_or_false("robust", self.robust),
            "normalise": checked_steps(self.normalise),
        }
        if self.components is not None:
            checked["components"] = whole_number("components", self.components, 2, _MAX_COMPONENTS)
        if self.newest is not None:
            checked["newest"] = whole_number("newest", self.newest, 1, checked["components"] - 1)
        for name, check in zip(
            Hyperparameters._fields[:4], (shaped, positive, positive, positive), strict=True
        ):
            if getattr(self, name) is not None:
                checked[name] = tuple(check(name, getattr(self, name), (states,)).tolist())
        if min(checked.get("shapes", [2])) <= 1:
            raise InputError("shapes must be above 1, or a segment's variance has no mean.")
        if self.transition is not None:
            rows = np.round(probabilities("transition", self.transition, (states, states)), 15)
            checked["transition"] = tuple(map(tuple, rows.tolist()))
        set_fields(self, checked)

    def fit(
        self,
        y: Any,
        positions: Any = None,
        chromosomes: Any = None,
        *,
        seed: int = 0,
        progress: bool | None = None,
        device: Any = None,
        precision: str = "float64",
        executor: Executor | None = None,
        checkpoint: Checkpoint = None,
    ) -> SegmentationFit:
        """Fit the hyperparameters by EM, and smooth.

        Args:
            y: One sequence, or a list or dict with one for each chromosome. NaN is a missing observation.
                A column from `read_track` brings its coordinates with it.
            positions: In bases, counted from 1, in any order; or two columns with BED's starts and ends.
                Rows at one position share a segment.
            chromosomes: A name for each row, or one for all.
            seed: The same seed gives the same result.
            progress: Whether to show a progress bar. By default, long fits do in a terminal or notebook.
            device, precision, executor, checkpoint: How it runs, as docs/devices.md describes.
        """
        with (
            running(device, precision, executor, _NEEDS_FLOAT64),
            resuming(checkpoint, self, y, positions, chromosomes, seed),
        ):
            return self._fit(y, positions, chromosomes, generator(seed), progress)[0]._announced()

    def sample(
        self,
        y: Any,
        positions: Any = None,
        chromosomes: Any = None,
        *,
        draws: int = 1000,
        chains: int = 4,
        seed: int = 0,
        progress: bool | None = None,
        device: Any = None,
        precision: str = "float64",
        executor: Executor | None = None,
        checkpoint: Checkpoint = None,
    ) -> "SegmentationPosterior":
        """Draw independent segmentations, with their means and variances, at the fitted hyperparameters."""
        from probzoo.models.segmentation.posterior import SegmentationPosterior

        with (
            running(device, precision, executor, _NEEDS_FLOAT64),
            resuming(checkpoint, self, y, positions, chromosomes, draws, chains, seed),
        ):
            draws, chains = draws_and_chains(draws, chains)
            check_kept(draws, chains, 1, "segments", _MAX_KEPT_SEGMENTS)
            rng = generator(seed)
            fit, problem = self._fit(y, positions, chromosomes, rng, progress)
            check_kept(draws, chains, len(fit._runs[0]), "segments", _MAX_KEPT_SEGMENTS)
            return SegmentationPosterior._draw(fit, problem, chains, draws, rng)._announced()

    def simulate(self, length: Any = 1000, *, seed: int = 0) -> Simulation:
        """Draw `(y, path, mean, variance)` from the held hyperparameters. A list of lengths gives lists.

        The others are centers 0, 3, 6, ..., spreads 0.5, shapes 3, scales 2 and a 99% chance to stay.
        """
        return simulate(self, length, generator(seed))

    @property
    def numpyro_model(self) -> Callable[..., None]:
        """The generative model, as a NumPyro function of `fit`'s data, or else of a `length`."""
        from probzoo.models.segmentation.generative import numpyro_function

        return numpyro_function(self)

    def _fit(
        self, y: Any, positions: Any, chromosomes: Any, rng: np.random.Generator, progress: bool | None
    ) -> tuple[SegmentationFit, Problem]:
        data, loci = as_placed(y, positions, chromosomes, self.normalise)
        with progress_bar("Fitting", None, progress) as bar:
            problem, found = solve(self, data, loci, rng, bar.update)
            smoothed, log_likelihood = problem.smooth([own.hyper for own in found])
        converged = all(own.converged for own in found)
        notes = {
            "EM has not converged. Fit fewer states.": not converged,
            flicker.NOTE: problem.robust and self.robust == "auto",
        }
        fit = SegmentationFit(
            model=self,
            **problem.from_parts([own.hyper for own in found])._asdict(),
            log_likelihood=log_likelihood,
            robust=problem.robust,
            converged=converged,
            notes=(
                *(note for note, applies in notes.items() if applies),
                *raw_note(data.values, self.normalise),
            ),
            _data=data,
            _loci=loci,
            _smoothed=smoothed,
        )
        return fit, problem
