"""The exact posterior, by enumerating every model."""

import numpy as np
from scipy.special import softmax

from probzoo.inference.resampling import systematic
from probzoo.kernels.subset_regression import Enumeration
from probzoo.models.selection.problem import Problem
from probzoo.models.selection.solution import MIXTURE_DRAWS, TOP_MODELS, Solution

MAX_INPUTS = 22


def solve_exactly(problem: Problem, most: int, rng: np.random.Generator) -> Solution:
    count = problem.inputs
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
    mixture, repeats = np.unique(
        systematic(probs, MIXTURE_DRAWS, np.random.default_rng(0)), return_counts=True
    )
    return Solution(
        method="exact",
        size_probs=np.bincount(sizes, probs)[: most + 1],
        inclusion_probs=np.array([min(probs.reshape(-1, 2, 2**bit)[:, 1].sum(), 1) for bit in range(count)]),
        slopes=problem.scorer.shrinkage * subsets.average_coefficients(probs),
        top=(members(top), probs[top]),
        mixture=(members(mixture), repeats / MIXTURE_DRAWS),
        draw=draw,
    )
