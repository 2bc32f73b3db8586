"""The 16 simulation settings of Wang (2013), table 1, and his success rates from tables 2 and 3."""

from typing import NamedTuple

import numpy as np

import probzoo as pz


class Case(NamedTuple):
    means: tuple[float, ...]
    variances: tuple[float, ...]
    transition: list[list[float]] | None  # None: every entry is the same
    sequences: int
    length: int
    printed: tuple[float, float, float, float]  # how often AIC, BIC, minimum distance and DP were right

    @property
    def states(self) -> int:
        return len(self.means)

    @property
    def points(self) -> int:
        return self.sequences * self.length

    def draw(self, seed: int) -> list[np.ndarray]:
        transition = self.transition or np.full((self.states, self.states), 1 / self.states)
        lengths, scales = [self.length] * self.sequences, np.sqrt(self.variances)
        model = pz.HMM(self.states)
        return model.simulate(lengths, means=self.means, scales=scales, transition=transition, seed=seed).y


_P4 = [[0.9, 0.1], [0.3, 0.7]]
_P8 = [[0.75, 0.1, 0.1, 0.05], [0.2, 0.7, 0.05, 0.05], [0.2, 0.1, 0.6, 0.1], [0.3, 0.1, 0.1, 0.5]]
_TWO = (0, 0), (0.5, 4)
_FOUR_STICKY = (9, 20, 1, 9), (0.3, 0.5, 1, 2)
_FOUR = (3, 10, 7, 1), (0.3, 0.5, 0.8, 1.1)
_FIVE = (20, 1, 5, 9, 17), (0.6, 0.8, 1.5, 1.7, 2)
_NINE = (0, 10, -16, 20, 15, -4, -20, -8, 0), (0.2, 0.5, 0.8, 0.9, 1.2, 1.3, 1.4, 2, 2.1)

CASES = {
    1: Case(*_TWO, None, 2, 50, (0.78, 0.30, 0.74, 0.84)),
    2: Case(*_TWO, None, 20, 50, (0.82, 0.29, 0.83, 0.87)),
    3: Case(*_TWO, None, 50, 50, (0.79, 0.34, 0.81, 0.89)),
    4: Case(*_TWO, _P4, 2, 50, (0.81, 0.59, 0.78, 0.85)),
    5: Case(*_TWO, _P4, 20, 50, (0.84, 0.63, 0.85, 0.88)),
    6: Case(*_TWO, _P4, 50, 50, (0.80, 0.59, 0.84, 0.90)),
    7: Case(*_FOUR_STICKY, _P8, 2, 100, (0.42, 0.28, 0.86, 0.73)),
    8: Case(*_FOUR_STICKY, _P8, 100, 100, (0.44, 0.32, 0.88, 0.90)),
    9: Case(*_FOUR, None, 2, 100, (0.42, 0.00, 0.08, 0.53)),
    10: Case(*_FOUR, None, 10, 100, (0.40, 0.02, 0.21, 0.65)),
    11: Case(*_FOUR, None, 50, 100, (0.45, 0.04, 0.34, 0.75)),
    12: Case(*_FIVE, None, 5, 100, (0.39, 0.25, 0.47, 0.60)),
    13: Case(*_FIVE, None, 10, 500, (0.39, 0.28, 0.59, 0.74)),
    # Table 3 labels this case's rows 7 to 11; they are 3 to 7.
    14: Case(*_FIVE, None, 100, 500, (0.35, 0.20, 0.61, 0.80)),
    15: Case(*_NINE, None, 10, 1000, (0.31, 0.02, 0.46, 0.64)),
    16: Case(*_NINE, None, 50, 1000, (0.37, 0.04, 0.51, 0.72)),
}
