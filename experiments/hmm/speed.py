"""Time to the same log-likelihood from one start, beside hmmlearn and dynamax.

The goal is the maximum less 0.01, which is hmmlearn's default tolerance. The peers get every advantage:
probzoo's start for free, and exactly as many iterations as they turn out to need.
"""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np

import probzoo as pz
from experiments.pages import markdown
from experiments.racing import race, timed

_SLACK = 0.01
_MAX_ITERATIONS = 100

Start = tuple[np.ndarray, ...]  # means, scales, transition, initial
Prepared = tuple[Callable[[], Any], dict[str, Any]]


def run(quick: bool) -> dict[str, Any]:
    rows = []
    points = 50_000 if quick else 1_000_000
    for states, sequences, gap in [(k, s, 3.0) for k in (2, 4, 8) for s in (1, 1000)] + [(4, 1, 1.5)]:
        y = np.array(
            pz.HMM(states).simulate([points // sequences] * sequences, means=gap * np.arange(states)).y
        )
        goal = pz.HMM(states, initial="estimated").fit(list(y)).log_likelihood - _SLACK
        row: dict[str, Any] = {"states": states, "sequences": sequences, "gap": gap, "goal": goal}
        contenders = {"probzoo": _probzoo, "hmmlearn": _hmmlearn, "dynamax": _dynamax}
        row |= race(contenders, y, _k_means_start(y, states), goal)
        print(row, flush=True)
        rows.append(row)
    return {"points": points, "rows": rows}


def _k_means_start(y: np.ndarray, states: int) -> Start:
    from probzoo.core.parameters import to_user
    from probzoo.core.sequences import as_sequences
    from probzoo.engines.markov.gaussian import Gaussian
    from probzoo.engines.markov.panel import Panel
    from probzoo.models.hmm.fit import PARAMETERS

    panel = Panel.of(as_sequences(list(y)))
    start = next(Gaussian(panel.resolution).starts(panel.pilot, states, np.random.default_rng(0)))
    return tuple(to_user(PARAMETERS, start.by_name(), panel.units).values())


def _steps_needed(log_likelihoods: list[float], goal: float) -> int:
    """Entry n is the log-likelihood after n updates."""
    if max(log_likelihoods) < goal:
        raise RuntimeError(f"A peer ended {goal - max(log_likelihoods):.3g} short of the goal.")
    return int(np.argmax(np.array(log_likelihoods) >= goal))


def _probzoo(y: np.ndarray, start: Start, goal: float) -> Prepared:
    """The public call, which includes checking the input and finding the start."""
    model = pz.HMM(len(start[0]), initial="estimated", restarts=1, tol=_SLACK)
    cold, fit = timed(lambda: model.fit(list(y)))
    if fit.log_likelihood < goal:
        raise RuntimeError(f"probzoo ended {goal - fit.log_likelihood:.3g} short of the goal.")
    return lambda: model.fit(list(y)), {"cold": cold, "iterations": fit.iterations}


def _hmmlearn(y: np.ndarray, start: Start, goal: float) -> Prepared:
    from hmmlearn.hmm import GaussianHMM

    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    column, lengths = y.reshape(-1, 1), [y.shape[1]] * len(y)

    def fit(iterations: int, tol: float, kind: str = "diag") -> GaussianHMM:
        means, scales, transition, initial = (array.copy() for array in start)
        model = GaussianHMM(
            len(means), kind, n_iter=iterations, tol=tol, implementation="scaling", init_params=""
        )
        model.startprob_, model.transmat_ = initial, transition
        model.means_, model.covars_ = means[:, None], scales[:, None] ** 2
        return model.fit(column, lengths)

    needed = _steps_needed(list(fit(_MAX_ITERATIONS, _SLACK / 20).monitor_.history), goal)
    return lambda: fit(needed, -np.inf), {"iterations": needed}


def _dynamax(y: np.ndarray, start: Start, goal: float) -> Prepared:
    """Its E- and M-step under one jit, as `fit_em` runs them, but compiled once and not at every call."""
    import jax

    jax.config.update("jax_enable_x64", True)  # float32 cannot resolve 0.01 in a sum of a million terms
    from dynamax.hidden_markov_model import DiagonalGaussianHMM, GaussianHMM

    means, scales, transition, initial = map(jax.numpy.asarray, start)
    emissions = jax.numpy.asarray(y[..., None])
    shared = {"initial_probs": initial, "transition_matrix": transition, "emission_means": means[:, None]}
    # At exactly 1, the mode of its Dirichlet is NaN once a count reaches zero.
    flat = dict.fromkeys(("initial_probs_concentration", "transition_matrix_concentration"), 1 + 1e-9)
    contenders = []
    for kind, spread in (
        (GaussianHMM, {"emission_covariances": scales[:, None, None] ** 2}),
        (DiagonalGaussianHMM, {"emission_scale_diags": scales[:, None]}),
    ):
        model = kind(len(means), 1, **flat)
        contenders.append(_dynamax_steps(model, *model.initialize(**shared, **spread), emissions))
    first_calls = [timed(lambda climb=climb: climb(1))[0] for climb in contenders]
    steps = [timed(lambda climb=climb: climb(1))[0] for climb in contenders]
    fastest = int(np.argmin(steps))
    needed = _steps_needed(contenders[fastest](_MAX_ITERATIONS, goal), goal)
    compiling = first_calls[fastest] - steps[fastest]
    return lambda: contenders[fastest](needed), {"compiling": compiling, "iterations": needed}


def _dynamax_steps(model: Any, start: Any, properties: Any, emissions: Any) -> Callable[..., list[float]]:
    import jax

    @jax.jit
    def step(parameters: Any, state: Any, emissions: Any) -> tuple[Any, Any, Any]:
        statistics, log_likelihoods = jax.vmap(lambda y: model.e_step(parameters, y))(emissions)
        return *model.m_step(parameters, properties, statistics, state), log_likelihoods.sum()

    def climb(iterations: int, goal: float = np.inf) -> list[float]:
        parameters, state, history = start, model.initialize_m_step_state(start, properties), []
        while len(history) < iterations and max(history, default=-np.inf) < goal:
            parameters, state, log_likelihood = jax.block_until_ready(step(parameters, state, emissions))
            history.append(float(log_likelihood))
        return history

    return climb


def tables(result: dict[str, Any]) -> dict[str, str]:
    def cells(row: dict[str, Any]) -> list[object]:
        ours, hmmlearn, dynamax = (row[name] for name in ("probzoo", "hmmlearn", "dynamax"))
        return [
            row["states"],
            f"{row['sequences']:,}",
            row["gap"],
            f"{ours['warm']:.2f} ({ours['cold']:.1f})",
            f"{hmmlearn['warm']:.2f}",
            f"{dynamax['warm']:.2f} ({dynamax['warm'] + dynamax['compiling']:.1f})",
            *(f"**{peer['warm'] / ours['warm']:.1f}**" for peer in (hmmlearn, dynamax)),
        ]

    times = ["probzoo, s (cold)", "hmmlearn, s", "dynamax, s (cold)"]
    header = ["States", "Sequences", "Gap", *times, "Times faster than hmmlearn", "Than dynamax"]
    return {"hmm.speed": markdown(header, map(cells, result["rows"]))}
