"""A fitted multi-resolution functional ANOVA."""

from concurrent.futures import Executor
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import scipy  # its submodules load on first use

from probzoo.core.checks import tail_of, true_or_false
from probzoo.core.parameters import Estimate, estimate_table, stored
from probzoo.core.plotting import colours, literal
from probzoo.core.prediction import Prediction
from probzoo.core.regression import REGRESSION, Regression
from probzoo.core.result import Result
from probzoo.core.running.scope import float64
from probzoo.core.schema import Schema, Stored, settings_of
from probzoo.engines.gp.batches import predicting
from probzoo.engines.gp.latent_predictors import probability_summary
from probzoo.engines.gp.plots import draw_effects, panels
from probzoo.engines.gp.predictors import student_prediction
from probzoo.models.mrfa.basis import Basis
from probzoo.models.mrfa.debiasing import Decorrelation
from probzoo.models.mrfa.path import Selection
from probzoo.models.mrfa.problem import INTERCEPT, SCALE, SHARE, Runs

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from probzoo.models.mrfa.model import MRFA

_MAINS, _PAIRS, _BARS = 7, 3, 10  # with the shares and the path, the panels fill three rows of four
_STEEP = 7.0  # the slope beyond the box, in sds of an input's effects to a range: twice a line's sqrt(12)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MRFAFit(Result):
    """If `binary`, effects are on the log-odds. `scale` is that of what the effects leave unexplained.

    Attributes:
        binary: Whether it has the logistic loss.
        scale: A standard deviation, in the output's units.
        path: A row for each penalty that was tried.
        stop: Why the path ends: "exact", "noise", "runs", "max_terms" or "penalty".

    Example:
        >>> fit = pz.MRFA().fit(*pz.MRFA().simulate(400, 4, noise=0.2))
        >>> round(fit.scale, 1), fit.effects.loc["1:2", "inputs"]
        (0.2, (1, 2))
    """

    model: "MRFA"
    binary: bool
    scale: float
    path: pd.DataFrame
    stop: str
    # These have an entry for each term, from the intercept, and are in standardised units.
    _terms: np.ndarray  # the degree in each input that varies
    _levels: np.ndarray  # the highest of the term's effect
    _coefficients: np.ndarray
    _shrunk: np.ndarray
    _root: np.ndarray
    _transforms: np.ndarray  # the functions of all inputs in turn, as weights of Wendland functions
    _data: Regression

    _kind: ClassVar[str] = "mrfa.fit"
    _schema: ClassVar[Schema] = {
        "model": settings_of("MRFA"),
        "data": Stored("_data", codec=REGRESSION),
        "binary": "binary",
        **stored(SCALE),
        "path": "path",
        "stop": "stop",
        "levels": Stored("_levels", ("term",)),
        "coefficients": Stored("_coefficients", ("term",)),
        "shrunk": Stored("_shrunk", ("term",)),
        "terms": "_terms",
        "root": "_root",
        "mixings": "_transforms",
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

        Args:
            X: A row for each point. Named columns are matched by name.
            level: The probability that an interval holds.
            noise: Whether the interval is for a new run, or for the sum of the selected effects alone.
            device, executor: How it runs, as docs/devices.md describes.

        Returns:
            The mean, standard deviation and interval at each row.
        """
        noise, _, runs = true_or_false("noise", noise), tail_of(level), self._runs
        unit, beyond, index = runs.points(X, self._used)
        given = self._basis, self._coefficients, self._shrunk, self._root, len(runs.inputs)
        with predicting(device, executor):
            centres, leverages = Decorrelation(self.model.intervals, *given).at(unit)
        variances = SCALE.to_standard(self.scale, runs.units) ** 2 * (leverages + (noise and not self.binary))
        variances += (_STEEP * beyond) ** 2 @ (self._coefficients**2 @ (self._terms[:, self._used] > 0))
        centres = INTERCEPT.to_user(centres[:, None], runs.units)
        scales = SCALE.to_user(np.sqrt(variances)[:, None], runs.units)
        if not self.binary:
            return student_prediction(centres, scales, self._freedom, level, index)
        with float64():
            mean, sd, lower, upper = probability_summary(centres, scales, level)
        return Prediction(mean, sd, lower, upper, index)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The mean, each effect's share of the variance, and the scale. Errors take the effects as given.

        Args:
            level: The probability that each interval holds.

        Returns:
            A row for each, with `estimate`, `se`, `lower` and `upper`. A binary output has no scale.
        """
        runs, values = self._runs, np.append(0, self._coefficients[1:])
        slopes = np.eye(len(self._effects) + 1, len(values))
        for row, columns, share in zip(slopes[1:], self._effects.values(), self._shares, strict=True):
            row[:] = 2 * values * (np.isin(np.arange(len(values)), columns) - share) / (values @ values)
        white = scipy.linalg.solve_triangular(self._root, slopes.T, lower=True)
        noise = SCALE.to_standard(self.scale, runs.units)
        errors = np.linalg.norm(white, axis=0) * noise / len(runs.inputs) ** 0.5
        estimates = [
            runs.box.estimate(INTERCEPT, self._coefficients[0], errors[0], runs.units),
            Estimate(SHARE, self._shares, errors[1:]),
            Estimate(SCALE, self.scale, self.scale / (2 * self._freedom) ** 0.5),
        ]
        return estimate_table(estimates[: 3 - self.binary], level, {"effect": self.effects.index.tolist()})

    def table(self) -> pd.DataFrame:
        """Each run with its fitted value or probability, and its residual.

        Returns:
            The output, `fitted` and `residual`.
        """
        fitted = self._basis.surface(self._coefficients, self._runs.box.unit(self._data.inputs))
        fitted = scipy.special.expit(fitted) if self.binary else INTERCEPT.to_user(fitted, self._runs.units)
        return self._data.table({"fitted": fitted, "residual": self._data.response - fitted})

    def plot(self) -> "Figure":
        """The largest main effects and interactions, the shares of the variance, and the path.

        Returns:
            A panel for each of those.
        """
        runs = self._runs
        mains = sorted([own for own in self._effects if len(own) == 1][:_MAINS])
        pairs = [own for own in self._effects if len(own) == 2][:_PAIRS]
        figure, (*axes, bars, path) = panels(len(mains) + len(pairs) + 2, repr(self).strip("<>"))
        if mains:
            grids, effects = zip(*(self._on_grid(own, 301) for own in mains), strict=True)
            name = "effect on " + ("the log-odds" if self.binary else self._data.name)
            labels = runs.labels[np.ravel(mains)]
            draw_effects(axes[: len(mains)], np.vstack(grids), np.array(effects), labels, name)
        for panel, pair in zip(axes[len(mains) :], pairs, strict=True):
            grid, effect = self._on_grid(pair, 61)
            most = np.abs(effect).max()
            mesh = panel.pcolormesh(*grid, effect.T, cmap="RdBu_r", vmin=-most, vmax=most, rasterized=True)
            figure.colorbar(mesh, ax=panel).ax.tick_params(labelsize=7)
            across, up = (literal(f"{runs.labels[own]!s:.30}") for own in pair)
            panel.set(xlabel=across, ylabel=up)
        shares = self.effects["share"][:_BARS]
        bars.barh(np.arange(len(shares)), shares, color=colours(3)[2])
        bars.set_yticks(np.arange(len(shares)), [literal(f"{label:.18}") for label in shares.index])
        bars.set(xlabel="share of the variance", ylim=(max(len(shares), 1) - 0.4, -0.6))
        self._draw_path(path)
        return figure

    def __repr__(self) -> str:
        count = len(self._effects)
        return f"<MRFA fit: {self._data.describe()}, {count} effect{'s' * (count != 1)}>"

    @classmethod
    def _of(cls, model: "MRFA", runs: Runs, found: Selection, rng: np.random.Generator) -> Self:
        step, debiased, transforms = found.step, found.step.debiased, found.step.basis.transforms
        levels = {block.inputs: block.level for block in sorted(step.blocks)}
        width, scale = max(own.shape[1] for own in transforms), 1.0
        if not runs.binary:
            given = step.basis, debiased.coefficients, step.shrunk, debiased.root, len(runs.inputs)
            scale = Decorrelation(model.intervals, *given).tuned_scale(runs.inputs, runs.response, rng)
        notes = [] if step.converged else ["The group lasso has not converged. Try a larger penalty."]
        if not isinstance(model.penalty, str) and found.stop in ("max_terms", "runs"):
            reason = "max_terms" if found.stop == "max_terms" else "the number of runs"
            penalty = step.penalty * runs.units.response
            notes.append(f"The path ended at a penalty of {penalty:.3g}, held back by {reason}.")
        effects = (tuple(np.flatnonzero(own).tolist()) for own in step.basis.terms)
        return cls._from_stored(
            model=model,
            binary=runs.binary,
            scale=SCALE.to_user(scale, runs.units),
            path=found.path,
            stop=found.stop,
            converged=step.converged,
            notes=(*notes, *runs.notes()),
            _terms=step.basis.terms,
            _levels=np.array([levels.get(own, 0) for own in effects]),
            _coefficients=debiased.coefficients,
            _shrunk=step.shrunk,
            _root=debiased.root,
            _transforms=np.vstack([np.pad(own, [(0, 0), (0, width - own.shape[1])]) for own in transforms]),
            _data=runs.data,
            _runs=runs,
        )

    @cached_property
    def _runs(self) -> Runs:
        return Runs(self._data, self.binary)

    @cached_property
    def _basis(self) -> Basis:
        transforms = np.split(self._transforms, np.cumsum(self._terms.max(0))[:-1])
        return Basis(self._terms, transforms, self._runs.margin)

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
    def _freedom(self) -> float:
        """Of the residuals. At 3 or more, Student's distribution has a variance."""
        return max(len(self._runs.inputs) - float(self._chosen["freedom"]), 3)

    def _on_grid(self, inputs: tuple[int, ...], points: int) -> tuple[np.ndarray, np.ndarray]:
        """A row of grid values for each input, and the effect with an axis for each."""
        box, columns, line = self._runs.box, np.array(self._effects[inputs]), np.linspace(0, 1, points)
        unit = np.zeros((points ** len(inputs), len(box.active)))
        unit[:, inputs] = line[np.indices((points,) * len(inputs)).reshape(len(inputs), -1).T]
        effect = self._basis.part(columns).surface(self._coefficients[columns], unit)
        grid = box.lower[inputs, None] + box.width[inputs, None] * line
        return grid, self._runs.units.response * effect.reshape((points,) * len(inputs))

    def _draw_path(self, panel: "Axes") -> None:
        for column, label, colour in zip(("loss", "cv"), ("fitted", "left out"), colours(2), strict=True):
            if column in self.path:
                errors = self.path[column] if self.binary else np.sqrt(self.path[column])
                panel.loglog(self.path["penalty"], errors, ".-", color=colour, label=label, markersize=3)
        panel.axvline(self.penalty, color="0.4", linewidth=0.8, label="chosen")
        panel.set(xlabel="penalty", ylabel="mean deviance" if self.binary else "RMSE")
        panel.tick_params(which="minor", labelbottom=False, labelsize=7)
        panel.invert_xaxis()
        panel.legend(frameon=False, fontsize=8)

    def _headline(self) -> dict[str, Any]:
        names = ("binary", "active_inputs", "penalty", "stop", "path")
        effects = self.effects.assign(inputs=lambda own: own["inputs"].map(list))
        answers = {name: getattr(self, name) for name in names}
        return {"model": "mrfa", "settings": asdict(self.model), **answers, "effects": effects}
