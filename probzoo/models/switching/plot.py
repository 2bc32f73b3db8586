"""Each subject's series coloured by state, beside the states' regressions."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from probzoo.core.plotting import colours, label_dates, literal, new_figure, time_axis, unboxed
from probzoo.core.sequences import Sequences

_MAX_SUBJECTS, _MAX_STEPS, _MAX_POINTS = 4, 2000, 4000  # more could not be told apart


def plot_subjects(
    data: Sequences, path: np.ndarray, weights: np.ndarray, scales: np.ndarray, effects: np.ndarray
) -> Figure:
    # From the lowest effect to the highest, so that the few shown span the rest.
    places = np.linspace(0, len(effects) - 1, min(len(effects), _MAX_SUBJECTS)).astype(int)
    shown, palette = np.argsort(effects, kind="stable")[places], colours(len(scales))
    figure = new_figure(11, max(3.6, 1.6 * len(shown)))
    layout = [[str(subject), "states"] for subject in shown]
    axes = figure.subplot_mosaic(layout, width_ratios=[2.4, 1])  # type: ignore[arg-type]
    x, x_name, dated = time_axis(data)
    for subject in shown:
        panel, first = axes[str(subject)], data.offsets[subject]
        rows = slice(first, first + min(data.lengths[subject], _MAX_STEPS))
        times, y = x[rows] - first, data.values[rows]
        panel.plot(times, y, color="0.75", linewidth=0.6, zorder=1)
        panel.scatter(times, y, s=float(np.clip(2500 / len(y), 3, 16)), c=palette[path[rows]], linewidths=0)
        title = (
            "" if data.labels is None else f"{literal(data.labels[subject])}: effect {effects[subject]:+.2g}"
        )
        cut = f" (first {_MAX_STEPS:,} points)" * bool(data.lengths[subject] > _MAX_STEPS)
        panel.set_title(title + cut, loc="left", fontsize=9)
        panel.set_ylabel(literal(data.name))
        if subject != shown[0]:
            panel.sharey(axes[str(shown[0])])
        if dated:
            label_dates(panel)
    axes[str(shown[0])].autoscale(axis="y")
    axes[str(shown[-1])].set_xlabel(literal(x_name))
    _draw_states(axes["states"], data, path, weights, scales, effects, palette)
    figure.suptitle(literal(data.describe()), x=0.01, ha="left", fontsize=10)
    return unboxed(figure)


def _draw_states(
    panel: Axes,
    data: Sequences,
    path: np.ndarray,
    weights: np.ndarray,
    scales: np.ndarray,
    effects: np.ndarray,
    palette: np.ndarray,
) -> None:
    """Each value against the one before, less its effect and its further lags, with each state's line."""
    own = np.hstack([weights, np.zeros((len(weights), 1))])
    before, y = np.roll(data.values, 1), data.values - np.repeat(effects, data.lengths)
    for lag in range(2, weights.shape[1]):
        y = y - weights[path, lag] * np.roll(data.values, lag)
    within = np.arange(len(y)) - np.repeat(data.offsets, data.lengths)
    rows = np.flatnonzero(~np.isnan(before + y) & (within >= max(weights.shape[1] - 1, 1)))
    rows = rows[:: len(rows) // _MAX_POINTS + 1]
    panel.scatter(before[rows], y[rows], s=6, c=palette[path[rows]], alpha=0.5, linewidths=0)
    for state, colour in enumerate(palette):
        seen = before[rows][path[rows] == state]
        ends = np.array([seen.min(), seen.max()] if len(seen) else [])
        label = f"{state}: {own[state, 0]:.3g} {own[state, 1]:+.2f} × lag ± {scales[state]:.2g}"  # noqa: RUF001
        panel.plot(ends, own[state, 0] + own[state, 1] * ends, color=colour * 0.8, linewidth=1.6, label=label)
    less = [
        text for text, does in (("effect", effects.any()), ("further lags", weights.shape[1] > 2)) if does
    ]
    name = literal(data.name)
    panel.set(xlabel=f"previous {name}", ylabel=name + (f", less {' and '.join(less)}" if less else ""))
    panel.legend(frameon=False, fontsize=8, loc="lower left", bbox_to_anchor=(0, 1))
