"""A fitted binary Gaussian process."""

from dataclasses import asdict, dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import numpy as np
import pandas as pd
import scipy  # its submodules load on first use

from probzoo.core.outcomes import OUTCOMES, Outcomes
from probzoo.core.result import Result
from probzoo.core.running.blas import serial_blas
from probzoo.core.running.scope import float64
from probzoo.core.schema import Schema, Stored, settings_of
from probzoo.engines.gp.summaries import named, positive_rows, wald_rows
from probzoo.kernels.latent_process import Factor, Latent
from probzoo.models.binary import outlook
from probzoo.models.binary.estimation import Estimate, Evidence, factorise, solve, variances_of
from probzoo.models.binary.forecasting import Forecast, Forecasts, moments
from probzoo.models.binary.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.binary.model import BinaryGP


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BinaryGPFit(Forecasts, Result):
    """Coefficients are on the log-odds, in the user's units.

    `log_likelihood` is Laplace's, with them integrated out.
    """

    model: "BinaryGP"
    log_likelihood: float
    _logs: np.ndarray  # of the lengths in ranges, and of the scales
    _weights: np.ndarray  # W and u of the Gaussian that stands for the likelihood, by time and run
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
        return float(self._parts["intercept"])

    @property
    def slopes(self) -> Any:
        return self._data.by_input(self._for_all_inputs(self._parts["slopes"]))

    @property
    def ar_coefficients(self) -> np.ndarray:
        """The latest outcome's first."""
        return self._parts["ar_coefficients"]

    @property
    def interactions(self) -> np.ndarray:
        """A row for each lag, and a column for each input."""
        return self._for_all_inputs(self._parts["interactions"])

    @property
    def lengths(self) -> Any:
        """In the units of each input."""
        return self._problem.box.user_lengths(np.exp(self._logs[: len(self._problem.box.active)]), self._data)

    @property
    def scale(self) -> float:
        """Of Z, which is drawn afresh at each time."""
        return float(np.exp(self._logs[len(self._problem.box.active)]))

    @property
    def constant_scale(self) -> float:
        """Of U, which is the same at all times. Zero if the model has none."""
        return float(np.exp(self._logs[-1])) if self._problem.process.constant else 0.0

    def coefficient_table(self, level: float = 0.95) -> pd.DataFrame:
        """With errors from X'V^-1 X, which allows for the process, and Wald's two-sided p-values."""
        matrix, (factor, mean) = self._problem.to_user(), self._gaussian
        errors = np.sqrt((matrix.to_numpy() @ np.asarray(factor.covariance) * matrix.to_numpy()).sum(1))
        table = wald_rows(matrix.index, matrix.to_numpy() @ np.asarray(mean.coefficients), errors, level)
        z = table["estimate"] / table["se"]
        return table.assign(z=z, p_value=2 * scipy.special.ndtr(-z.abs()))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients, the lengths and the scales. The first call costs about a third of a fit."""
        box, scales = self._problem.box, ["scale", "constant_scale"][: 1 + self._problem.process.constant]
        values = np.exp(self._logs) * np.append(box.width, np.ones(len(scales)))
        names = [*named("lengths", self._data.labels[box.active]), *scales]
        rest = positive_rows(names, values, np.sqrt(np.diag(self._covariance)), level)
        return pd.concat([self.coefficient_table(level)[rest.columns], rest])

    def table(self) -> pd.DataFrame:
        """A row for each run and time, with the probability of a one given all the data, and its sd."""
        factor, mean = self._gaussian
        with float64():
            found = moments(mean.eta, np.sqrt(variances_of(factor, self._problem.design)))
        probs, variances = (np.asarray(part).T[: self._problem.runs] for part in found[:2])
        return self._data.long_table({"prob": probs, "sd": np.sqrt(variances)})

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

        `sampler` is "slice" for elliptical slice sampling, or "metropolis" for Sung's single-component
        sampler, which mixes slowly under a smooth correlation. You are warned if the chain has not mixed.
        """
        from probzoo.models.binary.latent import latent_draws

        return latent_draws(self, sampler, draws, warmup, seed, progress)

    def plot(self) -> "Figure":
        """The main effects on the probability, and how well it is calibrated on the training runs."""
        from probzoo.models.binary.plot import plot_binary

        return plot_binary(self, self)

    def __repr__(self) -> str:
        return f"<Binary GP fit: {self._data.describe()}>"

    @classmethod
    def _of(cls, model: "BinaryGP", problem: Problem, found: Estimate) -> Self:
        notes = (
            []
            if found.converged
            else ["The search for the lengths has not converged. Try another correlation."]
        )
        notes += problem.box.notes(problem.data.labels, linear=True)
        weights, targets = (part[:, : problem.runs].copy() for part in (found.weights, found.targets))
        _, mean = gaussian = _gaussian(problem, found.logs, weights, targets)
        if problem.is_separable(np.asarray(mean.coefficients)):
            notes.append(
                "A plane separates the zeros from the ones, so the data give the coefficients a direction "
                "but no size. Their size comes from the prior, and their p-values mean little."
            )
        state: dict[str, Any] = {
            "_logs": found.logs,
            "_weights": weights,
            "_targets": targets,
            "_data": problem.data,
        }
        fit = cls(
            model=model,
            log_likelihood=found.log_likelihood,
            converged=found.converged,
            notes=tuple(notes),
            **state,
        )
        vars(fit).update(_problem=problem, _gaussian=gaussian)
        return fit

    @cached_property
    def _problem(self) -> Problem:
        return Problem(self.model, self._data)

    @cached_property
    def _gaussian(self) -> tuple[Factor, Latent]:
        with float64(), serial_blas():
            return _gaussian(self._problem, self._logs, self._weights, self._targets)

    @cached_property
    def _covariance(self) -> np.ndarray:
        """Of `_logs`, from the curvature of Laplace's approximation."""
        with float64(), serial_blas():
            return Evidence(self._problem).covariance(self._logs)

    @property
    def _parts(self) -> dict[str, np.ndarray]:
        return self._problem.parts(
            self._problem.to_user().to_numpy() @ np.asarray(self._gaussian[1].coefficients)
        )

    def _for_all_inputs(self, values: np.ndarray) -> np.ndarray:
        spread = np.zeros((*values.shape[:-1], len(self._data.labels)))
        spread[..., self._problem.box.sloped_columns] = values
        return spread

    def _forecast(self, X: Any, history: Any, times: Any) -> Forecast:
        problem = self._problem
        at = partial(
            outlook.from_gaussian, problem.process, problem.design.inputs, self._logs, *self._gaussian
        )
        return Forecast(problem, at, 1, X, history, times)

    def _headline(self) -> dict[str, Any]:
        answers = {"log_likelihood": self.log_likelihood, "coefficients": self.coefficient_table()}
        return {"model": "binary-gp", "settings": asdict(self.model), **answers}


def _gaussian(
    problem: Problem, logs: np.ndarray, weights: np.ndarray, targets: np.ndarray
) -> tuple[Factor, Latent]:
    factor = factorise(problem.process, problem.design, logs, problem.padded(weights))
    return factor, jax.block_until_ready(solve(factor, problem.design, problem.padded(targets)))
