"""Wu's series of 1,000 points with eight changes."""

import numpy as np

import probzoo as pz


def draw(seed: int = 0) -> np.ndarray:
    changes = [120, 210, 460, 530, 615, 710, 800, 950]
    means, variances = [-0.5, 0.5, 0, -1, 0.5, 1, 0, 0.5, 1], [1, 0.5, 1.5, 1, 2, 1, 1, 0.5, 1]
    return pz.ChangePoint().simulate(1000, changes=changes, means=means, variances=variances, seed=seed).y
