"""The generator of Mo's chapter 3. His lambda is 1 / (2 scale)."""

import itertools

import numpy as np

import probzoo as pz
from probzoo.models.segmentation.model import Simulation

CHANGES = ((200,), (800,), (350, 700), (200, 400, 600))
PRIORS = {"centers": (2.0, 4.0), "spreads": (0.8, 1.0), "shapes": (2.5, 1.8), "scales": (1 / 1.6, 1.0)}


def known(p: float, q: float, **settings: object) -> pz.Segmentation:
    return pz.Segmentation(**PRIORS, transition=[[1 - p, p], [q, 1 - q]], **settings)


def with_changes(changes: tuple[int, ...], length: int, rng: np.random.Generator) -> Simulation:
    """The states alternate from the first. A segment is drawn again until its mean is within 8 of zero."""
    lengths, drawn = np.diff([0, *changes, length]), []
    for state in np.arange(len(lengths)) % 2:
        center, spread, shape, scale = (own[state] for own in PRIORS.values())
        variances = (scale / rng.gamma(shape) for _ in itertools.count())
        pairs = ((rng.normal(center, np.sqrt(spread * variance)), variance) for variance in variances)
        drawn.append((state, *next(pair for pair in pairs if abs(pair[0]) < 8)))
    path, mean, variance = np.repeat(drawn, lengths, 0).T
    return Simulation(rng.normal(mean, np.sqrt(variance)), path.astype(int), mean, variance)


def from_chain(p: float, q: float, length: int, seed: int) -> Simulation:
    path = known(p, q).simulate(length, seed=seed).path
    changes = np.flatnonzero(np.diff(path, prepend=0))  # one at 0 leaves the first state empty
    return with_changes(tuple(changes), length, np.random.default_rng([seed, 1]))
