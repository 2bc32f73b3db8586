"""`probzoo kinetics`."""

from pathlib import Path
from typing import Any

import click

from probzoo.cli import options as shared
from probzoo.cli.report import (
    OUTPUT_NAMES,
    aligned,
    check_output,
    heading,
    intervals_of,
    report,
    with_interval,
)
from probzoo.cli.running import solve

_POSITIVE = click.FloatRange(0, float("inf"), min_open=True, max_open=True)
_TABLES = ("events.csv", "screening.csv")


@click.command(short_help="Estimate bond on- and off-rates from force-probe traces.")
@click.argument("files", nargs=-1, required=True)
@click.option(
    "--column",
    "columns",
    multiple=True,
    metavar="COLUMN",
    help="Positions; repeat it for several.  [default: all]",
)
@click.option(
    "--time", metavar="COLUMN", help="Times in seconds, or in a unit that the name gives, as in time_ms."
)
@click.option("--sequence", metavar="COLUMN", help="Labels that say which trace each row belongs to.")
@click.option("--dt", type=float, help="Seconds from frame to frame, if there are no times.")
@click.option(
    "--window",
    type=float,
    nargs=2,
    metavar="START END",
    help="The holding phase, in seconds into each trace.",
)
@click.option("--noise", metavar="NAME", help="ar1 or independent.  [default: ar1]")
@click.option("--bond-types", metavar="N|auto", help="How many kinds of bond there are.  [default: 1]")
@click.option("--max-bond-types", type=int, help="The most that auto tries.  [default: 3]")
@click.option("--drift", metavar="N|auto", help="The degree of each trace's drift.  [default: auto]")
@click.option(
    "--screen/--no-screen", default=None, help="Reject traces with sudden shifts.  [default: screen]"
)
@click.option(
    "--lifetime-window",
    type=float,
    nargs=2,
    metavar="LOW HIGH",
    help="For the dwell analysis.  [default: 0.01 0.5]",
)
@click.option("--unbound-probability", metavar="P|tune", help="What decoding assumes.  [default: as fitted]")
@click.option(
    "--densities",
    type=_POSITIVE,
    nargs=2,
    metavar="RECEPTOR LIGAND",
    help="Site densities, for the effective on-rate.",
)
@shared.sampling_options
@shared.warmup_option
@shared.run_options
@shared.reader_options
def kinetics(
    run: dict[str, Any], out: Path | None, densities: tuple[float, float] | None, **options: Any
) -> None:
    """Fit on- and off-rates to the force-probe traces in FILES, or in standard input for -.

    Each numeric column of each file is a trace, but for the times. --out also gets events.csv, with a row
    for each bond, and screening.csv, with a row for each trace.
    """
    check_output(out, options["files"], (*OUTPUT_NAMES, *_TABLES))
    sampling, traces = shared.take_sampling(options), shared.take_traces(options)
    arguments, settings = shared.take(options, "dt", "window"), shared.take(options, *options)
    for name, kind in (("bond_types", int), ("drift", int), ("unbound_probability", float)):
        if name in settings:
            settings[name] = shared.number_or_word(settings[name], kind)

    from probzoo import BondKinetics

    model = BondKinetics(**settings)
    result = solve(model, sampling, traces, **arguments, **run)
    fit = result if sampling is None else result.fit
    lines, extra = _describe(result, fit), {"seed": run["seed"], "window": arguments.get("window")}
    if densities:
        rate = result.effective_on_rate(*densities)
        extra["effective_on_rate"] = rate._asdict()
        lines += ["", f"Effective on-rate, k_on over both densities: {with_interval(*rate)}"]
    report(result, lines, out, extra, dict(zip(_TABLES, (fit.events, fit.screening), strict=True)))


def _describe(result: Any, fit: Any) -> list[str]:
    intervals = intervals_of(result)
    rates = [["method", "k_on, /s (95% interval)", "k_off, /s (95% interval)", "bonds"]]
    if result is not fit:
        rates.append(["posterior", intervals["k_on"], intervals["k_off"], ""])
    for method, *row, bonds in fit.rates().itertuples():
        rates.append([method, with_interval(*row[:3]), with_interval(*row[3:]), f"{bonds:,}"])

    # Each column's title, its parameter, and the first state that has one.
    columns = [("scale", "scales", 0), ("shift", "shifts", 1), ("correlation", "correlations", 0)]
    columns += [("on, /s", "on_rates", 1), ("off, /s", "off_rates", 1)]
    columns = [column for column in columns if f"{column[1]}[0]" in intervals]
    states = [["state", *(title for title, _, _ in columns)]]
    for state in range(fit.bond_types + 1):
        name = "unbound" if state == 0 else "bound" if fit.bond_types == 1 else f"type {state}"
        states.append([name, *(intervals.get(f"{key}[{state - first}]", "") for _, key, first in columns)])
    lines = [*heading(result, fit), *aligned(rates), "", *aligned(states)]
    if fit.model.bond_types == "auto":
        lines += [
            "",
            "The bond types were chosen by BIC:",
            fit.scores.reset_index().to_string(index=False, float_format="%.1f"),
        ]
    if fit.tuning is not None:
        lines += ["", f"Half-sampling chose an unbound probability of {fit.unbound_probability:.3f}"]
    if fit.rejected:
        lines += ["", *(f"Rejected {label}: {reason}" for label, reason in fit.rejected.items())]
    return lines
