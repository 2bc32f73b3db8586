"""Annotated traces, and the survival of waits and of bonds."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from probzoo.core.errors import InputError
from probzoo.core.plotting import colours, literal, new_figure, unboxed
from probzoo.models.kinetics.events import Dwells, survival, survival_slope

if TYPE_CHECKING:
    from probzoo.models.kinetics.fit import KineticsFit

_MAX_TRACES, _MAX_FRAMES = 12, 45_000  # more could not be told apart


def plot_kinetics(fit: "KineticsFit", labels: Sequence[Any] | None) -> Figure:
    if labels is None:
        labels = [*fit._kept.labels[:2], *list(fit.rejected)[:1]]
    labels = list(labels) if np.ndim(labels) else [labels]
    if not 0 < len(labels) <= _MAX_TRACES or not all(label in fit._traces.labels for label in labels):
        raise InputError(
            f"traces must list 1 to {_MAX_TRACES} labels from screening.index, not {labels!r:.60}."
        )
    figure = new_figure(11, 1.7 * len(labels) + 3.2)
    layout = [*([str(row)] * 2 for row in range(len(labels))), ["waits", "bonds"]]
    axes = figure.subplot_mosaic(layout, height_ratios=[1] * len(labels) + [2])  # type: ignore[arg-type]
    for row, label in enumerate(labels):
        _draw_trace(axes[str(row)], fit, label)
    axes[str(len(labels) - 1)].set_xlabel("time (s)")
    if axes["0"].get_legend_handles_labels()[0]:
        axes["0"].legend(
            frameon=False, fontsize=8, ncols=6, loc="lower right", bbox_to_anchor=(1, 1), borderpad=0
        )
    _draw_survival(axes["waits"], axes["bonds"], fit)
    return unboxed(figure)


def _draw_trace(panel: Axes, fit: "KineticsFit", label: Any) -> None:
    traces, palette = fit._traces, colours(fit.bond_types + 6)
    number = traces.labels.get_loc(label)
    y = traces.split()[number]
    times = traces.origins[number] + np.arange(len(y)) * traces.dt
    title = "Trace " * ("trace" not in str(label).lower()) + literal(label)
    if label in fit.rejected:
        every = len(y) // _MAX_FRAMES + 1
        panel.plot(times[::every], y[::every], color="0.6", linewidth=0.4, rasterized=True)
        title += f", rejected: {fit.rejected[label]}"
    else:
        first = fit._kept.data.offsets[fit._kept.labels.get_loc(label)]
        rows = slice(first, first + min(len(y), _MAX_FRAMES))
        title += f", first {_MAX_FRAMES:,} frames" * (len(y) > _MAX_FRAMES)
        path, drift, times = fit._path[rows], fit._drift[rows], times[:_MAX_FRAMES]
        y = drift + fit._panel.y[rows] * fit._unit  # without the glitches
        panel.plot(times, y, color=palette[4], linewidth=0.4, label="unbound", rasterized=True)
        for state in range(1, fit.bond_types + 1):
            colour, own = palette[(5, 2, 3, 6, 1)[(state - 1) % 5]], np.where(path == state, y, np.nan)
            name = "bound" if fit.bond_types == 1 else f"type {state}"
            panel.plot(times, own, color=colour, linewidth=0.7, label=name, rasterized=True)
            shade = {"color": colour, "alpha": 0.2, "linewidth": 0, "transform": panel.get_xaxis_transform()}
            panel.fill_between(times, 0, 1, where=path == state, rasterized=True, **shade)
        panel.plot(times, drift, color="0.1", linewidth=0.9, label="drift")
    panel.set_title(title, loc="left", fontsize=9)
    panel.set_ylabel(literal(traces.data.name))
    panel.margins(x=0)


def _draw_survival(for_waits: Axes, for_bonds: Axes, fit: "KineticsFit") -> None:
    dwells, palette = Dwells.of(fit._kept, fit.events, fit.model.lifetime_window), colours(6)
    lifetime = "bond lifetime (s), from {:g} to {:g}".format(*fit.model.lifetime_window)
    sides = (
        (for_waits, "k_on", "waiting time (s)", dwells.waits, dwells.open_waits, 0.0, Dwells.on_rate),
        (for_bonds, "k_off", lifetime, dwells.lifetimes, None, dwells.least, Dwells.off_rate),
    )
    for panel, name, x_name, times, open_times, start, by_dwell in sides:
        panel.set(xlabel=x_name, ylabel="log survival")
        if not dwells.enough:
            panel.text(0.5, 0.5, "too few bonds", ha="center", color="0.4", transform=panel.transAxes)
            continue
        times, logs = survival(times, open_times)
        panel.plot(
            times, logs, "o", color="0.35", markersize=3, markeredgewidth=0, label=f"{len(times)} decoded"
        )
        ends = np.array([start, times[-1]])
        slope = survival_slope(times, 0.95).estimate
        for method, rate, height, colour in (
            ("likelihood", getattr(fit, name), 0, 0),
            ("dwell", by_dwell(dwells, 0.95).estimate, 0, 1),
            ("survival slope", slope, np.mean(logs + slope * (times - start)), 2),
        ):
            label = f"{name} by {method}: {rate:.3g} /s"
            panel.plot(
                ends, height - rate * (ends - start), color=palette[colour], linewidth=1.2, label=label
            )
        panel.set_ylim(logs.min() - 0.5, 0.2)
        panel.legend(frameon=False, fontsize=8, loc="upper right")
