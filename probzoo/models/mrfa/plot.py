"""Main effects, interactions of pairs, shares of the variance, and the path."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from probzoo.core.plotting import colours, literal
from probzoo.engines.gp.plots import draw_effects, panels

if TYPE_CHECKING:
    from probzoo.models.mrfa.fit import MRFAFit

_MAINS, _PAIRS, _BARS = 7, 3, 10  # with the shares and the path, the panels fill three rows of four


def plot_mrfa(fit: "MRFAFit") -> Figure:
    runs = fit._runs
    mains = sorted([own for own in fit._effects if len(own) == 1][:_MAINS])
    pairs = [own for own in fit._effects if len(own) == 2][:_PAIRS]
    figure, (*axes, bars, path) = panels(len(mains) + len(pairs) + 2, repr(fit).strip("<>"))
    if mains:
        grids, effects = zip(*(_on_grid(fit, own, 301) for own in mains), strict=True)
        name = "effect on " + ("the log-odds" if fit.binary else fit._data.name)
        draw_effects(
            axes[: len(mains)], np.vstack(grids), np.array(effects), runs.labels[np.ravel(mains)], name
        )
    for panel, pair in zip(axes[len(mains) :], pairs, strict=True):
        grid, effect = _on_grid(fit, pair, 61)
        most = np.abs(effect).max()
        mesh = panel.pcolormesh(*grid, effect.T, cmap="RdBu_r", vmin=-most, vmax=most, rasterized=True)
        figure.colorbar(mesh, ax=panel).ax.tick_params(labelsize=7)
        across, up = (literal(f"{runs.labels[own]!s:.30}") for own in pair)
        panel.set(xlabel=across, ylabel=up)
    shares = fit.effects["share"][:_BARS]
    bars.barh(np.arange(len(shares)), shares, color=colours(3)[2])
    bars.set_yticks(np.arange(len(shares)), [literal(f"{label:.18}") for label in shares.index])
    bars.set(xlabel="share of the variance", ylim=(max(len(shares), 1) - 0.4, -0.6))
    _draw_path(path, fit)
    return figure


def _on_grid(fit: "MRFAFit", inputs: tuple[int, ...], points: int) -> tuple[np.ndarray, np.ndarray]:
    """A row of grid values for each input, and the effect with an axis for each."""
    box, columns, line = fit._runs.box, np.array(fit._effects[inputs]), np.linspace(0, 1, points)
    unit = np.zeros((points ** len(inputs), len(box.active)))
    unit[:, inputs] = line[np.indices((points,) * len(inputs)).reshape(len(inputs), -1).T]
    effect = fit._runs.units.response * fit._basis.part(columns).surface(fit._coefficients[columns], unit)
    return box.lower[inputs, None] + box.width[inputs, None] * line, effect.reshape((points,) * len(inputs))


def _draw_path(panel: Axes, fit: "MRFAFit") -> None:
    for column, label, colour in zip(("loss", "cv"), ("fitted", "left out"), colours(2), strict=True):
        if column in fit.path:
            errors = fit.path[column] if fit.binary else np.sqrt(fit.path[column])
            panel.loglog(fit.path["penalty"], errors, ".-", color=colour, label=label, markersize=3)
    panel.axvline(fit.penalty, color="0.4", linewidth=0.8, label="chosen")
    panel.set(xlabel="penalty", ylabel="mean deviance" if fit.binary else "RMSE")
    panel.tick_params(which="minor", labelbottom=False, labelsize=7)
    panel.invert_xaxis()
    panel.legend(frameon=False, fontsize=8)
