"""The flat-histogram check."""

import numpy as np

_UNEVEN = 2.0  # the factor by which a region's frequency may miss the desired one


def histogram_problem(visits: np.ndarray, desired: np.ndarray, region: str, first: int = 0) -> str | None:
    """Why visits under a fixed theta show that it had not settled, or None if they do not.

    While theta still moves, it forces any histogram flat. Regions are numbered from `first`.
    """
    wanted = np.flatnonzero(desired)
    ratios = visits[wanted] / visits.sum() / desired[wanted] * desired.sum()
    worst = ratios.argmin() if ratios.min() * ratios.max() < 1 else ratios.argmax()
    if 1 / _UNEVEN <= ratios[worst] <= _UNEVEN:
        return None
    return (
        f"The run was too short: the histogram is not flat, as {region} {first + wanted[worst]} was visited "
        f"{ratios[worst]:.2g} times as often as desired. Raise evaluations."
    )
