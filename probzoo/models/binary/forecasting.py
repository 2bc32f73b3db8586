"""From an outlook to probabilities: along a known history, and along simulated ones."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy  # its submodules load on first use
from jax import Array, lax

from probzoo.core.checks import generator, jax_key, tail_of, whole_number
from probzoo.core.errors import InputError
from probzoo.core.outcomes import zeros_and_ones
from probzoo.core.prediction import Prediction
from probzoo.core.regression import check_row_order
from probzoo.core.running.blas import serial_blas
from probzoo.core.running.jobs import map_jobs
from probzoo.core.running.scope import float64
from probzoo.engines.gp.batches import predicting
from probzoo.engines.gp.predictors import student_interval
from probzoo.kernels.logit_normal import logit_normal_moments
from probzoo.models.binary.outlook import Outlook
from probzoo.models.binary.problem import MAX_TIMES, Problem, Terms

_PATHS = 1000  # for a prediction without its history
_CHUNK_VALUES, _MAX_VALUES = 4_000_000, 200_000_000
_NORMAL = 1e7  # degrees of freedom

moments = jax.jit(logit_normal_moments)


class _Tile(NamedTuple):
    first: int
    size: int
    paths: int
    key: Array


class Forecast:
    """New runs, with what is known of their series."""

    def __init__(
        self,
        problem: Problem,
        outlook: Callable[[np.ndarray], Outlook],
        components: int,
        X: Any,
        history: Any,
        times: Any,
    ) -> None:
        self.problem, self.outlook, self.components = problem, outlook, components
        self.unit, self.index = problem.box.points(X, problem.data)
        known = np.empty((len(self.unit), 0)) if history is None else self._history(X, history)
        self.known = known.shape[1]
        self.times = (
            (self.known or problem.times)
            if times is None
            else whole_number("times", times, max(self.known, 1), MAX_TIMES)
        )
        self.series = np.pad(known, ((0, 0), (0, self.times - self.known)))
        self.shape = (
            (len(self.unit),) if problem.data.times is None and self.times == 1 else self.series.shape
        )

    def predict(self, level: float, seed: Any, paths: int = _PATHS) -> Prediction:
        """Logit-normal at each time whose lags are known, and from simulated series after that."""
        tail_of(level)
        exact = min(self.known + 1, self.times) if self.problem.terms.lags else self.times
        paths = 0 if exact == self.times else paths
        parts = self._in_tiles(partial(Forecast._summarised, level=level, exact=exact), paths, seed)
        mean, sd, lower, upper = np.concatenate(parts, axis=1).reshape(4, *self.shape)
        return Prediction(mean, sd, lower, upper, self.problem.data.long_index(self.index, self.times))

    def emulate(self, draws: Any, seed: Any) -> np.ndarray:
        paths = 1 if draws is None else whole_number("draws", draws, 1, _MAX_VALUES // self.series.size)
        parts = self._in_tiles(Forecast._outcomes, paths, seed)
        drawn = np.concatenate(parts, axis=1).astype(int).reshape(paths, *self.shape)
        return drawn[0] if draws is None else drawn

    def _in_tiles(self, work: Callable[..., np.ndarray], paths: int, seed: Any) -> list[np.ndarray]:
        problem, rng = self.problem, generator(seed)
        each = max(self.times * max(paths, 65 * self.components), problem.times * len(problem.inputs))
        size = int(np.clip(2 ** int(np.log2(_CHUNK_VALUES / each)), 1, 256 if len(self.unit) > 4 else 4))
        with float64(), serial_blas():
            tiles = [_Tile(first, size, paths, jax_key(rng)) for first in range(0, len(self.unit), size)]
            return map_jobs(work, tiles, self)

    def _summarised(self, tile: _Tile, level: float, exact: int) -> np.ndarray:
        count, (centers, scales), (probs, _) = self._run(tile)
        means, variances, _ = (np.asarray(part)[:, :count] for part in moments(centers, scales))
        flat = [
            part[:, :count].reshape(self.components, -1).T for part in (centers, np.maximum(scales, 1e-9))
        ]
        ends = scipy.special.expit(student_interval(flat[0], flat[1], _NORMAL, level)).reshape(2, count, -1)
        own = np.array([means.mean(0), np.sqrt(variances.mean(0) + means.var(0)), *ends])
        if tile.paths:
            later, tail = probs[:, :count, exact:], tail_of(level)
            own[..., exact:] = [later.mean(0), later.std(0), *np.quantile(later, [tail, 1 - tail], axis=0)]
        return own

    def _outcomes(self, tile: _Tile) -> np.ndarray:
        count, _, (_, outcomes) = self._run(tile)
        return outcomes[:, :count]

    def _run(self, tile: _Tile) -> Any:
        """How many of its rows are real, and what `_along` gives for them."""
        problem, (first, size, paths, key) = self.problem, tile
        rows = np.minimum(np.arange(first, first + size), len(self.unit) - 1)
        unit = self.unit[rows]
        given = self.outlook(unit), problem.box.basis(unit), problem.origin, self.series[rows], self.known
        return min(size, len(self.unit) - first), *jax.device_get(_along(problem.terms, paths, *given, key))

    def _history(self, X: Any, history: Any) -> np.ndarray:
        names = self.problem.data.times
        if isinstance(history, pd.DataFrame) and names is not None and names.dtype.kind not in "iuf":
            places = pd.Index(names).get_indexer_for(history.columns.map(str))
            history = history.iloc[:, np.argsort(places, kind="stable")] if (places >= 0).all() else history
        check_row_order(X, history, "history")
        known = zeros_and_ones("history", history)
        if known.ndim == 1:
            known = known[None] if len(self.unit) == 1 else known[:, None]
        if known.ndim != 2 or len(known) != len(self.unit) or known.shape[1] > MAX_TIMES:
            raise InputError(
                f"history must have a row for each of X's {len(self.unit):,} rows, and up to {MAX_TIMES:,} "
                f"columns, not shape {known.shape}."
            )
        return known


@partial(jax.jit, static_argnums=(0, 1))
def _along(
    terms: Terms,
    paths: int,
    outlook: Outlook,
    basis: Array,
    origin: Array,
    series: Array,
    known: Array,
    key: Array,
) -> Any:
    """The center and scale of each log-odds given the earlier `series`, and `paths` of probabilities and
    outcomes.
    """
    points, times = series.shape
    components, _, last, size = outlook.loadings.shape

    def at(time: Array, own: Any, lags: Array) -> tuple[Array, Array, Array]:
        """The mean at a state of zero, the loadings on the state, and the residual variance."""
        features, place = terms.features(basis, lags, origin), jnp.minimum(time, last - 1)
        means, loadings, residuals = (part[:, :, place][own] for part in outlook[2:])
        offsets = (features * outlook.coefficients[own, None]).sum(-1) + means
        return offsets, features @ outlook.root[own] + loadings, residuals

    def pushed(lags: Array, outcomes: Array) -> Array:
        return jnp.concatenate([jnp.broadcast_to(outcomes, lags.shape[:-1])[..., None], lags], -1)[..., :-1]

    def observe(carry: Any, time: Array) -> tuple[Any, Any]:
        """The best linear update of the state by one outcome, on a square root of its covariance."""
        state, root, lags = carry
        offsets, loadings, residuals = at(time, slice(None), lags)
        white = (loadings[..., None] * root).sum(-2)
        center, scale = offsets + (loadings * state).sum(-1), jnp.sqrt((white**2).sum(-1) + residuals)
        prob, _, slope = logit_normal_moments(center, scale)
        gain, moved = (
            (time < known) * slope / jnp.maximum(prob * (1 - prob), 1e-12),
            (root * white[..., None, :]).sum(-1),
        )
        shrink = gain * slope / (1 + jnp.sqrt(jnp.maximum(1 - gain * slope * (white**2).sum(-1), 0)))
        state = state + (gain * (series[:, time] - prob))[..., None] * moved
        root = root - (shrink[..., None] * moved)[..., None] * white[..., None, :]
        return (state, root, pushed(lags, series[:, time])), (center, scale)

    shape = (components, points, size)
    start = (
        jnp.zeros(shape),
        jnp.broadcast_to(jnp.eye(size), (*shape, size)),
        jnp.zeros((1, points, terms.lags)),
    )
    (state, root, _), normals = lax.scan(observe, start, jnp.arange(times))
    normals = tuple(part.transpose(1, 2, 0) for part in normals)
    if not paths:
        return normals, (None, None)
    first, second, key = jax.random.split(key, 3)
    own = jax.random.randint(first, (paths,), 0, components)
    states = state[own] + (root[own] * jax.random.normal(second, (paths, points, 1, size))).sum(-1)

    def advance(lags: Array, time: Array) -> tuple[Array, Any]:
        offsets, loadings, residuals = at(time, own, lags)
        noise, coin = jax.random.split(jax.random.fold_in(key, time))
        probs = jax.nn.sigmoid(
            offsets
            + (loadings * states).sum(-1)
            + jnp.sqrt(residuals) * jax.random.normal(noise, offsets.shape)
        )
        outcomes = jnp.where(time < known, series[:, time], jax.random.bernoulli(coin, probs))
        return pushed(lags, outcomes), (probs, outcomes)

    drawn = lax.scan(advance, jnp.zeros((paths, points, terms.lags)), jnp.arange(times))[1]
    return normals, tuple(part.transpose(1, 2, 0) for part in drawn)


class Forecasts:
    """`predict` and `emulate`, for a fit and for a posterior."""

    def predict(
        self,
        X: Any,
        history: Any = None,
        *,
        times: int | None = None,
        level: float = 0.95,
        seed: int = 0,
        device: Any = None,
        executor: Executor | None = None,
    ) -> Prediction:
        """The probability of a one, for each row of X and each time.

        Args:
            X: The inputs of new runs.
            history: Their observed series. Each time is predicted from the times before it. Without it, the
                prediction is an average over the series that may have come before.
            times: How many to predict. By default, as many as `history` has, or else as were fitted.
            level: Of the intervals.
            seed: For the simulated series.
            device, executor: How it runs, as docs/devices.md describes.
        """
        with predicting(device, executor):
            return self._forecast(X, history, times).predict(level, seed)

    def emulate(
        self,
        X: Any,
        draws: int | None = None,
        *,
        history: Any = None,
        times: int | None = None,
        seed: int = 0,
    ) -> np.ndarray:
        """A new series of zeros and ones for each row of X, or `draws` of them along a first axis.

        With `history`, the series begin with it, and go on for `times` in all.
        """
        return self._forecast(X, history, times).emulate(draws, seed)

    def _forecast(self, X: Any, history: Any, times: Any) -> Forecast:
        raise NotImplementedError
