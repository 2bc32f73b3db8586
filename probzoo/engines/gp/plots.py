"""Main effects: how the prediction moves with one input, averaged over the others."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from probzoo.core.plotting import colours, literal, new_figure, unboxed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_EFFECTS = 11  # with a panel of checks, they fill three rows of four


def main_effects(
    predict: Callable[[np.ndarray], np.ndarray],
    inputs: np.ndarray,
    columns: Sequence[int] | np.ndarray,
    points: int = 21,
    background: int = 48,
) -> tuple[np.ndarray, np.ndarray]:
    """For each column, a grid over its range, and the mean of `predict` over some runs moved to that grid."""
    picked = np.random.default_rng(0).permutation(len(inputs))[: background if inputs.shape[1] > 1 else 1]
    grids = np.linspace(inputs.min(0), inputs.max(0), points).T[columns]
    moved = np.tile(inputs[picked], (len(grids), points, 1, 1))
    for place, column in enumerate(columns):
        moved[place, :, :, column] = grids[place][:, None]
    predicted = predict(moved.reshape(-1, inputs.shape[1]))  # any leading axes carry through
    return grids, predicted.reshape(*predicted.shape[:-1], *moved.shape[:3]).mean(-1)


def panels(count: int, title: str) -> tuple["Figure", list["Axes"]]:
    rows = -(-count // 4)
    columns = -(-count // rows)
    grow = 1.7 if count <= 2 else 1.0
    figure = new_figure(max(2.6 * columns * grow, 6), 2.5 * rows * grow**0.6 + 0.3)
    figure.suptitle(literal(title), x=0.01, ha="left", fontsize=10)
    axes = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for panel in axes:
        panel.tick_params(labelsize=8)
        panel.locator_params(nbins=5)
    return unboxed(figure), axes


def draw_effects(
    axes: Sequence["Axes"],
    grids: np.ndarray,
    effects: np.ndarray,
    labels: Sequence[Any],
    name: str,
    **style: Any,
) -> None:
    """On one vertical scale, so that sizes can be compared."""
    for panel, grid, effect, label in zip(axes, grids, effects, labels, strict=True):
        panel.plot(grid, effect, **{"color": colours(1)[0], **style})
        panel.set_xlabel(literal(f"{label!s:.30}"))
        if panel is not axes[0]:
            panel.sharey(axes[0])
        if panel is axes[0] or not panel.get_subplotspec().colspan.start:  # type: ignore[union-attr]
            panel.set_ylabel(literal(name))
    axes[0].autoscale(axis="y")


def draw_band(panel: "Axes", grid: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    panel.fill_between(grid, lower, upper, color=colours(1)[0], alpha=0.25, linewidth=0)


def draw_shares(panel: "Axes", x: np.ndarray, y: np.ndarray, color: Any = "0.3") -> None:
    """The mean outcome in groups of equal size along x. Equal values of x stay together."""
    edges = np.quantile(x, np.linspace(0, 1, int(np.clip(len(x) ** 0.5, 3, 12)) + 1)[1:-1])
    few = len(np.unique(x)) <= len(edges) + 1
    groups = np.unique(x if few else np.searchsorted(edges, x), return_inverse=True)[1]
    means = (np.bincount(groups, values) / np.bincount(groups) for values in (x, y))
    panel.plot(*means, "o", color=color, markersize=3, label="observed")
