"""Kriging as a NumPyro function."""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

from probzoo.core.regression import as_matrix
from probzoo.engines.gp.box import Box
from probzoo.engines.gp.generative import gaussian_process

if TYPE_CHECKING:
    from probzoo.models.kriging.model import Kriging


@cache  # NumPyro reuses compiled code only for the same function object
def numpyro_function(model: "Kriging") -> Callable[..., None]:
    def kriging(X: Any, y: Any = None) -> None:
        """The sites `trend`, `scale`, `lengths` and `y`, and `nugget` if it must be estimated."""
        if y is None:
            inputs, units, noisy = as_matrix(X), (0.0, 1.0), model.nugget == "estimate"
            box = Box.of(inputs, model.trend == "linear")
        else:
            problem = model._problem(X, y)
            inputs, y = problem.data.inputs[problem.kept], problem.data.response[problem.kept]
            box, units, noisy = problem.box, (problem.center, problem.unit), model._is_noisy(problem)
        held = 0.0 if isinstance(model.nugget, str) else model.nugget
        gaussian_process(
            model._correlation, box, box.unit(inputs), y, units, model.max_length, None if noisy else held
        )

    return kriging
