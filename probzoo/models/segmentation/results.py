"""The fitted hyperparameters with the smoothed track under them, and draws of whole segmentations."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from probzoo.core.checks import set_fields, tail_of
from probzoo.core.parameters import LEVEL, VARIANCE, Estimate, Parameter, estimate_table, normal_quantile
from probzoo.core.plotting import colours, literal, new_figure, unboxed
from probzoo.core.posterior import ModelPosterior, normal_log_density
from probzoo.core.running.scope import float64
from probzoo.core.schema import Group, Schema, Stored, settings_of
from probzoo.core.sequences import SEQUENCES, Sequences
from probzoo.engines.genomics.tracks import MARK, GenomicResult, draw_along_genome, extremes, genome_axis
from probzoo.engines.segments.bcmix import draw_normal, record_for_draws
from probzoo.inference.information import warn_unless_identified
from probzoo.models.segmentation.estimation import Problem, Smoothed
from probzoo.models.segmentation.parameters import PARAMETERS, Hyperparameters

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.segmentation.model import Segmentation

_CLEAR = 0.8  # a state's probability; a higher one would merge more neighbouring segments
_MEANS = Parameter("means", ("segment",), "real", LEVEL)
_VARIANCES = Parameter("variances", ("segment",), "positive", VARIANCE)

_HYPERPARAMETERS = {own.name: own.name for own in PARAMETERS}  # without axes, which depend on `pooled`
_BY_LOCUS = "mean", "mean_sd", "variance", "log_variance", "log_variance_sd"
_SMOOTHED = {"state_probs": Stored("state_probs", ("locus", "state"))}
_SMOOTHED |= {name: Stored(name, ("locus",)) for name in _BY_LOCUS}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SegmentationFit(GenomicResult):
    """Arrays have a row for each row of the data, in its order.

    States rise in center, unless a hyperparameter is given. With `pooled=False`, the
    hyperparameters have a first axis for the chromosome.

    Attributes:
        centers, spreads, shapes, scales, transition: The hyperparameters, fitted or held.
        log_likelihood: With the segments and their parameters summed out.
        robust: Whether outliers were clipped and changes made rare.

    Example:
        >>> y = np.repeat([2, 9], 125) + np.random.default_rng(0).normal(size=250)
        >>> pz.Segmentation().fit(y).mean[[0, -1]].round()
        array([2., 9.])
    """

    model: "Segmentation"
    centers: np.ndarray
    spreads: np.ndarray
    shapes: np.ndarray
    scales: np.ndarray
    transition: np.ndarray
    log_likelihood: float
    robust: bool
    _data: Sequences
    _smoothed: Smoothed  # by locus
    # No fields: `summary` fills these in, at a pass over the data for each error, and they are then saved.
    _errors = _identified = None

    _kind: ClassVar[str] = "segment.fit"
    _signal: ClassVar[str] = "mean"
    _schema: ClassVar[Schema] = {
        "model": settings_of("Segmentation"),
        "data": Stored("_data", codec=SEQUENCES),
        **_HYPERPARAMETERS,
        "log_likelihood": "log_likelihood",
        "robust": "robust",
        "smoothed": Stored("_smoothed", codec=Group(Smoothed, _SMOOTHED)),
        "errors": Stored("_errors", codec=Group(Hyperparameters, _HYPERPARAMETERS)),
        "identified": "_identified",
    }

    @property
    def mean(self) -> Any:
        """The posterior mean of the level."""
        return self._by_row(self._smoothed.mean)

    @property
    def variance(self) -> Any:
        """The posterior mean of the noise's variance."""
        return self._by_row(self._smoothed.variance)

    @property
    def state_probs(self) -> Any:
        return self._by_row(self._smoothed.state_probs)

    @property
    def segments(self) -> pd.DataFrame:
        """The runs of the likeliest state, with its average probability, mean and variance."""
        own, (firsts, stops) = self._smoothed, self._runs
        probs, mean, variance = (
            np.add.reduceat(values, firsts).T / (stops - firsts)
            for values in (own.state_probs, own.mean, own.variance)
        )
        columns = {"state": probs.argmax(0), "probability": probs.max(0), "mean": mean, "variance": variance}
        return self._loci.spans(firsts, stops).assign(loci=stops - firsts, **columns).rename_axis("segment")

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The hyperparameters with their standard errors, which take a pass over the data for each.

        Args:
            level: The probability that each interval holds.

        Returns:
            The columns `estimate`, `se`, `lower` and `upper`. A held value has no error.
        """
        tail_of(level)
        if self._errors is None:
            problem = Problem.of(self.model, self._data, self._loci, self.robust)
            with float64():
                found = [part.errors(hyper) for part, hyper in problem.with_parts(self._hyper)]
            each, identified = zip(*found, strict=True)
            set_fields(self, {"_errors": problem.joined(each), "_identified": all(identified)})
        warn_unless_identified(bool(self._identified))
        errors: Any = self._errors
        trials = np.where(errors.transition > 0, len(self._loci), 1e30)  # a held one has no width
        described = (replace(own, axes=("chrom",) * (not self.model.pooled) + own.axes) for own in PARAMETERS)
        return estimate_table(map(Estimate, described, self._hyper, errors, [trials] * len(errors)), level)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Each observation with the mean, the variance, their bands, and the states' probabilities.

        Args:
            level: The probability that each band holds.

        Returns:
            The data and their coordinates, with `mean`, `variance`, their bounds, `state` and `prob_0`, ...
        """
        places = self._loci.columns() if self._data.labels is None else {}
        table = self._data.table({**places, **self._columns(level)})
        return table[[*places, *(name for name in table if name not in places)]]

    def plot(self) -> "Figure":
        """The data with the mean and its band, over the noise and the state probabilities.

        Returns:
            A new Matplotlib figure.
        """
        figure = new_figure(10, 5.6)
        level, noise, states = figure.subplots(3, sharex=True, height_ratios=[4, 1.3, 1])
        x, kept = genome_axis(states, self._loci), extremes(self._smoothed.mean)
        draw_along_genome(level, x[self._loci.of_rows], self._data.values, self._loci)
        x, bands = x[kept], {name: own[kept] for name, own in self._bands(0.95).items()}
        for panel, name, scale in ((level, "mean", np.asarray), (noise, "variance", np.sqrt)):
            lower, upper = (scale(bands[f"{name}_{end}"]) for end in ("lower", "upper"))
            panel.fill_between(x, lower, upper, step="mid", color=MARK, alpha=0.3, lw=0, label="95% band")
            panel.step(x, scale(bands[name]), where="mid", color="#882255", lw=1, label="posterior mean")
        probs = self._smoothed.state_probs[kept].T
        labels = [f"state {state}" for state in range(len(probs))]
        states.stackplot(x, probs, colors=colours(len(probs)), labels=labels, step="mid", lw=0)
        level.set(ylabel=literal(self._data.name))
        noise.set(ylabel="noise sd", ylim=(0, 3 * np.sqrt(np.quantile(bands["variance"], 0.9))))
        states.set(ylabel="probability", ylim=(0, 1))
        handles = [handle for panel in (level, states) for handle in panel.get_legend_handles_labels()[0]]
        figure.legend(handles=handles, loc="outside upper center", ncols=min(len(handles), 8), frameon=False)
        return unboxed(figure)

    def __repr__(self) -> str:
        where = self._loci.describe() * (self._data.labels is None)
        found = f"{self.model.states} states, {len(self._runs[0]):,} segments"
        return f"<Segmentation fit: {found}, {self._data.describe()}{where}>"

    def _by_row(self, values: np.ndarray) -> Any:
        return self._data.like_input(values[self._loci.of_rows])

    def _bands(self, level: float) -> dict[str, np.ndarray]:
        """By locus, from a normal mean and a lognormal variance that have the posterior's moments."""
        own, z = self._smoothed, normal_quantile(level)
        return {
            "mean": own.mean,
            "mean_lower": own.mean - z * own.mean_sd,
            "mean_upper": own.mean + z * own.mean_sd,
            "variance": own.variance,
            "variance_lower": np.exp(own.log_variance - z * own.log_variance_sd),
            "variance_upper": np.exp(own.log_variance + z * own.log_variance_sd),
        }

    def _columns(self, level: float = 0.95) -> dict[str, np.ndarray]:
        probs = self._smoothed.state_probs
        columns = self._bands(level) | {"state": probs.argmax(1)}
        columns |= {f"prob_{state}": own for state, own in enumerate(probs.T)}
        return {name: values[self._loci.of_rows] for name, values in columns.items()}

    def _features(self) -> pd.DataFrame:
        return self.segments.assign(name=lambda frame: "state_" + frame["state"].astype(str))

    @cached_property
    def _runs(self) -> tuple[np.ndarray, np.ndarray]:
        """The first locus of each called segment, and the one after its last.

        Between two runs that are never clear, the likeliest state changes by chance, so they are one.
        """
        probs, breaks = self._smoothed.state_probs, self._loci.breaks()
        firsts = np.flatnonzero(breaks | (np.diff(probs.argmax(1), prepend=-1) != 0))
        clear = np.maximum.reduceat(probs, firsts).max(1) > _CLEAR
        firsts = firsts[breaks[firsts] | clear | np.roll(clear, 1)]
        return firsts, np.append(firsts[1:], len(probs))

    @property
    def _hyper(self) -> Hyperparameters:
        return Hyperparameters(*(getattr(self, name) for name in _HYPERPARAMETERS))

    def _headline(self) -> dict[str, Any]:
        answers = {name: getattr(self, name) for name in ("log_likelihood", "robust", *_HYPERPARAMETERS)}
        return {"model": "segment", "settings": asdict(self.model), **answers, "segments": len(self._runs[0])}


class Drawn(NamedTuple):
    """The segments of all draws, in order of draw and then of place."""

    draw: np.ndarray
    stop: np.ndarray  # the locus after its last
    loci: np.ndarray
    state: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


_DRAWN = {f"each_{name}": name for name in ("draw", "stop", "loci", "state", "mean", "variance")}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SegmentationPosterior(ModelPosterior):
    """Draws of the `count` of segments, and of `means` and `variances` in the middle of `fit`'s segments.

    Example:
        >>> y = np.repeat([2, 9], 125) + np.random.default_rng(0).normal(size=250)
        >>> pz.Segmentation().sample(y, draws=500, chains=2).draws["means"].mean((0, 1)).round()
        array([2., 9.])
    """

    fit: SegmentationFit
    _drawn: Drawn

    _kind: ClassVar[str] = "segment.posterior"
    _parameters = Parameter("count"), _MEANS, _VARIANCES
    _schema: ClassVar[Schema] = {"drawn": Stored("_drawn", codec=Group(Drawn, _DRAWN))}

    def segments(self, chain: int, draw: int) -> pd.DataFrame:
        """One draw of the segmentation, with each segment's state, mean and variance.

        Args:
            chain, draw: Which draw, counted from 0.

        Returns:
            A row for each segment, with its place and its number of `loci`.
        """
        number = self._draw_number(chain, draw)
        own = Drawn(*(values[self._drawn.draw == number] for values in self._drawn))
        spans = self.fit._loci.spans(own.stop - own.loci, own.stop)
        return spans.assign(**{name: getattr(own, name) for name in Drawn._fields[2:]}).rename_axis("segment")

    @classmethod
    def _draw(
        cls, fit: SegmentationFit, problem: Problem, chains: int, draws: int, rng: np.random.Generator
    ) -> Self:
        found, before, length = [], 0, len(fit._loci)
        for part, hyper in problem.with_parts(fit._hyper):
            forward, units = part.track.forward(hyper, part.pruning, record_for_draws), part.track.units
            for draw, stop, loci, state, mean, variance in draw_normal(forward, chains * draws, rng):
                parameters = _MEANS.to_user(mean, units), _VARIANCES.to_user(variance, units)
                found.append((draw, before + stop, loci, state, *parameters))
            before += len(part.track)
        drawn = Drawn(*map(np.concatenate, zip(*found, strict=True)))
        order = np.lexsort((drawn.stop, drawn.draw))
        drawn = Drawn(*(values[order] for values in drawn))
        middles = length * np.arange(chains * draws).reshape(chains, draws, 1) + np.add(*fit._runs) // 2
        covering = np.searchsorted(length * drawn.draw + drawn.stop, middles, "right")
        counts = np.bincount(drawn.draw).reshape(chains, draws)
        kept = {"count": counts, _MEANS.name: drawn.mean[covering], _VARIANCES.name: drawn.variance[covering]}
        return cls(fit=fit, draws=kept, converged=fit.converged, notes=fit.notes, _drawn=drawn)

    def _observed(self) -> tuple[np.ndarray, np.ndarray]:
        (rows,) = np.nonzero(~np.isnan(self.fit._data.values))
        return rows, self.fit._data.values[rows]

    def _pointwise_log_likelihood(self) -> np.ndarray:
        (rows, values), drawn = self._observed(), self._drawn
        by_locus = (own.repeat(drawn.loci).reshape(*self._shape, -1) for own in (drawn.mean, drawn.variance))
        return normal_log_density(values, *(own[..., self.fit._loci.of_rows[rows]] for own in by_locus))
