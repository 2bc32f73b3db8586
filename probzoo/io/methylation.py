"""M-values from counts of methylated reads."""

import re
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from probzoo.core.checks import number_between
from probzoo.io.cells import name_key
from probzoo.io.table import Table

POOLED = "m_value"
_METHYLATED = re.compile(r"(?:count)?(?:methylated|meth|numcs)(?:count|reads)?(\d*)")
_UNMETHYLATED = re.compile(r"(?:count)?(?:(?:un|non)(?:methylated|meth)|numts)(?:count|reads)?(\d*)")
_TOTAL = re.compile(r"(?:total|coverage|cov|depth)(?:count|reads)?(\d*)")

Pair = tuple[
    int, int, bool
]  # the column of methylated reads, the other column, and whether that is the total


def m_value_columns(table: Table, pseudocount: float) -> dict[str, Callable[[], np.ndarray]]:
    """One from all the counts, and one for each replicate if there are several."""
    pairs = {"": (4, 5, False)} if is_bismark(table) else _named_pairs(table)
    each = {f"{POOLED}_{replicate}": [pair] for replicate, pair in pairs.items() if len(pairs) > 1}
    groups = {POOLED: list(pairs.values()), **each} if pairs else {}
    return {
        name: partial(_m_values, table, own, number_between("pseudocount", pseudocount, 0))
        for name, own in groups.items()
    }


def is_bismark(table: Table) -> bool:
    """Six unnamed columns, of which the fourth is the percentage that the last two give."""
    if (
        len(table.names) != 6
        or any(map(table.is_named, range(6)))
        or not all(table.numeric[n] for n in (1, 2, 4, 5))
    ):
        return False
    if not table.numeric[3]:
        return False
    percent, methylated, unmethylated = map(table.numbers, (3, 4, 5))
    covered = methylated + unmethylated > 0
    errors = np.abs(percent[covered] - 100 * methylated[covered] / (methylated + unmethylated)[covered])
    return bool(covered.any() and np.mean(errors < 1) > 0.9)


def _named_pairs(table: Table) -> dict[str, Pair]:
    methylated, unmethylated, totals = (
        {found[1]: n for n, name in enumerate(table.names) if (found := pattern.fullmatch(name_key(name)))}
        for pattern in (_METHYLATED, _UNMETHYLATED, _TOTAL)
    )
    others = totals | unmethylated
    return {key: (n, others[key], key not in unmethylated) for key, n in methylated.items() if key in others}


def _m_values(table: Table, pairs: Sequence[Pair], pseudocount: float) -> np.ndarray:
    """log2((methylated + pseudocount) / (unmethylated + pseudocount)), and NaN where there is no read."""
    sums = np.zeros((2, len(table.row_numbers)))
    for first, second, is_total in pairs:
        methylated = table.numbers(first)
        counts = np.array([methylated, table.numbers(second) - is_total * methylated])
        for column, own, cause in zip(
            (first, second), counts, ("is negative", "leaves a negative count"), strict=True
        ):
            if (own < 0).any():
                raise table.cell_error(column, int(np.argmax(own < 0)), cause)
        sums += np.where(np.isnan(counts).any(0), 0, counts)
    return np.where(sums.any(0), np.log2((sums[0] + pseudocount) / (sums[1] + pseudocount)), np.nan)
