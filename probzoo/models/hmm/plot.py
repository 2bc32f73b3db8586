"""The trace coloured by state, with the fitted densities."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from probzoo.core.plotting import colours, label_dates, literal, new_figure, time_axis, unboxed
from probzoo.core.sequences import Sequences

_MAX_MARKERS = 20_000  # more are slow to draw, so longer traces are an image, with a close-up below
_CLOSE_UP = 1500  # about two points to a pixel
_PIXELS = (240, 800)  # about the size of the panel
_MAX_DIVIDERS = 40  # more would hide the data


def plot_states(
    data: Sequences,
    path: np.ndarray,
    means: np.ndarray,
    scales: np.ndarray,
    shares: np.ndarray,
    goodness: pd.DataFrame | None,
) -> Figure:
    long = len(path) > _MAX_MARKERS
    layout = [["trace", "density"]]
    if long or goodness is not None:
        layout.append(["close_up", "key" if goodness is None else "goodness"])
    figure = new_figure(11, 3.6 * len(layout))
    axes = figure.subplot_mosaic(layout, width_ratios=[3, 1])  # type: ignore[arg-type]
    palette, limits = colours(len(means)), _limits(data.values, means, scales, shares)
    x, x_name, dated = time_axis(data)

    def draw(panel: Axes, rows: slice, title: str) -> None:
        if len(path[rows]) > _MAX_MARKERS:
            _draw_image(panel, x[rows], data.values[rows], path[rows], palette, limits)
        else:
            _draw_points(panel, x[rows], data.values[rows], path[rows], palette, means, data.starts[rows])
        panel.set(xlabel=literal(x_name), ylabel=literal(data.name), ylim=limits)
        panel.set_title(title, loc="left", fontsize=10)
        if dated:
            label_dates(panel)

    hidden = np.count_nonzero((data.values < limits[0]) | (data.values > limits[1]))
    title = f"{len(means)} state{'s' * (len(means) > 1)}, {literal(data.describe())}"
    draw(axes["trace"], slice(None), title + (f"; {hidden:,} off the scale" if hidden else ""))
    if len(data.lengths) <= _MAX_DIVIDERS:
        for offset in data.offsets[1:]:
            axes["trace"].axvline(offset - 0.5, color="0.5", linewidth=0.6, linestyle=":")
    if "close_up" in axes:
        rows = _varied_stretch(path, len(means))
        draw(axes["close_up"], rows, "Close-up")
        axes["trace"].axvspan(x[rows][0], x[rows][-1], color="black", alpha=0.15, linewidth=0)
    _draw_densities(axes["density"], data.values, means, scales, shares, palette, limits)
    if goodness is not None:
        _draw_goodness(axes["goodness"], goodness)

    handles, labels = axes["density"].get_legend_handles_labels()
    key = {"title": "state: mean ± scale", "frameon": False, "fontsize": 8, "title_fontsize": 8}
    if "key" in axes:
        axes["key"].set_axis_off()
        axes["key"].legend(handles, labels, loc="upper left", ncols=1 + len(means) // 17, **key)
    else:
        figure.legend(handles, labels, loc="outside right upper", ncols=1 + len(means) // 17, **key)
    return unboxed(figure)


def _limits(
    values: np.ndarray, means: np.ndarray, scales: np.ndarray, shares: np.ndarray
) -> tuple[float, float]:
    """The range of the data, unless a few wild values would flatten the rest."""
    low, high = np.nanmin(values), np.nanmax(values)
    peopled = shares * len(values) >= min(3, shares.max() * len(values))
    reach = np.min((means - 5 * scales)[peopled]), np.max((means + 5 * scales)[peopled])
    if high - low > 2 * (reach[1] - reach[0]) and np.ptp(values[(values >= reach[0]) & (values <= reach[1])]):
        low, high = max(low, reach[0]), min(high, reach[1])
    return low - 0.04 * (high - low), high + 0.04 * (high - low)


def _varied_stretch(path: np.ndarray, states: int) -> slice:
    """The window in which the most states take a real share."""
    width = max(min(_CLOSE_UP, len(path) // 4), 2)
    windows = path[: len(path) // width * width].reshape(-1, width)
    first = int(np.argmax(sum(np.sqrt((windows == state).sum(1)) for state in range(states)))) * width
    return slice(first, first + width)


def _draw_points(
    panel: Axes,
    x: np.ndarray,
    values: np.ndarray,
    path: np.ndarray,
    palette: np.ndarray,
    means: np.ndarray,
    starts: np.ndarray,
) -> None:
    size = float(np.clip(150 / np.sqrt(len(x)), 1.5, 5))
    for state, colour in enumerate(palette):
        own = path == state
        panel.plot(
            x[own], values[own], "o", color=colour, markersize=size, markeredgewidth=0, rasterized=True
        )
    if np.count_nonzero(np.diff(path)) <= 300:  # a busier line would hide the points
        breaks = np.flatnonzero(starts)
        steps = np.insert(x, breaks, x[breaks]), np.insert(means[path], breaks, np.nan)
        panel.plot(*steps, color="0.15", linewidth=0.7, drawstyle="steps-mid")
    panel.margins(x=0.005)


def _draw_image(
    panel: Axes,
    x: np.ndarray,
    values: np.ndarray,
    path: np.ndarray,
    palette: np.ndarray,
    limits: tuple[float, float],
) -> None:
    """Each pixel takes the mean colour of its points, and is more opaque the more there are."""
    height, width = _PIXELS
    shown = (values >= limits[0]) & (values < limits[1])
    rows = ((values[shown] - limits[0]) * (height / (limits[1] - limits[0]))).astype(int).clip(max=height - 1)
    columns = ((x[shown] - x[0]) * (width / (x[-1] - x[0]))).astype(int).clip(max=width - 1)
    cells = (rows * width + columns) * len(palette) + path[shown]
    counts = np.bincount(cells, minlength=height * width * len(palette)).reshape(height, width, -1)
    totals = counts.sum(2, keepdims=True)
    opacity = np.where(
        totals, 0.45 + 0.55 * np.log1p(totals) / np.log1p(np.quantile(totals[totals > 0], 0.9)), 0
    )
    image = np.dstack([counts @ palette / np.maximum(totals, 1), opacity]).clip(0, 1)
    panel.imshow(image, origin="lower", aspect="auto", extent=(x[0], x[-1], *limits), interpolation="nearest")


def _draw_densities(
    panel: Axes,
    values: np.ndarray,
    means: np.ndarray,
    scales: np.ndarray,
    shares: np.ndarray,
    palette: np.ndarray,
    limits: tuple[float, float],
) -> None:
    observed = values[~np.isnan(values)]
    counts, edges = np.histogram(observed, int(np.clip(np.sqrt(len(observed)) * 1.5, 10, 120)), limits)
    heights = counts / len(observed) / np.diff(edges)
    panel.stairs(heights, edges, orientation="horizontal", fill=True, color="0.85")
    grid = np.union1d(np.linspace(*limits, 400), means[:, None] + scales[:, None] * np.linspace(-4, 4, 33))
    densities = shares / scales / np.sqrt(2 * np.pi) * np.exp(-0.5 * ((grid[:, None] - means) / scales) ** 2)
    digits = int(np.clip(2 + np.log10(np.abs(means).max() / np.median(scales) + 1), 3, 12)) + 1
    panel.plot(densities.sum(1), grid, color="0.15", linewidth=0.8, linestyle="--")
    for state, colour in enumerate(palette):
        label = f"{state}: {means[state]:.{digits}g} ± {scales[state]:.2g}"
        panel.plot(densities[:, state], grid, color=colour, linewidth=1.6, label=label)
    panel.set(xlabel="density", ylim=limits, xlim=(0, 1.2 * heights.max()), xticks=[])
    panel.tick_params(labelleft=False)
    panel.yaxis.get_offset_text().set_visible(False)


def _draw_goodness(panel: Axes, goodness: pd.DataFrame) -> None:
    panel.plot(goodness["empirical"], goodness["fitted"], ".", color="0.3", markersize=2)
    panel.axline((0, 0), slope=1, color=colours(6)[5], linewidth=0.8)
    panel.set(xlabel="empirical CDF of pairs", ylabel="fitted CDF of pairs", xlim=(0, 1), ylim=(0, 1))
    gap = (goodness["empirical"] - goodness["fitted"]).abs().max()
    panel.set_title(f"Largest gap {gap:.3f}", loc="left", fontsize=10)
