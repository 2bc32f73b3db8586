"""The physical curve against the calibrated one."""

from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from probzoo.core.plotting import colours
from probzoo.engines.gp.plots import MAX_EFFECTS, draw_band, draw_effects, draw_shares, panels
from probzoo.engines.gp.scaling import Box

if TYPE_CHECKING:
    from probzoo.models.calibration.fit import CalibrationFit


def plot_calibration(fit: "CalibrationFit") -> Figure:
    data, (grids, calibrated, physical, lower, upper) = fit._data, fit._curves
    shown = Box.of(data.inputs, linear=False).active[:MAX_EFFECTS]
    figure, axes = panels(len(shown), repr(fit).strip("<>"))
    for place, (panel, column) in enumerate(zip(axes, shown, strict=True)):
        draw_band(panel, grids[place], lower[place], upper[place])
        draw_shares(panel, data.inputs[:, column], data.response[:, 0])
    labels, name = data.labels[shown], "probability of a one"
    draw_effects(axes, grids, physical, labels, name, label="physical")
    draw_effects(
        axes,
        grids,
        calibrated,
        labels,
        name,
        color=colours(2)[1],
        linestyle="--",
        label="calibrated simulator",
    )
    axes[0].set_ylim(-0.03, 1.03)
    axes[0].legend(frameon=False, fontsize=8)
    return figure
