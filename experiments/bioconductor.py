"""DNAcopy and limma, through Rscript. Debian has them as r-bioc-dnacopy and r-bioc-limma."""

import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd


def dnacopy(y: np.ndarray, chromosomes: np.ndarray, positions: np.ndarray, call: str) -> pd.DataFrame:
    """The segments that `call` finds in `x`, each with the seconds that the call took."""
    script = f"""
        library(DNAcopy); set.seed(0); m <- matrix(values, ncol = 3)
        x <- CNA(m[, 1], m[, 2], m[, 3], presorted = TRUE)
        seconds <- system.time(found <- {call})[["elapsed"]]
        out <- cbind(found$output, seconds)"""
    names = {"loc.start": "start", "loc.end": "end", "num.mark": "loci", "seg.mean": "mean"}
    return _run(script, np.array([y, chromosomes, positions])).rename(columns=names)


def limma(treatment: np.ndarray, control: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Moderated t statistics and one-sided p-values, from arrays (data sets, subjects, replicates)."""
    values = np.concatenate([treatment, control], 2)
    script = f"""
        library(limma); sets <- array(values, c{values.shape[::-1]})
        design <- cbind(1, rep(1:0, c({treatment.shape[2]}, {control.shape[2]})))
        out <- do.call(rbind, lapply(seq_len({len(values)}), function(set) {{
            fit <- eBayes(lmFit(t(sets[, , set]), design))
            data.frame(t = fit$t[, 2], p = pt(-fit$t[, 2], fit$df.total))
        }}))"""
    found = _run(script, values)
    return found["t"].to_numpy().reshape(values.shape[:2]), found["p"].to_numpy().reshape(values.shape[:2])


def _run(script: str, values: np.ndarray) -> pd.DataFrame:
    with TemporaryDirectory() as folder:
        values.astype(float).tofile(Path(folder, "values"))
        lines = f'values <- readBin("values", "double", {values.size})\n{script}\nwrite.csv(out, "out")'
        Path(folder, "script.R").write_text(lines)
        subprocess.run(["Rscript", "script.R"], cwd=folder, check=True, capture_output=True)
        return pd.read_csv(Path(folder, "out"))
