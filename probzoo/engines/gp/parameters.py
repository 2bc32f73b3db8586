"""The parameters that emulators share. In standard units the inputs fill the unit box."""

import numpy as np

from probzoo.core.parameters import DEVIATION, LENGTH, LEVEL, SLOPE, Parameter, distributions

MAX_NUGGET = 100.0  # the surface is then 1% of the variance, and the likelihood is flat beyond
FLAT = 1e6  # the width of the priors that stand in for flat ones, in standard deviations of the response

INTERCEPT = Parameter("intercept", dimension=LEVEL)
SLOPES = Parameter("slopes", ("sloped_input",), dimension=SLOPE)
LENGTHS = Parameter(
    "lengths", ("input",), "positive", LENGTH, lambda top: distributions().Uniform(0, top).to_event(1)
)
NUGGET = Parameter(
    "nugget", (), "positive", prior=lambda least: distributions().LogUniform(least, MAX_NUGGET)
)
SCALE = Parameter(
    "scale", (), "positive", DEVIATION, lambda sd: distributions().LogUniform(sd / FLAT, sd * FLAT)
)


def log_covariance(information: np.ndarray) -> np.ndarray:
    """The inverse of the information about logarithms. An error is cut at 10, which means undetermined."""
    values, vectors = np.linalg.eigh(np.nan_to_num(information))
    return vectors / np.maximum(values, 0.01) @ vectors.T
