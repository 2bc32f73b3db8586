"""The plot of a segmentation."""

from typing import TYPE_CHECKING

import numpy as np

from probzoo.core.plotting import colours, literal, new_figure, unboxed
from probzoo.engines.genomics.plots import draw_along_genome, extremes, genome_axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.segmentation.fit import SegmentationFit


def plot_segmentation(fit: "SegmentationFit") -> "Figure":
    figure = new_figure(10, 5.6)
    level, noise, states = figure.subplots(3, sharex=True, height_ratios=[4, 1.3, 1])
    x, kept = genome_axis(states, fit._loci), extremes(fit._smoothed.mean)
    draw_along_genome(level, x[fit._loci.of_rows], fit._data.values, fit._loci)
    bands = {name: values[kept] for name, values in fit._bands(0.95).items()}
    for panel, name, scale in ((level, "mean", np.asarray), (noise, "variance", np.sqrt)):
        lower, upper = (scale(bands[f"{name}_{end}"]) for end in ("lower", "upper"))
        panel.fill_between(
            x[kept], lower, upper, step="mid", color="#D55E00", alpha=0.3, lw=0, label="95% band"
        )
        panel.step(x[kept], scale(bands[name]), where="mid", color="#882255", lw=1, label="posterior mean")
    probs = fit._smoothed.state_probs[kept].T
    labels = [f"state {state}" for state in range(len(probs))]
    states.stackplot(x[kept], probs, colors=colours(len(probs)), labels=labels, step="mid", lw=0)
    level.set(ylabel=literal(fit._data.name))
    noise.set(ylabel="noise sd", ylim=(0, 3 * np.sqrt(np.quantile(bands["variance"], 0.9))))
    states.set(ylabel="probability", ylim=(0, 1))
    handles = [handle for panel in (level, states) for handle in panel.get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside upper center", ncols=min(len(handles), 8), frameon=False)
    return unboxed(figure)
