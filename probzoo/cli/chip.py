"""`probzoo chip`."""

from pathlib import Path
from typing import Any

import click

from probzoo.cli import genomic
from probzoo.cli import options as shared
from probzoo.cli.report import report

_FORMATS = {"probes": str, "height": "{:.3g}".format, "probability": "{:.3f}".format}


@click.command(short_help="Find bound regions on a ChIP-chip tiling array.")
@genomic.sample_options
@click.option("--half-window", type=int, help="Wu's w, in probes to either side.  [default: 5]")
@click.option("--min-bound", type=int, help="Wu's m: the bound probes that a window needs.  [default: 5]")
@click.option("--cutoff", type=float, help="The window probability that a region needs.  [default: 0.5]")
@click.option("--min-probes", type=int, help="Drop regions with fewer probes.  [default: 3]")
@click.option("--min-length", type=int, help="Drop regions with fewer bases.  [default: 100]")
@click.option("--merge-gap", type=int, help="Merge regions up to so many bases apart.  [default: 500]")
@click.option(
    "--max-gap", type=int, help="No region crosses a wider gap.  [default: 1000, or five usual gaps]"
)
@click.option("--min-height", type=float, help="The least height of a region.  [default: twice the noise]")
@click.option("--rate", type=float, help="Wu's lambda, the prior odds of a region.  [default: 0.01]")
@click.option(
    "--variances", metavar="[shared|region]", help="One variance, or one for each region.  [default: shared]"
)
@genomic.track_options
@shared.sampling_options
@click.option("--warmup", type=int, help="Draws to discard first.  [default: 100]")
@shared.run_options
@shared.reader_options
def chip(run: dict[str, Any], out: Path | None, sample: bool, **options: Any) -> None:
    """Find where treatment exceeds control in FILES: one table with all samples, or a track for each.

    A lone column holds log ratios. --out also writes regions.csv, regions.bed and window_prob.bedGraph.
    """
    genomic.check_genomic_output(out, options["files"], "regions", "window_prob")
    data, taken = genomic.take_samples(options)
    sampling = shared.take(options, "draws", "chains", "warmup")

    from probzoo import BoundRegions

    model = BoundRegions(**shared.take(options, *options))
    result: Any = (model.sample if sample else model.fit)(**data, **sampling, **run)
    fit = getattr(result, "fit", result)
    state = f"R-hat {fit.r_hat:.3f}, {'converged' if fit.converged else 'NOT converged'}"
    lines = [repr(result).strip("<>"), taken, state, *genomic.first_rows(fit.regions, _FORMATS)]
    report(result, lines, out, {"seed": run["seed"]}, genomic.further_files(fit, "regions", fit.regions, out))
