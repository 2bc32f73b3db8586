"""Opening saved results."""

import os
from importlib import import_module
from pathlib import Path
from typing import Any

from probzoo.core.errors import InputError
from probzoo.core.storage import read_record

# The keys stand in saved files and never change. A file cannot name any other code to run.
_RESULTS = {
    "hmm.fit": ("models.hmm.fit", "HMMFit"),
    "hmm.posterior": ("models.hmm.posterior", "HMMPosterior"),
    "kinetics.fit": ("models.kinetics.fit", "KineticsFit"),
    "kinetics.posterior": ("models.kinetics.posterior", "KineticsPosterior"),
    "switching-ar.fit": ("models.switching.fit", "SwitchingARFit"),
    "switching-ar.posterior": ("models.switching.posterior", "SwitchingARPosterior"),
    "changepoint.fit": ("models.changepoint.fit", "ChangePointFit"),
    "changepoint.posterior": ("models.changepoint.posterior", "ChangePointPosterior"),
    "select.fit": ("models.selection.fit", "SelectionFit"),
    "select.posterior": ("models.selection.posterior", "SelectionPosterior"),
    "segment.fit": ("models.segmentation.fit", "SegmentationFit"),
    "segment.posterior": ("models.segmentation.posterior", "SegmentationPosterior"),
    "chip.fit": ("models.chip.fit", "BoundRegionsFit"),
    "chip.posterior": ("models.chip.posterior", "BoundRegionsPosterior"),
    "poptest.fit": ("models.poptest.fit", "PopulationTestFit"),
    "kriging.fit": ("models.kriging.fit", "KrigingFit"),
    "kriging.posterior": ("models.kriging.posterior", "KrigingPosterior"),
    "subagging.fit": ("models.subagging.fit", "SubaggedGPFit"),
    "binary-gp.fit": ("models.binary.fit", "BinaryGPFit"),
    "binary-gp.posterior": ("models.binary.posterior", "BinaryGPPosterior"),
    "calibrate.fit": ("models.calibration.fit", "CalibrationFit"),
    "local-gp.fit": ("models.local.fit", "LocalGPFit"),
    "mrfa.fit": ("models.mrfa.fit", "MRFAFit"),
    "samc.posterior": ("inference.multimodal.posterior", "SAMCPosterior"),
}


def load(path: str | os.PathLike[str]) -> Any:
    """Open a fit or a posterior that `save` or the command line wrote."""
    kind, record = read_record(Path(path))
    if kind not in _RESULTS:
        raise InputError(f"{path} holds a result of the unknown kind {kind!r}. Upgrade probzoo.")
    module, name = _RESULTS[kind]
    result_class = getattr(import_module(f"probzoo.{module}"), name)
    try:
        return result_class._restore(record)
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: part of the {kind} is missing.") from error
