"""The pieces of a printed summary."""

import math
from collections.abc import Sequence
from typing import Any


def with_interval(estimate: float, lower: float, upper: float) -> str:
    """An estimate and its interval, to two digits of the interval's width or of the estimate."""
    width = min(gap for gap in (upper - estimate, estimate - lower, math.inf) if gap > 0)
    place = math.floor(math.log10(width)) - 1 if width < math.inf else -2

    def text(value: float) -> str:
        if -7 <= place <= 5 and abs(value) < 1e10:  # past these, an exponent is easier to read than zeros
            return f"{value:.{max(-place, 0)}f}"
        return f"{value:.{min(max(math.floor(math.log10(abs(value) or 1)) - place, 1), 9)}e}"

    return f"{text(estimate)} ({text(lower)} to {text(upper)})"


def intervals_of(result: Any) -> dict[str, str]:
    """Each row of a fit's or a posterior's summary, as an estimate with its interval."""
    summary = result.summary()
    rows = summary[[summary.columns[0], "lower", "upper"]]
    return {name: with_interval(*row) for name, *row in rows.itertuples()}


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """A table, under an empty line."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["", *("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)]


def more_rows(total: int, shown: int) -> list[str]:
    return [f"and {total - shown:,} more, which --out writes"] if total > shown else []


def convergence(result: Any) -> str:
    return "converged" if result.converged else "NOT converged"


def likelihood(result: Any, fit: Any) -> str:
    return f"Log-likelihood {fit.log_likelihood:.2f}, {convergence(result)}"
