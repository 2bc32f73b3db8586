"""Run experiments, store their results as JSON, and rewrite the tables in the docs."""

import argparse
import json
import os
import platform
import warnings
from datetime import date
from importlib import import_module, metadata

from experiments.pages import EXPERIMENTS, RESULTS, refreshed_pages
from experiments.processes import replicating_on

_PACKAGES = (
    "jax",
    "numpy",
    "hmmlearn",
    "dynamax",
    "blackjax",
    "ruptures",
    "statsmodels",
    "scikit-learn",
    "smt",
    "gpboost",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"all, or any of {', '.join(EXPERIMENTS)}; none only rewrites the docs"
    )
    parser.add_argument("--quick", action="store_true", help="a small trial that is printed and not stored")
    parser.add_argument("--scheduler", help="a Dask cluster for replicates; its workers need this checkout")
    arguments = parser.parse_args()
    names = EXPERIMENTS if arguments.names == ["all"] else arguments.names
    if unknown := set(names) - set(EXPERIMENTS):
        parser.error(f"unknown experiment {unknown.pop()}")
    warnings.simplefilter("ignore")
    if arguments.scheduler:
        from distributed import Client

        replicating_on.set(Client(arguments.scheduler).get_executor())
    for name in names:
        experiment = import_module(f"experiments.{name}")
        result = {"environment": _environment(), **experiment.run(arguments.quick)}
        print(*experiment.tables(result).values(), sep="\n\n")
        if not arguments.quick:
            (RESULTS / f"{name}.json").write_text(json.dumps(result, indent=1) + "\n")
    for page, text in refreshed_pages().items():
        page.write_text(text, encoding="utf-8")


def _environment() -> dict[str, object]:
    installed = {package.name: package.version for package in metadata.distributions()}
    return {
        "date": date.today().isoformat(),
        "machine": f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores",
        "python": platform.python_version(),
        **{name: installed.get(name) for name in _PACKAGES},
    }


if __name__ == "__main__":
    main()
