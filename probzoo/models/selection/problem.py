"""The data in standard units, the posterior of any one model, and that of all models by enumeration."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, softmax

from probzoo.core.errors import InputError
from probzoo.core.parameters import DEVIATION, LEVEL, SLOPE, Parameter, Units, distributions
from probzoo.core.regression import Regression
from probzoo.inference.resampling import thinned
from probzoo.kernels.subset_regression import Design, Enumeration, inverse_roots

MAX_SIZE = 255  # in 256 slots, where each move rewrites a matrix of 0.5 MB
MAX_INPUTS = 22  # of an enumeration, whose arrays then take 34 MB each
TOP_MODELS = 100  # kept with a fit: more than anyone reads, and small in a file
MIXTURE_DRAWS = 4000  # the models that intervals average over: 100 for each tail of a 95% interval
PRIOR_REACH = 1e3  # NumPyro's flat priors end this many of y's standard deviations away, past any posterior
_MAX_GRAM = 2048  # inputs, whose Gram matrix takes 34 MB
_BATCH_VALUES = 10_000_000  # 80 MB
_LEAST_ROWS = 4  # with fewer, a prediction has no variance


def _scale_prior(center: float, sd: float) -> Any:
    return distributions().LogUniform(sd / PRIOR_REACH**2, (sd + abs(center)) * PRIOR_REACH)


PARAMETERS = SIZE, INTERCEPT, COEFFICIENTS, SCALE = (
    Parameter("size"),
    Parameter("intercept", dimension=LEVEL),
    Parameter("coefficients", ("input",), dimension=SLOPE),
    Parameter("scale", constraint="positive", dimension=DEVIATION, prior=_scale_prior),
)


class Scorer(NamedTuple):
    """log P(M | y) = by_size[k] - freedom / 2 log(floor + shrinkage (1 - R^2)), up to a constant."""

    by_size: Any  # log k! + log (p - k)! - k / 2 log(1 + g)
    shrinkage: Any  # g / (1 + g)
    floor: Any
    freedom: Any

    def scatter(self, unexplained: Any) -> Any:
        return self.floor + self.shrinkage * self.by_size.__array_namespace__().maximum(unexplained, 0)

    def __call__(self, size: Any, unexplained: Any) -> Any:
        log = self.by_size.__array_namespace__().log
        return self.by_size[size] - self.freedom / 2 * log(self.scatter(unexplained))


class Models(NamedTuple):
    """variance ~ InverseGamma(freedom / 2, scatter / 2), and slopes | variance ~ N(centers, variance RR')."""

    members: np.ndarray
    centers: np.ndarray  # zero in unused slots, as are the rows of `roots`
    roots: np.ndarray
    scatters: np.ndarray


@dataclass(frozen=True, eq=False)
class Problem:
    """Members number the inputs that vary, which `active` maps to the user's columns."""

    data: Regression
    g: float
    shrunk_intercept: bool

    @staticmethod
    def check(data: Regression) -> None:
        if len(data.response) < _LEAST_ROWS:
            raise InputError(
                f"X has {len(data.response)} row(s), and selection needs at least {_LEAST_ROWS}."
            )
        if not varies(data.response):
            raise InputError(
                f"{data.name} is constant (always {data.response[0]:g}), so there is nothing to explain."
            )
        if not varies(data.inputs).any():
            raise InputError("Every column of X is constant, so there is nothing to select.")

    @cached_property
    def active(self) -> np.ndarray:
        return np.flatnonzero(varies(self.data.inputs))

    @property
    def inputs(self) -> int:
        return len(self.active)

    @property
    def rows(self) -> int:
        return len(self.data.response)

    @cached_property
    def x(self) -> "Standardised":
        return Standardised.of(self.data.inputs[:, self.active])

    @cached_property
    def y(self) -> "Standardised":
        return Standardised.of(self.data.response)

    @cached_property
    def design(self) -> Design:
        columns = np.vstack([self.x.values.T, np.zeros(self.rows)])
        correlations = columns @ self.y.values
        if self.inputs <= _MAX_GRAM:
            return Design(correlations, columns @ columns.T, None)
        return Design(correlations, None, columns)

    @cached_property
    def scorer(self) -> Scorer:
        sizes = np.arange(self.inputs + 1)
        by_size = gammaln(sizes + 1) + gammaln(self.inputs - sizes + 1) - sizes / 2 * math.log1p(self.g)
        level = self.rows * (self.y.center / self.y.unit) ** 2 if self.shrunk_intercept else 0.0
        floor, freedom = float(1 + level) / (1 + self.g), self.rows - 1.0 + self.shrunk_intercept
        return Scorer(by_size - by_size[0], self.g / (1 + self.g), floor, freedom)

    @cached_property
    def units(self) -> Units:
        """For all of the user's columns. A constant one has the slope zero in any unit."""
        inputs = self.for_all_columns(self.x.unit)
        return Units(self.y.center, self.y.unit, np.where(inputs > 0, inputs, self.y.unit))

    @property
    def level(self) -> tuple[float, float]:
        """The posterior mean of the response at the inputs' means, and its variance over the noise's."""
        share = self.scorer.shrinkage if self.shrunk_intercept else 1.0
        return float(share * self.y.center), share / self.rows

    def models(self, members: np.ndarray) -> Models:
        batches = np.array_split(members, 1 + members.size * self.rows // _BATCH_VALUES)
        grams = np.concatenate([self.design.gram_of(batch) for batch in batches])
        roots = inverse_roots(grams) * (members < self.inputs)[..., None]
        projections = np.einsum("mi,mij->mj", self.design.correlations[members], roots)
        unexplained, shrinkage = 1 - np.sum(projections**2, axis=1), self.scorer.shrinkage
        centers = shrinkage * np.einsum("mij,mj->mi", roots, projections)
        return Models(members, centers, roots * math.sqrt(shrinkage), self.scorer.scatter(unexplained))

    def for_all_columns(self, values: np.ndarray) -> np.ndarray:
        """Zero for the constant ones."""
        filled = np.zeros((*values.shape[:-1], self.data.inputs.shape[1]))
        filled[..., self.active] = values[..., : self.inputs]
        return filled


class Standardised(NamedTuple):
    """Columns that were center + unit * values, where values have mean zero and length one."""

    values: np.ndarray
    center: Any
    unit: Any

    @classmethod
    def of(cls, raw: np.ndarray) -> "Standardised":
        # From the first row, and in units of the range, so that offsets and extreme units cost no digits.
        span = np.ptp(raw, axis=0)
        values = (raw - raw[0]) / span
        values -= (shift := values.mean(0))
        length = np.linalg.norm(values, axis=0)
        return cls(values / length, raw[0] + shift * span, length * span)


def varies(values: np.ndarray) -> Any:
    """By more than the last bits of a float."""
    return np.ptp(values, axis=0) > 1e-15 * np.abs(values[0])


class Solution(NamedTuple):
    """The posterior over models, by whichever method."""

    method: str
    size_probs: np.ndarray
    inclusion_probs: np.ndarray
    slopes: np.ndarray  # averaged over the models, in standard units
    top: tuple[np.ndarray, np.ndarray]  # the members and the probabilities of the best models, best first
    mixture: tuple[np.ndarray, np.ndarray]  # the same for a sample of models, which intervals average over
    draw: Callable[[int, int], np.ndarray]  # from chains and draws to sorted rows of members
    error: float = 0.0
    problem: str | None = None


def solve_exactly(problem: Problem, most: int, rng: np.random.Generator) -> Solution:
    if (count := problem.inputs) > MAX_INPUTS:
        raise InputError(
            f"X has {count:,} inputs, and the exact method takes up to {MAX_INPUTS}. "
            "Leave the method at its default."
        )
    gram, correlations = problem.design.gram_of(np.arange(count)), problem.design.correlations[:-1]
    unexplained, independent, _ = subsets = Enumeration.of(gram, correlations)
    sizes = np.bitwise_count(np.arange(2**count))
    probs = softmax(np.where(independent & (sizes <= most), problem.scorer(sizes, unexplained), -np.inf))

    def members(numbers: np.ndarray) -> np.ndarray:
        return np.sort(np.where(numbers[..., None] >> np.arange(count) & 1, np.arange(count), count))

    def draw(chains: int, draws: int) -> np.ndarray:
        return members(rng.choice(len(probs), (chains, draws), p=probs))

    top = np.argpartition(-probs, min(TOP_MODELS, len(probs) - 1))[:TOP_MODELS]
    top = top[np.argsort(-probs[top], kind="stable")[: np.count_nonzero(probs[top])]]
    # A generator of its own, so that the exact answer does not depend on the seed.
    mixture, weights = thinned(probs, MIXTURE_DRAWS, np.random.default_rng(0))
    return Solution(
        method="exact",
        size_probs=np.bincount(sizes, probs)[: most + 1],
        inclusion_probs=np.array([min(probs.reshape(-1, 2, 2**bit)[:, 1].sum(), 1) for bit in range(count)]),
        slopes=problem.scorer.shrinkage * subsets.average_coefficients(probs),
        top=(members(top), probs[top]),
        mixture=(members(mixture), weights),
        draw=draw,
    )
