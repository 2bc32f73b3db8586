"""Draws of the parameters and of the latent process, and predictions that average over them."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import pandas as pd
import scipy  # its submodules load on first use

from probzoo.core.posterior import mixing_problem
from probzoo.core.schema import Group, Schema, Stored
from probzoo.engines.gp.laplace import Approximation
from probzoo.engines.gp.latent import COEFFICIENTS, HYPERPARAMETERS
from probzoo.engines.gp.latent_predictors import LatentDraws
from probzoo.engines.gp.results import EmulatorPosterior
from probzoo.models.binary.fit import BinaryGPFit, BinaryResult

# Draws in a prediction and in the table. Were they independent, a mean's error would be 7% and 3% of its sd.
_COMPONENTS, _TABULATED = 200, 1000
_LATENT = ("logs", "coefficients", "values")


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
