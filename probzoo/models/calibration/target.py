"""The curve that the simulator is projected on: the physical regression, with its smoothing undone."""

import numpy as np
import scipy  # its submodules load on first use

from probzoo.engines.gp.scaling import first_twins
from probzoo.models.calibration.physical import Physical

_LEAST_TRIALS = 6  # whose residuals are averaged at a node


class Target:
    """eta(node) + the mean residual of the nearest trials.

    Cross-validation suits the curve, and flattens it. The projection takes only integrals of the curve, in
    which noise averages out and that bias does not. The residuals remove it to first order.
    """

    def __init__(self, physical: Physical, trials: np.ndarray, y: np.ndarray, nodes: np.ndarray) -> None:
        self.root, self.features, self.node_features = (
            physical.root,
            physical.basis(trials),
            physical.basis(nodes),
        )
        self.fitted, self.smooth = physical.probs(trials), physical.probs(nodes)
        self.averaging = _averaging(trials, nodes)
        self.values = self.smooth + self.averaging @ (y - self.fitted)

    def covariance(self, weights: np.ndarray) -> np.ndarray:
        """Of weights' values: the sum over trials of eta (1 - eta) times each one's squared influence."""
        variances, direct = (self.fitted * (1 - self.fitted))[:, None], self.averaging.T @ weights
        pull = self.node_features.T * (self.smooth * (1 - self.smooth)) @ weights - self.features.T @ (
            variances * direct
        )
        influence = direct + self.features @ scipy.linalg.cho_solve((self.root, True), pull)
        return influence.T @ (variances * influence)


def _averaging(trials: np.ndarray, nodes: np.ndarray) -> "scipy.sparse.csr_array":
    """From trials to nodes. Neighbourhoods overlap enough to count trials evenly, and take settings whole."""
    firsts, places, counts = np.unique(first_twins(trials), return_inverse=True, return_counts=True)
    wanted = max(_LEAST_TRIALS, 6 * len(trials) / len(nodes))
    count = min(int(np.ceil(wanted * len(firsts) / len(trials))), len(firsts))
    near = scipy.spatial.KDTree(trials[firsts]).query(nodes, list(range(1, count + 1)))[1]
    shares = np.repeat(1 / counts[near].sum(1), count)
    by_setting = scipy.sparse.csr_array(
        (shares, (np.repeat(np.arange(len(nodes)), count), near.ravel())), (len(nodes), len(firsts))
    )
    return by_setting[:, places]
