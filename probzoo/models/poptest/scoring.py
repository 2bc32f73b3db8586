"""Scores of treatment samples against the population of all subjects' standardised controls."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from probzoo.core.noise import robust_scale
from probzoo.engines.genomics.replicates import row_means

_NODES, _MARGIN = 1024, 8  # of the table of scores, and its reach past the data in bandwidths
_LEAST_VARIANCE = 1e-6  # as a share of the median


class Shrinkage(NamedTuple):
    """James and Stein's variance, pull * median + (1 - pull) * s^2, as in Opgen-Rhein and Strimmer (2007)."""

    pull: float
    median: float

    @classmethod
    def of(cls, group: np.ndarray) -> Self:
        """pull = sum Var(s^2) / sum (s^2 - median)^2, and at most 1."""
        squares, counts = _squares(group)
        squares, counts = squares[counts > 1], counts[counts > 1]
        if not len(counts):
            return cls(1.0, 0.0)
        variances = np.nansum(squares, 1) / (counts - 1)
        # Two squares are always equal, which would claim no error, so normal theory stands in.
        errors = np.where(
            counts == 2, 2 / 3 * variances**2, counts / (counts - 1) ** 3 * np.nansum(_squares(squares)[0], 1)
        )
        median = float(np.median(variances))
        return cls(min(errors.sum() / max(((variances - median) ** 2).sum(), 1e-300), 1.0), median)

    def sums(self, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's shrunken variance times its degrees of freedom, and those."""
        squares, counts = _squares(group)
        freedom = np.maximum(counts - 1, 0)
        return self.pull * self.median * freedom + (1 - self.pull) * np.nansum(squares, 1), freedom


@dataclass(frozen=True)
class Scorer:
    """What the population sets. The columns of its values are the treatments and then the controls."""

    treatments: int
    shrinkages: tuple[Shrinkage, Shrinkage]
    usual_variance: float  # for a subject with one sample in each group
    nodes: np.ndarray
    scores: np.ndarray  # Phi^-1(F) at the nodes

    @classmethod
    def of(cls, values: np.ndarray, treatments: int) -> Self:
        groups = np.hsplit(values, [treatments])
        shrinkages = Shrinkage.of(groups[0]), Shrinkage.of(groups[1])
        differences = row_means(groups[0]) - row_means(groups[1])
        medians = [own.median for own in shrinkages if own.median > 0]
        usual = float(np.mean(medians or robust_scale(differences - np.nanmedian(differences)) ** 2 / 2))
        normal = cls(treatments, shrinkages, usual, np.array([-1.0, 1.0]), np.array([-1.0, 1.0]))
        # A lone control is its own mean and shows no spread. Then the treatments do, or else a normal.
        for group, shrinkage in zip(groups[::-1], shrinkages[::-1], strict=True):
            if shrinkage.median > 0:
                residuals = ((group - row_means(group)[:, None]) / normal.sds(values)[:, None])[
                    _squares(group)[1] > 1
                ]
                return cls(
                    treatments,
                    shrinkages,
                    usual,
                    *kernel_scores(residuals[~np.isnan(residuals)], len(residuals)),
                )
        return normal

    def sds(self, values: np.ndarray) -> np.ndarray:
        """Pooled over the two groups."""
        each = [
            own.sums(group)
            for own, group in zip(self.shrinkages, np.hsplit(values, [self.treatments]), strict=True)
        ]
        sums, freedom = np.sum(each, 0)
        pooled = np.where((freedom > 0) & (sums > 0), sums / np.maximum(freedom, 1), self.usual_variance)
        return np.sqrt(np.maximum(pooled, _LEAST_VARIANCE * self.usual_variance))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The mean over treatments y of Phi^-1(F((y - mean control) / sd)), linear past the table."""
        treatment, control = np.hsplit(values, [self.treatments])
        standard = (treatment - row_means(control)[:, None]) / self.sds(values)[:, None]
        slopes, inside = np.diff(self.scores) / np.diff(self.nodes), np.clip(standard, *self.nodes[[0, -1]])
        beyond = (standard - inside) * np.where(standard > inside, slopes[-1], slopes[0])
        return row_means(np.interp(inside, self.nodes, self.scores) + beyond)


def kernel_scores(points: np.ndarray, subjects: int) -> tuple[np.ndarray, np.ndarray]:
    """A table of Phi^-1(F), for the CDF F of a Gaussian kernel estimate with Silverman's bandwidth.

    Each tail is summed in logarithms, so that strong subjects do not tie at infinity.
    """
    bandwidth = 0.9 * min(points.std(), robust_scale(points)) * subjects**-0.2
    bins, counts = np.unique(np.round(8 * points / bandwidth), return_counts=True)
    low, high = np.arcsinh(bandwidth * (bins[[0, -1]] / 8 + [-_MARGIN, _MARGIN]))
    nodes = np.sinh(np.linspace(low, high, _NODES))
    sides = np.where(nodes > np.median(points), -1, 1)
    tails = logsumexp(
        log_ndtr(sides[:, None] * (nodes[:, None] / bandwidth - bins / 8)), 1, counts / len(points)
    )
    return nodes, sides * ndtri_exp(tails)


def _squares(group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (group - row_means(group)[:, None]) ** 2, (~np.isnan(group)).sum(1)
