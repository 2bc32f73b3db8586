"""Pop-SAMC in one call."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from probzoo.core.checks import generator, jax_key, number_between, whole_number
from probzoo.core.errors import InputError
from probzoo.core.posterior import check_kept, draws_and_chains, mixing_problem
from probzoo.core.progress import progress_bar
from probzoo.core.running.checkpoints import Checkpoint, resuming
from probzoo.core.running.options import running
from probzoo.inference.flatness import histogram_problem
from probzoo.inference.multimodal.descent import SWEEPS
from probzoo.inference.multimodal.estimates import band_table, resampled
from probzoo.inference.multimodal.posterior import SAMCPosterior
from probzoo.inference.multimodal.stages import KEPT_ROUNDS, ROUNDS, run_stages
from probzoo.inference.multimodal.target import Target, from_log_density, from_numpyro

_WALKERS_PER_CHAIN = 8
_LEAST_STEPS = 10 * ROUNDS


def run_pop_samc(
    target: Callable[..., Any],
    initial: Any = None,
    *,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    evaluations: int = 2_000_000,
    draws: int = 1000,
    chains: int = 4,
    barrier: float = 20.0,
    seed: int = 0,
    progress: bool | None = None,
    device: Any = None,
    checkpoint: Checkpoint = None,
) -> SAMCPosterior:
    """Sample a continuous target that may have many modes. It needs no gradients and no tuning.

    Args:
        target: A NumPyro model, or with `initial` a log density written in JAX.
        initial: A point at which the log density is finite: an array, or a dict or other pytree of them.
        args, kwargs: For `target`. A log density gets them after the position.
        evaluations: About how often to evaluate the density, of which 40% go to tuning.
        draws: Resampled draws on each chain.
        chains: Groups of eight walkers.
        barrier: How far above the target's usual energies the walkers are made to climb.
        seed: The same seed gives the same result.
        progress: Whether to show a progress bar. By default, long runs do in a terminal or notebook.
        device, checkpoint: How it runs, as docs/devices.md describes. The walkers share one device.
    """
    draws, chains = draws_and_chains(draws, chains, 128)
    walkers, barrier = chains * _WALKERS_PER_CHAIN, number_between("barrier", barrier, 0)
    steps = whole_number("evaluations", evaluations, _LEAST_STEPS * walkers) / walkers / ROUNDS
    keeps, rng = min(max(math.ceil(draws / KEPT_ROUNDS), 10), int(steps)), generator(seed)
    thin = round(steps / keeps)
    with (
        running(device, "float64", None, "its energies may be large"),
        progress_bar("Sampling", ROUNDS, progress) as bar,
    ):
        flat = _as_target(target, initial, tuple(args), dict(kwargs or {}), walkers, rng)
        variables = jax.jit(jax.vmap(flat.variables))
        values = sum(leaf.size for leaf in jax.eval_shape(variables, flat.starts).values())
        check_kept(draws, chains, values // chains)
        # A function cannot be compared with the last run's, but its values can, to the digits that last.
        energies = (
            None if checkpoint is None else jax.lax.map(flat.log_density, flat.starts).astype("float32")
        )
        with resuming(checkpoint, energies, flat.starts, keeps, thin, barrier, seed):
            outcome = run_stages(flat, keeps, thin, barrier, rng, bar.update)
        # Walker after walker, so that ArviZ sees both a walker's slow steps and walkers that disagree.
        positions, _, log_weights = (a.swapaxes(0, 1).reshape(-1, *a.shape[2:]) for a in outcome.draws)
        weighted = {
            name: np.array(a).reshape(chains, -1, *a.shape[1:]) for name, a in variables(positions).items()
        }
    weights = np.exp(log_weights - log_weights.max()).reshape(chains, -1)
    plain = resampled(weighted, weights, draws, rng)
    bands = band_table(outcome)
    problem = histogram_problem(bands["frequency"].to_numpy(), bands["desired"].to_numpy(), "band")
    problem = problem or mixing_problem(plain, "Raise evaluations.")
    notes = [problem] if problem else []
    if outcome.nans:
        notes.append(
            f"The log density was NaN or plus infinity at {outcome.nans:,} proposals, which were rejected."
        )
    return SAMCPosterior(
        draws=plain,
        weighted_draws=weighted,
        weights=weights / weights.sum(),
        step_sizes=dict(zip(flat.coordinates, outcome.tuning.step_sizes.tolist(), strict=True)),
        evaluations=walkers * (ROUNDS * (keeps * thin + 1) + SWEEPS * len(flat.coordinates) + 1),
        acceptance_rate=outcome.accepted / (walkers * KEPT_ROUNDS * keeps * thin),
        nan_proposals=outcome.nans,
        converged=problem is None,
        notes=tuple(notes),
        _bands=bands,
    )._announced()


def _as_target(
    target: Any, initial: Any, args: tuple, kwargs: dict[str, Any], walkers: int, rng: np.random.Generator
) -> Target:
    if not callable(target):
        raise InputError(f"target must be a log density or a NumPyro model, not {target!r:.40}.")
    if initial is not None:
        return from_log_density(lambda position: target(position, *args, **kwargs), initial, walkers, rng)
    try:
        inspect.signature(target).bind(*args, **kwargs)
    except TypeError as error:
        raise InputError(
            f"Cannot call target: {error}. Give initial for a log density, or args for a model."
        ) from None
    return from_numpyro(partial(target, *args, **kwargs), walkers, jax_key(rng))
