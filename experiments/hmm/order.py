"""How often each rule finds the number of states: Wang's 16 cases, and data with one state."""

from collections import defaultdict
from typing import Any

import numpy as np

import probzoo as pz
from experiments.hmm.wang_cases import CASES, Case
from experiments.pages import markdown
from experiments.processes import on_all_cores

_ONE_STATE = {f"one state, {n}": Case((0,), (1,), None, 1, n, (np.nan,) * 4) for n in (100, 1000, 10_000)}
_SETTINGS = {**{str(number): case for number, case in CASES.items()}, **_ONE_STATE}
_RULES = ("auto", "bic", "aic", "distance", "penalized")


def run(quick: bool) -> dict[str, Any]:
    jobs = []
    for position, (name, case) in enumerate(_SETTINGS.items()):
        # Wang has 100 replicates throughout. The slow settings get fewer.
        scored = 100 if case.points <= 1000 else 40
        penalized = 20 if case.points <= 1000 else 10 if case.points <= 10_000 else 5
        for replicate in range(int(case.points <= 200) if quick else scored):
            jobs.append((name, 100 * position + replicate, replicate < penalized))
    # The orders chosen, as one short line for each setting and rule.
    chosen: dict[str, dict[str, str]] = defaultdict(lambda: defaultdict(str))
    for (name, _, _), orders in zip(jobs, on_all_cores(_replicate, jobs), strict=True):
        for rule, order in orders.items():
            chosen[name][rule] += f"{order} "
    return {"chosen": chosen}


def _replicate(name: str, seed: int, with_penalty: bool) -> dict[str, int]:
    case = _SETTINGS[name]
    y = case.draw(seed)
    fit = pz.HMM("auto").fit(y)
    orders = {"auto": fit.n_states, **{rule: int(fit.scores[rule].idxmin()) for rule in _RULES[1:4]}}
    if with_penalty:
        orders["penalized"] = pz.HMM("auto", case.states + 2, criterion="penalized").fit(y).n_states
    return orders


def tables(result: dict[str, Any]) -> dict[str, str]:
    rates, rows, single = {}, [], []
    for name, by_rule in result["chosen"].items():
        case = _SETTINGS[name]
        hits = [np.array(by_rule[rule].split(), int) == case.states for rule in _RULES]
        rates[name] = [hit.mean() for hit in hits]
        ours, replicates = [f"{rate:.2f}" for rate in rates[name]], f"{len(hits[0])}, {len(hits[-1])}"
        if name in _ONE_STATE:
            single.append([f"{case.points:,}", replicates, f"**{ours[0]}**", *ours[1:]])
        else:
            aic, bic, distance, penalized = case.printed
            both = [f"{a} ({b:.2f})" for a, b in zip(ours[1:], (bic, aic, distance, penalized), strict=True)]
            rows.append([name, case.states, f"{case.points:,}", replicates, f"**{ours[0]}**", *both])
    cases = [name for name in rates if name not in _ONE_STATE]
    for label, least in (("Mean, 1,000 points or more", 1000), ("Mean, all cases", 0)):
        if included := [rates[name] for name in cases if _SETTINGS[name].points >= least]:
            first, *others = (f"{mean:.3f}" for mean in np.mean(included, axis=0))
            rows.append([label, "", "", "", f"**{first}**", *others])
    rules = ["Replicates", "`auto`", *(f"`{rule}`" for rule in _RULES[1:])]
    return {
        "hmm.order": markdown(["Case", "States", "Points", *rules], rows),
        "hmm.one_state": markdown(["Points", *rules], single),
    }
