"""The latent Gaussian process under binary outcomes: its features, parameters, priors and NumPyro sites.

Runs with the same inputs share a *setting*. `logs` are the logarithms of the lengths, in ranges of an input,
and of the scales. `coefficients` are those of the features, in which the inputs run from -1/2 to 1/2.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jax import Array
from jaxtyping import Float

from probzoo.core.errors import InputError
from probzoo.core.outcomes import Outcomes
from probzoo.core.parameters import SLOPE, Parameter, distributions, to_user
from probzoo.engines.gp.batches import pad_rows, padded_size
from probzoo.engines.gp.parameters import INTERCEPT, LENGTHS, SCALE, SLOPES
from probzoo.engines.gp.scaling import Box, first_twins
from probzoo.kernels.kriging import jittered_root
from probzoo.kernels.latent_process import COEFFICIENT_SCALE, Design, Logs, Process

MAX_SETTINGS, MAX_TIMES = 3000, 10_000  # a fit's time grows as times x settings^3
_MAX_VALUES = 50_000_000  # of times x settings^2, and of all features: 400 MB each
_LEAST_OUTCOMES = 4  # one for each of an intercept, a slope, a length and a scale

# Binary outcomes say little, and without these weak priors the lengths and the scales can run off.
_LOG_LENGTH_SD = 1.5  # 95% of the prior lies within a factor of 19 of its median
_SCALE_MEDIAN = 2.0  # about the logistic's own standard deviation, 1.8


def median_length(inputs: int) -> float:
    """The root mean square distance of two points in the unit box, sqrt(inputs / 6), rounded."""
    return 0.4 * math.sqrt(inputs)


def scale_freedom(terms: int) -> int:
    """The degrees of freedom of the half-Student prior that the exact posterior puts on Z's scale.

    A rough Z and all coefficients can grow together at no cost in fit, and the coefficients' vague prior
    rewards that by scale^terms. Laplace's approximation discounts that region, so a fit makes do with one.
    """
    return terms + 3


def coefficient_prior(*shape: int) -> Any:
    return distributions().Normal(jnp.zeros(shape), COEFFICIENT_SCALE).to_event(len(shape))


def length_prior(inputs: int, ranges: Any = 1.0) -> Any:
    median = median_length(inputs) * ranges
    return distributions().LogNormal(np.log(median), _LOG_LENGTH_SD).to_event(np.ndim(ranges))


def scale_prior(freedom: int = 1) -> Any:
    """The density is (1 + (scale / _SCALE_MEDIAN)^2)^(-(freedom + 1) / 2), up to a constant."""
    dist = distributions()
    if freedom == 1:
        return dist.HalfCauchy(_SCALE_MEDIAN)
    return dist.FoldedDistribution(dist.StudentT(freedom, 0, _SCALE_MEDIAN / freedom**0.5))


def log_prior(logs: Logs, inputs: int, freedom: int = 1) -> Float[Array, ""]:
    """Those priors for `logs`, up to a constant. It is written out so that a fit need not import NumPyro."""
    lengths, scales = logs[:inputs] - math.log(median_length(inputs)), logs[inputs:] - math.log(_SCALE_MEDIAN)
    tails = jnp.logaddexp(scales, -scales).sum() + (freedom - 1) * jnp.logaddexp(0, 2 * scales[0]) / 2
    return -((lengths / _LOG_LENGTH_SD) ** 2).sum() / 2 - tails


AR_COEFFICIENTS = Parameter("ar_coefficients", ("lag",))
INTERACTIONS = Parameter("interactions", ("interaction_lag", *SLOPES.axes), dimension=SLOPE)
COEFFICIENTS = INTERCEPT, SLOPES, AR_COEFFICIENTS, INTERACTIONS
_TREND = Parameter("trend", ("term",), prior=coefficient_prior)  # all four, before `user_coefficients`
_LENGTHS, _SCALE = replace(LENGTHS, prior=length_prior), replace(SCALE, prior=scale_prior)
_CONSTANT_SCALE = replace(_SCALE, name="constant_scale")
HYPERPARAMETERS = _LENGTHS, _SCALE, _CONSTANT_SCALE


@dataclass(frozen=True)
class Terms:
    """An intercept and slopes, `ar` lagged outcomes, and the inputs times `interactions` of those."""

    ar: int = 0
    interactions: int = 0

    @property
    def lags(self) -> int:
        return max(self.ar, self.interactions)

    def features(self, basis: Any, lags: Any, midpoint: Any) -> Any:
        """From NumPy or JAX arrays, with the latest outcome first in `lags`.

        The inputs in `basis` are centred. In an interaction that changes only the AR term of its lag, so
        where there is none, `midpoint` puts the user's zero back.
        """
        xp = lags.__array_namespace__()
        basis = xp.broadcast_to(basis, (*lags.shape[:-1], basis.shape[-1]))
        products = [
            (basis[..., 1:] + (lag >= self.ar) * midpoint) * lags[..., lag, None]
            for lag in range(self.interactions)
        ]
        return xp.concat([basis, lags[..., : self.ar], *products], axis=-1)

    def lagged(self, series: np.ndarray) -> np.ndarray:
        """A last axis of earlier outcomes. Those before the start are zero."""
        padded, times = np.pad(series, ((0, 0), (self.lags, 0))), np.arange(series.shape[1])
        return padded[:, times[:, None] + self.lags - 1 - np.arange(self.lags)]


def next_lags(lags: Array, outcomes: Array) -> Array:
    return jnp.concatenate([jnp.broadcast_to(outcomes, lags.shape[:-1])[..., None], lags], -1)[..., :-1]


class LatentGP:
    """The prior of the log-odds, for runs at `inputs` with `times` outcomes each."""

    def __init__(self, process: Process, terms: Terms, inputs: np.ndarray, times: int) -> None:
        self.box, self.times = Box.of(inputs, linear=True), times
        unit = self.box.unit(inputs)
        firsts, self.settings = np.unique(first_twins(unit), return_inverse=True)
        self.inputs, self.basis, self.midpoint = unit[firsts], self.box.basis(unit), -self.box.origin[1:]
        self.terms = Terms(min(terms.ar, times - 1), min(terms.interactions, times - 1))
        self.size = self.basis.shape[1] + self.terms.ar + self.terms.interactions * len(self.midpoint)
        self.process = replace(process, constant=process.constant and times > 1)  # at one time U is like Z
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

    def user_coefficients(self, coefficients: np.ndarray) -> dict[str, np.ndarray]:
        """`COEFFICIENTS` in the user's units. The map is linear, and leading axes carry through."""
        ends = np.cumsum([self.basis.shape[1], self.terms.ar])
        trend, ar, products = np.split(coefficients.copy(), ends, axis=-1)
        products = products.reshape(*products.shape[:-1], self.terms.interactions, len(self.midpoint))
        ar[..., : self.terms.interactions] -= products[..., : self.terms.ar, :] @ self.midpoint
        standard = trend @ self.box.origin, trend[..., 1:], ar, products
        return self._to_user(COEFFICIENTS, standard, SLOPES)

    def user_hyperparameters(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Those of `HYPERPARAMETERS` that the process has, in the user's units, from exp(`logs`)."""
        lengths, scales = np.split(values, [self.inputs.shape[1]], axis=-1)
        return self._to_user(HYPERPARAMETERS, (lengths, *np.moveaxis(scales, -1, 0)), LENGTHS)

    def sites(self) -> tuple[Array, Array, Array, Array]:
        """In NumPyro: the coefficients, `logs`, R's root L, and the white noise e_t of G_t = L e_t."""
        inputs, points = self.inputs.shape[1], jnp.asarray(self.inputs)
        coefficients, lengths = _TREND.sample(self.size), _LENGTHS.sample(inputs, self.box.width)
        scales = [_SCALE.sample(scale_freedom(self.size))]
        white = scales[0] * white_noise("noise", self.times, len(points))
        if self.process.constant:
            scales.append(_CONSTANT_SCALE.sample())
            white += scales[1] * white_noise("constant_noise", len(points))
        logs = jnp.log(jnp.append(lengths / self.box.width, jnp.array(scales)))
        root = jittered_root(self.process.between(points, points, logs)[0])
        return jnp.asarray(coefficients), logs, root, white

    def _to_user(self, parameters: Any, values: Any, by_input: Parameter) -> dict[str, np.ndarray]:
        standard = {own.name: value for own, value in zip(parameters, values, strict=False)}
        return to_user(parameters, standard, self.box.units_of(by_input))


def white_noise(name: str, *shape: int) -> Array:
    import numpyro

    return numpyro.sample(name, distributions().Normal(jnp.zeros(shape)).to_event(len(shape)))


class LatentProblem(LatentGP):
    """With the outcomes, padded as the kernels take them."""

    def __init__(self, process: Process, terms: Terms, data: Outcomes) -> None:
        super().__init__(process, terms, data.inputs, data.response.shape[1])
        if (count := data.response.size) < _LEAST_OUTCOMES:
            raise InputError(f"There are {count} outcomes, and at least {_LEAST_OUTCOMES} are needed.")
        self.data, self.runs = data, len(data.inputs)
        features = self.terms.features(self.basis[:, None], self.terms.lagged(data.response), self.midpoint)
        by_run = self.settings, np.ones(self.runs), features, data.response
        parts: list[Any] = [pad_rows(part, padded_size(len(part))) for part in (self.inputs, *by_run)]
        parts[3:] = (np.ascontiguousarray(part.swapaxes(0, 1)) for part in parts[3:])
        self.design = Design(*parts)

    def log_odds(self, coefficients: np.ndarray, values: np.ndarray) -> np.ndarray:
        """With the axes (..., run, time), from G's `values` by time and setting."""
        trend = np.tensordot(coefficients, self.design.features[:, : self.runs], (-1, 2))
        return (trend + values[..., self.settings]).swapaxes(-1, -2)

    def is_separable(self, coefficients: np.ndarray) -> bool:
        """Whether some trend has every outcome's sign, by a linear program.

        To save time, it is looked for only if the fitted one comes close, and from the hardest outcomes.
        """
        signed = np.asarray(self.design.features * (2 * self.design.y[..., None] - 1))
        signed = signed[:, : self.runs].reshape(-1, self.size)
        if np.mean(signed @ coefficients > 0) < 0.8:
            return False
        hardest = signed[np.argsort(signed @ coefficients)[:2000]]
        margins = np.ones(len(hardest))
        found = scipy.optimize.linprog(np.zeros(self.size), -hardest, -margins, bounds=(None, None))
        return bool(found.success and (signed @ found.x > 0).all())
