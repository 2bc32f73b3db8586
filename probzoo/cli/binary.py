"""`probzoo binary-gp`."""

from pathlib import Path
from typing import Any

import click

from probzoo.cli import options as shared
from probzoo.cli.report import check_output, heading, interval_lines, report
from probzoo.cli.running import solve


@click.command("binary-gp", short_help="Emulate a simulator whose output is yes or no, or a series of those.")
@click.argument("file")
@click.option(
    "--response",
    "responses",
    multiple=True,
    metavar="COLUMN",
    help="A column, or the stem of a numbered series: y for y1, y2 and so on. "
    "Repeat it to list the times.  [default: y]",
)
@shared.input_options
@click.option("--ar-order", type=int, help="How many earlier outcomes enter.  [default: 1]")
@click.option("--interaction-order", type=int, help="How many also enter times the inputs.  [default: 0]")
@shared.correlation_options("gaussian")
@click.option("--method", metavar="NAME", help="laplace or pqpl.  [default: laplace]")
@click.option(
    "--constant-term/--no-constant-term", default=None, help="A process that all times share.  [default: on]"
)
@click.option("--orthogonal", is_flag=True, help="Make the processes orthogonal to the linear trend.")
@shared.sampling_options
@click.option("--warmup", type=int, help="Draws to discard first.  [default: 200]")
@shared.run_options
@shared.reader_options
def binary_gp(file: str, run: dict[str, Any], out: Path | None, **options: Any) -> None:
    """Fit the runs in FILE, or in standard input for -: a row for each, with a column for each time.

    Outcomes are 0 and 1, no and yes, or FALSE and TRUE. The layout of a file is detected; the last five
    options settle doubtful cases.
    """
    from probzoo.io.outcomes import read_outcomes

    check_output(out, (file,))
    sampling = shared.take_sampling(options)
    responses, inputs, excluded = (options.pop(name) for name in ("responses", "inputs", "exclude"))
    data = read_outcomes(file, responses or ("y",), inputs, excluded, shared.take_read_options(options))

    from probzoo import BinaryGP

    model = BinaryGP(**shared.take(options, *options))
    result = solve(model, sampling, *data, **run)
    p_values = None if sampling is not None else result.coefficient_table()["p_value"]
    lines = [*heading(result, getattr(result, "fit", result)), *interval_lines(result, p_values)]
    report(result, lines, out, {"seed": run["seed"]})
