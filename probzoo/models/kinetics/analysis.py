"""From raw traces to a fit on those that can be trusted.

A bond can shift the probe too, so a shift is judged by what the fitted states leave unexplained. But a bad
trace would capture a state. So doubtful traces are set aside, the rest are fitted, and all are then judged.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from probzoo.core.errors import InputError
from probzoo.core.running.options import check_float32
from probzoo.models.kinetics import drift, screening
from probzoo.models.kinetics.estimation import QUIETER
from probzoo.models.kinetics.joint import Joint, JointFitter, state_probs
from probzoo.models.kinetics.parameters import Kinetics
from probzoo.models.kinetics.traces import Traces
from probzoo.models.switching.expectation import expect
from probzoo.models.switching.panel import Panel

_DOUBTFUL_SHIFT, _BAD_SHIFT = 3.0, 2.0  # times the noise; before the fit, and after it
_UNLIKE = 1.3  # a ratio of noise
_RECURRENT = 20  # bonds
_STUCK = 15.0  # lifetimes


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
    clean = [screening.without_glitches(y) for y in raw] if screen else raw
    reasons = [screening.unusable(*pair) for pair in zip(raw, clean, strict=True)]
    if all(reasons):
        raise _nothing_left(traces, reasons, "")
    centers = np.array([0.0 if reason else np.nanmedian(y) for y, reason in zip(clean, reasons, strict=True)])
    return Prepared([y - center for y, center in zip(clean, centers, strict=True)], centers, reasons)


def analyse(traces: Traces, template: JointFitter, types: tuple[int, bool], screen: bool) -> Analysis:
    """`template` holds the settings, and `types` the arguments of its `fit`."""
    prepared = prepare(traces, screen)
    usable = np.flatnonzero([not reason for reason in prepared.reasons])
    levels = np.array([screening.noise_level(prepared.parts[number]) for number in usable])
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
            excesses[row] = screening.largest_shift(_less_cubic(y), levels[row], _DOUBTFUL_SHIFT).excess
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
        verdicts = self._judge(chosen, joint.likelihood.panel, kinetics)
        if len(others := np.setdiff1d(usable, chosen)):
            fitter = self.fitter(others)
            verdicts |= self._judge(others, fitter.likelihood(fitter.follow(kinetics)).panel, kinetics)
        return verdicts

    def _judge(self, numbers: np.ndarray, panel: Panel, kinetics: Kinetics) -> dict[int, str]:
        parameters = kinetics.regression(panel.order).take(None)
        moments = expect(panel, parameters).moments
        noises = np.sqrt((moments.grams[0, ..., -1, -1] / parameters.scales**2).sum(1) / panel.counts)
        explained = np.split(state_probs(panel, kinetics) @ kinetics.means, panel.offsets[1:])
        corrected, verdicts = np.split(panel.values, panel.offsets[1:]), {}
        for row, number in enumerate(numbers):
            # A supple drift smooths part of a step away, and a stiff one leaves slopes, so try both.
            versions = corrected[row] - explained[row], _less_cubic(self.parts[number] - explained[row])
            noise = kinetics.scales[0] * max(noises[row], 1)
            shift = max(screening.largest_shift(version, noise, _BAD_SHIFT) for version in versions)
            bound = moments.counts[0, row, 1:].sum()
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
    bonds = joint.likelihood.panel.counts.sum() * kinetics.shares[0] * kinetics.on.sum()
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
