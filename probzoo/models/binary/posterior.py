"""Draws of the parameters and of the latent process, and predictions that average over them."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import scipy  # its submodules load on first use

from probzoo.core.parameters import Parameter
from probzoo.core.posterior import mixing_problem
from probzoo.core.schema import Group, Schema, Stored
from probzoo.engines.gp.results import EmulatorPosterior
from probzoo.models.binary import outlook
from probzoo.models.binary.fit import BinaryGPFit
from probzoo.models.binary.forecasting import Forecast, Forecasts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COMPONENTS = 200


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BinaryGPPosterior(Forecasts, EmulatorPosterior):
    """Draws of the coefficients, `lengths`, `scale` and `constant_scale`, as far as the model has them."""

    fit: BinaryGPFit
    _latent: dict[
        str, np.ndarray
    ]  # `logs`, `coefficients` and `values` in the kernels' units, a row for each draw

    _kind: ClassVar[str] = "binary-gp.posterior"
    _parameters = (
        Parameter("intercept"),
        Parameter("slopes", ("sloped_input",)),
        Parameter("ar_coefficients", ("lag",)),
        Parameter("interactions", ("interaction_lag", "sloped_input")),
        Parameter("lengths", ("input",)),
        Parameter("scale"),
        Parameter("constant_scale"),
    )
    _schema: ClassVar[Schema] = {
        "latent": Stored(
            "_latent", codec=Group(dict, {"logs": "logs", "coefficients": "coefficients", "values": "values"})
        )
    }

    def table(self) -> pd.DataFrame:
        """A row for each run and time, with the posterior mean and sd of its probability."""
        probs = scipy.special.expit(self._log_odds(self._thinned(1000)))
        return self.fit._data.long_table({"prob": probs.mean(0), "sd": probs.std(0)})

    def plot(self) -> "Figure":
        """As `fit.plot`, averaged over the draws."""
        from probzoo.models.binary.plot import plot_binary

        return plot_binary(self.fit, self)

    @classmethod
    def _of(cls, fit: BinaryGPFit, drawn: dict[str, np.ndarray]) -> Self:
        problem = fit._problem
        parts = problem.parts(drawn["coefficients"] @ problem.to_user().to_numpy().T)
        lengths, scales = np.split(np.exp(drawn["logs"]), [len(problem.box.active)], axis=-1)
        draws = {name: part for name, part in parts.items() if part.size} | {
            "lengths": lengths * problem.box.width
        }
        draws |= dict(zip(("scale", "constant_scale"), np.moveaxis(scales, -1, 0), strict=False))
        latent = {name: array.reshape(-1, *array.shape[2:]) for name, array in drawn.items()}
        return cls(
            fit=fit,
            draws=draws,
            _latent=latent,
            **cls._verdict(mixing_problem(draws, "Take more draws."), fit),
        )

    def _log_odds(self, numbers: np.ndarray | slice) -> np.ndarray:
        """With the axes (draw, run, time)."""
        problem = self.fit._problem
        trend = np.tensordot(
            self._latent["coefficients"][numbers], problem.design.features[:, : problem.runs], (1, 2)
        )
        return (trend + self._latent["values"][numbers][..., problem.settings]).swapaxes(1, 2)

    def _forecast(self, X: Any, history: Any, times: Any) -> Forecast:
        problem, numbers = self.fit._problem, self._thinned(_COMPONENTS)
        drawn = (self._latent[name][numbers].astype(float) for name in ("logs", "coefficients", "values"))
        return Forecast(
            problem,
            partial(outlook.from_draws, problem.process, problem.inputs, *drawn),
            len(numbers),
            X,
            history,
            times,
        )

    def _observed(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(self.fit._data.response.size), self.fit._data.response.flatten()

    def _pointwise_log_likelihood(self) -> np.ndarray:
        """Of each outcome given the latent process and the outcomes before it."""
        values = scipy.special.log_expit((2 * self.fit._data.response - 1) * self._log_odds(slice(None)))
        return values.reshape(*self.draws["scale"].shape, -1)
