"""Main effects, and runs against their predictions from the others."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from probzoo.core.plotting import colours, literal
from probzoo.engines.gp.plots import MAX_EFFECTS, draw_effects, main_effects, panels
from probzoo.models.local.search import QUICK_SEARCHES

if TYPE_CHECKING:
    from probzoo.models.local.fit import LocalGPFit


def plot_local(fit: "LocalGPFit") -> Figure:
    data, problem = fit._data, fit._problem
    quick = (
        fit
        if fit.model.search in QUICK_SEARCHES
        else replace(fit, model=replace(fit.model, search="candidates"))
    )
    surface = quick._surface
    shown = problem.box.active[np.sort(np.argsort(fit._logs[:-1])[:MAX_EFFECTS])]
    figure, (*axes, checks) = panels(len(shown) + 1, repr(fit).strip("<>"))
    grids, effects = main_effects(
        lambda inputs: problem.center + problem.unit * surface.at(problem.box.unit(inputs), False)[0],
        data.inputs,
        shown,
        points=max(15, 200 // len(shown) ** 2),
        background=12,
    )
    draw_effects(axes, grids, effects, data.labels[shown], f"mean {data.name}")
    rows, left_out = fit._left_out(400)
    checks.plot(left_out.mean, data.response[rows] - left_out.mean, ".", color=colours(2)[1], markersize=3)
    checks.axhline(0, color="0.4", linewidth=0.8)
    checks.set(xlabel=literal(f"predicted {data.name}"), ylabel="leave-one-out error")
    return figure
