"""From raw traces to a fit on the frames and the traces that are the thermal motion of a probe.

A bond can shift the probe too, so a shift is judged by what the fitted states leave unexplained. But a bad
trace would capture a state. So doubtful traces are set aside, the rest are fitted, and all are then judged.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use

from probzoo.core.errors import InputError
from probzoo.core.padding import runs
from probzoo.core.running.options import check_float32
from probzoo.models.kinetics import drift
from probzoo.models.kinetics.estimation import QUIETER, Joint, JointFitter, Likelihood
from probzoo.models.kinetics.parameters import Kinetics
from probzoo.models.kinetics.traces import Traces

LEAST_FRAMES = 100  # they give the noise to about 7%
_BLOCK = 64  # frames: enough for a standard deviation to 9%, and too few for drift to bend
_FROZEN = 30  # equal values in a row; by chance, even on a coin's two values, that is one run in 5e8
_SPIKE, _BEYOND_CHANCE = 8.0, 7.0  # standard deviations, which chance passes once in 1e15 and in 4e11
_WINDOWS = (1, 8, 64)  # frames over which a shift may take place
# These trade good traces lost against bad ones kept. `kinetics.accuracy` counts those that are rejected.
_DOUBTFUL_SHIFT, _BAD_SHIFT = 3.0, 2.0  # times the noise; before the fit, and after it
_UNLIKE = 1.3  # a ratio of noise
_RECURRENT = 20  # bonds, which are more than a disturbance would make
_STUCK = 15.0  # lifetimes, which a bond outlasts with a chance of 3e-7


class Shift(NamedTuple):
    excess: float  # above 1, it is too large
    size: float
    frame: int


def noise_level(values: np.ndarray) -> float:
    """The upper quartile of the standard deviation in short blocks, which slow drift does not reach."""
    seen = values[~np.isnan(values)]
    size = min(_BLOCK, len(seen))
    blocks = seen[: len(seen) // size * size].reshape(-1, size)
    blocks, ramp = blocks - blocks.mean(1, keepdims=True), np.linspace(-1, 1, size)
    return float(np.quantile((blocks - np.outer(blocks @ ramp / (ramp @ ramp), ramp)).std(1), 0.75))


def without_glitches(values: np.ndarray) -> np.ndarray:
    """With NaN where the tracker froze, which would pass for a bond, and at spikes of one or two frames."""
    clean, (seen,) = values.copy(), np.nonzero(~np.isnan(values))
    firsts = np.flatnonzero(np.diff(values[seen], prepend=np.nan) != 0)
    lengths = np.diff(firsts, append=len(seen))
    clean[seen[runs(firsts[lengths >= _FROZEN], lengths[lengths >= _FROZEN])]] = np.nan
    if len(seen := np.flatnonzero(~np.isnan(clean))) >= LEAST_FRAMES:
        departures = np.abs(clean[seen] - scipy.ndimage.median_filter(clean[seen], 5, mode="mirror"))
        clean[seen[departures > _SPIKE * noise_level(clean)]] = np.nan
    return clean


def unusable(raw: np.ndarray, clean: np.ndarray) -> str:
    """Why a trace cannot be fitted at all, or nothing."""
    if (frames := np.count_nonzero(~np.isnan(raw))) < LEAST_FRAMES:
        return f"too short: {frames} frames, where {LEAST_FRAMES} are needed"
    if np.nanmin(raw) == np.nanmax(raw):
        return "constant"
    if np.count_nonzero(~np.isnan(clean)) < LEAST_FRAMES:
        return "frozen nearly throughout"
    if np.count_nonzero(~np.isnan(np.diff(clean))) < LEAST_FRAMES // 2:
        return "too few neighbouring frames"
    return "" if noise_level(clean) > 1e-6 * np.nanstd(clean) else "no noise, so not a probe's position"


def largest_shift(residuals: np.ndarray, noise: float, least: float) -> Shift:
    """The worst gap between the means of two neighbouring windows.

    It is too large if it passes `least` times the `noise` of the unbound probe, and chance cannot explain it.
    """
    (seen,) = np.nonzero(~np.isnan(residuals))
    values = residuals[seen]
    totals, shifts = np.r_[0, np.cumsum(values)], []
    # A trace that is mostly bound would understate the steps that chance makes while it is not.
    quietness = max(noise / max(_robust_sd(values), 1e-100), 1)
    for width in (width for width in _WINDOWS if 8 * width <= len(values)):
        steps = (totals[2 * width :] - 2 * totals[width:-width] + totals[: -2 * width]) / width
        worst = int(np.abs(steps).argmax())
        chance = _robust_sd(steps) * min(quietness, 5) or noise
        excess = abs(steps[worst]) / max(least * noise, _BEYOND_CHANCE * chance)
        shifts.append(Shift(float(excess), float(steps[worst]), int(seen[worst + width])))
    return max(shifts)


def _robust_sd(values: np.ndarray) -> float:
    """The standard deviation, from the upper quartile of a sample's absolute deviations."""
    sample = np.sort(values[:: len(values) // 2000 + 1])
    return float(
        np.sort(np.abs(sample - sample[len(sample) // 2]))[3 * len(sample) // 4] / 1.15
    )  # the normal's


class Prepared(NamedTuple):
    """Each trace without its glitches, about its median."""

    parts: list[np.ndarray]
    centers: np.ndarray
    reasons: list[str]  # why a trace cannot be used, or nothing


class Analysis(NamedTuple):
    prepared: Prepared  # with all the reasons
    kept: np.ndarray
    unit: float
    joint: Joint


def prepare(traces: Traces, screen: bool) -> Prepared:
    raw = traces.split()
    clean = [without_glitches(y) for y in raw] if screen else raw
    reasons = [unusable(*pair) for pair in zip(raw, clean, strict=True)]
    if all(reasons):
        raise _nothing_left(traces, reasons, "")
    centers = np.array([0.0 if reason else np.nanmedian(y) for y, reason in zip(clean, reasons, strict=True)])
    return Prepared([y - center for y, center in zip(clean, centers, strict=True)], centers, reasons)


def analyse(traces: Traces, template: JointFitter, types: tuple[int, bool], screen: bool) -> Analysis:
    """`template` holds the settings, and `types` the arguments of its `fit`."""
    prepared = prepare(traces, screen)
    usable = np.flatnonzero([not reason for reason in prepared.reasons])
    levels = np.array([noise_level(prepared.parts[number]) for number in usable])
    unit = float(np.median(levels))
    study = _Study(traces, template, [part / unit for part in prepared.parts], unit)
    for row in usable:
        check_float32(prepared.parts[row], f"Trace {traces.labels[row]}")
    if not screen:
        return Analysis(prepared, usable, unit, study.fitter(usable).fit(*types))

    tried: list[tuple[np.ndarray, Joint]] = []
    for chosen in study.trusted_at_first(usable, levels / unit):
        tried.append((chosen, study.fitter(chosen).fit(*types)))
        if _looks_like_bonds(tried[-1][1]):
            break
    chosen, joint = tried[-1] if _looks_like_bonds(tried[-1][1]) else tried[0]
    reasons = list(prepared.reasons)
    for number, reason in study.verdicts(usable, chosen, joint).items():
        reasons[number] = reason
    kept = np.flatnonzero([not reason for reason in reasons])
    if not len(kept):
        raise _nothing_left(
            traces, reasons, " Give a window that holds only the holding phase, or turn screening off."
        )
    if not np.array_equal(kept, chosen):
        joint = study.fitter(kept).fit(*types)
    return Analysis(prepared._replace(reasons=reasons), kept, unit, joint)


@dataclass(frozen=True)
class _Study:
    traces: Traces
    template: JointFitter
    parts: list[np.ndarray]  # in standard units
    unit: float

    def fitter(self, chosen: np.ndarray) -> JointFitter:
        return replace(self.template, traces=[self.parts[number] for number in chosen])

    def trusted_at_first(self, usable: np.ndarray, levels: np.ndarray) -> list[np.ndarray]:
        """The traces without large shifts. If those show no bonds, the shifts may be the bonds."""
        excesses = np.empty(len(usable))
        for row, y in enumerate(self.parts[number] for number in usable):
            excesses[row] = largest_shift(_less_cubic(y), levels[row], _DOUBTFUL_SHIFT).excess
        alike = np.abs(np.log(levels / np.quantile(levels, 0.5, method="lower"))) < np.log(_UNLIKE)
        calm, shifting = alike & (excesses <= 1), alike & (excesses > 1)
        sets = [usable[calm]] * bool(calm.any())
        if shifting.any():
            sets.append(usable[alike & (excesses <= 1.5 * np.median(excesses[shifting]))])
        return sets

    def verdicts(self, usable: np.ndarray, chosen: np.ndarray, joint: Joint) -> dict[int, str]:
        kinetics = (
            joint.maximum.kinetics if _looks_like_bonds(joint) else joint.likelihood.without_bonds.kinetics
        )
        verdicts = self._judge(chosen, joint.likelihood, kinetics)
        if len(others := np.setdiff1d(usable, chosen)):
            fitter = self.fitter(others)
            verdicts |= self._judge(others, fitter.likelihood(fitter.follow(kinetics)), kinetics)
        return verdicts

    def _judge(self, numbers: np.ndarray, likelihood: Likelihood, kinetics: Kinetics) -> dict[int, str]:
        panel, parameters = likelihood.panel, kinetics.regression(likelihood.panel.order)
        own = likelihood.smoother.statistics(parameters.take(None)).by_subject
        noises = np.sqrt((own.sums[0, :, -1] / parameters.emission.scales**2).sum(1) / panel.counts)
        explained = panel.split(likelihood.state_probs(kinetics) @ kinetics.means)
        corrected, verdicts = panel.split(panel.y), {}
        for row, number in enumerate(numbers):
            # A supple drift smooths part of a step away, and a stiff one leaves slopes, so try both.
            versions = corrected[row] - explained[row], _less_cubic(self.parts[number] - explained[row])
            noise = kinetics.scales[0] * max(noises[row], 1)
            shift = max(largest_shift(version, noise, _BAD_SHIFT) for version in versions)
            bound = own.counts[0, row, 1:].sum()
            if shift.excess > 1:
                time = self.traces.origins[number] + shift.frame * self.traces.dt
                verdicts[number] = f"sudden shift of {shift.size * self.unit:+.3g} at {time:.3f} s"
            elif abs(np.log(noises[row])) > np.log(_UNLIKE):
                verdicts[number] = f"noise {noises[row]:.2g} times that of the others"
            elif (
                bound > 0.95 * panel.counts[row]
                and bound * kinetics.off.min() > _STUCK
                and kinetics.shares[0] > 0.3
            ):
                verdicts[number] = "as still as a bond throughout, so the probe may be stuck"
        return verdicts


def _less_cubic(values: np.ndarray) -> np.ndarray:
    return values - drift.curve(drift.least_squares(values, 3), len(values))


def _looks_like_bonds(joint: Joint) -> bool:
    """Whether the states are more than the two sides of a disturbance."""
    kinetics = joint.maximum.kinetics
    bonds = joint.likelihood.panel.observed * kinetics.shares[0] * kinetics.on.sum()
    # What a polynomial leaves of a step is wide and slow, and can pass for the unbound state.
    ripple = (
        kinetics.scales[0] > 1.5 and 4 * (1 - kinetics.correlations[0]) < 1 - kinetics.correlations[1:].max()
    )
    quieter = kinetics.scales[1:].min() < QUIETER * kinetics.scales[0]
    return joint.has_bonds and not ripple and (quieter or bonds > _RECURRENT)


def _nothing_left(traces: Traces, reasons: list[str], mend: str) -> InputError:
    return InputError(
        f"No trace is left to fit. {listed(dict(zip(traces.labels, reasons, strict=True)))}{mend}"
    )


def listed(reasons: dict[object, str]) -> str:
    first = [f"{label!r}: {reason}" for label, reason in list(reasons.items())[:3]]
    return "Trace " + "; trace ".join(first) + f"; and {len(reasons) - 3} more" * (len(reasons) > 3) + "."
