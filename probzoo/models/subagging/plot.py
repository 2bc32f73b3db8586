"""Main effects beside the trend, and how often each input was selected."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from probzoo.core.plotting import colours, literal
from probzoo.engines.gp.plots import MAX_EFFECTS, draw_effects, main_effects, panels

if TYPE_CHECKING:
    from probzoo.models.subagging.fit import SubaggedGPFit


def plot_subagging(fit: "SubaggedGPFit") -> Figure:
    data, box, slopes = fit._data, fit._problem.box, np.asarray(fit.coefficients)
    order = np.lexsort((fit._logs[:-1], -np.abs(slopes[box.active] * box.width)))
    shown = box.active[np.sort(order[:MAX_EFFECTS])]
    figure, (*axes, bars) = panels(len(shown) + 1, repr(fit).strip("<>"))
    grids, effects = main_effects(
        lambda inputs: fit._surface(box.unit(inputs))[0], data.inputs, shown, 13, 24
    )
    lines = effects.mean(1, keepdims=True) + slopes[shown, None] * (grids - grids.mean(1, keepdims=True))
    labels, name = data.labels[shown], f"mean {data.name}"
    draw_effects(axes, grids, effects, labels, name, label="main effect")
    draw_effects(
        axes, grids, lines, labels, name, color=colours(2)[1], linestyle="--", linewidth=1, label="trend"
    )
    axes[0].legend(frameon=False, fontsize=8)
    bars.barh(np.arange(len(shown)), fit._frequencies[shown], color=colours(3)[2])
    bars.axvline(0.5, color="0.4", linewidth=0.8)
    bars.set_yticks(np.arange(len(shown)), [literal(f"{label!s:.14}") for label in labels])
    bars.set(xlabel="selection frequency", xlim=(0, 1), ylim=(len(shown) - 0.4, -0.6))
    return figure
