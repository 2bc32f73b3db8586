"""Draws of models with their coefficients."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from probzoo.core.parameters import Labels, Parameter
from probzoo.core.posterior import ModelPosterior, mixing_problem
from probzoo.core.prediction import Prediction
from probzoo.models.selection.fit import SelectionFit

_BATCH = 250
_RARE = 0.05  # an input drawn less often has too few draws for R-hat


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SelectionPosterior(ModelPosterior):
    """Draws of `size`, `intercept`, `coefficients` and `scale`. An input that a draw leaves out has zero."""

    fit: SelectionFit

    _kind: ClassVar[str] = "select.posterior"
    _parameters = (
        Parameter("size"),
        Parameter("intercept"),
        Parameter("coefficients", ("input",)),
        Parameter("scale"),
    )

    def predict(self, X: Any, level: float = 0.95, *, noise: bool = True) -> Prediction:
        """As `fit.predict`, which averages over the same posterior without drawing the coefficients."""
        return self.fit.predict(X, level, noise=noise)

    @classmethod
    def _draw(cls, fit: SelectionFit, members: np.ndarray, rng: np.random.Generator) -> Self:
        problem, shape = fit._problem, members.shape[:2]
        members = members.reshape(-1, members.shape[2])
        slopes, scales = np.zeros((len(members), problem.inputs + 1)), np.empty(len(members))
        for first in range(0, len(members), _BATCH):
            models = problem.models(members[rows := slice(first, first + _BATCH)])
            scales[rows] = np.sqrt(
                models.scatters / rng.chisquare(problem.scorer.freedom, len(models.scatters))
            )
            deviations = np.einsum("mij,mj->mi", models.roots, rng.standard_normal(models.centers.shape))
            np.put_along_axis(
                slopes[rows], models.members, models.centers + scales[rows, None] * deviations, 1
            )
        coefficients, scales = problem.in_user_units(slopes), scales * problem.y.unit
        level = rng.normal(problem.level[0], scales * np.sqrt(problem.level[1]))
        flat = {
            "size": np.count_nonzero(members < problem.inputs, axis=1),
            "intercept": level - coefficients @ problem.for_all_columns(problem.x.center),
            "coefficients": coefficients,
            "scale": scales,
        }
        draws = {name: array.reshape(*shape, *array.shape[1:]) for name, array in flat.items()}
        common = np.flatnonzero(fit._inclusion_probs > _RARE)
        watched = {f"coefficients[{fit._data.labels[n]}]": draws["coefficients"][..., n] for n in common}
        watched |= {name: array for name, array in draws.items() if array.ndim == 2}
        trouble = mixing_problem(watched, "Take more draws.") if fit.converged else None
        notes = fit.notes if trouble is None else (trouble, *fit.notes)
        return cls(fit=fit, draws=draws, converged=fit.converged and trouble is None, notes=notes)

    def _labels(self) -> Labels:
        return {"input": self.fit._data.labels.tolist()}

    def _observed(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(len(self.fit._data.response)), self.fit._data.response.copy()

    def _pointwise_log_likelihood(self) -> np.ndarray:
        data, scales = self.fit._data, self.draws["scale"][..., None]
        residuals = (
            data.response - self.draws["intercept"][..., None] - self.draws["coefficients"] @ data.inputs.T
        )
        return -((residuals / scales) ** 2 + np.log(2 * np.pi)) / 2 - np.log(scales)
