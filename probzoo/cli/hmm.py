"""`probzoo hmm`."""

from pathlib import Path
from typing import Any

import click

from probzoo.cli import options as shared
from probzoo.cli.report import aligned, check_output, heading, intervals_of, report
from probzoo.cli.running import solve


@click.command(short_help="Find the hidden states in one or more traces.")
@shared.sequence_options
@click.option("--states", metavar="N|auto", help="The number of states, or auto to choose it.  [default: 2]")
@click.option("--max-states", type=int, help="The most that auto tries.  [default: 10]")
@click.option(
    "--criterion",
    metavar="NAME",
    help="For auto: row_bic, bic, aic, distance or penalized.  [default: row_bic]",
)
@click.option("--penalty", metavar="NAME", help="For penalized: scad or lasso.  [default: scad]")
@click.option(
    "--fuse", metavar="NAME", help="For penalized: both (mean and scale) or scale.  [default: both]"
)
@click.option(
    "--initial", metavar="NAME", help="First state: stationary or estimated.  [default: stationary]"
)
@click.option("--restarts", type=int, help="Fresh starts of EM.  [default: 40 up to 1,000 points, else 10]")
@click.option("--max-iter", type=int, help="The most iterations in one run of EM.  [default: 1000]")
@click.option("--tol", type=float, help="Log-likelihood that EM may leave ungained.  [default: 0.0001]")
@click.option("--memory-test", is_flag=True, help="Test whether the next state depends on this one.")
@click.option("--goodness-of-fit", is_flag=True, help="Compare the fitted and the empirical law of pairs.")
@shared.sampling_options
@shared.warmup_option
@shared.run_options
@shared.reader_options
def hmm(
    run: dict[str, Any], out: Path | None, memory_test: bool, goodness_of_fit: bool, **options: Any
) -> None:
    """Fit a Gaussian hidden Markov model to the traces in FILES, or in standard input for -.

    Each file is a sequence, and all share one model. The layout of a file is detected; the last five
    options settle doubtful cases.
    """
    check_output(out, options["files"])
    sampling, y = shared.take_sampling(options), shared.take_sequences(options)
    settings = shared.take(options, *options)
    if settings.get("states", "").isdecimal():
        settings["states"] = int(settings["states"])

    from probzoo import HMM

    model = HMM(**settings)
    result = solve(model, sampling, y, **run)
    fit = result if sampling is None else result.fit
    lines, extra = _describe(result, fit), {"seed": run["seed"]}
    if memory_test and fit.n_states == 1:
        lines += ["", "Memory test: not defined for one state"]
    elif memory_test:
        test = fit.memory_test()
        extra["memory_test"] = test._asdict()
        p_value = f"p = {test.p_value:.3g}" if test.p_value > 1e-300 else "p < 1e-300"
        lines += ["", f"Memory test: likelihood ratio {test.statistic:.1f}, {p_value}"]
    if goodness_of_fit:
        gap = float(fit.goodness_of_fit().eval("empirical - fitted").abs().max())
        extra["goodness_of_fit"] = {"largest_gap": gap}
        lines += ["", f"Goodness of fit: the CDFs of pairs differ by at most {gap:.4f}"]
    report(result, lines, out, extra, goodness_of_fit=goodness_of_fit)


def _describe(result: Any, fit: Any) -> list[str]:
    estimates, intervals, states = result.summary().iloc[:, 0], intervals_of(result), range(fit.n_states)
    rows = [["state", "mean (95% interval)", "scale (95% interval)", *(f"to {state}" for state in states)]]
    for state in states:
        moves = [f"{estimates.get(f'transition[{state}, {to}]', 1.0):.4f}" for to in states]
        emission = [intervals[f"{name}[{state}]"] for name in ("means", "scales")]
        rows.append([str(state), *emission, *moves])
    lines = [*heading(result, fit), *aligned(rows)]
    if fit.scores is not None:
        digits = {"strength": "{:.3g}", "distance": "{:.4f}"}
        formatters = {name: text.format for name, text in digits.items()}
        table = fit.scores.reset_index().to_string(index=False, formatters=formatters, float_format="%.1f")
        lines += ["", f"The number of states was chosen by {fit.model.criterion}:", table]
    return lines
