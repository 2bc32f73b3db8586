"""Which inputs matter, how many, and how well they fit."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from probzoo.core.plotting import colours, draw_counts, literal, new_figure, unboxed

if TYPE_CHECKING:
    from probzoo.models.selection.fit import SelectionFit

_MAX_INPUTS, _MAX_MARKERS = 40, 5000  # more would not be legible


def plot_selection(fit: "SelectionFit") -> Figure:
    data, probs = fit._data, fit._inclusion_probs
    shown = np.argsort(-probs, kind="stable")[: np.clip(np.count_nonzero(probs > 0.01), 15, _MAX_INPUTS)]
    figure, (blue, orange) = new_figure(10, max(5, 0.17 * len(shown) + 1)), colours(2)
    axes = figure.subplot_mosaic([["inputs", "size"], ["inputs", "fitted"]], width_ratios=[3, 2])

    panel, rows = axes["inputs"], np.arange(len(shown))
    for rising, colour, label in ((True, blue, "positive coefficient"), (False, orange, "negative")):
        chosen = (fit._coefficients[shown] >= 0) == rising
        panel.barh(rows[chosen], probs[shown][chosen], color=colour, label=label if chosen.any() else None)
    panel.set_yticks(rows, [literal(f"{name!s:.30}") for name in data.labels[shown]], fontsize=8)
    panel.set(xlabel="inclusion probability", xlim=(0, 1), ylim=(len(shown) - 0.4, -0.6))
    panel.set_title(literal(data.describe()), loc="left", fontsize=10)
    panel.legend(frameon=False, fontsize=8, loc="lower right")

    draw_counts(axes["size"], fit.size_probs, "number of inputs")
    panel, some = axes["fitted"], slice(None, None, -(-len(data.response) // _MAX_MARKERS))
    fitted = fit._mean(data.inputs[some])
    panel.plot(fitted, data.response[some], ".", color=blue, markersize=4)
    panel.axline((fitted[0], fitted[0]), slope=1, color="0.6", linewidth=0.8)
    panel.set(xlabel="fitted", ylabel=literal(data.name))
    return unboxed(figure)
