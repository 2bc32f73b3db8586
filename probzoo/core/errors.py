"""The errors and warnings that users see."""

import os
import sys
import warnings
from types import FrameType

_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep


class InputError(ValueError):
    """Data, a setting or a file cannot be used. The message names the cause and the mend."""


class ProbzooWarning(UserWarning):
    """A result came back, with a reason to read it carefully."""


class ConvergenceWarning(ProbzooWarning):
    """An estimator or a sampler stopped before it had converged."""


def warn(message: str, category: type[ProbzooWarning] = ProbzooWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
