"""A beam search, for the models that random moves seldom find.

Among thousands of inputs, a good model can be cut off: each of its subsets is poor, and a walker that
stands on one of them has a single chance in thousands to add the right input.
"""

import numpy as np
from jaxtyping import Float, Int

from probzoo.core.running.jobs import thread_map
from probzoo.inference.subsets.archive import Archive
from probzoo.inference.subsets.draws import distinct, keys_of, with_slots
from probzoo.kernels.subset_regression import LEAST_PIVOT, inverse_roots
from probzoo.models.selection.problem import Problem

_SWEEPS, _SIZES_BELOW, _LEAST_REACH = 2, 2, 3
_WIDTH_PER_INPUT = 2
_COST = 4e9  # roughly in nanoseconds
_BATCH_VALUES = 400_000

Members = Int[np.ndarray, "models size"]


def widened(problem: Problem, seen: Archive, low: int, high: int, most: int) -> Archive:
    """Sweep up through the sizes, and try every addition to the best models of each.

    The subsets of the best models of the next size are extended too, which tries every swap.
    """
    slots = seen.members.shape[1]
    sizes = range(max(low - _SIZES_BELOW, 0), min(max(high, _LEAST_REACH), most))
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
        models, left, bar = np.zeros((0, size + 1), np.int32), np.zeros(0), np.inf
        for batch in np.array_split(share, 1 + share.size * problem.inputs // _BATCH_VALUES):
            roots = inverse_roots(design.gram_of(batch)).mT
            shared = design.cross_with_all(batch, roots)
            projections = (roots @ design.correlations[batch][..., None]).mT
            pivots = 1 - np.einsum("mkp,mkp->mp", shared, shared)
            gains = (design.correlations - (projections @ shared)[:, 0]) ** 2 / np.maximum(
                pivots, LEAST_PIVOT
            )
            unexplained = 1 - np.sum(projections**2, axis=2) - gains
            which, added = np.nonzero(((unexplained < bar) & (pivots > 10 * LEAST_PIVOT))[:, :-1])
            models = np.vstack([models, np.column_stack([batch[which], added])], dtype=np.int32)
            left = np.append(left, unexplained[which, added])
            if len(left) > 2 * kept:
                best = np.argpartition(left, kept)[:kept]
                models, left, bar = models[best], left[best], left[best].max()
        return models, left

    models, left = map(np.concatenate, zip(*thread_map(extend, np.array_split(parents, 2)), strict=True))
    first = distinct(models)[0]
    best = first[np.argsort(left[first], kind="stable")[:count]]
    return models[best], left[best]
