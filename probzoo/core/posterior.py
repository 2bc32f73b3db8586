"""Posterior draws: their summary, their convergence check and their export to ArviZ."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from probzoo.core.catalogue import result_class
from probzoo.core.checks import tail_of, whole_number
from probzoo.core.errors import InputError, warn
from probzoo.core.parameters import Labels, Parameter, axes_of
from probzoo.core.result import Result
from probzoo.core.schema import Group, Stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_R_HAT = 1.05  # the chains' means then differ by about a third of the posterior's sd
_MIN_ESS = 100  # a mean's Monte Carlo error is then a tenth of the posterior's sd
_MAX_KEPT_VALUES = 200_000_000  # 1.6 GB
_MAX_POINTWISE_VALUES = 50_000_000  # 400 MB


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Result):
    """The base of all posteriors. Each array in `draws` has the axes (chain, draw, ...)."""

    draws: dict[str, np.ndarray]

    _parameters: ClassVar[Sequence[Parameter]] = ()  # all that `draws` may hold

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Posterior mean, standard deviation and equal-tailed interval, with `ess` and `r_hat`.

        Args:
            level: The posterior probability that each interval holds.

        Returns:
            A row for each element of `draws`, with `mean`, `sd`, `lower`, `upper`, `ess` and `r_hat`.
        """
        return summarise(self.draws, level, self._parameters, self._labels())

    def to_arviz(self, log_likelihood: bool | None = None) -> Any:
        """The draws as the installed ArviZ takes them: `InferenceData` for 0.23, a `DataTree` for 1.x.

        Args:
            log_likelihood: Whether to include the pointwise log-likelihood, which LOO needs. It has a value
                for each draw and observation, and by default is included up to 50 million of those.

        Returns:
            The group `posterior`, and where there are data, `observed_data` and `log_likelihood`.
        """
        import arviz
        import xarray

        def dataset(variables: Mapping[str, Any], **coords: np.ndarray) -> xarray.Dataset:
            unlabelled = xarray.Dataset(variables)
            counted = {axis: np.arange(size) for axis, size in unlabelled.sizes.items()}
            return unlabelled.assign_coords({**counted, **coords})

        def axes(name: str) -> tuple[str, ...]:
            numbered = tuple(f"{name}_dim_{axis}" for axis in range(self.draws[name].ndim - 2))
            return "chain", "draw", *axes_of(self._parameters).get(name, numbered)

        used = {axis for name in self.draws for axis in axes(name)}
        labels = {axis: np.array(names) for axis, names in self._labels().items() if axis in used}
        groups = {
            "posterior": dataset({name: (axes(name), a.copy()) for name, a in self.draws.items()}, **labels)
        }
        positions, observed = self._observed()
        size = groups["posterior"].sizes["chain"] * groups["posterior"].sizes["draw"] * len(observed)
        if size:
            groups["observed_data"] = dataset({"y": ("observation", observed)}, observation=positions)
        if log_likelihood is None and size > _MAX_POINTWISE_VALUES:
            warn(
                f"The pointwise log-likelihood would take {size * 8 / 1e9:.1f} GB and was left out. "
                "Pass log_likelihood=True if you need LOO, or False to silence this."
            )
        elif log_likelihood or (log_likelihood is None and size):
            pointwise = (("chain", "draw", "observation"), self._pointwise_log_likelihood())
            groups["log_likelihood"] = dataset({"y": pointwise}, observation=positions)
        tree = xarray.DataTree.from_dict(groups)
        return arviz.from_datatree(tree) if hasattr(arviz, "from_datatree") else tree

    @property
    def _shape(self) -> tuple[int, ...]:
        """The chains, and the draws on each."""
        return next(iter(self.draws.values())).shape[:2]

    def _draw_number(self, chain: Any, draw: Any) -> int:
        """Checked, and counted over all chains."""
        chains, draws = self._shape
        first = whole_number("chain", chain, 0, chains - 1) * draws
        return first + whole_number("draw", draw, 0, draws - 1)

    def _labels(self) -> Labels:
        return {}

    def _observed(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions and the values of the observations that are not missing. A bare density has none."""
        return np.empty(0, int), np.empty(0)

    def _pointwise_log_likelihood(self) -> np.ndarray:
        """log p(y_i | all other y, parameters), with the axes (chain, draw, observation)."""
        raise InputError("This posterior holds no observations, and so no pointwise log-likelihood.")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelPosterior(Posterior):
    """A model's posterior. `fit` is the estimate on the same data."""

    fit: Any

    def table(self) -> pd.DataFrame:
        """That of `fit`.

        Returns:
            A row for each observation.
        """
        return self.fit.table()

    def plot(self) -> "Figure":
        """That of `fit`.

        Returns:
            A new Matplotlib figure.
        """
        return self.fit.plot()

    def __repr__(self) -> str:
        title = repr(self.fit).replace(" fit:", " posterior:", 1).removesuffix(">")
        return "{}, {} chains of {:,} draws>".format(title, *self._shape)

    def _headline(self) -> dict[str, Any]:
        return {**self.fit._headline(), **dict(zip(("chains", "draws"), self._shape, strict=True))}

    @classmethod
    def _codec(cls) -> Group:
        build, schema = super()._codec()
        fit = result_class(cls._kind.replace(".posterior", ".fit"))._codec()
        shared = {"draws": Stored("draws", axes_of(cls._parameters)), "fit": Stored("fit", codec=fit)}
        return Group(build, {**shared, **schema})

    @staticmethod
    def _verdict(problem: str | None, fit: Result) -> dict[str, Any]:
        """`converged` and `notes`, from the chains' problem and what the fit said of the data."""
        about_the_data = fit.notes if fit.converged else fit.notes[1:]
        return {"converged": problem is None, "notes": (problem,) * (problem is not None) + about_the_data}


def summarise(
    draws: Mapping[str, np.ndarray],
    level: float,
    parameters: Sequence[Parameter] = (),
    labels: Labels | None = None,
) -> pd.DataFrame:
    tail = tail_of(level)
    names, columns = flatten(draws, parameters, labels)
    lower, upper = np.quantile(columns, [tail, 1 - tail], axis=(0, 1))
    ess, r_hat = _diagnostics(columns)
    mean, sd = columns.mean((0, 1)), columns.std((0, 1), ddof=1)
    return pd.DataFrame(
        {"mean": mean, "sd": sd, "lower": lower, "upper": upper, "ess": ess, "r_hat": r_hat},
        index=pd.Index(names, name="parameter"),
    )


def draws_and_chains(draws: Any, chains: Any, most_chains: int = 1024) -> tuple[int, int]:
    return whole_number("draws", draws, 4), whole_number("chains", chains, 1, most_chains)


def check_kept(
    draws: int, chains: int, each: int, what: str = "values", limit: int = _MAX_KEPT_VALUES
) -> None:
    """Refuse a run whose draws, which hold `each` of `what` apiece, would pass `limit` in all."""
    if draws * chains * each > limit:
        raise InputError(f"draws={draws:,} on {chains} chains would keep over {limit:,} {what}.")


def mixing_problem(
    draws: Mapping[str, np.ndarray], mend: str = "Take more draws, or fit a smaller model."
) -> str | None:
    """Why the chains cannot be trusted yet, or None if they can."""
    names, columns = flatten(draws)
    ess, r_hat = _diagnostics(columns)
    if r_hat.max() > _MAX_R_HAT:
        cause = f"R-hat of {names[r_hat.argmax()]} is {r_hat.max():.2f}, above {_MAX_R_HAT}"
    elif ess.min() < _MIN_ESS:
        cause = f"{names[ess.argmin()]} has {ess.min():.0f} effective draws, fewer than {_MIN_ESS}"
    else:
        return None
    return f"The chains have not converged: {cause}. {mend}"


def normal_log_density(values: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    return -((values - means) ** 2 / variances + np.log(2 * np.pi * variances)) / 2


def flatten(
    draws: Mapping[str, np.ndarray], parameters: Sequence[Parameter] = (), labels: Labels | None = None
) -> tuple[list[str], np.ndarray]:
    """The name of each element, and its draws along a last axis."""
    names, described = [], {own.name: own for own in parameters}
    for name, array in draws.items():
        names += described.get(name, Parameter(name)).element_names(array.shape[2:], labels)
    return names, np.concatenate([array.reshape(*array.shape[:2], -1) for array in draws.values()], axis=2)


def _diagnostics(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Effective sample size and split R-hat, on normal scores of ranks so that heavy tails do no harm."""
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
    from scipy.special import ndtri
    from scipy.stats import rankdata

    total = columns.shape[0] * columns.shape[1]
    ess, r_hat = np.full(columns.shape[2], float(total)), np.ones(columns.shape[2])
    varies = np.ptp(columns, axis=(0, 1)) > 0
    ranks = rankdata(columns[..., varies].reshape(total, -1), axis=0)
    scores = ndtri((ranks - 0.5) / total).reshape(*columns.shape[:2], -1)
    with np.errstate(divide="ignore", invalid="ignore"):  # a chain that never moved has no variance
        ess[varies] = np.abs(np.nan_to_num(effective_sample_size(scores)))
        r_hat[varies] = np.nan_to_num(split_gelman_rubin(scores), nan=np.inf)
    return ess, r_hat
