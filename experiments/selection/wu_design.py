"""Wu's design (2.26): 150 rows and 600 inputs, of which 30 correlated ones make the response."""

import numpy as np

TRUE_INPUTS = np.arange(30, 60)
_OFFSETS = np.array([-30, -29, -28, -27, -26, 80, 180, 280, 380, 480])
_LOADINGS = np.array(
    [
        [0.3, 0.5, -0.7, 0.9, 1.1, 0.2, -0.4, 0.6, -0.8, 1],
        [0.3, 0.5, 0.7, -0.9, 1.1, 0.2, 0.4, -0.6, 0.8, -1],
        [0.3, -0.5, 0.7, 0.9, 1.1, -0.2, 0.4, 0.6, 0.8, 1],
    ]
)


def draw(seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((150, 600))
    X = z.copy()
    for column in TRUE_INPUTS:
        X[:, column] += z[:, column + _OFFSETS] @ _LOADINGS[column // 10 - 3]
    return X, 1 + X[:, TRUE_INPUTS].sum(1) + 2 * rng.standard_normal(150)
