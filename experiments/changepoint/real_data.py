"""F1 against the marks of the Turing Change Point Dataset, beside ruptures' PELT.

The measure is that of van den Burg and Williams, "An evaluation of change point detection algorithms", 2020.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

import probzoo as pz
from experiments.pages import SHARED_DATA, markdown

_MARGIN = 5


def run(quick: bool) -> dict[str, Any]:
    import ruptures

    folder, rows = SHARED_DATA / "changepoint", []
    for name, marks in pd.read_csv(folder / "tcpd_annotations.csv").groupby("series"):
        if not (path := folder / f"tcpd_{name}.csv").exists():
            continue
        y = pd.read_csv(path)["pace" if name == "run_log" else "value"].to_numpy(float)
        fit = pz.ChangePoint().fit(y)
        # PELT has no default penalty, so it gets the BIC's, on standardised data.
        pelt = ruptures.Pelt().fit((y - y.mean()) / y.std()).predict(pen=2 * np.log(len(y)))[:-1]
        marked = [set(group.dropna().astype(int)) for _, group in marks.groupby("annotator")["index"]]
        scores = {
            who: [_f1(found, marked), len(found)] for who, found in (("probzoo", fit.changes), ("pelt", pelt))
        }
        rows.append({"series": name, **scores, "warned": any("Drift" in note for note in fit.notes)})
    return {"rows": rows}


def _f1(found: Iterable[int], marked: list[set[int]]) -> float:
    """Precision against all marks together, and recall averaged over the people. Row 0 is a change."""
    claimed, marked = {0, *found}, [{0, *marks} for marks in marked]
    precision = _matches(set().union(*marked), claimed) / len(claimed)
    recall = np.mean([_matches(marks, claimed) / len(marks) for marks in marked])
    return float(2 * precision * recall / (precision + recall))


def _matches(marks: set[int], claimed: set[int]) -> int:
    left = set(claimed)
    for mark in sorted(marks):
        if near := sorted((abs(place - mark), place) for place in left if abs(place - mark) <= _MARGIN):
            left.remove(near[0][1])
    return len(claimed) - len(left)


def tables(result: dict[str, Any]) -> dict[str, str]:
    rivals = ("probzoo", "pelt")
    rows = [
        [r["series"], *("{:.2f} ({})".format(*r[who]) for who in rivals), "yes" if r["warned"] else "no"]
        for r in result["rows"]
    ]
    means = (f"**{np.mean([r[who][0] for r in result['rows']]):.2f}**" for who in rivals)
    header = ["Series", "probzoo, F1 (changes)", "PELT, F1 (changes)", "probzoo warns of drift"]
    return {"changepoint.real_data": markdown(header, [*rows, ["Mean", *means, ""]])}
