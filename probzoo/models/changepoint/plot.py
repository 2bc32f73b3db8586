"""The series with its segments, and the posterior of the changes."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from probzoo.core.plotting import colours, draw_counts, label_dates, literal, new_figure, time_axis, unboxed

if TYPE_CHECKING:
    from probzoo.models.changepoint.fit import ChangePointFit

_MAX_MARKERS = 20_000
_BINS = 500  # a longer series shows the probability of a change within each bin


def plot_changes(fit: "ChangePointFit", averaged: np.ndarray | None = None) -> Figure:
    figure, (blue, orange) = new_figure(11, 5), colours(2)
    axes = figure.subplot_mosaic(
        [["series", "count"], ["place", "count"]], width_ratios=[4, 1], height_ratios=[3, 1]
    )
    x, x_name, dated = time_axis(fit._data)
    top, below, y = axes["series"], axes["place"], fit._data.values
    below.sharex(top)

    stride = -(-len(y) // _MAX_MARKERS)
    top.plot(
        x[::stride], y[::stride], ".", color="0.6", markersize=3 if len(y) < 3000 else 1, rasterized=True
    )
    edges, reach = x[np.r_[0, fit.changes, -1]], 2 * np.sqrt(fit.variances)
    top.stairs(
        fit.means + reach, edges, baseline=fit.means - reach, fill=True, color=blue, alpha=0.15, linewidth=0
    )
    top.stairs(
        fit.means, edges, baseline=None, color=blue, linewidth=1.6, zorder=3, label="segment mean, with 2 sd"
    )
    if averaged is not None:
        top.plot(
            x[::stride], averaged[::stride], color=orange, linewidth=1.2, zorder=4, label="posterior mean"
        )
    top.use_sticky_edges = False
    top.set(ylabel=literal(fit._data.name))
    top.set_title(literal(fit._describe()), loc="left", fontsize=10)
    top.tick_params(labelbottom=False)
    top.legend(frameon=False, fontsize=8, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.98))

    firsts = np.arange(0, len(y), width := -(-len(y) // _BINS) if len(y) > 4 * _BINS else 1)
    below.vlines(x[firsts], 0, np.add.reduceat(fit.change_probs, firsts), color=orange, linewidth=1.2)
    below.set(xlabel=literal(x_name), ylabel="P(change)" if width == 1 else f"changes in\n{width:,} points")
    below.set_ylim(0, max(below.get_ylim()[1], 0.1))
    if dated:
        label_dates(below)

    draw_counts(axes["count"], fit.count_probs, "number of changes")
    return unboxed(figure)
