"""The plot of a population test."""

from typing import TYPE_CHECKING

import numpy as np

from probzoo.core.plotting import new_figure, unboxed
from probzoo.engines.genomics.plots import genome_axis
from probzoo.engines.genomics.replicates import row_means
from probzoo.models.poptest.fit import USUAL_FDR

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.poptest.fit import PopulationTestFit

_MAX_DOTS, _LARGEST_Q = 30_000, 0.3
_MARK, _BAR = "#D55E00", "#0072B2"


def plot_test(fit: "PopulationTestFit") -> "Figure":
    figure = new_figure(10, 4.6)
    panels = figure.subplot_mosaic("ap;aq", width_ratios=[2.2, 1])
    main, called, tested = panels["a"], fit.q_values <= USUAL_FDR, ~np.isnan(fit.scores)
    if fit.smoothing == "window":
        x = genome_axis(main, fit._loci)[fit._loci.of_rows]
    else:
        x = (row_means(fit._data.treatment) + row_means(fit._data.control)) / 2
        main.set(xlabel="average of the two groups")
    differences = fit._data.differences()[0]
    for rows, colour, label in (
        (~called, "0.65", "not called"),
        (called, _MARK, f"q \N{LESS-THAN OR EQUAL TO} {USUAL_FDR}"),
    ):
        shown = np.flatnonzero(rows)[:: rows.sum() // _MAX_DOTS + 1]
        main.plot(x[shown], differences[shown], ".", color=colour, ms=2.5, label=f"{label} ({rows.sum():,})")
    main.set(ylabel="treatment less control")
    figure.legend(loc="outside upper left", ncols=2, frameon=False, markerscale=4)

    panels["p"].hist(fit.p_values[tested], 20, range=(0, 1), density=True, color=_BAR)
    panels["p"].axhline(fit.null_share, color="0.2", lw=0.8, ls="--", label="share without an effect")
    panels["p"].set(xlabel="p-value", ylabel="density", xlim=(0, 1))
    panels["p"].legend(frameon=False, fontsize=8)
    cutoffs = np.linspace(0, _LARGEST_Q, 301)
    panels["q"].plot(cutoffs, np.searchsorted(np.sort(fit.q_values[tested]), cutoffs, "right"), color=_BAR)
    panels["q"].set(xlabel="q-value", ylabel="calls", xlim=(0, _LARGEST_Q), ylim=(0, None))
    return unboxed(figure)
