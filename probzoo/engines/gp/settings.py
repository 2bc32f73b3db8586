"""Checks on the settings that the Gaussian-process models share."""

from typing import Any

from probzoo.core.checks import not_negative, one_of
from probzoo.core.errors import InputError
from probzoo.kernels.correlations import REACH, Correlation

ILL_CONDITIONED = "its correlation matrices are too ill-conditioned"


def correlation_settings(name: Any, power: Any, *others: str) -> dict[str, Any]:
    """`correlation` and `power`, as plain values. A name may be written as "cubic_spline" or "Matern52"."""
    if isinstance(name, str):
        name = name.lower().replace("_", "-").replace(" ", "-").replace("é", "e")
        name = {"matern52": "matern", "matern-5/2": "matern", "matern32": "matern-3/2"}.get(name, name)
    name = one_of("correlation", name, (*others, *REACH))
    return {"correlation": name, "power": Correlation(power=not_negative("power", power)).power}


def correlations_for(name: str, power: float, auto: tuple[str, ...]) -> list[Correlation]:
    """Those that a search compares. The first stands in where there are no data to choose by."""
    return [Correlation(family, power) for family in (auto if name == "auto" else (name,))]


def rule_or_number(name: str, value: Any, rules: tuple[str, ...]) -> str | float:
    if not isinstance(value, str):
        return not_negative(name, value)
    if value not in rules:
        raise InputError(f"{name} must be {', '.join(map(repr, rules))} or a number, not {value!r}.")
    return value
