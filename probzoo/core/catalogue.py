"""The models and the kinds of result, by name. Each is imported on first use, as JAX takes seconds."""

from importlib import import_module
from typing import Any

# Each public class, and its folder in `probzoo.models`.
MODELS = {
    "HMM": "hmm",
    "BondKinetics": "kinetics",
    "SwitchingAR": "switching",
    "ChangePoint": "changepoint",
    "VariableSelection": "selection",
    "Segmentation": "segmentation",
    "BoundRegions": "chip",
    "PopulationTest": "poptest",
    "Kriging": "kriging",
    "SubaggedGP": "subagging",
    "BinaryGP": "binary",
    "L2Calibration": "calibration",
    "LocalGP": "local",
    "MRFA": "mrfa",
}

# The keys stand in saved files and never change. A file cannot name any other code to run.
RESULTS = {
    "hmm.fit": ("models.hmm.fit", "HMMFit"),
    "hmm.posterior": ("models.hmm.posterior", "HMMPosterior"),
    "kinetics.fit": ("models.kinetics.fit", "KineticsFit"),
    "kinetics.posterior": ("models.kinetics.posterior", "KineticsPosterior"),
    "switching-ar.fit": ("models.switching.fit", "SwitchingARFit"),
    "switching-ar.posterior": ("models.switching.posterior", "SwitchingARPosterior"),
    "changepoint.fit": ("models.changepoint.results", "ChangePointFit"),
    "changepoint.posterior": ("models.changepoint.results", "ChangePointPosterior"),
    "select.fit": ("models.selection.fit", "SelectionFit"),
    "select.posterior": ("models.selection.posterior", "SelectionPosterior"),
    "segment.fit": ("models.segmentation.results", "SegmentationFit"),
    "segment.posterior": ("models.segmentation.results", "SegmentationPosterior"),
    "chip.fit": ("models.chip.results", "BoundRegionsFit"),
    "chip.posterior": ("models.chip.results", "BoundRegionsPosterior"),
    "poptest.fit": ("models.poptest.results", "PopulationTestFit"),
    "kriging.fit": ("models.kriging.fit", "KrigingFit"),
    "kriging.posterior": ("models.kriging.posterior", "KrigingPosterior"),
    "subagging.fit": ("models.subagging.fit", "SubaggedGPFit"),
    "binary-gp.fit": ("models.binary.fit", "BinaryGPFit"),
    "binary-gp.posterior": ("models.binary.fit", "BinaryGPPosterior"),
    "calibrate.fit": ("models.calibration.fit", "CalibrationFit"),
    "local-gp.fit": ("models.local.fit", "LocalGPFit"),
    "mrfa.fit": ("models.mrfa.fit", "MRFAFit"),
    "samc.posterior": ("inference.samc_posterior", "SAMCPosterior"),
}


def model_class(name: str) -> Any:
    return getattr(import_module(f"probzoo.models.{MODELS[name]}.model"), name)


def result_class(kind: str) -> Any:
    module, name = RESULTS[kind]
    return getattr(import_module(f"probzoo.{module}"), name)
