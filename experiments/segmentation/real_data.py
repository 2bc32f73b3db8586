"""The Coriell cell lines beside DNAcopy, and the methylation file."""

from typing import Any

import numpy as np
import pandas as pd

import probzoo as pz
from experiments.bioconductor import dnacopy
from experiments.pages import SHARED_DATA, markdown
from experiments.racing import timed

_FOLDER = SHARED_DATA / "segmentation"
_ALTERED = 0.2  # a third of a trisomy's log2 ratio
_DNACOPY = {
    "DNAcopy": "segment(x, verbose = 0)",
    "DNAcopy, smoothed and pruned": 'segment(smooth.CNA(x), undo.splits = "sdundo", verbose = 0)',
}
_MODELS = {
    "probzoo, 2 states": pz.Segmentation(2),
    "probzoo, 3 states": pz.Segmentation(3),
    "probzoo, 3 states, `robust=False`": pz.Segmentation(3, robust=False),
}


def run(quick: bool) -> dict[str, Any]:
    table = pd.read_csv(_FOLDER / "coriell_snijders2001.csv.gz")
    known, scores = pd.read_csv(_FOLDER / "coriell_known_alterations.csv"), {}
    places = table["position_kb"].to_numpy() * 1000 + 1, table["chrom"].to_numpy()
    for line in table.columns[3 : 5 if quick else None]:
        y = table[line].to_numpy()
        found = {name: model.fit(y, *places).segments for name, model in _MODELS.items()}
        found |= {name: dnacopy(y, *places[::-1], call) for name, call in _DNACOPY.items()}
        for name, segments in found.items():
            scores[name] = scores.get(name, 0) + _judged(
                segments, np.nanmedian(y), known[known["cell_line"] == line]
            )
    track = pz.read_track(_FOLDER / "methylation_imr90_chr22.csv.gz")[: 3000 if quick else None]
    fits = [
        timed(lambda name=name: pz.Segmentation(3).fit(track[name]))
        for name in ("m_value_1", "m_value_2", "m_value")
    ]
    seconds, fit = fits[2]
    methylation = {
        "sites": len(track),
        "segments": len(fit.segments),
        "seconds": seconds,
        "converged": fit.converged,
    }
    methylation |= {"robust": fit.robust, "correlation": np.corrcoef(fits[0][1].mean, fits[1][1].mean)[0, 1]}
    methylation["raw_correlation"] = track["m_value_1"].corr(track["m_value_2"])
    return {"coriell": {name: own.tolist() for name, own in scores.items()}, "methylation": methylation}


def _judged(segments: pd.DataFrame, baseline: float, known: pd.DataFrame) -> np.ndarray:
    """Without X: alterations found, altered segments that match none, and changes in normal chromosomes."""
    segments = segments.astype({"chrom": int}).query("chrom < 23")
    shifts, found, matched = segments["mean"] - baseline, 0, np.zeros(len(segments), bool)
    for own in known.itertuples():
        overlaps = (segments["start"] <= own.end_kb * 1000 + 1) & (segments["end"] > own.start_kb * 1000)
        hits = (
            overlaps
            & (segments["chrom"] == own.chrom)
            & (shifts * (1 if own.status == "trisomy" else -1) > _ALTERED)
        )
        found, matched = found + hits.any(), matched | hits
    normal = segments["chrom"][~segments["chrom"].isin(known["chrom"])]
    return np.array([found, ((shifts.abs() > _ALTERED) & ~matched).sum(), len(normal) - normal.nunique()])


def tables(result: dict[str, Any]) -> dict[str, str]:
    row = result["methylation"]
    correlations = f"{row['raw_correlation']:.2f} raw, {row['correlation']:.2f} smoothed"
    methylation = [
        f"{row['sites']:,}",
        f"{row['segments']:,}",
        f"{row['seconds']:.0f}",
        row["converged"],
        row["robust"],
        correlations,
    ]
    return {
        "segmentation.coriell": markdown(
            ["Method", "Found, of 22", "False altered segments", "Changes within normal chromosomes"],
            [[name, *own] for name, own in result["coriell"].items()],
        ),
        "segmentation.methylation": markdown(
            ["Sites", "Segments", "Warm, s", "Converged", "Robust", "Correlation of the two replicates"],
            [methylation],
        ),
    }
