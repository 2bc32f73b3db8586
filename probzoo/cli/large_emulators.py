"""`probzoo local-gp` and `probzoo mrfa`."""

from pathlib import Path
from typing import Any

import click

from probzoo.cli import options as shared
from probzoo.cli.report import aligned, check_output, interval_lines, intervals_of, report

_EFFECTS_SHOWN = 15


@click.command("local-gp", short_help="Emulate up to millions of runs, each point from a few near it.")
@click.argument("file")
@shared.regression_options
@click.option("--size", type=int, help="The runs in a sub-design.  [default: 50]")
@click.option(
    "--search",
    metavar="NAME",
    help="candidates, nearest, exhaustive, max-distance, features or hashing.  [default: candidates]",
)
@shared.correlation_options("auto")
@click.option(
    "--length",
    "lengths",
    type=float,
    multiple=True,
    help="Once for all inputs, or once for each in order.  [default: estimated]",
)
@click.option(
    "--nugget", type=shared.number_or_word, metavar="RULE", help="estimate or a number.  [default: estimate]"
)
@click.option("--refit", is_flag=True, help="Let each sub-design stretch the lengths.")
@click.option("--candidates", type=int, help="The size of the nearest set.  [default: 1000]")
@click.option("--features", type=int, help="For the features and hashing searches.  [default: 200]")
@shared.run_options
@shared.reader_options
def local_gp(file: str, run: dict[str, Any], out: Path | None, **options: Any) -> None:
    """Fit a local Gaussian process to one column of FILE, or of standard input for -, on the others.

    Apply it with probzoo predict. The layout of a file is detected; the last five options settle doubtful
    cases.
    """
    check_output(out, (file,))
    data, lengths = shared.take_regression(file, options), options["lengths"]
    options["lengths"] = lengths[0] if len(lengths) == 1 else lengths or None

    from probzoo import LocalGP

    fit = LocalGP(**shared.take(options, *options)).fit(*data, **run)
    state = "converged" if fit.converged else "NOT converged"
    checks = f"Leave-one-out RMSE {fit.loo_rmse:.3g}. Correlation {fit.correlation}, {state}"
    report(fit, [repr(fit).strip("<>"), checks, "", *interval_lines(fit)], out, {"seed": run["seed"]})


@click.command(short_help="Emulate up to millions of runs as main effects and interactions.")
@click.argument("file")
@shared.regression_options
@click.option(
    "--penalty",
    type=shared.number_or_word,
    metavar="RULE",
    help="bic, aic, cv, least or a number.  [default: bic]",
)
@click.option("--loss", metavar="NAME", help="squared or logistic.  [default: by the response]")
@click.option("--intervals", metavar="NAME", help="ridge or lasso.  [default: ridge]")
@click.option("--max-order", type=int, help="The most inputs in one effect.  [default: 6]")
@click.option("--max-level", type=int, help="The finest resolution.  [default: 7]")
@click.option("--max-terms", type=int, help="The most basis functions.  [default: 1000]")
@shared.run_options
@shared.reader_options
def mrfa(file: str, run: dict[str, Any], out: Path | None, **options: Any) -> None:
    """Fit a multi-resolution functional ANOVA to one column of FILE, or of standard input for -.

    The layout of a file is detected; the last five options settle doubtful cases.
    """
    check_output(out, (file,))
    data = shared.take_regression(file, options)

    from probzoo import MRFA

    fit = MRFA(**shared.take(options, *options)).fit(*data, **run)
    effects, intervals = fit.effects, intervals_of(fit)
    rows = [[name, str(level), intervals[f"share[{name}]"]] for name, level in effects["level"].items()]
    shown = aligned([["effect", "level", "share of variance (95% interval)"], *rows[:_EFFECTS_SHOWN]])
    rest = effects["share"][_EFFECTS_SHOWN:]
    left = "Effects are on the log-odds" if fit.binary else f"Unexplained scale {fit.scale:.3g}"
    lines = [
        repr(fit).strip("<>"),
        f"Active: {', '.join(fit.active_inputs) or 'no inputs'}",
        f"{left}. Penalty {fit.penalty:.3g}, {'converged' if fit.converged else 'NOT converged'}",
        *["", *shown] * bool(rows),
        *[f"{len(rest)} smaller effects share {rest.sum():.2g}"] * bool(len(rest)),
    ]
    report(fit, lines, out, {"seed": run["seed"]})
