"""The results: a fit and a posterior, which share their predictions and their plot."""

from concurrent.futures import Executor
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import scipy  # its submodules load on first use

from probzoo.core.checks import generator, one_of, whole_number
from probzoo.core.errors import ConvergenceWarning, warn
from probzoo.core.outcomes import OUTCOMES, Outcomes
from probzoo.core.parameters import Estimate, estimate_table
from probzoo.core.plotting import colours
from probzoo.core.posterior import check_kept, draws_and_chains, mixing_problem
from probzoo.core.prediction import Prediction
from probzoo.core.result import Result
from probzoo.core.running.scope import float64
from probzoo.core.schema import Group, Schema, Stored, settings_of
from probzoo.engines.gp import plots
from probzoo.engines.gp.batches import predicting
from probzoo.engines.gp.laplace import Approximation
from probzoo.engines.gp.latent import COEFFICIENTS, HYPERPARAMETERS, LatentProblem
from probzoo.engines.gp.latent_predictors import LatentDraws, probability_moments
from probzoo.engines.gp.results import EmulatorPosterior
from probzoo.models.binary.forecasting import Forecast

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.binary.model import BinaryGP

_CHECKED = 10  # probabilities whose mixing is checked. The worst of many would raise false alarms
# Draws in a prediction and in the table. Were they independent, a mean's error would be 7% and 3% of its sd.
_COMPONENTS, _TABULATED = 200, 1000
_LATENT = ("logs", "coefficients", "values")


class BinaryResult(Result):
    @property
    def _laplace(self) -> Approximation:
        raise NotImplementedError

    @property
    def _predictor(self) -> Any:
        return self._laplace.predictor

    def predict(
        self,
        X: Any,
        history: Any = None,
        *,
        times: int | None = None,
        level: float = 0.95,
        seed: int = 0,
        device: Any = None,
        executor: Executor | None = None,
    ) -> Prediction:
        """The probability of a one, for each row of X and each time.

        Args:
            X: The inputs of new runs.
            history: Their observed series. Each time is predicted from the times before it. Without it, the
                prediction is an average over the series that may have come before.
            times: How many to predict. By default, as many as `history` has, or else as were fitted.
            level: Of the intervals.
            seed: For the simulated series.
            device, executor: How it runs, as docs/devices.md describes.

        Returns:
            Its mean, standard deviation and interval, by run and time, or by run if Y was a vector.
        """
        with predicting(device, executor):
            return self._forecast(X, history, times).predict(level, seed)

    def emulate(
        self,
        X: Any,
        draws: int | None = None,
        *,
        history: Any = None,
        times: int | None = None,
        seed: int = 0,
    ) -> np.ndarray:
        """A new series of zeros and ones for each row of X, or `draws` of them along a first axis.

        Args:
            X, times, seed: As for `predict`.
            draws: How many series to draw for each row.
            history: Observed outcomes with which the series begin. They go on for `times` in all.

        Returns:
            The outcomes, with the axes (draw, run, time), less any that was not asked for or fitted.
        """
        return self._forecast(X, history, times).emulate(draws, seed)

    def plot(self) -> "Figure":
        """The main effects on the probability, and how well it is calibrated on the training runs.

        Returns:
            A panel for each of the inputs with the shortest lengths, and one of fitted against observed.
        """
        problem = self._laplace.problem
        data, active = problem.data, problem.box.active
        order = np.argsort(self._laplace.logs[: len(active)], kind="stable")
        shown = active[np.sort(order[: plots.MAX_EFFECTS])]
        figure, (*axes, check) = plots.panels(len(shown) + 1, repr(self).strip("<>"))

        def mean(inputs: np.ndarray) -> np.ndarray:
            """Over the first times. Their number, the paths and the grid below trade detail for speed."""
            probs, _, *ends = self._forecast(inputs, None, min(problem.times, 20)).predict(0.95, 0, paths=64)
            if len(active) == problem.times == 1:
                plots.draw_band(axes[0], inputs[:, shown[0]], *map(np.ravel, ends))
            return probs.reshape(len(inputs), -1).mean(1)

        grid = (101, 1) if len(active) == 1 else (13, 16)
        grids, effects = plots.main_effects(mean, data.inputs, shown, *grid)
        for panel, column in zip(axes, shown, strict=True):
            plots.draw_shares(panel, data.inputs[:, column], data.response.mean(1))
        plots.draw_effects(axes, grids, effects, data.labels[shown], "probability of a one")
        axes[0].set_ylim(limits := (-0.03, 1.03))
        axes[0].legend(frameon=False, fontsize=8)
        table = self.table()
        check.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
        plots.draw_shares(check, table["prob"].to_numpy(), table["y"].to_numpy(), color=colours(2)[1])
        check.set(xlabel="fitted probability", ylabel="observed share", xlim=limits, ylim=limits)
        return figure

    def _forecast(self, X: Any, history: Any, times: Any) -> Forecast:
        return Forecast(self._laplace.problem, self._predictor, X, history, times)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BinaryGPFit(BinaryResult):
    """Coefficients are on the log-odds, in the user's units.

    Attributes:
        log_likelihood: Laplace's, with the coefficients integrated out.

    Example:
        >>> X = np.repeat(np.random.default_rng(0).random((16, 2)), 6, axis=0)
        >>> fit = pz.BinaryGP().fit(X, pz.BinaryGP().simulate(times=5, X=X).Y)
        >>> fit.predict(X[:3]).mean.shape, fit.emulate(X[:3], draws=1000).shape
        ((3, 5), (1000, 3, 5))
    """

    model: "BinaryGP"
    log_likelihood: float
    _logs: np.ndarray  # these three are those of `Approximation`
    _weights: np.ndarray
    _targets: np.ndarray
    _data: Outcomes

    _kind: ClassVar[str] = "binary-gp.fit"
    _schema: ClassVar[Schema] = {
        "model": settings_of("BinaryGP"),
        "data": Stored("_data", codec=OUTCOMES),
        "log_likelihood": "log_likelihood",
        "logs": "_logs",
        "weights": Stored("_weights", ("time", "run")),
        "targets": Stored("_targets", ("time", "run")),
    }

    @property
    def intercept(self) -> float:
        return float(self._values["intercept"])

    @property
    def slopes(self) -> Any:
        return self._laplace.problem.box.for_every_input(self._values["slopes"], self._data)

    @property
    def ar_coefficients(self) -> np.ndarray:
        """The latest outcome's first."""
        return self._values["ar_coefficients"]

    @property
    def interactions(self) -> np.ndarray:
        """A row for each lag, and a column for each input."""
        box = self._laplace.problem.box
        rows = [box.for_every_input(row, self._data) for row in self._values["interactions"]]
        return np.array(rows, float).reshape(-1, len(self._data.labels))

    @property
    def lengths(self) -> Any:
        """In the units of each input."""
        box = self._laplace.problem.box
        return box.user_lengths(np.exp(self._logs[: len(box.active)]), self._data)

    @property
    def scale(self) -> float:
        """Of Z, which is drawn afresh at each time."""
        return float(self._hyperparameters["scale"])

    @property
    def constant_scale(self) -> float:
        """Of U, which is the same at all times. Zero if the model has none."""
        return float(self._hyperparameters.get("constant_scale", 0))

    def coefficient_table(self, level: float = 0.95) -> pd.DataFrame:
        """With errors from X'V^-1 X, which allows for the process, and Wald's two-sided p-values.

        Args:
            level: The probability that each interval holds.

        Returns:
            The coefficients' rows of `summary`, with `z` and `p_value`.
        """
        table = self._summary([], level)
        z = table["estimate"] / table["se"]
        return table.assign(z=z, p_value=2 * scipy.special.ndtr(-z.abs()))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients, the lengths and the scales. The first call costs about a third of a fit.

        Args:
            level: The probability that each interval holds.

        Returns:
            A row for each, with `estimate`, `se`, `lower` and `upper`.
        """
        values, relative = self._hyperparameters, np.sqrt(np.diag(self._laplace.covariance))
        errors = self._laplace.problem.user_hyperparameters(np.exp(self._logs) * relative)
        rest = [Estimate(own, values[own.name], errors[own.name]) for own in HYPERPARAMETERS[: len(values)]]
        return self._summary(rest, level)

    def table(self) -> pd.DataFrame:
        """A row for each run and time, with the probability of a one given all the data, and its sd.

        Returns:
            The columns `y`, `prob` and `sd`.
        """
        with float64():
            probs, sds = probability_moments(*(part[..., None] for part in self._laplace.log_odds()))
        return self._data.long_table({"prob": probs, "sd": sds})

    def latent_draws(
        self,
        draws: int = 1000,
        *,
        sampler: str = "slice",
        warmup: int = 200,
        seed: int = 0,
        progress: bool | None = None,
    ) -> np.ndarray:
        """Draws of the training runs' probabilities at the fitted parameters, with the axes (draw, run,
        time).

        Args:
            draws, warmup: How many sweeps to keep, and how many come before those.
            sampler: "slice" for elliptical slice sampling, or "metropolis" for Sung's single-component
                sampler, which mixes slowly under a smooth correlation.
            seed, progress: As for `BinaryGP.sample`.

        Returns:
            The probabilities, without the last axis if Y was a vector. It warns if the chain has not mixed.
        """
        from probzoo.models.binary.sampling import sample_latent  # a fit need not wait for BlackJAX

        sampler, fit = one_of("sampler", sampler, ("slice", "metropolis")), self._laplace
        rng, (draws, _) = generator(seed), draws_and_chains(draws, 1)
        check_kept(draws, 1, self._data.response.size)
        with float64():
            warmup = whole_number("warmup", warmup, 0)
            values = sample_latent(fit, sampler, rng, warmup=warmup, draws=draws, progress=progress)
        probs = scipy.special.expit(fit.problem.log_odds(fit.coefficients, values))
        checked = probs.reshape(1, draws, -1)[..., :: -(-probs[0].size // _CHECKED)]
        mend = "Take more draws" + ", or use sampler='slice'" * (sampler != "slice") + "."
        if trouble := mixing_problem({"probability": checked}, mend):
            warn(trouble, ConvergenceWarning)
        return probs if self._data.times is not None else probs[..., 0]

    def __repr__(self) -> str:
        return f"<Binary GP fit: {self._data.describe()}>"

    @classmethod
    def _of(cls, model: "BinaryGP", found: Approximation) -> Self:
        problem = found.problem
        failure = "The search for the lengths has not converged. Try another correlation."
        notes = [failure] * (not found.converged) + problem.box.notes(problem.data.labels, linear=True)
        if problem.is_separable(found.coefficients):
            notes.append(
                "A plane separates the zeros from the ones, so the data give the coefficients a direction "
                "but no size. Their size comes from the prior, and their p-values mean little."
            )
        state = {"_logs": found.logs, "_weights": found.weights, "_targets": found.targets, "_laplace": found}
        verdict = {
            "log_likelihood": found.log_likelihood,
            "converged": found.converged,
            "notes": tuple(notes),
        }
        return cls._from_stored(model=model, _data=problem.data, **state, **verdict)

    @cached_property
    def _laplace(self) -> Approximation:
        fitted = self._logs, self._weights, self._targets, self.log_likelihood, self.converged
        return Approximation(LatentProblem(*self.model._parts, self._data), *fitted)

    @property
    def _values(self) -> dict[str, np.ndarray]:
        return self._laplace.problem.user_coefficients(self._laplace.coefficients)

    @property
    def _hyperparameters(self) -> dict[str, np.ndarray]:
        return self._laplace.problem.user_hyperparameters(np.exp(self._logs))

    def _summary(self, rest: list[Estimate], level: float) -> pd.DataFrame:
        problem, covariance = self._laplace.problem, np.asarray(self._laplace.predictor.factor.covariance)
        values, jacobians, estimates = self._values, problem.user_coefficients(np.eye(problem.size)), []
        for own in COEFFICIENTS:
            variances = (jacobians[own.name] * np.tensordot(covariance, jacobians[own.name], 1)).sum(0)
            estimates.append(Estimate(own, values[own.name], np.sqrt(variances)))
        return estimate_table([*estimates, *rest], level, problem.box.axis_labels(self._data.labels))

    def _headline(self) -> dict[str, Any]:
        answers = {"log_likelihood": self.log_likelihood, "coefficients": self.coefficient_table()}
        return {"model": "binary-gp", "settings": asdict(self.model), **answers}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BinaryGPPosterior(BinaryResult, EmulatorPosterior):
    """Draws of the coefficients, `lengths`, `scale` and `constant_scale`, as far as the model has them.

    Example:
        >>> X = np.repeat(np.random.default_rng(0).random((16, 2)), 6, axis=0)
        >>> posterior = pz.BinaryGP().sample(X, pz.BinaryGP().simulate(times=5, X=X).Y, draws=800, chains=2)
        >>> print(np.mean(posterior.draws["ar_coefficients"] > 0).round(1))
        1.0
    """

    fit: BinaryGPFit
    _latent: dict[str, np.ndarray]  # in the engine's units, with a row for each draw

    _kind: ClassVar[str] = "binary-gp.posterior"
    _parameters = (*COEFFICIENTS, *HYPERPARAMETERS)
    _schema: ClassVar[Schema] = {
        "latent": Stored("_latent", codec=Group(dict, {own: own for own in _LATENT}))
    }

    def table(self) -> pd.DataFrame:
        """A row for each run and time, with the posterior mean and sd of its probability.

        Returns:
            The columns `y`, `prob` and `sd`.
        """
        probs = scipy.special.expit(self._log_odds(self._thinned(_TABULATED)))
        return self.fit._data.long_table({"prob": probs.mean(0), "sd": probs.std(0)})

    @classmethod
    def _of(cls, fit: BinaryGPFit, drawn: dict[str, np.ndarray]) -> Self:
        problem = fit._laplace.problem
        draws = {
            name: own for name, own in problem.user_coefficients(drawn["coefficients"]).items() if own.size
        }
        draws |= problem.user_hyperparameters(np.exp(drawn["logs"]))
        latent = {name: array.reshape(-1, *array.shape[2:]) for name, array in drawn.items()}
        verdict = cls._verdict(mixing_problem(draws, "Take more draws."), fit)
        return cls(fit=fit, draws=draws, _latent=latent, **verdict)

    @property
    def _laplace(self) -> Approximation:
        return self.fit._laplace

    @property
    def _predictor(self) -> LatentDraws:
        problem, numbers = self._laplace.problem, self._thinned(_COMPONENTS)
        drawn = (self._latent[name][numbers].astype(float) for name in _LATENT)
        return LatentDraws(problem.process, problem.inputs, *drawn)

    def _log_odds(self, numbers: np.ndarray | slice) -> np.ndarray:
        return self._laplace.problem.log_odds(*(self._latent[name][numbers] for name in _LATENT[1:]))

    def _observed(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(self.fit._data.response.size), self.fit._data.response.flatten()

    def _pointwise_log_likelihood(self) -> np.ndarray:
        """Of each outcome given the latent process and the outcomes before it."""
        values = scipy.special.log_expit((2 * self.fit._data.response - 1) * self._log_odds(slice(None)))
        return values.reshape(*self._shape, -1)
