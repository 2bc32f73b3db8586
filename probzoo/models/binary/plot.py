"""Main effects on the probability, and fitted probabilities against observed frequencies."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from probzoo.core.plotting import colours
from probzoo.engines.gp.plots import (
    MAX_EFFECTS,
    draw_band,
    draw_effects,
    draw_shares,
    main_effects,
    panels,
)

if TYPE_CHECKING:
    from probzoo.models.binary.fit import BinaryGPFit
    from probzoo.models.binary.posterior import BinaryGPPosterior


def plot_binary(fit: "BinaryGPFit", result: "BinaryGPFit | BinaryGPPosterior") -> Figure:
    data, box, times = fit._data, fit._problem.box, fit._problem.times
    shown = box.active[np.sort(np.argsort(fit._logs[: len(box.active)], kind="stable")[:MAX_EFFECTS])]
    figure, (*axes, check) = panels(len(shown) + 1, repr(result).strip("<>"))
    band = len(box.active) == times == 1

    def mean(inputs: np.ndarray) -> np.ndarray:
        """Over the times, of which a long series shows its first."""
        forecast = result._forecast(inputs, None, min(times, 20))
        prediction = forecast.predict(0.95, 0, paths=64)
        if band:
            draw_band(axes[0], inputs[:, shown[0]], prediction.lower.ravel(), prediction.upper.ravel())
        return prediction.mean.reshape(len(inputs), -1).mean(1)

    grids, effects = main_effects(mean, data.inputs, shown, *((101, 1) if len(box.active) == 1 else (13, 16)))
    for panel, column in zip(axes, shown, strict=True):
        draw_shares(panel, data.inputs[:, column], data.response.mean(1))
    draw_effects(axes, grids, effects, data.labels[shown], "probability of a one")
    axes[0].set_ylim(-0.03, 1.03)
    axes[0].legend(frameon=False, fontsize=8)
    table = result.table()
    check.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
    draw_shares(check, table["prob"].to_numpy(), table["y"].to_numpy(), color=colours(2)[1])
    check.set(xlabel="fitted probability", ylabel="observed share", xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
    return figure
