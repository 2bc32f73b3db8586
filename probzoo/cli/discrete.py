"""`probzoo changepoint` and `probzoo select`, whose posteriors are summed exactly or sampled by Pop-SAMC."""

from typing import Any

from probzoo.cli.command import Call, model_command
from probzoo.cli.options import (
    COLUMN,
    FILE,
    REGRESSION,
    SAMPLING,
    option,
    read_options,
    regression_in,
    setting,
)
from probzoo.cli.text import aligned, more_rows, with_interval

_SEGMENT_ROWS, _LEAST_INPUT_ROWS, _INPUT_ROWS = 40, 15, 60  # that are printed: about a screen
_EVALUATIONS = setting(
    "--evaluations", "Moves for pop-samc, samc or rjmcmc.", int, meaning="until precise enough"
)


@model_command(
    "ChangePoint",
    "Find changes in the mean and the variance of a series.",
    FILE,
    COLUMN,
    option("--time COLUMN", "Times or dates, to label the changes.  [default: a column of dates]"),
    setting("--method NAME", "exact, particle, pop-samc, samc or rjmcmc.", meaning="by size"),
    setting("--prior NAME", "conjugate, or Wu's flat."),
    setting("--max-changes", "A limit on the number of changes.", int, meaning="none"),
    setting("--expected-changes", "The prior mean of that number.", float),
    _EVALUATIONS,
    *SAMPLING,
)
def changepoint(call: Call) -> None:
    """Find where the series in FILE, or in standard input for -, changes.

    The layout of a file is detected; the last five options settle doubtful cases.
    """
    from probzoo.io.sequences import read_series

    options = call.options
    y = read_series(options["file"], options["column"], options["time"], read_options(options))
    result, fit = call.solve(y)
    segments = fit.segments()
    labels = [] if "label" not in segments else [segments["label"].astype(str).head(_SEGMENT_ROWS)]
    intervals = (f"{name} (95% interval)" for name in ("first row", "mean", "variance"))
    rows = [["segment", *(str(y.index.name) for _ in labels), *intervals]]
    for number, segment in enumerate(segments.head(_SEGMENT_ROWS).to_dict("records")):
        start = "{start} ({start_lower} to {start_upper})".format(**segment) if number else "0"
        parameters = (
            with_interval(*(segment[name + end] for end in ("", "_lower", "_upper")))
            for name in ("mean", "variance")
        )
        rows.append([str(number), *(column[number] for column in labels), start, *parameters])
    heading = _heading(result, fit, "changes", fit.count_probs)
    call.report(result, [*heading, *aligned(rows), *more_rows(len(segments), _SEGMENT_ROWS)])


@model_command(
    "VariableSelection",
    "Find the inputs that matter in a linear regression.",
    FILE,
    *REGRESSION,
    setting("--method NAME", "exact, pop-samc, samc or rjmcmc.", meaning="by size"),
    setting("--g", "Larger values favour smaller models.", float, meaning="max(rows, inputs^2)"),
    setting("--max-size", "The most inputs in a model.", int, meaning="all, or half the rows"),
    setting("--intercept NAME", "Its prior: flat, or Wu's shrunk."),
    _EVALUATIONS,
    *SAMPLING,
)
def select(call: Call) -> None:
    """Regress one column of FILE, or of standard input for -, on every subset of the others.

    The layout of a file is detected; the last five options settle doubtful cases.
    """
    X, y = regression_in(call.options)
    result, fit = call.solve(X, y)
    inputs = fit.summary().iloc[1:-1].set_axis(X.columns)
    inputs = inputs.sort_values("inclusion_prob", ascending=False, kind="stable")
    shown = min(max((inputs["inclusion_prob"] > 0.05).sum(), _LEAST_INPUT_ROWS), _INPUT_ROWS)
    rows = [["input", "probability", "coefficient (95% interval)"]]
    for name, row in inputs.head(shown).iterrows():
        rows.append(
            [name, f"{row['inclusion_prob']:.3f}", with_interval(*row[["estimate", "lower", "upper"]])]
        )
    lines = [*_heading(result, fit, "inputs", fit.size_probs), *aligned(rows), *more_rows(len(inputs), shown)]
    lines += ["", "The most probable models:"]
    for model in fit.top_models(3).itertuples():
        lines.append(f"{model.probability:.3f}  {', '.join(model.inputs) or 'no inputs'}")
    call.report(result, lines)


def _heading(result: Any, fit: Any, counted: str, probs: Any) -> list[str]:
    """The method, and up to five values of a count that have half a percent or more."""
    error = "" if fit.method == "exact" else f", Monte Carlo error up to {fit.monte_carlo_error:.3f}"
    counts = sorted(count for count in (-probs).argsort()[:5] if probs[count] >= min(0.005, probs.max()))
    return [
        f"Method {fit.method}{error}{'' if result.converged else ', NOT converged'}",
        f"Number of {counted}: {', '.join(f'{count} ({probs[count]:.1%})' for count in counts)}",
    ]
