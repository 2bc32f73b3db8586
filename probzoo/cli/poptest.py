"""`probzoo poptest`."""

from pathlib import Path
from typing import Any

import click

from probzoo.cli import genomic
from probzoo.cli import options as shared
from probzoo.cli.report import intervals_of, report
from probzoo.core.errors import InputError

_FORMATS = {"difference": "{:.3g}".format, "score": "{:.1f}".format, "q_value": "{:.2g}".format}


@click.command(short_help="Test many genes or probes for a difference between two groups.")
@genomic.sample_options
@click.option("--alternative", metavar="NAME", help="two-sided, greater or less.  [default: two-sided]")
@click.option("--fdr", metavar="NAME", help="permutation or mixture.  [default: permutation, where possible]")
@click.option("--smoothing", metavar="NAME", help="neighbours, window or none.  [default: by the data]")
@click.option("--neighbours", type=int, help="The genes that are averaged.  [default: 10]")
@click.option("--window", type=int, help="The bases over which probes are averaged.  [default: 1000]")
@click.option("--half-window", type=int, help="The scan statistic's probes to either side.  [default: 5]")
@genomic.track_options
@shared.run_options
@shared.reader_options
def poptest(run: dict[str, Any], out: Path | None, **options: Any) -> None:
    """Test each row of FILES: one table with all samples, or a file for each.

    --out also writes calls.csv for q <= 0.1, and with coordinates calls.bed and score.bedGraph.
    """
    genomic.check_genomic_output(out, options["files"], "calls", "score")
    data, taken = genomic.take_samples(options)
    if data["control"] is None:
        raise InputError("The test compares two groups. Name the controls with --control.")

    from probzoo import PopulationTest

    fit = PopulationTest(**shared.take(options, *options)).fit(**data, **run)
    share, calls = intervals_of(fit)["null_share"], fit.calls()
    used = f"Smoothing {fit.smoothing}, q-values by {fit.fdr}, share without an effect {share}"
    lines = [repr(fit).strip("<>"), taken, used, *genomic.first_rows(calls, _FORMATS)]
    report(fit, lines, out, {"seed": run["seed"]}, genomic.further_files(fit, "calls", calls, out))
