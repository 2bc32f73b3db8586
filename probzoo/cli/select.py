"""`probzoo select`."""

from pathlib import Path
from typing import Any

import click

from probzoo.cli import options as shared
from probzoo.cli.report import aligned, check_output, likeliest, report, status, with_interval
from probzoo.cli.running import solve

_LEAST_ROWS, _MAX_ROWS = 15, 60


@click.command(short_help="Find the inputs that matter in a linear regression.")
@click.argument("file")
@shared.regression_options
@click.option("--method", metavar="NAME", help="exact, pop-samc, samc or rjmcmc.  [default: by size]")
@click.option("--g", type=float, help="Larger values favour smaller models.  [default: max(rows, inputs^2)]")
@click.option("--max-size", type=int, help="The most inputs in a model.  [default: all, or half the rows]")
@click.option("--intercept", metavar="NAME", help="Its prior: flat, or Wu's shrunk.  [default: flat]")
@shared.evaluations_option
@shared.sampling_options
@shared.run_options
@shared.reader_options
def select(file: str, run: dict[str, Any], out: Path | None, **options: Any) -> None:
    """Regress one column of FILE, or of standard input for -, on every subset of the others.

    The layout of a file is detected; the last five options settle doubtful cases.
    """
    check_output(out, (file,))
    sampling, data = shared.take_sampling(options), shared.take_regression(file, options)

    from probzoo import VariableSelection

    model = VariableSelection(**shared.take(options, *options))
    result = solve(model, sampling, *data, **run)
    report(result, _describe(result, getattr(result, "fit", result)), out, {"seed": run["seed"]})


def _describe(result: Any, fit: Any) -> list[str]:
    summary = (
        fit.summary()
        .iloc[1:-1]
        .set_axis(fit._data.labels)
        .sort_values("inclusion_prob", ascending=False, kind="stable")
    )
    shown = summary.head(min(max((summary["inclusion_prob"] > 0.05).sum(), _LEAST_ROWS), _MAX_ROWS))
    rows = [["input", "probability", "coefficient (95% interval)"]]
    for name, row in shown.iterrows():
        rows.append(
            [str(name), f"{row['inclusion_prob']:.3f}", with_interval(*row[["estimate", "lower", "upper"]])]
        )
    more = [f"and {len(summary) - len(shown):,} more, which --out writes"] * (len(shown) < len(summary))
    models = [
        f"{row.probability:.3f}  {', '.join(row.inputs) or 'no inputs'}"
        for row in fit.top_models(3).itertuples()
    ]
    sizes = f"Number of inputs: {likeliest(fit.size_probs)}"
    return [
        repr(result).strip("<>"),
        status(result, fit),
        sizes,
        "",
        *aligned(rows),
        *more,
        "",
        "The most probable models:",
        *models,
    ]
