"""What `predict` returns."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

_COLUMNS = ("mean", "sd", "lower", "upper")


@dataclass(frozen=True, eq=False)
class Prediction:
    """A value for each point. Read them as attributes, by name, or by unpacking all four.

    Attributes:
        mean, sd: Of the predictive distribution.
        lower, upper: The ends of its interval, at the level that was asked for.

    Example:
        >>> X, y = pz.Kriging().simulate()
        >>> pz.Kriging("matern").fit(X, y).predict(X[:3]).table().columns.tolist()
        ['mean', 'sd', 'lower', 'upper']
    """

    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    _index: pd.Index

    def table(self) -> pd.DataFrame:
        """With the index of the inputs.

        Returns:
            A row for each point, with `mean`, `sd`, `lower` and `upper`.
        """
        return pd.DataFrame({name: getattr(self, name).ravel() for name in _COLUMNS}, self._index)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in _COLUMNS:
            raise KeyError(f"A prediction has {', '.join(_COLUMNS)}, not {name!r}.")
        return getattr(self, name)

    def __iter__(self) -> Iterator[np.ndarray]:
        return (getattr(self, name) for name in _COLUMNS)

    def __repr__(self) -> str:
        return repr(self.table())
