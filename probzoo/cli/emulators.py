"""`probzoo kriging` and `probzoo subagging`."""

from pathlib import Path
from typing import Any

import click

from probzoo.cli import options as shared
from probzoo.cli.report import aligned, check_output, heading, interval_lines, intervals_of, report
from probzoo.cli.running import solve


@click.command(short_help="Emulate a simulator from up to 5,000 of its runs.")
@click.argument("file")
@shared.regression_options
@shared.correlation_options("auto")
@click.option("--trend", metavar="NAME", help="constant or linear.  [default: constant]")
@click.option("--method", metavar="NAME", help="ml or reml.  [default: ml]")
@click.option(
    "--nugget",
    type=shared.number_or_word,
    metavar="RULE",
    help="auto, estimate or a number.  [default: auto]",
)
@click.option("--restarts", type=int, help="Starts for the search.  [default: 8]")
@click.option(
    "--max-length", type=float, help="The end of the lengths' prior, in ranges of an input.  [default: 100]"
)
@shared.sampling_options
@shared.warmup_option
@shared.run_options
@shared.reader_options
def kriging(file: str, run: dict[str, Any], out: Path | None, **options: Any) -> None:
    """Fit a Gaussian process to one column of FILE, or of standard input for -, on the others.

    The layout of a file is detected; the last five options settle doubtful cases.
    """
    check_output(out, (file,))
    sampling, data = shared.take_sampling(options), shared.take_regression(file, options)

    from probzoo import Kriging

    model = Kriging(**shared.take(options, *options))
    result = solve(model, sampling, *data, **run)
    fit = getattr(result, "fit", result)
    nugget = "No nugget" if fit.nugget_rule == "none" else f"Nugget {fit.nugget:.2g} ({fit.nugget_rule})"
    checks = f"{nugget}. Leave-one-out RMSE {fit._headline()['loo_rmse']:.3g}"
    report(
        result, [*heading(result, fit)[:2], checks, "", *interval_lines(result)], out, {"seed": run["seed"]}
    )


@click.command(short_help="Emulate many runs from subsamples, and find the inputs with a trend.")
@click.argument("file")
@shared.regression_options
@shared.correlation_options("auto")
@click.option("--method", metavar="NAME", help="one-step or penalised.  [default: one-step]")
@click.option("--sampling", metavar="NAME", help="latin, blocks or random.  [default: latin]")
@click.option("--blocks", type=int, help="How many along each input.  [default: from the data]")
@click.option(
    "--block-input",
    "block_inputs",
    multiple=True,
    metavar="NAME",
    help="An input to cut into blocks. Repeat it for more, or give all.  [default: from the data]",
)
@click.option("--subsamples", type=int, help="How many to fit.  [default: 20]")
@click.option(
    "--penalty", type=shared.number_or_word, metavar="RULE", help="bic, or standard errors.  [default: bic]"
)
@click.option(
    "--nugget", type=shared.number_or_word, metavar="RULE", help="estimate or a number.  [default: estimate]"
)
@shared.run_options
@shared.reader_options
def subagging(file: str, run: dict[str, Any], out: Path | None, **options: Any) -> None:
    """Fit a Gaussian process with a sparse linear trend to one column of FILE, or of standard input for -.

    The layout of a file is detected; the last five options settle doubtful cases.
    """
    check_output(out, (file,))
    data = shared.take_regression(file, options)
    options["block_inputs"] = (
        "all" if options["block_inputs"] == ("all",) else options["block_inputs"] or None
    )

    from probzoo import SubaggedGP

    fit = SubaggedGP(**shared.take(options, *options)).fit(*data, **run)
    intervals, rows = intervals_of(fit), [["input", "frequency", "coefficient (95% interval)", "length"]]
    for (name, frequency), length in zip(fit.frequencies.items(), fit.lengths, strict=True):
        rows.append(
            [name, f"{frequency:.2f}", intervals.get(f"coefficients[{name}]", "none"), f"{length:.3g}"]
        )
    state = "converged" if fit.converged else "NOT converged"
    selected = f"Selected: {', '.join(fit.selected) or 'no inputs'}. Correlation {fit.correlation}, {state}"
    report(fit, [repr(fit).strip("<>"), selected, "", *aligned(rows)], out, {"seed": run["seed"]})
