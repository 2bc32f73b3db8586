"""`probzoo hmm`, `probzoo kinetics` and `probzoo switching-ar`."""

from typing import Any

import click

from probzoo.cli.command import Call, check_output, model_command
from probzoo.cli.options import (
    FILES,
    SAMPLING,
    SEQUENCES,
    WARMUP,
    number_or_word,
    option,
    sequences_in,
    setting,
)
from probzoo.cli.text import aligned, intervals_of, likelihood, with_interval
from probzoo.core.errors import InputError

_POSITIVE = click.FloatRange(0, float("inf"), min_open=True, max_open=True)
_FORECAST_ROWS = 8  # that are printed, so that the summary fits on a screen


def _whole_or_word(text: str) -> Any:
    return number_or_word(text, int)


@model_command(
    "HMM",
    "Find the hidden states in one or more traces.",
    *SEQUENCES,
    setting("--states N|auto", "The number of states, or auto to choose it."),
    setting("--max-states", "The most that auto tries.", int),
    setting("--criterion NAME", "For auto: row_bic, bic, aic, distance or penalized."),
    setting("--penalty NAME", "For penalized: scad or lasso."),
    setting("--fuse NAME", "For penalized: both (mean and scale) or scale."),
    setting("--initial NAME", "First state: stationary or estimated."),
    setting("--restarts", "Fresh starts of EM.", int, meaning="40 up to 1,000 points, else 10"),
    setting("--max-iter", "The most iterations in one run of EM.", int),
    setting("--tol", "Log-likelihood that EM may leave ungained.", float),
    option("--memory-test", "Test whether the next state depends on this one.", is_flag=True),
    option("--goodness-of-fit", "Compare the fitted and the empirical law of pairs.", is_flag=True),
    *SAMPLING,
    WARMUP,
)
def hmm(call: Call) -> None:
    """Fit a Gaussian hidden Markov model to the traces in FILES, or in standard input for -.

    Each file is a sequence, and all share one model. The layout of a file is detected; the last five
    options settle doubtful cases.
    """
    if call.settings.get("states", "").isdecimal():
        call.settings["states"] = int(call.settings["states"])
    result, fit = call.solve(sequences_in(call.options))
    lines, extra = _describe_hmm(result, fit), {}
    if call.options["memory_test"] and fit.n_states == 1:
        lines += ["", "Memory test: not defined for one state"]
    elif call.options["memory_test"]:
        test = fit.memory_test()
        extra["memory_test"] = test._asdict()
        p_value = f"p = {test.p_value:.3g}" if test.p_value > 1e-300 else "p < 1e-300"
        lines += ["", f"Memory test: likelihood ratio {test.statistic:.1f}, {p_value}"]
    if call.options["goodness_of_fit"]:
        gap = float(fit.goodness_of_fit().eval("empirical - fitted").abs().max())
        extra["goodness_of_fit"] = {"largest_gap": gap}
        lines += ["", f"Goodness of fit: the CDFs of pairs differ by at most {gap:.4f}"]
    call.report(result, lines, extra, goodness_of_fit=call.options["goodness_of_fit"])


def _describe_hmm(result: Any, fit: Any) -> list[str]:
    estimates, intervals, states = result.summary().iloc[:, 0], intervals_of(result), range(fit.n_states)
    rows = [["state", "mean (95% interval)", "scale (95% interval)", *(f"to {state}" for state in states)]]
    for state in states:
        moves = [f"{estimates.get(f'transition[{state}, {to}]', 1.0):.4f}" for to in states]
        rows.append([str(state), intervals[f"means[{state}]"], intervals[f"scales[{state}]"], *moves])
    lines = [likelihood(result, fit), *aligned(rows)]
    if fit.scores is not None:
        formatters = {"strength": "{:.3g}".format, "distance": "{:.4f}".format}
        table = fit.scores.reset_index().to_string(index=False, formatters=formatters, float_format="%.1f")
        lines += ["", f"The number of states was chosen by {fit.model.criterion}:", table]
    return lines


@model_command(
    "BondKinetics",
    "Estimate bond on- and off-rates from force-probe traces.",
    FILES,
    option("--column COLUMN", "Positions; repeat it for several.  [default: all]", multiple=True),
    option("--time COLUMN", "Times in seconds, or in a unit that the name gives, as in time_ms."),
    option("--sequence COLUMN", "Labels that say which trace each row belongs to."),
    setting("--dt", "Seconds from frame to frame, if there are no times.", float),
    setting("--window START END", "The holding phase, in seconds into each trace.", float, nargs=2),
    setting("--noise NAME", "ar1 or independent."),
    setting("--bond-types N|auto", "How many kinds of bond there are.", _whole_or_word),
    setting("--max-bond-types", "The most that auto tries.", int),
    setting("--drift N|auto", "The degree of each trace's drift.", _whole_or_word),
    setting("--screen/--no-screen", "Reject traces with sudden shifts."),
    setting("--lifetime-window LOW HIGH", "For the dwell analysis.", float, nargs=2),
    setting("--unbound-probability P|tune", "What decoding assumes.", number_or_word, meaning="as fitted"),
    option("--densities RECEPTOR LIGAND", "Site densities, for the effective on-rate.", _POSITIVE, nargs=2),
    *SAMPLING,
    WARMUP,
    writes=("events.csv", "screening.csv"),
)
def kinetics(call: Call) -> None:
    """Fit on- and off-rates to the force-probe traces in FILES, or in standard input for -.

    Each numeric column of each file is a trace, but for the times. --out also gets events.csv, with a row
    for each bond, and screening.csv, with a row for each trace.
    """
    result, fit = call.solve(sequences_in(call.options, traces=True))
    lines, extra = _describe_kinetics(result, fit), {"window": call.options["window"]}
    if densities := call.options["densities"]:
        rate = result.effective_on_rate(*densities)
        extra["effective_on_rate"] = rate._asdict()
        lines += ["", f"Effective on-rate, k_on over both densities: {with_interval(*rate)}"]
    call.report(result, lines, extra, {"events.csv": fit.events, "screening.csv": fit.screening})


def _describe_kinetics(result: Any, fit: Any) -> list[str]:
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
    lines = [likelihood(result, fit), *aligned(rates), *aligned(states)]
    if fit.model.bond_types == "auto":
        table = fit.scores.reset_index().to_string(index=False, float_format="%.1f")
        lines += ["", "The bond types were chosen by BIC:", table]
    if fit.tuning is not None:
        lines += ["", f"Half-sampling chose an unbound probability of {fit.unbound_probability:.3f}"]
    if fit.rejected:
        lines += ["", *(f"Rejected {label}: {reason}" for label, reason in fit.rejected.items())]
    return lines


@model_command(
    "SwitchingAR",
    "Fit a switching autoregression to one or more subjects.",
    *SEQUENCES,
    setting("--states", "The number of states.", int),
    setting("--order N[,N...]", "The number of lags, or one for each state."),
    setting("--method NAME", "quadrature, mcem or altman."),
    setting("--mc-draws", "Draws in a Monte Carlo E-step.", int, meaning="20 for mcem, 500 for altman"),
    setting("--restarts", "Starts to compare.", int, meaning="8 for each state past the first"),
    setting("--max-iter", "The most iterations of the estimator.", int),
    option("--forecast STEPS", "Forecast each subject this far.", click.IntRange(1)),
    *SAMPLING,
    WARMUP,
    writes=("subjects.csv",),
)
def switching_ar(call: Call) -> None:
    """Fit a Markov-switching autoregression to the series in FILES, or in standard input for -.

    Each file, each --column and each label in --sequence is a subject with its own random intercept. --out
    also gets subjects.csv, with their effects, and with --forecast, forecast.csv.
    """
    if steps := call.options["forecast"]:
        check_output(call.options["out"], call.inputs, ["forecast.csv"])
    y = sequences_in(call.options)
    if "order" in call.settings:
        orders = _orders(call.settings["order"])
        call.settings["order"] = orders[0] if len(orders) == 1 else orders
        if len(orders) > 1:
            call.settings.setdefault("states", len(orders))
    result, fit = call.solve(y)
    lines, tables = _describe_switching(result, fit), {"subjects.csv": result.subjects()}
    if steps:
        table = tables["forecast.csv"] = result.forecast(steps, seed=call.seed).table()
        rows = [[*table.index.names, "forecast (95% interval)"]]
        for *key, mean, _, lower, upper in table.head(_FORECAST_ROWS).reset_index().itertuples(index=False):
            rows.append([*map(str, key), with_interval(mean, lower, upper)])
        lines += aligned(rows) + [f"and {len(table) - _FORECAST_ROWS:,} more"] * (len(table) > _FORECAST_ROWS)
    call.report(result, lines, tables=tables)


def _orders(text: str) -> list[int]:
    try:
        return [int(word) for word in text.split(",")]
    except ValueError:
        raise InputError(f"--order must be a whole number, or several as in 1,2, not {text!r}.") from None


def _describe_switching(result: Any, fit: Any) -> list[str]:
    intervals, states, order = intervals_of(result), range(fit.n_states), fit.model.order
    orders = [order] * fit.n_states if isinstance(order, int) else order
    rows = [["(95% intervals)", *(f"state {state}" for state in states)]]
    rows.append(["intercept", *(intervals[f"intercepts[{k}]"] for k in states)])
    for lag in range(max(orders)):
        cells = (intervals[f"coefficients[{k}, {lag}]"] if lag < orders[k] else "" for k in states)
        rows.append([f"lag {lag + 1}", *cells])
    rows.append(["scale", *(intervals[f"scales[{k}]"] for k in states)])
    for to in states if fit.n_states > 1 else ():
        rows.append([f"to state {to}", *(intervals[f"transition[{k}, {to}]"] for k in states)])
    lines = [likelihood(result, fit), *aligned(rows)]
    if "effect_scale" in intervals:
        lines += ["", f"Scale of the subjects' effects: {intervals['effect_scale']}"]
    return lines
