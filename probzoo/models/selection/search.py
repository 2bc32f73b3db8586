"""Deterministic searches for good models of each size, from which the samplers start."""

import numpy as np
from jaxtyping import Float, Int

from probzoo.core.running.jobs import thread_map
from probzoo.inference.subsets import Archive, distinct, keys_of, with_slots
from probzoo.kernels.subset_regression import LEAST_PIVOT, inverse_roots
from probzoo.models.selection.problem import Problem

# Judgements: a longer or a wider search misses fewer models, and takes more time.
_LEAST_FORWARD_SIZE, _LEAST_BEAM_SIZE = 96, 3
_SWEEPS, _SIZES_BELOW, _WIDTH_PER_INPUT = 2, 2, 2
_COST = 4e9  # of the beam search, roughly in nanoseconds
_BATCH_VALUES = 400_000  # 3 MB
_SAFE_PIVOT = 10 * LEAST_PIVOT  # so that a walker, whose rounding differs, takes any model found here

Members = Int[np.ndarray, "models size"]


def stepwise_search(problem: Problem, most: int) -> tuple[np.ndarray, list[np.ndarray], int]:
    """The scores and the members for sizes 0, 1, ...: the better of forward and backward selection.

    Going far past the best size and coming back finds inputs that help only together. The last
    result is the rank of the inputs if the search ran into it, and else `most`.
    """
    order, unexplained, exhausted = _forward(problem, most)
    scores = problem.scorer(np.arange(len(unexplained)), np.array(unexplained))
    models, members = [order[:size] for size in range(len(scores))], order
    while len(members):
        inverse = np.linalg.inv(problem.design.gram_of(members))
        slopes = inverse @ (correlations := problem.design.correlations[members])
        losses = slopes**2 / inverse.diagonal()
        members = np.delete(members, losses.argmin())
        score = float(problem.scorer(len(members), 1 - slopes @ correlations + losses.min()))
        if score > scores[len(members)]:
            scores[len(members)], models[len(members)] = score, members
    return scores, models, len(order) if exhausted else most


def _forward(problem: Problem, most: int) -> tuple[np.ndarray, list[float], bool]:
    """A Cholesky factorisation whose pivot is the input that explains most of what is left."""
    everything = np.arange(problem.inputs + 1)
    correlations, pivots = problem.design.correlations.copy(), np.append(np.ones(problem.inputs), 0)
    factor, order, unexplained = np.zeros((most, len(everything))), [], [1.0]
    for size in range(most):
        best_size = problem.scorer(np.arange(size + 1), np.array(unexplained)).argmax()
        usable = pivots > _SAFE_PIVOT
        if not usable.any() or size >= max(_LEAST_FORWARD_SIZE, 2 * best_size):
            break
        gains = np.where(usable, correlations**2 / np.where(usable, pivots, 1), -1)
        order.append(chosen := gains.argmax())
        column = problem.design.cross(everything, everything[[chosen]])[:, 0]
        factor[size] = (column - factor[:size, chosen] @ factor[:size]) / np.sqrt(pivots[chosen])
        correlations -= factor[size] * correlations[chosen] / np.sqrt(pivots[chosen])
        pivots -= factor[size] ** 2
        unexplained.append(unexplained[-1] - gains[chosen])
    return np.array(order, int), unexplained, not (pivots > _SAFE_PIVOT).any()


def beam_search(problem: Problem, seen: Archive, low: int, high: int, most: int) -> Archive:
    """Sweep up through the sizes, and try every addition to the best models of each.

    The subsets of the best models of the next size are extended too, which tries every swap. Random moves
    miss a good model whose subsets are all poor: they have one chance in thousands to add the right input.
    """
    slots = seen.members.shape[1]
    sizes = range(max(low - _SIZES_BELOW, 0), min(max(high, _LEAST_BEAM_SIZE), most))
    rows = 0 if problem.design.columns is None else problem.rows
    cost = sum(problem.inputs * (10 + size * (4 + (rows + size) / 20)) + size**3 for size in sizes)
    width = int(min(_WIDTH_PER_INPUT * problem.inputs, _COST / max(cost, 1) / 2))
    if not width or not sizes:
        return seen
    done = np.zeros(0, np.uint64)
    for _ in range(_SWEEPS):
        beam = np.sort(seen.members[seen.sizes == sizes.start])[:width, : sizes.start]
        found = []
        for size in sizes:
            above = np.sort(seen.members[seen.sizes == size + 1][: -(-width // (2 * size + 2))])
            subsets = [np.delete(above[:, : size + 1], slot, axis=1) for slot in range(size + 1)]
            parents = np.vstack([beam, *subsets])
            parents = parents[distinct(parents)[0]]
            parents = parents[~np.isin(keys_of(parents), done)]
            done = np.append(done, keys_of(parents))
            beam, unexplained = best_additions(problem, parents, width)
            found.append((with_slots(beam, slots, problem.inputs), problem.scorer(size + 1, unexplained)))
        members, scores = map(np.concatenate, zip(*found, strict=True))
        if not len(scores):
            break
        seen = seen.including(members, scores)
    return seen


def best_additions(
    problem: Problem, parents: Members, count: int
) -> tuple[Members, Float[np.ndarray, "models"]]:
    """The `count` best distinct models that add one input to a parent, and their 1 - R^2.

    With v = W'X'x, adding x explains a further (x'y - v'z)^2 / (1 - |v|^2).
    """
    design, size = problem.design, parents.shape[1]
    kept = count * (size + 1)  # a model can come from that many parents

    def extend(share: Members) -> tuple[np.ndarray, np.ndarray]:
        models, left, cutoff = np.zeros((0, size + 1), np.int32), np.zeros(0), np.inf
        for batch in np.array_split(share, 1 + share.size * problem.inputs // _BATCH_VALUES):
            roots = inverse_roots(design.gram_of(batch)).mT
            shared = design.cross_with_all(batch, roots)
            projections = (roots @ design.correlations[batch][..., None]).mT
            pivots = 1 - np.einsum("mkp,mkp->mp", shared, shared)
            residuals = design.correlations - (projections @ shared)[:, 0]
            unexplained = 1 - np.sum(projections**2, axis=2) - residuals**2 / np.maximum(pivots, LEAST_PIVOT)
            which, added = np.nonzero(((unexplained < cutoff) & (pivots > _SAFE_PIVOT))[:, :-1])
            models = np.vstack([models, np.column_stack([batch[which], added])], dtype=np.int32)
            left = np.append(left, unexplained[which, added])
            if len(left) > 2 * kept:
                best = np.argpartition(left, kept)[:kept]
                models, left, cutoff = models[best], left[best], left[best].max()
        return models, left

    models, left = map(np.concatenate, zip(*thread_map(extend, np.array_split(parents, 2)), strict=True))
    first = distinct(models)[0]
    best = first[np.argsort(left[first], kind="stable")[:count]]
    return models[best], left[best]
