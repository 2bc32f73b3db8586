"""Stochastic segmentation: the settings, simulation and the NumPyro function."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from probzoo.core import checks
from probzoo.core.checks import generator, one_of, positive, true_or_false, whole_number
from probzoo.core.errors import InputError
from probzoo.core.parameters import Units
from probzoo.core.posterior import check_kept, draws_and_chains
from probzoo.core.progress import progress_bar
from probzoo.core.running.checkpoints import Checkpoint, resuming
from probzoo.core.running.options import running
from probzoo.core.running.scope import float64
from probzoo.engines.genomics.loci import Loci
from probzoo.engines.genomics.samples import checked_steps, raw_note
from probzoo.engines.markov.chains import checked_chain, checked_lengths, draw_paths
from probzoo.engines.segments.bcmix import Pruning
from probzoo.kernels import bcmix
from probzoo.kernels.markov import stationary_distribution
from probzoo.models.segmentation.estimation import Problem, solve
from probzoo.models.segmentation.parameters import PARAMETERS, Hyperparameters, sticky
from probzoo.models.segmentation.results import SegmentationFit, SegmentationPosterior
from probzoo.models.segmentation.track import Track, as_placed

_MAX_STATES, _MAX_COMPONENTS = 32, 1000  # a locus takes time and memory in proportion to their product
_MAX_KEPT_SEGMENTS = 20_000_000  # 1 GB
_NEEDS_FLOAT64 = "the weights of a long segment's starts are differences of large numbers"
_FLICKERED = (
    "A plain fit flickered between states, as it does on outliers or slow waves. So outliers were clipped "
    "and changes were made rare. Set robust to True to silence this, or to False for the plain fit."
)


class Simulation(NamedTuple):
    """Arrays for one chromosome, or lists of arrays for several."""

    y: Any
    path: Any
    mean: Any
    variance: Any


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

    Example:
        >>> y = np.repeat([0, 9, 0], [80, 90, 80]) + np.random.default_rng(0).normal(size=250)
        >>> pz.Segmentation().fit(y).segments["start"].tolist()
        [0, 80, 170]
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
        for own in PARAMETERS[:-1]:
            if (given := getattr(self, own.name)) is not None:
                check = positive if own.constraint == "positive" else checks.shaped
                checked[own.name] = tuple(check(own.name, given, (states,)).tolist())
        if min(checked.get("shapes", [2])) <= 1:
            raise InputError("shapes must be above 1, or a segment's variance has no mean.")
        if self.transition is not None:
            rows = np.round(checks.probabilities("transition", self.transition, (states, states)), 15)
            checked["transition"] = tuple(map(tuple, rows.tolist()))
        checks.set_fields(self, checked)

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

        Returns:
            The hyperparameters, the posterior at each locus, and the called segments.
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
    ) -> SegmentationPosterior:
        """Draw independent segmentations, with their means and variances, at the fitted hyperparameters.

        Args:
            y, positions, chromosomes, seed, progress, device, precision, executor, checkpoint: As in `fit`.
            draws, chains: How many draws to keep on each of how many chains.

        Returns:
            The draws, with the fit that they come from.
        """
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

        Args:
            length: The number of loci, or a list with that of each chromosome.
            seed: The same seed gives the same track.

        Returns:
            At each locus the observation, the state, and its segment's mean and variance.
        """
        rng, lengths, ones = generator(seed), checked_lengths(length), np.ones(self.states)
        usual = 3.0 * np.arange(self.states), ones / 2, 3 * ones, 2 * ones, sticky(self.states, 0.99)
        hyper = Hyperparameters(*usual)._replace(**{name: np.array(own) for name, own in self._held.items()})
        transition, initial = checked_chain(self.states, hyper.transition)
        with float64():
            path = draw_paths(initial, transition, lengths, rng)
        cuts = np.cumsum(lengths)[:-1]
        changes = np.diff(path, prepend=-1) != 0
        changes[cuts] = True
        segment = np.cumsum(changes) - 1
        by_segment = hyper.prior.take(path[changes]).draw(rng)
        means, variances = (own[segment] for own in by_segment)
        drawn = rng.normal(means, np.sqrt(variances)), path, means, variances
        return Simulation(*(np.split(own, cuts) if np.ndim(length) else own for own in drawn))

    @property
    def numpyro_model(self) -> Callable[..., None]:
        """The generative model, as a NumPyro function of `fit`'s data, or else of a `length`."""
        return _numpyro_function(self)

    @property
    def _held(self) -> dict[str, Any]:
        held = {own.name: given for own in PARAMETERS if (given := getattr(self, own.name)) is not None}
        return held | ({"transition": ((1.0,),)} if self.states == 1 else {})

    def _pruning(self, loci: int) -> Pruning | None:
        return None if self.method == "exact" else Pruning.of(self.components, self.newest, loci)

    def _fit(
        self, y: Any, positions: Any, chromosomes: Any, rng: np.random.Generator, progress: bool | None
    ) -> tuple[SegmentationFit, Problem]:
        data, loci = as_placed(y, positions, chromosomes, self.normalise)
        with progress_bar("Fitting", None, progress) as bar:
            problem, each, converged = solve(self, data, loci, rng, bar.update)
            smoothed, log_likelihood = problem.smooth(each)
        notes: tuple[str, ...] = ("EM has not converged. Fit fewer states.",) * (not converged)
        notes += (_FLICKERED,) * (problem.robust and self.robust == "auto")
        fit = SegmentationFit(
            model=self,
            **problem.joined(each).to_user(problem.parts[0].track.units)._asdict(),
            log_likelihood=log_likelihood,
            robust=problem.robust,
            converged=converged,
            notes=notes + raw_note(data.values, self.normalise),
            _data=data,
            _loci=loci,
            _smoothed=smoothed,
        )
        return fit, problem


@cache  # NumPyro reuses compiled code only for the same function object
def _numpyro_function(model: Segmentation) -> Callable[..., None]:
    import numpyro

    from probzoo.engines.segments.distributions import MarkovSegments

    def segmentation(
        y: Any = None, positions: Any = None, chromosomes: Any = None, length: int = 100
    ) -> None:
        """A site for each hyperparameter that is not held, and `y`. The chromosomes are pooled.

        The arguments are those of `fit`, and set the priors' units; missing values are left out of the site,
        and none is clipped. Without `y`, `length` points are drawn.
        """
        if y is None:
            loci = Loci.counted(np.array([whole_number("length", length, 1)]))
            observed, of_rows, units, sd = None, loci.of_rows, Units(), 1.0
        else:
            data, loci = as_placed(y, positions, chromosomes, model.normalise)
            known, units = ~np.isnan(data.values), Track.of(data.values, loci, guard_ties=False).units
            observed, of_rows = jnp.asarray(data.values[known]), loci.of_rows[known]
            sd = max(float(np.nanstd(data.values)), units.response)
        held = {name: jnp.array(own) for name, own in model._held.items()}
        free = {own.name: own.sample(model.states, units, sd) for own in PARAMETERS if own.name not in held}
        hyper, pruning = Hyperparameters(**held, **free), model._pruning(len(loci))
        transition = jnp.maximum(hyper.transition, 1e-15)  # so that logarithms and their slopes are finite
        initial = jnp.maximum(stationary_distribution(transition), 1e-15)
        slots, newest = (pruning.components + 1, pruning.newest) if pruning else (int(loci.lengths.max()), 0)
        fixed = bcmix.Model(hyper.prior, initial, transition, newest)
        track = MarkovSegments(fixed, jnp.asarray(of_rows), jnp.asarray(loci.breaks()), slots)
        numpyro.sample("y", track, obs=observed)

    return segmentation
