"""Draws of models with their coefficients."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from probzoo.core.parameters import Labels, to_user
from probzoo.core.posterior import ModelPosterior, mixing_problem
from probzoo.core.prediction import Prediction
from probzoo.models.selection.fit import SelectionFit
from probzoo.models.selection.problem import COEFFICIENTS, INTERCEPT, PARAMETERS, SCALE, SIZE

_BATCH = 250  # models, whose roots take up to 130 MB
_RARE = 0.05  # an input drawn less often has too few draws for R-hat


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SelectionPosterior(ModelPosterior):
    """Draws of `size`, `intercept`, `coefficients` and `scale`. An input that a draw leaves out has zero.

    Example:
        >>> X, y = pz.VariableSelection().simulate(coefficients=[1, 0, -2, 0])
        >>> print(np.median(pz.VariableSelection().sample(X, y).draws["size"]))
        2.0
    """

    fit: SelectionFit

    _kind: ClassVar[str] = "select.posterior"
    _parameters = PARAMETERS

    def predict(self, X: Any, level: float = 0.95, *, noise: bool = True) -> Prediction:
        """As `fit.predict`, which averages over the same posterior without drawing the coefficients.

        Args:
            X, level, noise: As for `fit.predict`.

        Returns:
            The `mean`, `sd`, `lower` and `upper` of each row.
        """
        return self.fit.predict(X, level, noise=noise)

    @classmethod
    def _draw(cls, fit: SelectionFit, members: np.ndarray, rng: np.random.Generator) -> Self:
        problem, shape = fit._problem, members.shape[:2]
        members = members.reshape(-1, members.shape[2])
        slopes, scales = np.zeros((len(members), problem.inputs + 1)), np.empty(len(members))
        for first in range(0, len(members), _BATCH):
            models = problem.models(members[rows := slice(first, first + _BATCH)])
            chi_squares = rng.chisquare(problem.scorer.freedom, len(models.scatters))
            scales[rows] = np.sqrt(models.scatters / chi_squares)
            deviations = np.einsum("mij,mj->mi", models.roots, rng.standard_normal(models.centers.shape))
            drawn = models.centers + scales[rows, None] * deviations
            np.put_along_axis(slopes[rows], models.members, drawn, 1)
        mean, variance = problem.level
        level = rng.normal(INTERCEPT.to_standard(mean, problem.units), scales * np.sqrt(variance))
        standard = {
            INTERCEPT.name: level - slopes[:, :-1] @ (problem.x.center / problem.x.unit),
            COEFFICIENTS.name: problem.for_all_columns(slopes),
            SCALE.name: scales,
        }
        sizes = np.count_nonzero(members < problem.inputs, axis=1)
        flat = {SIZE.name: sizes, **to_user(PARAMETERS, standard, problem.units)}
        draws = {name: array.reshape(*shape, *array.shape[1:]) for name, array in flat.items()}
        names = COEFFICIENTS.element_names(fit._coefficients.shape, {"input": fit._data.labels.tolist()})
        watched = {
            names[n]: draws["coefficients"][..., n] for n in np.flatnonzero(fit._inclusion_probs > _RARE)
        }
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
