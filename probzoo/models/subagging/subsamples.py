"""Which runs go into each subsample."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy  # its submodules load on first use

from probzoo.core.errors import InputError
from probzoo.engines.gp.batches import padded_size
from probzoo.engines.gp.problem import MAX_DENSE_RUNS, Problem

if TYPE_CHECKING:
    from probzoo.models.subagging.model import SubaggedGP

_LEAST, _LEAST_PER_INPUT = 160, 6  # runs in a subsample, when the blocks are chosen from the data
_MOST_BLOCKS = 10  # more would leave too few runs in each to show the correlation


class Plan(NamedTuple):
    blocks: int  # along each input
    candidates: np.ndarray  # inputs that may be cut into blocks
    used: int  # how many of them a subsample uses
    usual: int  # runs in a subsample
    most: int


def plan(model: "SubaggedGP", problem: Problem) -> Plan:
    """m blocks along b inputs give subsamples of n / m^(b - 1) runs. Take the most that leave enough."""
    count, candidates = problem.count, _block_inputs(model, problem)
    least = max(_LEAST, _LEAST_PER_INPUT * len(problem.box.active))
    used, blocks = len(candidates), model.blocks
    if blocks == "auto" and count <= 2 * least:
        blocks = 1
    if blocks == 1:
        used = 1
    elif model.block_inputs == "auto":
        fitting = int(np.log(count / least) / np.log(2 if blocks == "auto" else blocks) + 1e-9)
        used = min(used, max(1 + fitting, 2))
    if isinstance(blocks, str):
        blocks = int(np.clip((count / least) ** (1 / max(used - 1, 1)) + 1e-9, 2, _MOST_BLOCKS))
    usual = round(count * float(blocks) ** (1 - used))
    if model.blocks == "auto":
        usual = min(usual, 2 * least)
    if usual > MAX_DENSE_RUNS:
        raise InputError(
            f"A subsample would hold {usual:,} runs, over the limit of {MAX_DENSE_RUNS:,}. Use more blocks."
        )
    if usual < min(count, 2 * problem.terms + 3):
        raise InputError(
            f"With {blocks} blocks along {used} inputs, a subsample would hold {usual} runs, "
            "which is too few. "
            "Use fewer blocks or fewer block_inputs."
        )
    return Plan(blocks, candidates, used, usual, min(padded_size(int(1.1 * usual)), count))


def draw(model: "SubaggedGP", problem: Problem, plan: Plan, rng: np.random.Generator) -> list[np.ndarray]:
    if plan.usual == problem.count:
        return [rng.permutation(problem.count)]
    if model.sampling == "random":
        return [rng.choice(problem.count, plan.usual, replace=False) for _ in range(model.subsamples)]
    # Equal counts and not equal widths, so that a skewed input leaves no block empty.
    ranks = scipy.stats.rankdata(problem.inputs[:, plan.candidates].T, axis=1) - 0.5
    levels = (ranks * plan.blocks / problem.count).astype(np.int16)
    chosen = (rng.permutation(len(levels))[: plan.used] for _ in range(model.subsamples))
    return [_blocks(levels[inputs], plan, model.sampling == "latin", rng) for inputs in chosen]


def _blocks(levels: np.ndarray, plan: Plan, latin: bool, rng: np.random.Generator) -> np.ndarray:
    """Take a random run's whole block, again and again, so that none is empty.

    For a Latin hypercube, the run comes from those that share the fewest levels with the blocks so far.
    That is none at all where every block is occupied. Small blocks are made up for by more of them.
    """
    taken, shared, picks = np.zeros(levels.shape[1], bool), np.zeros(levels.shape[1], np.int32), 0
    while (picks < plan.blocks or taken.sum() < 0.7 * plan.usual) and not taken.all():
        allowed = ~taken & (shared == shared[~taken].min())
        matches = (levels == levels[:, rng.choice(np.flatnonzero(allowed)), None]).sum(0)
        taken, shared, picks = taken | (matches == len(levels)), shared + latin * matches, picks + 1
    return rng.permutation(np.flatnonzero(taken))[: plan.most]


def _block_inputs(model: "SubaggedGP", problem: Problem) -> np.ndarray:
    """Their places among the inputs that vary."""
    labels, active = problem.data.labels.tolist(), problem.box.active
    if isinstance(model.block_inputs, str):
        return np.arange(len(active))
    columns = []
    for wanted in model.block_inputs:
        if wanted not in labels and not (isinstance(wanted, int) and 0 <= wanted < len(labels)):
            raise InputError(
                f"block_inputs has {wanted!r}, which is neither the name nor the position of an input."
            )
        columns.append(labels.index(wanted) if wanted in labels else wanted)
    if not len(places := np.flatnonzero(np.isin(active, columns))):
        raise InputError("block_inputs are all constant. Name inputs that vary.")
    return places
