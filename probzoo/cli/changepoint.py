"""`probzoo changepoint`."""

from pathlib import Path
from typing import Any

import click

from probzoo.cli import options as shared
from probzoo.cli.report import aligned, check_output, likeliest, report, status, with_interval
from probzoo.cli.running import solve

_MAX_ROWS = 40


@click.command(short_help="Find changes in the mean and the variance of a series.")
@click.argument("file")
@click.option("--column", metavar="COLUMN", help="The measurements: a name, or a number from 1.")
@click.option(
    "--time", metavar="COLUMN", help="Times or dates, to label the changes.  [default: a column of dates]"
)
@click.option(
    "--method", metavar="NAME", help="exact, particle, pop-samc, samc or rjmcmc.  [default: by size]"
)
@click.option("--prior", metavar="NAME", help="conjugate, or Wu's flat.  [default: conjugate]")
@click.option("--max-changes", type=int, help="A limit on the number of changes.  [default: none]")
@click.option("--expected-changes", type=float, help="The prior mean of that number.  [default: 1]")
@shared.evaluations_option
@shared.sampling_options
@shared.run_options
@shared.reader_options
def changepoint(file: str, run: dict[str, Any], out: Path | None, **options: Any) -> None:
    """Find where the series in FILE, or in standard input for -, changes.

    The layout of a file is detected; the last five options settle doubtful cases.
    """
    from probzoo.io.sequences import read_series

    check_output(out, (file,))
    sampling = shared.take_sampling(options)
    y = read_series(file, options.pop("column"), options.pop("time"), shared.take_read_options(options))

    from probzoo import ChangePoint

    model = ChangePoint(**shared.take(options, *options))
    result = solve(model, sampling, y, **run)
    report(result, _describe(result, getattr(result, "fit", result)), out, {"seed": run["seed"]})


def _describe(result: Any, fit: Any) -> list[str]:
    segments = fit.segments()
    labels = [] if "label" not in segments else [segments["label"].astype(str).head(_MAX_ROWS)]
    intervals = (f"{name} (95% interval)" for name in ("first row", "mean", "variance"))
    rows = [["segment", *(str(fit._data.index.name) for _ in labels), *intervals]]
    for number, segment in enumerate(segments.head(_MAX_ROWS).to_dict("records")):
        start = "{start} ({start_lower} to {start_upper})".format(**segment) if number else "0"
        parameters = (
            with_interval(*(segment[name + end] for end in ("", "_lower", "_upper")))
            for name in ("mean", "variance")
        )
        rows.append([str(number), *(column[number] for column in labels), start, *parameters])
    more = [f"and {len(segments) - _MAX_ROWS:,} more, which --out writes"] * (len(segments) > _MAX_ROWS)
    counts = f"Number of changes: {likeliest(fit.count_probs)}"
    return [repr(result).strip("<>"), status(result, fit), counts, "", *aligned(rows), *more]
