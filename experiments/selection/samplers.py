"""Wu's table 3: the posterior of the size, from his samplers with uniform proposals and no archive."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import probzoo as pz
from experiments import wu_samplers as wu
from experiments.pages import markdown
from experiments.selection import wu_design
from probzoo.inference import Partition
from probzoo.models.selection.sampling import InputSpace, Selection

_LEAST, _MOST, _SLOTS, _INPUTS = 10, 40, 41, 600
# On his data the mode has 27 inputs. These are his means and spreads around it.
_PRINTED = {
    "Wu, 27 inputs": "83.52 (1.09)|84.13 (1.48)|81.03 (10.01)|2.69 (12.05)",
    "Wu, 28 inputs": "14.92 (0.96)|14.34 (1.26)|13.74 (2.27)|0.48 (2.13)",
    "Wu, 29 inputs": "1.44 (0.16)|1.42 (0.22)|1.38 (0.29)|0.05 (0.21)",
}


def run(quick: bool) -> dict[str, Any]:
    reference = pz.VariableSelection(intercept="shrunk", evaluations=20_000_000).fit(*wu_design.draw(0))
    with jax.enable_x64(True):
        space = InputSpace.of(reference._problem)

        def start(key: jax.Array) -> Selection:
            return space.at(jnp.full(_SLOTS, _INPUTS).at[:20].set(jax.random.permutation(key, _INPUTS)[:20]))

        found = wu.estimates(
            lambda selection: selection.score,
            space.proposal(),
            Partition(_MOST - _LEAST + 1, lambda selection, _: selection.size - _LEAST),
            start,
            wu.Settings(200_000 if quick else 6_000_000, 20, 400, 400, 0.1, 50_000),
            2 if quick else 10,
            crossover=wu.subset_crossover(space, _INPUTS),
        )
    truth = reference.size_probs[_LEAST : _MOST + 1]
    reached = {name: int(np.sum(rows[:, 30 - _LEAST :].sum(1) > 0.5)) for name, rows in found.items()}
    return {**wu.summarised(found, truth / truth.sum()), "reached": reached}


def tables(result: dict[str, Any]) -> dict[str, str]:
    rows = [[size, *wu.cells(result, size - _LEAST)] for size in (10, 11, 30, 31, 32)]
    reached = [f"Runs, of {result['runs']}, with most mass on 30 or more", "", *result["reached"].values()]
    printed = [[name, "", *cells.split("|")] for name, cells in _PRINTED.items()]
    return {
        "selection.wu": markdown(
            ["Inputs", "Reference", *wu.NAMES], [*rows, wu.error_row(result), reached, *printed]
        )
    }
