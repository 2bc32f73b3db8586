"""Rows of a fit's summary, under the names of the user's inputs."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy  # its submodules load on first use

from probzoo.core.checks import tail_of
from probzoo.inference.information import normal_quantile, scale_block


def named(name: str, labels: Iterable[Any]) -> list[str]:
    return [f"{name}[{label}]" for label in labels]


def wald_rows(names: Sequence[str], estimates: Any, errors: Any, level: float) -> pd.DataFrame:
    reach = _quantile(level) * errors
    return _rows(names, estimates, errors, estimates - reach, estimates + reach)


def positive_rows(names: Sequence[str], estimates: Any, log_errors: Any, level: float) -> pd.DataFrame:
    tail_of(level)  # checks it
    return _rows(names, *scale_block(estimates, estimates * log_errors, level))


def share_rows(names: Sequence[str], shares: Any, errors: Any, level: float) -> pd.DataFrame:
    """With Wald's interval for the log-odds of each share."""
    reach = np.minimum(_quantile(level) * errors / np.maximum(shares * (1 - shares), 1e-300), 30)
    ends = scipy.special.expit(scipy.special.logit(shares) + np.outer([-1, 1], reach))
    return _rows(names, shares, errors, *ends)


def _quantile(level: float) -> float:
    return normal_quantile(1 - 2 * tail_of(level))


def _rows(names: Sequence[str], *columns: Any) -> pd.DataFrame:
    index = pd.Index(names, name="parameter")
    return pd.DataFrame(np.column_stack(columns), index, ["estimate", "se", "lower", "upper"])
