"""What a user should know before trusting a fit."""

from collections.abc import Iterator

import numpy as np

from probzoo.models.kinetics.drift import AUTO_DEGREE
from probzoo.models.kinetics.estimation import BRIEF
from probzoo.models.kinetics.screening import Analysis, listed
from probzoo.models.kinetics.traces import Traces

_FEW_BONDS = 10  # they give a rate to about a third
_SLOW_FRAMES = 0.05  # seconds; a camera so slow would miss most bonds
_CORRELATED = 0.1  # such noise widens the error of a mean by a tenth


def failure(analysis: Analysis, identified: bool) -> str | None:
    """Why the fit has not converged, or None."""
    if not analysis.joint.has_bonds:
        return "No bonds were found: one state explains the traces as well as two. The rates mean nothing."
    if not (analysis.joint.maximum.converged and identified):
        return "The fit did not reach a clear maximum. Look at the plot, or try fewer bond types."
    return None


def fit_notes(
    traces: Traces, analysis: Analysis, probs: np.ndarray, root: np.ndarray, automatic_drift: bool
) -> Iterator[str]:
    """`root` is that of the covariance, in the coordinates of `Kinetics.pack`."""
    prepared, joint = analysis.prepared, analysis.joint
    kinetics, panel = joint.maximum.kinetics, joint.likelihood.panel
    if rejected := {label: why for label, why in zip(traces.labels, prepared.reasons, strict=True) if why}:
        yield f"Screening left out {len(rejected)} of the {len(traces.labels)} traces. {listed(rejected)}"
    raw = traces.split()
    if masked := sum(int(np.isnan(prepared.parts[n]).sum() - np.isnan(raw[n]).sum()) for n in analysis.kept):
        yield f"Frames that were spikes, or frozen, were taken as missing: {masked:,} in all."
    if traces.dt > _SLOW_FRAMES:
        yield f"Frames are taken to be {traces.dt:g} seconds apart. If that is in another unit, give dt."
    if automatic_drift and np.mean([len(c) > AUTO_DEGREE - 1 for c in joint.coefficients]) > 0.5:
        yield (
            f"Most traces needed a drift of degree near {AUTO_DEGREE}, the most that auto tries, and some "
            "may be left. Give a higher degree, or cut the traces shorter."
        )
    if not joint.has_bonds:
        return
    if (bonds := probs[:, 0].sum() * kinetics.on.min()) < _FEW_BONDS:
        kind = "bonds" if kinetics.types == 1 else "bonds of the rarest type"
        yield f"The traces hold only about {bonds:.0f} {kind}, so the intervals are rough."
    of_scales, ratios = (
        root[kinetics.types + 1 :][: kinetics.types + 1],
        kinetics.scales[1:] / kinetics.scales[0],
    )
    if ((ratios > 0.9) | (-np.log(ratios) < 2 * np.linalg.norm(of_scales[1:] - of_scales[0], axis=1))).any():
        yield (
            "A bound state moves about as much as the unbound one, so it may not be a bond. "
            "The states, and so the two rates, may be the other way round."
        )
    if (dwell := 1 / max(kinetics.off.max(), kinetics.on.sum())) < BRIEF:
        yield f"A state lasts only {dwell:.1f} frames. It may be heavy-tailed noise rather than a bond."
    if panel.order == 0:
        # For AR(1) noise, var(y_t - y_t-2) / var(y_t - y_t-1) = 1 + correlation. Shifts hardly touch that.
        near, far = (np.nanmean(np.abs(panel.y[lag:] - panel.y[:-lag])) for lag in (1, 2))
        if (correlation := (far / near) ** 2 - 1) > _CORRELATED + 5 / np.sqrt(len(probs)):
            yield f"The noise is correlated ({correlation:.2f}), which biases the rates. Use the noise ar1."
