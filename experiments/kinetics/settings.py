"""What is added to Wang's traces, whose frame rate and scales are the simulator's defaults."""

from typing import Any

TRUTH = {"k_on": 1.4, "k_off": 26.5}
_DRIFT, _CORRELATIONS = {"drift": 10.0}, {"correlations": (0.6, 0.3)}
SETTINGS: dict[str, dict[str, Any]] = {
    "Plain": {},
    "Drift": _DRIFT,
    "Autocorrelation": _CORRELATIONS,
    "Both": _DRIFT | _CORRELATIONS,
}
