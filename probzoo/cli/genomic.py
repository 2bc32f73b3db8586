"""`probzoo segment`, `probzoo chip` and `probzoo poptest`."""

from collections.abc import Mapping
from typing import Any

import click

from probzoo.cli.command import Call, model_command
from probzoo.cli.options import COLUMN, FILES, SAMPLING, WARMUP, given, option, read_options, setting
from probzoo.cli.text import aligned, convergence, intervals_of, likelihood, more_rows
from probzoo.core.errors import InputError, warn
from probzoo.io.options import TrackOptions

_ROWS, _LISTED = 20, 6  # the calls and the samples that are printed: about a screen, and a line
_HYPERPARAMETERS = ("centers", "spreads", "shapes", "scales")
_WRITES = {
    "Segmentation": ("segments.csv", "segments.bed", "mean.bedGraph"),
    "BoundRegions": ("regions.csv", "regions.bed", "window_prob.bedGraph"),
    "PopulationTest": ("calls.csv", "calls.bed", "score.bedGraph"),
}
_TRACK = (
    setting("--normalise STEPS", "For raw arrays: any of quantile,median,log,centre, in order."),
    option("--chrom COLUMN", "The chromosomes.  [default: by its name]"),
    option("--position COLUMN", "The positions, or the starts.  [default: by its name]"),
    option("--end COLUMN", "The ends of intervals.  [default: by its name]"),
    option("--counts-from [0|1]", "The first base.  [default: 1 for positions, 0 for starts]", int),
    option("--chrom-name NAME", "The chromosome of a file that names none."),
    option(
        "--pseudocount",
        f"Added to both counts of an M-value.  [default: {TrackOptions.pseudocount:g}]",
        float,
    ),
)
_SAMPLES = (
    FILES,
    option(
        "--treatment SAMPLES",
        "Columns or files: a list, a pattern, or ip for ip_1 and ip_2.  [default: by their names]",
        multiple=True,
    ),
    option("--control SAMPLES", "Likewise.", multiple=True),
    option("--id COLUMN", "Names for the rows.  [default: by its name]"),
)


def _matrix(text: str) -> list[list[float]]:
    try:
        return [[float(cell) for cell in row.split(",")] for row in text.split(";")]
    except ValueError:
        raise click.BadParameter("give numbers with commas between them.") from None


def _vector(text: str) -> Any:
    return rows[0] if len(rows := _matrix(text)) == 1 else rows  # the model says what is wrong with a matrix


@model_command(
    "Segmentation",
    "Segment a genomic track, such as copy numbers or methylation.",
    FILES,
    COLUMN,
    setting("--states", "Their number; 3 suits loss, normal and gain.", int),
    setting("--method NAME", "bcmix or exact."),
    setting("--components", "BCMIX's M.", int, meaning="20, and more for a short track"),
    setting("--newest", "BCMIX's m.", int, meaning="half of M"),
    setting("--pooled/--by-chromosome", "Whether chromosomes share hyperparameters."),
    setting("--robust/--plain", "Clip outliers and make changes rare.", meaning="if a plain fit flickers"),
    *(setting(f"--{name} A,B", f"Hold the states' {name} at these.", _vector) for name in _HYPERPARAMETERS),
    setting("--transition 'A,B;C,D'", "Hold the transition matrix.", _matrix),
    *_TRACK,
    *SAMPLING,
    writes=_WRITES["Segmentation"],
)
def segment(call: Call) -> None:
    """Segment the track in FILES: tables, bedGraph, WIG, bigWig or Bismark coverage. Several make one track.

    --out also writes segments.csv, segments.bed and mean.bedGraph.
    """
    from probzoo.io.tracks import read_signal

    y = read_signal(call.options["files"], call.options["column"], *_reading(call.options))
    result, fit = call.solve(y, chromosomes=_chromosome(call.options, y))
    lines = [likelihood(result, fit)]
    if fit.model.pooled:
        rows = [["state", "center", "spread", "shape", "scale", "chance to leave"]]
        for state, own in enumerate(zip(*(getattr(fit, name) for name in _HYPERPARAMETERS), strict=True)):
            rows.append([str(state), *map("{:.3g}".format, own), f"{1 - fit.transition[state, state]:.2g}"])
        lines += aligned(rows)
    formats = {"loci": "", "state": "", "probability": ".3f", "mean": ".3g", "variance": ".2g"}
    _report(call, result, lines, fit.segments, formats)


@model_command(
    "BoundRegions",
    "Find bound regions on a ChIP-chip tiling array.",
    *_SAMPLES,
    setting("--half-window", "Wu's w, in probes to either side.", int),
    setting("--min-bound", "Wu's m: the bound probes that a window needs.", int),
    setting("--cutoff", "The window probability that a region needs.", float),
    setting("--min-probes", "Drop regions with fewer probes.", int),
    setting("--min-length", "Drop regions with fewer bases.", int),
    setting("--merge-gap", "Merge regions up to so many bases apart.", int),
    setting("--max-gap", "No region crosses a wider gap.", int, meaning="1000, or five usual gaps"),
    setting("--min-height", "The least height of a region.", float, meaning="twice the noise"),
    setting("--rate", "Wu's lambda, the prior odds of a region.", float),
    setting("--variances [shared|region]", "One variance, or one for each region."),
    *_TRACK,
    *SAMPLING,
    WARMUP,
    writes=_WRITES["BoundRegions"],
    fit_samples=True,
)
def chip(call: Call) -> None:
    """Find where treatment exceeds control in FILES: one table with all samples, or a track for each.

    A lone column holds log ratios. --out also writes regions.csv, regions.bed and window_prob.bedGraph.
    """
    data, taken = _samples(call.options)
    result, fit = call.solve(**data)
    lines = [taken, f"R-hat {fit.r_hat:.3f}, {convergence(fit)}"]
    _report(call, result, lines, fit.regions, {"probes": "", "height": ".3g", "probability": ".3f"})


@model_command(
    "PopulationTest",
    "Test many genes or probes for a difference between two groups.",
    *_SAMPLES,
    setting("--alternative NAME", "two-sided, greater or less."),
    setting("--fdr NAME", "permutation or mixture.", meaning="permutation, where possible"),
    setting("--smoothing NAME", "neighbours, window or none.", meaning="by the data"),
    setting("--neighbours", "The genes that are averaged.", int),
    setting("--window", "The bases over which probes are averaged.", int),
    setting("--half-window", "The scan statistic's probes to either side.", int),
    *_TRACK,
    writes=_WRITES["PopulationTest"],
)
def poptest(call: Call) -> None:
    """Test each row of FILES: one table with all samples, or a file for each.

    --out also writes calls.csv for q <= 0.1, and with coordinates calls.bed and score.bedGraph.
    """
    data, taken = _samples(call.options)
    if data["control"] is None:
        raise InputError("The test compares two groups. Name the controls with --control.")
    _, fit = call.solve(**data)
    share = intervals_of(fit)["null_share"]
    used = f"Smoothing {fit.smoothing}, q-values by {fit.fdr}, share without an effect {share}"
    _report(call, fit, [taken, used], fit.calls(), {"difference": ".3g", "score": ".1f", "q_value": ".2g"})


def _reading(options: Mapping[str, Any]) -> tuple[TrackOptions, Any]:
    track = TrackOptions(**given(options, "chrom", "position", "end", "counts_from", "pseudocount"))
    return track, read_options(options)


def _chromosome(options: Mapping[str, Any], data: Any) -> str | None:
    if options["chrom_name"] is not None and "chrom" in data.index.names:
        raise InputError("--chrom-name is for a file without a column of chromosomes, and this has one.")
    return options["chrom_name"]


def _samples(options: Mapping[str, Any]) -> tuple[dict[str, Any], str]:
    """The arguments of `fit`, and a line that says which samples were taken."""
    from probzoo.io.samples import read_samples

    patterns = options["treatment"], options["control"]
    treatment, control = read_samples(options["files"], patterns, options["id"], *_reading(options))
    groups = {"treatment": treatment, "control": control}
    listed = [
        f"{name.title()}: {', '.join(own.columns[:_LISTED])}{', ...' * (own.shape[1] > _LISTED)}"
        for name, own in groups.items()
        if own is not None
    ]
    return {**groups, "chromosomes": _chromosome(options, treatment)}, "; ".join(listed)


def _report(call: Call, result: Any, lines: list[str], calls: Any, formats: dict[str, str]) -> None:
    """Print the first calls' places and `formats`. Write all as CSV and, with coordinates, as two tracks."""
    if len(calls):
        head = calls.head(_ROWS).reset_index()
        formats = dict.fromkeys((head.columns[0], "chrom", "position", "start", "end"), "") | formats
        shown = {name: form for name, form in formats.items() if name in head}
        columns = [[str(name), *(format(cell, form) for cell in head[name])] for name, form in shown.items()]
        lines = [*lines, *aligned(list(zip(*columns, strict=True))), *more_rows(len(calls), _ROWS)]
    fit, (table, bed, bedgraph) = getattr(result, "fit", result), _WRITES[call.model]
    tables = {table: calls}
    if fit._loci.placed:
        tables |= {bed: fit._write_bed, bedgraph: fit._write_bedgraph}
        if call.options["out"] is not None and fit._loci.names is None:
            warn("The data name no chromosome, so the BED and the bedGraph say chrUn. Give --chrom-name.")
    call.report(result, lines, tables=tables)
