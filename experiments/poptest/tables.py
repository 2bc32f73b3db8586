"""Wu's tables 10 and 12 to 15, with Welch's t and limma. Every test is one-sided, as his are."""

from typing import Any

import numpy as np
from scipy import stats

import probzoo as pz
from experiments.bioconductor import limma
from experiments.pages import markdown
from experiments.processes import on_all_cores

_LEVELS, _CUTOFFS = (0.2, 0.1, 0.05), (50, 100, 200, 300, 400, 500)
_MIDDLE = "12: n = 2500, m = 250"
# The changes to the middle setting; then Wu's sensitivities and specificities, for scores A and C.
_SETTINGS = {
    "12: n = 1250, m = 125": (
        {"subjects": 1250, "changed": 125},
        "958 931 889 885 772 625",
        "975 987 993 975 990 996",
    ),
    _MIDDLE: ({}, "950 922 882 889 774 634", "978 989 994 976 990 996"),
    "12: n = 5000, m = 250": ({"subjects": 5000}, "911 867 787 781 618 445", "990 995 997 990 997 999"),
    "13: 5 neighbours": ({"neighbours": 5}, "939 895 835 889 774 634", "976 988 993 976 990 996"),
    "13: 15 neighbours": ({"neighbours": 15}, "955 931 896 889 774 634", "979 989 994 976 990 996"),
    "14: correlation 0": ({"correlation": 0}, "949 918 873 894 775 619", "978 988 994 974 990 996"),
    "14: correlation 0.6": ({"correlation": 0.6}, "948 913 859 881 767 612", "979 990 994 976 990 996"),
    "15: shift 2": ({"shift": 2}, "738 620 445 578 359 181", "972 985 993 984 995 999"),
    "15: shift 4": ({"shift": 4}, "993 988 975 978 931 851", "982 992 996 974 989 995"),
}
_WIDE = "baselines 20 times as wide"
_TABLE_10 = {"Wu's score A": (6, 5, 22, 201, 387, 507), "Wu's score B": (51, 78, 165, 294, 422, 520)}


def run(quick: bool) -> dict[str, Any]:
    settings = {name: own[0] for name, own in _SETTINGS.items()} | {_WIDE: {"baselines": 20}}
    found = on_all_cores(_one, [(own, 2 if quick else 50) for own in settings.values()])
    return {"settings": dict(zip(settings, found, strict=True))}


def _one(changes: dict[str, Any], sets: int) -> dict[str, Any]:
    settings = {"changed": 250, "replicates": 4} | changes
    neighbours = settings.pop("neighbours", 10)
    treatment, control, changed = map(
        np.array, zip(*(pz.PopulationTest().simulate(**settings, seed=s) for s in range(sets)), strict=True)
    )
    three, changed = (treatment[..., :3], control[..., :3]), changed[0]
    permuted, mixed = (
        [
            pz.PopulationTest("greater", fdr=fdr, neighbours=neighbours).fit(*pair)
            for pair in zip(*three, strict=True)
        ]
        for fdr in ("permutation", "mixture")
    )
    welch = [
        stats.ttest_ind(*pair, axis=2, equal_var=False, alternative="greater").pvalue
        for pair in (three, (treatment, control))
    ]
    moderated = limma(*three)[1]
    q_values = np.array(
        [[fit.q_values for fit in fits] for fits in (permuted, mixed)]
        + [stats.false_discovery_control(p, axis=1) for p in (moderated, welch[1])]
    )
    called = q_values[:, None] <= np.reshape(_LEVELS, (3, 1, 1))
    false = ~changed[np.argsort([[-fit.scores for fit in permuted], welch[0], moderated], 2)]
    return {
        "sensitivity": called[..., changed].mean((2, 3)).round(4).tolist(),
        "specificity": (1 - called[..., ~changed].mean((2, 3))).round(4).tolist(),
        "true_fdr": np.transpose([false[..., :cutoff].mean((1, 2)) for cutoff in _CUTOFFS]).round(4).tolist(),
    }


def tables(result: dict[str, Any]) -> dict[str, str]:
    settings, found = result["settings"], {}
    ranks = [[name, *(f"{value / 1000:.3f}" for value in own)] for name, own in _TABLE_10.items()]
    for key, suffix in ((_MIDDLE, ""), (_WIDE, f", {_WIDE}")):
        each = zip(("probzoo", "Welch's t", "limma"), settings[key]["true_fdr"], strict=True)
        ranks += [[name + suffix, *(f"{value:.3f}" for value in own)] for name, own in each]
    header = [
        "Table: setting",
        "Wu's A, 3 + 3",
        "Permutation",
        "SA-FDR",
        "limma, 3 + 3",
        "Wu's C, 4 + 4",
        "Welch, 4 + 4",
    ]
    for number, measure in enumerate(("sensitivity", "specificity"), 1):
        rows = []
        for name, printed in _SETTINGS.items():
            his, ours = np.array(printed[number].split(), int).reshape(2, 3) / 1000, settings[name][measure]
            rows.append(
                [
                    name,
                    *(
                        " ".join(f"{100 * value:.1f}" for value in own)
                        for own in (his[0], *ours[:3], his[1], ours[3])
                    ),
                ]
            )
        found[f"poptest.{measure}"] = markdown(header, rows)
    return {"poptest.ranks": markdown(["Genes called", *map(str, _CUTOFFS)], ranks), **found}
