"""A probabilistic-programming model zoo on JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from probzoo.core import catalogue as _catalogue
from probzoo.core.errors import ConvergenceWarning, InputError, ProbzooWarning
from probzoo.core.version import __version__ as __version__

if TYPE_CHECKING:
    from probzoo import datasets, inference, kernels
    from probzoo.core.result import load
    from probzoo.io.sequences import read_traces
    from probzoo.io.tracks import read_track
    from probzoo.models.binary.model import BinaryGP
    from probzoo.models.calibration.model import L2Calibration
    from probzoo.models.changepoint.model import ChangePoint
    from probzoo.models.chip.model import BoundRegions
    from probzoo.models.hmm.model import HMM
    from probzoo.models.kinetics.model import BondKinetics
    from probzoo.models.kriging.model import Kriging
    from probzoo.models.local.model import LocalGP
    from probzoo.models.mrfa.model import MRFA
    from probzoo.models.poptest.model import PopulationTest
    from probzoo.models.segmentation.model import Segmentation
    from probzoo.models.selection.model import VariableSelection
    from probzoo.models.subagging.model import SubaggedGP
    from probzoo.models.switching.model import SwitchingAR

__all__ = [
    "HMM",
    "MRFA",
    "BinaryGP",
    "BondKinetics",
    "BoundRegions",
    "ChangePoint",
    "ConvergenceWarning",
    "InputError",
    "Kriging",
    "L2Calibration",
    "LocalGP",
    "PopulationTest",
    "ProbzooWarning",
    "Segmentation",
    "SubaggedGP",
    "SwitchingAR",
    "VariableSelection",
    "datasets",
    "inference",
    "kernels",
    "load",
    "read_traces",
    "read_track",
]

# Imported on first use, so that `probzoo --help` does not wait for JAX.
_HOMES = {
    "load": "probzoo.core.result",
    "read_traces": "probzoo.io.sequences",
    "read_track": "probzoo.io.tracks",
}


def __getattr__(name: str) -> Any:
    if name in _catalogue.MODELS:
        return _catalogue.model_class(name)
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    if name in __all__:
        return import_module(f"probzoo.{name}")
    raise AttributeError(f"module 'probzoo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
