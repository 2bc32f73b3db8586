"""Binary series as the kernels see them: distinct settings, and features that hold the lagged outcomes."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy  # its submodules load on first use

from probzoo.core.errors import InputError
from probzoo.core.outcomes import Outcomes
from probzoo.core.padding import pad
from probzoo.engines.gp.batches import pad_rows, padded_size
from probzoo.engines.gp.scaling import Box, first_twins
from probzoo.engines.gp.summaries import named
from probzoo.kernels.latent_process import Design, Process

if TYPE_CHECKING:
    from probzoo.models.binary.model import BinaryGP

MAX_SETTINGS, MAX_TIMES = 3000, 10_000
_MAX_VALUES = 50_000_000  # of times x settings^2, and of all features
_LEAST_RUNS = 4


@dataclass(frozen=True)
class Terms:
    """An intercept and slopes, `ar` lagged outcomes, and the inputs times `interactions` of those."""

    ar: int
    interactions: int

    @property
    def lags(self) -> int:
        return max(self.ar, self.interactions)

    def features(self, basis: Any, lags: Any, origin: Any) -> Any:
        """From NumPy or JAX arrays, with the latest outcome first in `lags`.

        The inputs in `basis` are centred. In an interaction that changes only the AR term of its lag, so
        where there is none, `origin` puts the user's zero back.
        """
        xp = lags.__array_namespace__()
        basis = xp.broadcast_to(basis, (*lags.shape[:-1], basis.shape[-1]))
        products = [
            (basis[..., 1:] + (lag >= self.ar) * origin) * lags[..., lag, None]
            for lag in range(self.interactions)
        ]
        return xp.concat([basis, lags[..., : self.ar], *products], axis=-1)

    def lagged(self, series: np.ndarray) -> np.ndarray:
        """A last axis of earlier outcomes. Those before the start are zero."""
        padded, times = np.pad(series, ((0, 0), (self.lags, 0))), np.arange(series.shape[1])
        return padded[:, times[:, None] + self.lags - 1 - np.arange(self.lags)]


class Frame:
    """What follows from the inputs and the number of times alone."""

    def __init__(self, model: "BinaryGP", inputs: np.ndarray, times: int) -> None:
        self.box, self.times = Box.of(inputs, linear=True), times
        unit = self.box.unit(inputs)
        firsts, self.settings = np.unique(first_twins(unit), return_inverse=True)
        self.inputs, self.basis = unit[firsts], self.box.basis(unit)
        self.origin = (self.box.lower / self.box.width + 0.5)[self.box.sloped]
        self.terms = Terms(min(model.ar_order, times - 1), min(model.interaction_order, times - 1))
        self.size = self.basis.shape[1] + self.terms.ar + self.terms.interactions * len(self.origin)
        # With one time, U and Z cannot be told apart.
        self.process = Process(model._correlation, model.orthogonal, model.constant_term and times > 1)
        most = min(MAX_SETTINGS, int((_MAX_VALUES / times) ** 0.5))
        if len(firsts) > most:
            raise InputError(
                f"X has {len(firsts):,} distinct settings, and BinaryGP takes up to {most:,} at {times:,} "
                f"time{'s' * (times > 1)}. Fit a random subset, or for a single time use MRFA."
            )
        if times > MAX_TIMES or len(inputs) * times * self.size > _MAX_VALUES:
            raise InputError(
                f"{len(inputs):,} runs of {times:,} times are too many for {self.size} coefficients. "
                "Use fewer."
            )


class Problem(Frame):
    def __init__(self, model: "BinaryGP", data: Outcomes) -> None:
        super().__init__(model, data.inputs, data.response.shape[1])
        if data.response.size < _LEAST_RUNS:
            raise InputError(
                f"There are {data.response.size} outcomes, and at least {_LEAST_RUNS} are needed."
            )
        self.data, self.runs = data, len(data.inputs)
        features = self.terms.features(self.basis[:, None], self.terms.lagged(data.response), self.origin)
        by_run = [
            pad_rows(part, padded_size(self.runs))
            for part in (self.settings, np.ones(self.runs), features, data.response)
        ]
        parts: list[Any] = [pad_rows(self.inputs, padded_size(len(self.inputs))), *by_run[:2]]
        self.design = Design(*parts, *(np.ascontiguousarray(part.swapaxes(0, 1)) for part in by_run[2:]))

    def padded(self, by_run: np.ndarray) -> np.ndarray:
        return pad(by_run, len(self.design.present), 0)

    def is_separable(self, coefficients: np.ndarray) -> bool:
        """Whether some trend has every outcome's sign.

        It is looked for only if the fitted one comes close.
        """
        signed = np.asarray(self.design.features * (2 * self.design.y[..., None] - 1))[
            :, : self.runs
        ].reshape(-1, self.size)
        if np.mean(signed @ coefficients > 0) < 0.8:
            return False
        closest = signed[np.argsort(signed @ coefficients)[:2000]]
        found = scipy.optimize.linprog(
            np.zeros(self.size), -closest, -np.ones(len(closest)), bounds=(None, None)
        )
        return bool(found.success and (signed @ found.x > 0).all())

    def to_user(self) -> pd.DataFrame:
        """The matrix from the features' coefficients to the user's, with a named row for each."""
        box, trend, ar = self.box, self.basis.shape[1], self.terms.ar
        labels, matrix = self.data.labels[box.sloped_columns], np.eye(self.size)
        matrix[:trend, :trend] = box.to_user_trend(len(self.data.labels))[
            np.append(0, box.sloped_columns + 1)
        ]
        names = ["intercept", *named("slopes", labels), *named("ar_coefficients", range(ar))]
        for lag in range(self.terms.interactions):
            own = len(names) + np.arange(len(labels))
            matrix[own, own] = 1 / box.width[box.sloped]
            if lag < ar:
                matrix[trend + lag, own] = -self.origin
            names += named("interactions", (f"{lag}, {label}" for label in labels))
        return pd.DataFrame(matrix, pd.Index(names, name="parameter"))

    def parts(self, coefficients: np.ndarray) -> dict[str, np.ndarray]:
        """The user's coefficients, along a last axis, split by kind."""
        ends = np.cumsum([1, len(self.origin), self.terms.ar])
        intercept, slopes, ar, products = np.split(coefficients, ends, axis=-1)
        products = products.reshape(*products.shape[:-1], self.terms.interactions, len(self.origin))
        return {
            "intercept": intercept[..., 0],
            "slopes": slopes,
            "ar_coefficients": ar,
            "interactions": products,
        }
