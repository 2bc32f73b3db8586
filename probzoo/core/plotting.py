"""The look that all plots share. Matplotlib is imported on first use."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart, then darker fillers.
_COLOURS = (
    *("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"),
    *("#7A52A3", "#999933", "#882255", "#555555", "#44AA99", "#8C510A"),
)


def new_figure(width: float, height: float) -> "Figure":
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), dpi=120, layout="constrained")


def colours(count: int) -> np.ndarray:
    """An RGB row for each of `count` categories."""
    from matplotlib.colors import to_rgb

    return np.array([to_rgb(_COLOURS[number % len(_COLOURS)]) for number in range(count)])


def literal(text: object) -> str:
    """A user's name for something, safe from being typeset as mathematics."""
    return str(text).replace("$", r"\$")
