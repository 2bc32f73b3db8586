"""Choosing the number of states by Wang's double penalty.

Start with too many states, and maximise

    l + C sum_k log pi_k - 3 sqrt(n) sum_k p(gap_k).

The first penalty keeps states from emptying, and the second draws neighbouring states together until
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
from probzoo.engines.markov.chains import StationaryStart
from probzoo.engines.markov.emission import Parameters
from probzoo.engines.markov.estimation import Solution
from probzoo.engines.markov.gaussian import Normals
from probzoo.engines.markov.panel import Panel
from probzoo.engines.markov.smoothing import Smoother
from probzoo.inference.em import run_em
from probzoo.inference.fused_lasso import fuse_chain
from probzoo.kernels.penalties import PENALTIES
from probzoo.models.hmm.search import GaussianSearch, merge

# The factors on (mean, scale) in a gap. With sqrt(2), the Fisher information is the same in every
# direction, which lets the penalised step be solved as a plain fused lasso.
GAP_FACTORS = {"both": (1.0, 2**0.5), "scale": (0.0, 2**0.5)}
_STRENGTHS = np.geomspace(
    0.1, 5, 12
)  # in scales: from gaps that no data resolve to states that never overlap
_EMPTYING_COST = 0.6 * np.log(10)  # Wang's C
_COINCIDENT = 1e-3  # of a scale; far above the error of the fused lasso
_NEAR_BEST = 2.0  # in held-out log-likelihood: half the 95% point of a chi-square
_ITERATIONS, _REFITS, _TOL = 40, 10, 0.05  # rough, since sixty fits are made and none is returned


def choose_by_fusion(
    search: GaussianSearch, max_states: int, penalty: str, fuse: str
) -> tuple[Solution, pd.DataFrame]:
    """Pick the start and the strength by half-sampling, fuse on all the data, and refit without penalties.

    Celeux and Durand, "Selecting hidden Markov model state number with cross-validated likelihood", 2008.
    """
    halves = [search.panel.half(parity) for parity in (0, 1)]
    if min(half.observed for half in halves) < 2:
        raise InputError("Half-sampling needs data at both even and odd positions. Use another criterion.")
    fused = partial(_fuse, search, max_states=max_states, penalty=penalty, fuse=fuse)
    by_kind, half_orders = np.zeros((2, 2, len(_STRENGTHS)))
    for training, testing in (halves, halves[::-1]):
        # Score each fusion as it would be returned, without the penalty's shrinkage. EM keeps copies equal.
        ends = fused(training, [0, 1])
        half_orders = np.maximum(half_orders, _orders(ends).reshape(2, -1))
        embedded = [_embed(*end) for end in ends]
        refits = search.em(max_states, training, StationaryStart()).run(embedded, _REFITS, _TOL)
        sets = Parameters.stack([refit.parameters for refit in refits])
        statistics = Smoother(search.emission, testing).statistics(sets)
        by_kind += np.reshape([testing.in_user_units(value) for value in statistics.log_likelihood], (2, -1))
    kind = int(by_kind.max(1).argmax())
    held_out, path = by_kind[kind], fused(search.panel, [kind])
    # Spare states hardly change the score, so take the fewest that come near the best: on the halves, or
    # on all the data in the middle of that range of strengths.
    near_best = np.flatnonzero(held_out >= held_out.max() - _NEAR_BEST)
    middle = near_best[len(near_best) // 2]
    order = min(half_orders[kind, near_best].min(), _orders(path)[middle])
    misses = np.abs(_orders(path) - order - 0.25)  # of two equal misses, the larger model
    chosen = np.lexsort((np.abs(np.arange(len(path)) - middle), misses))[0]
    penalised, groups = path[chosen]
    start = merge(penalised, groups, penalised.initial)
    refit = search.em(start.states).run([start], search.max_iter, search.tol)[0]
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
    return search.best(start.states, refit), scores


def _orders(ends: list[tuple[Parameters, np.ndarray]]) -> np.ndarray:
    return np.array([groups.max() + 1 for _, groups in ends])


def _fuse(
    search: GaussianSearch, panel: Panel, kinds: list[int], *, max_states: int, penalty: str, fuse: str
) -> list[tuple[Parameters, np.ndarray]]:
    """For each kind of start and each strength: the penalised estimate, and its groups of fused states."""
    em = search.em(max_states, panel, StationaryStart())
    # Kind 0 separates the states by mean, and kind 1 by scale. Neither may run long enough to overfit.
    starts = em.run(list(islice(search.emission.starts(panel.pilot, max_states, search.rng), 2)), 2, _TOL)
    better = max(starts, key=lambda start: start.objective).parameters
    factors, unit = np.array(GAP_FACTORS[fuse]), better.initial @ better.emission.scales
    strengths, weight = np.tile(_STRENGTHS, len(kinds)), 3 * np.sqrt(panel.observed)

    def step(points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        statistics = em.expect(old := em.unpack(points))
        # Finished runs are repeated, so that the compiled step always sees one shape.
        filled = np.minimum(np.arange(len(strengths)), len(rows) - 1)
        arguments = old.take(filled).emission, statistics.sums[filled], strengths[rows][filled]
        outcome = _penalised_step(*arguments, factors / unit, weight, penalty)
        means, scales, costs = (to_host(array)[: len(rows)] for array in outcome)
        chain = em.chain.update(old.transition, statistics.moves, statistics.firsts + _EMPTYING_COST)
        objectives = statistics.log_likelihood + _EMPTYING_COST * np.log(old.initial).sum(1) - costs
        return objectives, em.pack(search.emission.floored(means, scales), chain), np.empty((len(rows), 0))

    points = em.points([starts[kind].parameters for kind in kinds for _ in _STRENGTHS])
    points = run_em(
        step, points, max_iter=min(_ITERATIONS, search.max_iter), tol=_TOL, accelerate=False
    ).points
    return [(end, _groups(end.emission, factors)) for end in map(em.unpack(points).take, range(len(points)))]


@partial(jax.jit, static_argnums=5)
@partial(jax.vmap, in_axes=(0, 0, 0, None, None, None))
def _penalised_step(
    old: Normals, sums: Array, strength: Array, factors: Array, weight: float, penalty: str
) -> tuple[Float[Array, "states"], Float[Array, "states"], Float[Array, ""]]:
    """A Fisher-scoring step on means and scales under the linearised penalty, and the penalty before it."""
    counts = sums[0] + 1e-6
    targets = jnp.stack(
        [old.means + sums[1] / counts, (old.scales + sums[2] / counts / old.scales) / 2], axis=1
    )
    information, places = 2 * counts / (old.scales * factors[1]) ** 2, jnp.stack(old, axis=1) * factors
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


def _groups(normals: Normals, factors: np.ndarray) -> np.ndarray:
    places = np.stack(normals, axis=1) * factors
    coincide = np.linalg.norm(places[:, None] - places, axis=2) < _COINCIDENT * normals.scales
    return np.unique(coincide.argmax(1), return_inverse=True)[1]


def _embed(parameters: Parameters, groups: np.ndarray) -> Parameters:
    """The merged model, written with all the states so that one compiled E-step scores every order."""
    normals, transition, initial = merge(parameters, groups, parameters.initial).reordered(groups)
    copies = np.bincount(groups)[groups]
    return Parameters(normals, transition / copies, initial / copies)
