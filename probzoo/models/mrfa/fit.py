"""A fitted multi-resolution functional ANOVA."""

from concurrent.futures import Executor
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import numpy as np
import pandas as pd
import scipy  # its submodules load on first use

from probzoo.core.checks import tail_of, true_or_false
from probzoo.core.prediction import Prediction
from probzoo.core.regression import REGRESSION, Regression
from probzoo.core.result import Result
from probzoo.core.running.scope import float64
from probzoo.core.schema import Schema, Stored, settings_of
from probzoo.engines.gp.batches import in_chunks, predicting
from probzoo.engines.gp.predictors import student_prediction
from probzoo.engines.gp.summaries import named, positive_rows, share_rows, wald_rows
from probzoo.kernels.logit_normal import logit_normal_moments
from probzoo.models.mrfa.basis import Basis
from probzoo.models.mrfa.intervals import centres_and_spreads, tuned_scale
from probzoo.models.mrfa.problem import Runs
from probzoo.models.mrfa.selection import Selection

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.mrfa.model import MRFA

_STEEP = 7.0  # the slope beyond the box, in standard deviations of an input's effects for each range

_moments = jax.jit(logit_normal_moments)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MRFAFit(Result):
    """If `binary`, effects are on the log-odds. `scale` is that of what the effects leave unexplained.

    `path` has a row for each penalty that was tried, and `stop` says why it ends.
    """

    model: "MRFA"
    binary: bool
    scale: float
    path: pd.DataFrame
    stop: str
    # These have an entry for each term, from the intercept, and are in standardised units.
    _terms: np.ndarray  # the rung of each input that varies, from 1
    _levels: np.ndarray  # the highest of the term's effect
    _coefficients: np.ndarray
    _shrunk: np.ndarray
    _root: np.ndarray
    _mixings: np.ndarray  # the rungs of all inputs in turn, as weights of Wendland functions
    _data: Regression

    _kind: ClassVar[str] = "mrfa.fit"
    _schema: ClassVar[Schema] = {
        "model": settings_of("MRFA"),
        "data": Stored("_data", codec=REGRESSION),
        "binary": "binary",
        "scale": "scale",
        "path": "path",
        "stop": "stop",
        "levels": Stored("_levels", ("term",)),
        "coefficients": Stored("_coefficients", ("term",)),
        "shrunk": Stored("_shrunk", ("term",)),
        "terms": "_terms",
        "root": "_root",
        "mixings": "_mixings",
    }

    @property
    def penalty(self) -> float:
        return float(self._chosen["penalty"])

    @property
    def active_inputs(self) -> list[Any]:
        """The names, or else the positions, of the inputs in any effect."""
        return self._runs.labels[self._used].tolist()

    @property
    def effects(self) -> pd.DataFrame:
        """From the largest: each selected effect's `inputs`, resolution `level`, and `share` of the variance.

        The shares are Sobol's indices of the fitted surface, were the inputs independent.
        """
        inputs = [tuple(self._runs.labels[list(own)].tolist()) for own in self._effects]
        columns = {
            "inputs": pd.Series(inputs, dtype=object).to_numpy(),
            "level": np.array([self._levels[own[0]] for own in self._effects.values()], int),
            "share": self._shares,
        }
        return pd.DataFrame(columns, pd.Index([":".join(map(str, own)) for own in inputs], name="effect"))

    def predict(
        self,
        X: Any,
        level: float = 0.95,
        *,
        noise: bool = True,
        device: Any = None,
        executor: Executor | None = None,
    ) -> Prediction:
        """The output of a new run at each row of X, or for a binary output the probability of a one.

        With `noise=False`, the interval is for the sum of the selected effects alone.
        """
        noise, tail, runs = true_or_false("noise", noise), tail_of(level), self._runs
        unit, beyond, index = runs.points(X, self._used)
        given = self._basis, self._coefficients, self._shrunk, self._root, len(runs.inputs)
        with predicting(device, executor):
            centres, spreads = centres_and_spreads(self.model.intervals, *given, unit)
        variances = (self.scale / runs.unit) ** 2 * (spreads / len(runs.inputs) + (noise and not self.binary))
        variances += (_STEEP * beyond) ** 2 @ (self._coefficients**2 @ (self._terms[:, self._used] > 0))
        centres, scales = runs.center + runs.unit * centres, runs.unit * np.sqrt(variances)
        if not self.binary:
            return student_prediction(centres[:, None], scales[:, None], self._left, level, index)
        with float64():
            mean, variance, _ = in_chunks(_moments, 1024, centres, scales)
        lower, upper = scipy.special.expit(centres + np.outer([1, -1], scipy.special.ndtri(tail) * scales))
        return Prediction(mean, np.sqrt(variance), lower, upper, index)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The mean, each effect's share of the variance, and the scale. Errors take the effects as given."""
        runs, values = self._runs, np.append(0, self._coefficients[1:])
        slopes = np.zeros((len(self._effects) + 1, len(values)))
        slopes[0, 0] = runs.unit
        for row, columns, share in zip(slopes[1:], self._effects.values(), self._shares, strict=True):
            row[:] = 2 * values * (np.isin(np.arange(len(values)), columns) - share) / (values @ values)
        white = scipy.linalg.solve_triangular(self._root, slopes.T, lower=True)
        errors = np.linalg.norm(white, axis=0) * self.scale / runs.unit / len(runs.inputs) ** 0.5
        rows = [
            wald_rows(["intercept"], runs.center + runs.unit * self._coefficients[:1], errors[:1], level),
            share_rows(named("share", self.effects.index), self._shares, errors[1:], level),
            positive_rows(["scale"], np.array([self.scale]), np.array([(2 * self._left) ** -0.5]), level),
        ]
        return pd.concat(rows[: 3 - self.binary])

    def table(self) -> pd.DataFrame:
        """Each run with its fitted value or probability, and its residual."""
        runs = self._runs
        fitted = self._basis.surface(self._coefficients, runs.box.unit(self._data.inputs))
        fitted = scipy.special.expit(fitted) if self.binary else runs.center + runs.unit * fitted
        return self._data.table({"fitted": fitted, "residual": self._data.response - fitted})

    def plot(self) -> "Figure":
        """The largest main effects and interactions, the shares of the variance, and the path."""
        from probzoo.models.mrfa.plot import plot_mrfa

        return plot_mrfa(self)

    def __repr__(self) -> str:
        count = len(self._effects)
        return f"<MRFA fit: {self._data.describe()}, {count} effect{'s' * (count != 1)}>"

    @classmethod
    def _of(cls, model: "MRFA", runs: Runs, found: Selection, rng: np.random.Generator) -> Self:
        step, mixings = found.step, found.step.basis.mixings
        levels = {block.inputs: block.level for block in sorted(step.blocks)}
        width, scale = max(own.shape[1] for own in mixings), 1.0
        if not runs.binary:
            given = step.basis, step.coefficients, step.shrunk, step.root, len(runs.inputs)
            scale = tuned_scale(
                partial(centres_and_spreads, model.intervals, *given), runs.inputs, runs.response, rng
            )
        notes = [] if step.converged else ["The group lasso has not converged. Try a larger penalty."]
        if not isinstance(model.penalty, str) and found.stop in ("max_terms", "runs"):
            reason = "max_terms" if found.stop == "max_terms" else "the number of runs"
            notes.append(
                f"The path ended at a penalty of {step.penalty * runs.unit:.3g}, held back by {reason}."
            )
        fit = cls(
            model=model,
            binary=runs.binary,
            scale=runs.unit * scale,
            path=found.path,
            stop=found.stop,
            converged=step.converged,
            notes=(*notes, *runs.notes()),
            _terms=step.basis.terms,
            _levels=np.array(
                [levels.get(tuple(np.flatnonzero(own).tolist()), 0) for own in step.basis.terms]
            ),
            _coefficients=step.coefficients,
            _shrunk=step.shrunk,
            _root=step.root,
            _mixings=np.vstack([np.pad(own, [(0, 0), (0, width - own.shape[1])]) for own in mixings]),
            _data=runs.data,
        )
        vars(fit).update(_runs=runs)
        return fit

    @cached_property
    def _runs(self) -> Runs:
        return Runs(self._data, self.binary)

    @cached_property
    def _basis(self) -> Basis:
        return Basis(
            self._terms, np.split(self._mixings, np.cumsum(self._terms.max(0))[:-1]), self._runs.margin
        )

    @cached_property
    def _effects(self) -> dict[tuple[int, ...], list[int]]:
        """The terms of each, from the largest effect."""
        found: dict[tuple[int, ...], list[int]] = {}
        for number, term in enumerate(self._terms[1:], 1):
            found.setdefault(tuple(np.flatnonzero(term).tolist()), []).append(number)
        return dict(sorted(found.items(), key=lambda pair: -np.sum(self._coefficients[pair[1]] ** 2)))

    @property
    def _shares(self) -> np.ndarray:
        variances = np.array([np.sum(self._coefficients[own] ** 2) for own in self._effects.values()])
        return variances / variances.sum()

    @property
    def _used(self) -> np.ndarray:
        return np.flatnonzero(self._terms.any(0))

    @property
    def _chosen(self) -> pd.Series:
        return self.path[self.path["chosen"]].iloc[0]

    @property
    def _left(self) -> float:
        """Degrees of freedom."""
        return max(len(self._runs.inputs) - float(self._chosen["freedom"]), 3)

    def _headline(self) -> dict[str, Any]:
        names = ("binary", "active_inputs", "penalty", "stop", "path")
        effects = self.effects.assign(inputs=lambda own: own["inputs"].map(list))
        answers = {name: getattr(self, name) for name in names}
        return {"model": "mrfa", "settings": asdict(self.model), **answers, "effects": effects}
