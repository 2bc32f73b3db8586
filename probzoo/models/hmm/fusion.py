"""Choosing the number of states by Wang's double penalty.

Start with too many states, and maximise

    l + C sum_k log pi_k - 3 sqrt(n) sum_k p(gap_k).

The first penalty keeps states from emptying, and the second pulls neighbouring states together until
they coincide. Gaps are in units of the states' average scale. They are taken along a chain through the
states, as in Manole and Khalili,
"Estimating the number of components in finite mixture models via the Group-Sort-Fuse procedure", 2021.
"""

from functools import partial
from itertools import islice

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from probzoo.core.errors import InputError
from probzoo.core.running.scope import to_host
from probzoo.inference.em import run_em
from probzoo.inference.fused_lasso import fuse_chain
from probzoo.kernels.penalties import PENALTIES
from probzoo.models.hmm.estimation import Estimator, Solution
from probzoo.models.hmm.expectation import Smoother
from probzoo.models.hmm.parameters import Parameters, Statistics
from probzoo.models.hmm.search import Search
from probzoo.models.hmm.starts import fresh_starts, merge
from probzoo.models.hmm.trace import Trace

# The factors on (mean, scale) in a gap. With sqrt(2), the Fisher information is the same in every
# direction, which lets the penalised step be solved as a plain fused lasso.
GAP_FACTORS = {"both": (1.0, 2**0.5), "scale": (0.0, 2**0.5)}
_STRENGTHS = np.geomspace(0.1, 5, 12)
_EMPTYING_COST = 0.6 * np.log(10)  # Wang's C
_COINCIDENT = 1e-3  # of a scale
_NEAR_BEST = 2.0  # in held-out log-likelihood
_ITERATIONS, _REFITS, _TOL = 40, 10, 0.05


def choose_by_fusion(
    search: Search, max_states: int, penalty: str, fuse: str
) -> tuple[Solution, pd.DataFrame]:
    """Pick the start and the strength by half-sampling, fuse on all the data, and refit without penalties.

    Celeux and Durand, "Selecting hidden Markov model state number with cross-validated likelihood", 2008.
    """
    halves = [search.trace.half(parity) for parity in (0, 1)]
    if min(half.observed for half in halves) < 2:
        raise InputError("Half-sampling needs data at both even and odd positions. Use another criterion.")
    fused = partial(_fuse, search, max_states=max_states, penalty=penalty, fuse=fuse)
    by_kind, half_orders = np.zeros((2, 2, len(_STRENGTHS)))
    for training, testing in (halves, halves[::-1]):
        # Score each fusion as it would be returned, without the penalty's shrinkage. EM keeps copies equal.
        ends = fused(training, [0, 1])
        half_orders = np.maximum(half_orders, _orders(ends).reshape(2, -1))
        embedded = [_embed(*end) for end in ends]
        refits = Estimator(Smoother(training, max_states), True, search.tick).climb(embedded, _REFITS, _TOL)
        statistics = Smoother(testing, max_states).statistics(
            Parameters.stack([r.parameters for r in refits])
        )
        by_kind += np.reshape([testing.in_user_units(value) for value in statistics.log_likelihood], (2, -1))
    kind = int(by_kind.max(1).argmax())
    held_out, path = by_kind[kind], fused(search.trace, [kind])
    # Spare states hardly change the score, so take the fewest that come near the best: on the halves, or
    # on all the data in the middle of that range of strengths.
    near_best = np.flatnonzero(held_out >= held_out.max() - _NEAR_BEST)
    middle = near_best[len(near_best) // 2]
    order = min(half_orders[kind, near_best].min(), _orders(path)[middle])
    misses = np.abs(_orders(path) - order - 0.25)  # of two equal misses, the larger model
    chosen = np.lexsort((np.abs(np.arange(len(path)) - middle), misses))[0]
    penalised, groups = path[chosen]
    start = merge(penalised, groups, penalised.initial)
    refit = search.estimator(len(start.means)).climb([start], search.max_iter, search.tol)[0]
    scores = pd.DataFrame(
        {
            "states": _orders(path),
            "held_out_log_likelihood": held_out,
            "chosen": np.arange(len(_STRENGTHS)) == chosen,
        },
        index=pd.Index(_STRENGTHS, name="strength"),
    )
    if fuse == "scale":  # a search by likelihood would tell the states apart by mean again
        return refit, scores
    return search.best(refit.states, refit), scores


def _orders(ends: list[tuple[Parameters, np.ndarray]]) -> np.ndarray:
    return np.array([groups.max() + 1 for _, groups in ends])


def _fuse(
    search: Search, trace: Trace, kinds: list[int], *, max_states: int, penalty: str, fuse: str
) -> list[tuple[Parameters, np.ndarray]]:
    """For each kind of start and each strength: the penalised estimate, and its groups of fused states."""
    estimator = Estimator(Smoother(trace, max_states), stationary=True, tick=search.tick)
    # Kind 0 spreads the states by mean, and kind 1 by scale. Neither may run long enough to overfit.
    starts = estimator.climb(list(islice(fresh_starts(trace.pilot, max_states, search.rng), 2)), 2, _TOL)
    better = max(starts, key=lambda start: start.merit).parameters
    factors, unit = np.array(GAP_FACTORS[fuse]), better.initial @ better.scales
    strengths, weight = np.tile(_STRENGTHS, len(kinds)), 3 * np.sqrt(trace.observed)

    def step(points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        search.tick()
        old = estimator.unpack(points)
        statistics = estimator.smoother.statistics(old)
        # Finished runs are repeated, so that the compiled step always sees one shape.
        filled = np.minimum(np.arange(len(strengths)), len(rows) - 1)
        arguments = old.take(filled), statistics.take(filled), strengths[rows][filled]
        outcome = _pull_together(*arguments, factors / unit, weight, penalty)
        means, scales, costs = (to_host(array)[: len(rows)] for array in outcome)
        chain = estimator.update_chain(old, statistics._replace(firsts=statistics.firsts + _EMPTYING_COST))
        new = Parameters(means, np.maximum(scales, trace.least_scales(means)), *chain)
        objectives = statistics.log_likelihood + _EMPTYING_COST * np.log(old.initial).sum(1) - costs
        return objectives, estimator.pack(new), np.empty((len(rows), 0))

    points = estimator.pack(Parameters.stack([starts[kind].parameters for kind in kinds for _ in _STRENGTHS]))
    climb = run_em(step, points, max_iter=min(_ITERATIONS, search.max_iter), tol=_TOL, accelerate=False)
    return [
        (end, _groups(end, factors)) for end in map(estimator.unpack(climb.points).take, range(len(points)))
    ]


@partial(jax.jit, static_argnums=5)
@partial(jax.vmap, in_axes=(0, 0, 0, None, None, None))
def _pull_together(
    old: Parameters, statistics: Statistics, strength: Array, factors: Array, weight: float, penalty: str
) -> tuple[Float[Array, "states"], Float[Array, "states"], Float[Array, ""]]:
    """A Fisher-scoring step on means and scales under the linearised penalty, and the penalty before it."""
    counts = statistics.counts + 1e-6
    means = old.means + statistics.deviations / counts
    scales = (old.scales + statistics.squares / counts / old.scales) / 2
    targets = jnp.stack([means, scales], axis=1)
    information = 2 * counts / (old.scales * factors[1]) ** 2
    places = jnp.stack([old.means, old.scales], axis=1) * factors
    order = _chain_order(places)
    costs, slopes = PENALTIES[penalty](jnp.linalg.norm(jnp.diff(places[order], axis=0), axis=1), strength)
    fused = fuse_chain((targets * factors)[order], information[order], weight * slopes)
    means, scales = jnp.where(factors > 0, fused[jnp.argsort(order)] / factors, targets).T
    return means, scales, weight * costs.sum()


def _chain_order(places: Float[Array, "states 2"]) -> Array:
    """Start at one end of the widest pair, and always go on to the nearest state not yet visited."""
    distances = jnp.linalg.norm(places[:, None] - places, axis=2)

    def visit(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        state, visited = carry
        visited = visited.at[state].set(True)
        return (jnp.where(visited, jnp.inf, distances[state]).argmin(), visited), state

    first = (distances.max(1).argmax(), jnp.zeros(len(places), bool))
    return jax.lax.scan(visit, first, length=len(places))[1]


def _groups(parameters: Parameters, factors: np.ndarray) -> np.ndarray:
    places = np.stack([parameters.means, parameters.scales], axis=1) * factors
    coincide = np.linalg.norm(places[:, None] - places, axis=2) < _COINCIDENT * parameters.scales
    return np.unique(coincide.argmax(1), return_inverse=True)[1]


def _embed(parameters: Parameters, groups: np.ndarray) -> Parameters:
    """The merged model, written with all the states so that one compiled E-step scores every order."""
    means, scales, transition, initial = merge(parameters, groups, parameters.initial).reordered(groups)
    copies = np.bincount(groups)[groups]
    return Parameters(means, scales, transition / copies, initial / copies)
