"""`probzoo switching-ar`."""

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
from probzoo.core.errors import InputError

_SHOWN = 8  # rows of a forecast


@click.command("switching-ar", short_help="Fit a switching autoregression to one or more subjects.")
@shared.sequence_options
@click.option("--states", type=int, help="The number of states.  [default: 2]")
@click.option("--order", metavar="N[,N...]", help="The number of lags, or one for each state.  [default: 1]")
@click.option("--method", metavar="NAME", help="quadrature, mcem or altman.  [default: quadrature]")
@click.option(
    "--mc-draws", type=int, help="Draws in a Monte Carlo E-step.  [default: 20 for mcem, 500 for altman]"
)
@click.option("--restarts", type=int, help="Starts to compare.  [default: 8 for each state past the first]")
@click.option("--max-iter", type=int, help="The most iterations of the estimator.  [default: 500]")
@click.option("--forecast", type=click.IntRange(1), metavar="STEPS", help="Forecast each subject this far.")
@shared.sampling_options
@shared.warmup_option
@shared.run_options
@shared.reader_options
def switching_ar(run: dict[str, Any], out: Path | None, forecast: int | None, **options: Any) -> None:
    """Fit a Markov-switching autoregression to the series in FILES, or in standard input for -.

    Each file, each --column and each label in --sequence is a subject with its own random intercept. --out
    also gets subjects.csv, with their effects, and with --forecast, forecast.csv.
    """
    check_output(out, options["files"], (*OUTPUT_NAMES, "subjects.csv", *["forecast.csv"] * bool(forecast)))
    sampling, y = shared.take_sampling(options), shared.take_sequences(options)
    settings = shared.take(options, *options)
    if "order" in settings:
        orders = _orders(settings["order"])
        settings |= (
            {"order": orders[0]} if len(orders) == 1 else {"states": len(orders), **settings, "order": orders}
        )

    from probzoo import SwitchingAR

    model = SwitchingAR(**settings)
    result = solve(model, sampling, y, **run)
    lines, tables = (
        _describe(result, result if sampling is None else result.fit),
        {"subjects.csv": result.subjects()},
    )
    if forecast:
        tables["forecast.csv"] = result.forecast(forecast, seed=run["seed"]).table()
        lines += ["", *_describe_forecast(tables["forecast.csv"])]
    report(result, lines, out, {"seed": run["seed"]}, tables)


def _orders(text: str) -> list[int]:
    try:
        return [int(word) for word in text.split(",")]
    except ValueError:
        raise InputError(f"--order must be a whole number, or several as in 1,2, not {text!r}.") from None


def _describe(result: Any, fit: Any) -> list[str]:
    intervals, states = intervals_of(result), range(fit.n_states)
    rows = [["(95% intervals)", *(f"state {state}" for state in states)]]
    rows.append(["intercept", *(intervals[f"intercepts[{k}]"] for k in states)])
    for lag in range(fit.coefficients.shape[1]):
        own = [lag < order for order in fit.model._orders]
        rows.append(
            [f"lag {lag + 1}", *(intervals[f"coefficients[{k}, {lag}]"] if own[k] else "" for k in states)]
        )
    rows.append(["scale", *(intervals[f"scales[{k}]"] for k in states)])
    for to in states if fit.n_states > 1 else ():
        rows.append([f"to state {to}", *(intervals[f"transition[{k}, {to}]"] for k in states)])
    lines = [*heading(result, fit), *aligned(rows)]
    if "effect_scale" in intervals:
        lines += ["", f"Scale of the subjects' effects: {intervals['effect_scale']}"]
    return lines


def _describe_forecast(table: Any) -> list[str]:
    rows = [[*table.index.names, "forecast (95% interval)"]]
    for *key, mean, _, lower, upper in table.head(_SHOWN).reset_index().itertuples(index=False):
        rows.append([*map(str, key), with_interval(mean, lower, upper)])
    return [*aligned(rows), *[f"and {len(table) - _SHOWN:,} more"] * (len(table) > _SHOWN)]
