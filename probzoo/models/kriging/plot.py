"""The surface or its main effects, and the leave-one-out check."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from probzoo.core.plotting import colours, literal
from probzoo.engines.gp.plots import MAX_EFFECTS, draw_band, draw_effects, main_effects, panels

if TYPE_CHECKING:
    from probzoo.models.kriging.fit import KrigingFit
    from probzoo.models.kriging.posterior import KrigingPosterior


def plot_kriging(fit: "KrigingFit", result: "KrigingFit | KrigingPosterior") -> Figure:
    data, box = fit._data, fit._problem.box
    shown = box.active[np.sort(np.argsort(fit._lengths, kind="stable")[:MAX_EFFECTS])]
    figure, (*axes, check) = panels(len(shown) + 1, repr(result).strip("<>"))
    if len(box.active) == 1:
        unit = np.linspace(0, 1, 400)[:, None]
        grid, prediction = (
            box.lower + box.width * unit[:, 0],
            result._predict(unit, pd.RangeIndex(400), 0.95, True),
        )
        draw_band(axes[0], grid, prediction.lower, prediction.upper)
        draw_effects(axes, grid[None], prediction.mean[None], data.labels[shown], data.name)
        axes[0].plot(data.inputs[:, shown[0]], data.response, ".", color="black", markersize=5)
    else:

        def mean(inputs: np.ndarray) -> np.ndarray:
            return result._predict(box.unit(inputs), pd.RangeIndex(len(inputs)), 0.95, False).mean

        draw_effects(
            axes,
            *main_effects(mean, data.inputs, shown, background=24),
            data.labels[shown],
            f"mean {data.name}",
        )
    mean_, _, lower, upper = fit.leave_one_out()
    orange = colours(2)[1]
    check.vlines(data.response, lower, upper, color=orange, linewidth=0.8, alpha=0.6)
    check.plot(data.response, mean_, ".", color=orange, markersize=4)
    check.axline((data.response[0], data.response[0]), slope=1, color="0.6", linewidth=0.8)
    check.set(xlabel=literal(data.name), ylabel="predicted when left out")
    return figure
