"""The look that all plots share. Matplotlib is imported on first use."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from probzoo.core.sequences import Sequences

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart, then darker fillers.
_COLOURS = (
    *("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"),
    *("#7A52A3", "#999933", "#882255", "#555555", "#44AA99", "#8C510A"),
)


def new_figure(width: float, height: float) -> "Figure":
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), dpi=120, layout="constrained")


def unboxed(figure: "Figure") -> "Figure":
    for panel in figure.axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure


def colours(count: int) -> np.ndarray:
    """An RGB row for each of `count` categories."""
    from matplotlib.colors import to_rgb

    return np.array([to_rgb(_COLOURS[number % len(_COLOURS)]) for number in range(count)])


def literal(text: object) -> str:
    """A user's name for something, safe from being typeset as mathematics."""
    return str(text).replace("$", r"\$")


def time_axis(data: Sequences) -> tuple[np.ndarray, str, bool]:
    """The data's own index if it runs forward through one sequence, else a count."""
    from matplotlib.dates import date2num

    index = data.index
    if (
        index is not None
        and len(data.lengths) == 1
        and index.is_monotonic_increasing
        and index[0] != index[-1]
    ):
        if isinstance(index, pd.DatetimeIndex):
            return date2num(index.tz_localize(None).to_numpy()), index.name or "time", True
        if isinstance(index, pd.TimedeltaIndex):
            return index.total_seconds().to_numpy(), f"{index.name or 'time'} (s)", False
        if pd.api.types.is_numeric_dtype(index):
            return index.to_numpy(float), index.name or "index", False
    return np.arange(len(data.values), dtype=float), "observation", False


def label_dates(panel: "Axes") -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    panel.xaxis.set_major_locator(locator := AutoDateLocator())
    panel.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def draw_counts(panel: "Axes", probs: np.ndarray, label: str) -> None:
    """Bars for the distribution of a count, over the range that matters."""
    from matplotlib.ticker import MaxNLocator

    (likely,) = np.nonzero(probs > 1e-3 * probs.max())
    counts = np.arange(max(likely[0] - 1, 0), min(likely[-1] + 2, len(probs)))
    panel.bar(counts, probs[counts], color=_COLOURS[0])
    panel.set(xlabel=label, ylabel="probability")
    panel.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
