"""The fitted hyperparameters, and the smoothed track under them."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from probzoo.core.checks import tail_of
from probzoo.core.running.scope import float64
from probzoo.core.schema import Group, Schema, Stored, settings_of, with_caches
from probzoo.core.sequences import SEQUENCES, Sequences
from probzoo.engines.genomics.tracks import GenomicResult
from probzoo.inference import information
from probzoo.models.segmentation.estimation import errors_of
from probzoo.models.segmentation.parameters import Hyperparameters
from probzoo.models.segmentation.problem import SMOOTHED, Problem, Smoothed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.segmentation.model import Segmentation

_CLEAR = 0.8


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SegmentationFit(GenomicResult):
    """Arrays have a row for each row of the data, in its order.

    States rise in center, unless a hyperparameter is given. With `pooled=False`, the
    hyperparameters have a first axis for the chromosome.
    """

    model: "Segmentation"
    centers: np.ndarray
    spreads: np.ndarray
    shapes: np.ndarray
    scales: np.ndarray
    transition: np.ndarray
    log_likelihood: float
    robust: bool  # whether outliers were clipped and changes made rare
    _data: Sequences
    _smoothed: Smoothed  # by locus

    _kind: ClassVar[str] = "segment.fit"
    _signal: ClassVar[str] = "mean"
    _schema: ClassVar[Schema] = {
        "model": settings_of("Segmentation"),
        "data": Stored("_data", codec=SEQUENCES),
        "centers": "centers",
        "spreads": "spreads",
        "shapes": "shapes",
        "scales": "scales",
        "transition": "transition",
        "log_likelihood": "log_likelihood",
        "robust": "robust",
        "smoothed": Stored("_smoothed", codec=SMOOTHED),
        "errors": Stored(
            "_known_errors",
            codec=Group(
                Hyperparameters,
                {
                    "centers": "centers",
                    "spreads": "spreads",
                    "shapes": "shapes",
                    "scales": "scales",
                    "transition": "transition",
                },
            ),
        ),
        "identified": "_known_identified",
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
        """The hyperparameters with their standard errors, which take a pass over the data for each."""
        tail_of(level)
        errors, identified = self._errors
        information.warn_unless_identified(identified)
        margin = information.normal_quantile(level) * errors.centers
        blocks: dict[str, Any] = {
            "centers": (self.centers, errors.centers, self.centers - margin, self.centers + margin)
        }
        for name in ("spreads", "shapes", "scales"):
            blocks[name] = information.scale_block(getattr(self, name), getattr(errors, name), level)
        trials = np.where(errors.transition > 0, len(self._loci), 1e30)
        interval = information.probability_interval(self.transition, errors.transition, trials, level)
        return information.estimate_table(
            {**blocks, "transition": (self.transition, errors.transition, *interval)}
        )

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Each observation with the mean, the variance, their bands, and the states' probabilities."""
        return self._placed_table(self._columns(level))

    def plot(self) -> "Figure":
        """The data with the mean and its band, over the noise and the state probabilities."""
        from probzoo.models.segmentation.plot import plot_segmentation

        return plot_segmentation(self)

    def __repr__(self) -> str:
        return f"<Segmentation fit: {self._describe()}>"

    def _describe(self) -> str:
        where = self._loci.describe() * (self._data.labels is None)
        return f"{self.model.states} states, {len(self._runs[0]):,} segments, {self._data.describe()}{where}"

    def _by_row(self, values: np.ndarray) -> Any:
        return self._data.like_input(values[self._loci.of_rows])

    def _placed_table(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        places = self._loci.columns() if self._data.labels is None else {}
        table = self._data.table({**places, **columns})
        return table[[*places, *(name for name in table if name not in places)]]

    def _bands(self, level: float) -> dict[str, np.ndarray]:
        """By locus, from a normal mean and a lognormal variance that have the posterior's moments."""
        tail_of(level)
        own, z = self._smoothed, information.normal_quantile(level)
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
        return Hyperparameters(*(getattr(self, name) for name in Hyperparameters._fields))

    @cached_property
    def _errors(self) -> tuple[Hyperparameters, bool]:
        problem = Problem.of(self.model, self._data, self._loci, self.robust)
        with float64():
            found = [
                errors_of(part, hyper, problem.coordinates(part), problem.budget)
                for part, hyper in zip(problem.parts, problem.to_parts(self._hyper), strict=True)
            ]
        return problem.from_parts([errors for errors, _ in found], shifted=False), all(ok for _, ok in found)

    def _headline(self) -> dict[str, Any]:
        answers = {
            name: getattr(self, name) for name in ("log_likelihood", "robust", *Hyperparameters._fields)
        }
        return {"model": "segment", "settings": asdict(self.model), **answers, "segments": len(self._runs[0])}

    @property
    def _known_errors(self) -> Hyperparameters | None:
        """They are saved only if they have been paid for."""
        return vars(self).get("_errors", (None, None))[0]

    @property
    def _known_identified(self) -> bool | None:
        return vars(self).get("_errors", (None, None))[1]

    @classmethod
    def _from_stored(cls, **attributes: Any) -> Self:
        errors = attributes.pop("_known_errors"), attributes.pop("_known_identified")
        return with_caches(cls, attributes if errors[0] is None else attributes | {"_errors": errors})
