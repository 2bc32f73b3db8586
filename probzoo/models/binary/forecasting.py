"""Probabilities for new runs: along a known history by filtering, and past it by simulation."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from probzoo.core.checks import generator, jax_key, tail_of, whole_number
from probzoo.core.errors import InputError
from probzoo.core.outcomes import zeros_and_ones
from probzoo.core.prediction import Prediction
from probzoo.core.regression import check_row_order
from probzoo.core.running.blas import serial_blas
from probzoo.core.running.scope import float64
from probzoo.engines.gp.batches import map_chunks
from probzoo.engines.gp.latent import MAX_TIMES, LatentProblem, Terms, next_lags
from probzoo.engines.gp.latent_predictors import StateSpace, probability_summary, state_space_at
from probzoo.kernels.logit_normal import NODES, logit_normal_moments

_PATHS = 1000  # where lags are unknown. The mean's error is then 3% of the prediction's sd
_CHUNK_VALUES, _MAX_VALUES = 4_000_000, 200_000_000  # 32 MB in a chunk's largest array, and 1.6 GB of series
_FEW, _MANY = 4, 256  # rows in a chunk. Two sizes bound the compiling, and a few rows stay quick


class Forecast:
    """New runs, with what is known of their series."""

    def __init__(self, problem: LatentProblem, predictor: Any, X: Any, history: Any, times: Any) -> None:
        self.problem, self.predictor = problem, predictor
        self.unit, self.index = problem.box.points(X, problem.data)
        known = np.empty((len(self.unit), 0)) if history is None else self._history(X, history)
        self.known, self.times = known.shape[1], known.shape[1] or problem.times
        if times is not None:
            self.times = whole_number("times", times, max(self.known, 1), MAX_TIMES)
        self.series = np.pad(known, ((0, 0), (0, self.times - self.known)))
        self.shape = self.series.shape[: 1 if problem.data.times is None and self.times == 1 else 2]

    def predict(self, level: float, seed: Any, paths: int = _PATHS) -> Prediction:
        """Logit-normal at each time whose lags are known, and from simulated series after that."""
        tail_of(level)
        exact = min(self.known + 1, self.times) if self.problem.terms.lags else self.times
        paths = 0 if exact == self.times else paths
        summary = self._in_chunks(partial(_summarised, level, exact), paths, seed)
        mean, sd, lower, upper = summary.reshape(4, *self.shape)
        return Prediction(mean, sd, lower, upper, self.problem.data.long_index(self.index, self.times))

    def emulate(self, draws: Any, seed: Any) -> np.ndarray:
        paths = 1 if draws is None else whole_number("draws", draws, 1, _MAX_VALUES // self.series.size)
        drawn = self._in_chunks(itemgetter(-1), paths, seed).astype(int).reshape(paths, *self.shape)
        return drawn[0] if draws is None else drawn

    def _in_chunks(self, keep: Callable[..., np.ndarray], paths: int, seed: Any) -> np.ndarray:
        """What `keep` makes of the results of `_filter_and_simulate`. All have rows on their second axis."""
        problem, rng, components = self.problem, generator(seed), len(np.atleast_2d(self.predictor.logs))
        each = max(self.times * max(paths, NODES * components), problem.times * len(problem.inputs))
        rows, most = np.arange(len(self.unit)), _MANY if len(self.unit) > _FEW else _FEW
        size = int(np.clip(2 ** int(np.log2(_CHUNK_VALUES / each)), 1, most))
        with float64(), serial_blas():
            work = partial(self._chunk, keep, paths, [jax_key(rng) for _ in rows[::size]])
            return np.ascontiguousarray(map_chunks(work, size, rows).swapaxes(0, 1))

    def _chunk(self, keep: Callable[..., np.ndarray], paths: int, keys: list[Array], rows: np.ndarray) -> Any:
        problem, count = self.problem, np.ptp(rows) + 1  # the rest are copies of the last
        form, basis = state_space_at(self.predictor, self.unit[rows]), problem.box.basis(self.unit[rows])
        given = form, basis, problem.midpoint, self.series[rows], self.known, keys[rows[0] // len(rows)]
        found = jax.device_get(_filter_and_simulate(problem.terms, paths, *given))
        return keep([part[:, :count] for part in found]).swapaxes(0, 1)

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


def _summarised(level: float, exact: int, found: list[np.ndarray]) -> np.ndarray:
    centers, scales = (np.moveaxis(part[..., :exact], 0, -1) for part in found[:2])
    summary, tail = probability_summary(centers, scales, level), tail_of(level)
    if len(found) == 2:
        return summary
    later = found[2][..., exact:]
    return np.dstack([summary, [later.mean(0), later.std(0), *np.quantile(later, [tail, 1 - tail], axis=0)]])


@partial(jax.jit, static_argnums=(0, 1))
def _filter_and_simulate(
    terms: Terms, paths: int, form: StateSpace, basis: Any, midpoint: Any, series: Any, known: Any, key: Array
) -> Any:
    """Each log-odds' center and scale given the earlier `series`, and paths of probabilities and outcomes."""
    points, times = series.shape
    components, _, last, size = form.loadings.shape

    def at(time: Array, own: Any, lags: Array) -> tuple[Array, Array, Array]:
        """The mean at a state of zero, the loadings on the state, and the residual variance."""
        features, place = terms.features(basis, lags, midpoint), jnp.minimum(time, last - 1)
        means, loadings, residuals = (part[:, :, place][own] for part in form[2:])
        offsets = (features * form.coefficients[own, None]).sum(-1) + means
        return offsets, features @ form.root[own] + loadings, residuals

    def observe(carry: Any, time: Array) -> tuple[Any, Any]:
        """The best linear update of the state by one outcome, on a square root of its covariance."""
        state, root, lags = carry
        offsets, loadings, residuals = at(time, slice(None), lags)
        white = (loadings[..., None] * root).sum(-2)
        center, scale = offsets + (loadings * state).sum(-1), jnp.sqrt((white**2).sum(-1) + residuals)
        prob, _, slope = logit_normal_moments(center, scale)
        gain = (time < known) * slope / jnp.maximum(prob * (1 - prob), 1e-12)
        moved = (root * white[..., None, :]).sum(-1)
        shrink = gain * slope / (1 + jnp.sqrt(jnp.maximum(1 - gain * slope * (white**2).sum(-1), 0)))
        state = state + (gain * (series[:, time] - prob))[..., None] * moved
        root = root - (shrink[..., None] * moved)[..., None] * white[..., None, :]
        return (state, root, next_lags(lags, series[:, time])), (center, scale)

    shape = (components, points, size)
    identity = jnp.broadcast_to(jnp.eye(size), (*shape, size))
    start = jnp.zeros(shape), identity, jnp.zeros((1, points, terms.lags))
    (state, root, _), normals = lax.scan(observe, start, jnp.arange(times))
    normals = tuple(part.transpose(1, 2, 0) for part in normals)
    if not paths:
        return normals
    first, second, key = jax.random.split(key, 3)
    own = jax.random.randint(first, (paths,), 0, components)
    states = state[own] + (root[own] * jax.random.normal(second, (paths, points, 1, size))).sum(-1)

    def advance(lags: Array, time: Array) -> tuple[Array, Any]:
        offsets, loadings, residuals = at(time, own, lags)
        noise, coin = jax.random.split(jax.random.fold_in(key, time))
        centers = offsets + (loadings * states).sum(-1)
        probs = jax.nn.sigmoid(centers + jnp.sqrt(residuals) * jax.random.normal(noise, offsets.shape))
        outcomes = jnp.where(time < known, series[:, time], jax.random.bernoulli(coin, probs))
        return next_lags(lags, outcomes), (probs, outcomes)

    drawn = lax.scan(advance, jnp.zeros((paths, points, terms.lags)), jnp.arange(times))[1]
    return normals + tuple(part.transpose(1, 2, 0) for part in drawn)
