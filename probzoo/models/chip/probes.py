"""The parameters, the differences as the sampler takes them, and the priors that those set."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import jax.numpy as jnp
import numpy as np
from scipy.special import gammaincc

from probzoo.core.errors import InputError
from probzoo.core.noise import robust_scale
from probzoo.core.parameters import LEVEL, VARIANCE, Parameter, Units, distributions
from probzoo.engines.genomics.loci import Loci
from probzoo.engines.genomics.samples import Replicates
from probzoo.kernels.regions import Levels

if TYPE_CHECKING:
    from probzoo.models.chip.model import BoundRegions

LEAST_PROBES, MAX_PROBES = 5, 5_000_000  # enough for a median; and a proposal's table of 1.6 GB or more
# The shape and the scale of inverse gammas, in units of the noise: a vague one, and one with a mean of 2.
BACKGROUND_PRIOR, REGION_PRIOR = (0.05, 0.05), (2.0, 2.0)
_VARIANCE_RANGE = (0.25, 32.0)  # of a grid over the second, of which it holds 99.5%
_FLAT = 100  # the sd, in units of the noise, that stands in NumPyro for the baseline's flat prior
_LEAST_GAP, _GAP_SPACINGS = 1000, 5  # in bases, as wide as Wu's widest peaks; and more on a sparse array
_MAX_RANGE = 1e5  # in units of the noise; running sums of such squares leave the noise six digits


def _baseline_prior(units: Units) -> Any:
    return distributions().Normal(units.center, _FLAT * units.response)


def _variance_prior(units: Units) -> Any:
    return distributions().InverseGamma(BACKGROUND_PRIOR[0], NOISE.to_user(BACKGROUND_PRIOR[1], units))


BASELINE = Parameter("baseline", (), "real", LEVEL, _baseline_prior)
NOISE = Parameter("variance", (), "positive", VARIANCE, _variance_prior)
PARAMETERS = BASELINE, NOISE, Parameter("count"), Parameter("bound_probes")


@dataclass(frozen=True, eq=False)
class Probes:
    """The loci that have a value, in order. A difference is center + unit * value."""

    loci: np.ndarray
    values: np.ndarray
    weights: np.ndarray  # 1 for one row with all of its replicates
    origins: np.ndarray  # the first probe after the last chromosome's end or wide gap
    center: float
    unit: float
    heights: np.ndarray  # the least and the greatest, in units

    def __len__(self) -> int:
        return len(self.values)

    @classmethod
    def of(cls, model: "BoundRegions", data: Replicates, loci: Loci) -> Self:
        weights, values = loci.pooled(*data.differences())
        (known,) = np.nonzero(weights)
        if not LEAST_PROBES <= len(known) <= MAX_PROBES:
            raise InputError(
                f"{len(known):,} distinct probes have data. From {LEAST_PROBES} to {MAX_PROBES:,} must."
            )
        values, center = values[known], float(np.median(values[known]))
        if np.ptp(values) <= 1e-12 * abs(center):
            raise InputError("treatment less control is constant, so there is no noise to estimate.")
        unit = robust_scale(values - center)
        values = (values - center) / unit
        if np.abs(values).max() > _MAX_RANGE:
            row = np.argmax(loci.of_rows == known[np.abs(values).argmax()])
            raise InputError(
                f"Row {row} lies over {_MAX_RANGE:g} times the noise from the median. "
                "If it marks a missing value, write NaN; if the data are raw, set normalise."
            )
        gaps = (loci.starts[known[1:]] - loci.ends[known[:-1]]) * loci.placed
        widest = model.max_gap or max(_LEAST_GAP, _GAP_SPACINGS * np.median(gaps))
        firsts = np.append(True, (gaps > widest) | (np.diff(loci.chromosomes[known]) != 0))
        least = 2.0 if model.min_height is None else model.min_height / unit
        heights = np.array([least, max(values.max(), 2 * least)])
        origins = np.maximum.accumulate(firsts * np.arange(len(known), dtype=np.int32))
        return cls(known, values, weights[known], origins, center, unit, heights)

    @property
    def units(self) -> Units:
        return Units(self.center, self.unit)

    @property
    def differences(self) -> np.ndarray:
        return BASELINE.to_user(self.values, self.units)

    @property
    def firsts(self) -> np.ndarray:
        return self.origins == np.arange(len(self))

    @property
    def run_stops(self) -> np.ndarray:
        """The probe after the last of each probe's unbroken run."""
        return np.searchsorted(self.origins, self.origins, "right")

    def at_loci(self, values: np.ndarray, loci: int) -> np.ndarray:
        """From probes to all loci. One without data takes the lesser value of the probes to either side."""
        after = np.searchsorted(self.loci, np.arange(loci))
        joined = np.where(self.origins[1:] == self.origins[:-1], np.minimum(values[1:], values[:-1]), 0)
        filled = np.r_[0, joined, 0][after]
        filled[self.loci] = values
        return filled


def grid(
    baseline: Any, variance: Any, heights: Any, cells: int, region_variances: int, unit: Any = 1.0
) -> Levels:
    """The priors of a region's height, and of its own variance if it has one, in cells of equal ratio."""
    edges, own, shares = jnp.geomspace(heights[0], heights[1], cells + 1), [variance], np.ones(1)
    if region_variances:
        bounds = np.geomspace(*_VARIANCE_RANGE, region_variances + 1)
        own = list(unit**2 * np.sqrt(bounds[1:] * bounds[:-1]))
        shares = np.diff(np.r_[0, gammaincc(REGION_PRIOR[0], REGION_PRIOR[1] / bounds[1:-1]), 1])
    means, variances = jnp.meshgrid(baseline + (edges[1:] + edges[:-1]) / 2, jnp.array(own))
    priors = jnp.outer(shares, jnp.diff(edges)).ravel() / (heights[1] - heights[0])
    return Levels(baseline, variance, means.ravel(), variances.ravel(), jnp.log(priors))
