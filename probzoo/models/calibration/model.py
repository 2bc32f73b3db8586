"""The model object: settings in, results out."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy  # its submodules load on first use

from probzoo.core.checks import generator, one_of, set_fields, whole_number
from probzoo.core.running.blas import serial_blas
from probzoo.core.running.options import running
from probzoo.engines.gp.designs import design, per_input
from probzoo.engines.gp.settings import ILL_CONDITIONED, correlation_settings
from probzoo.models.binary.model import BinaryGP
from probzoo.models.calibration.fit import CalibrationFit
from probzoo.models.calibration.physical import fit_physical
from probzoo.models.calibration.problem import MAX_PHYSICAL, Problem
from probzoo.models.calibration.projection import Projector
from probzoo.models.calibration.simulators import Emulator, Function


class Simulation(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    sim_x: np.ndarray
    sim_theta: np.ndarray
    sim_y: np.ndarray


@dataclass(frozen=True)
class L2Calibration:
    """The parameters at which a binary simulator's probability comes closest to that of physical trials.

        theta = argmin integral of (eta(x) - p(x, theta))^2 dx

    Args:
        measure: What the integral is over: the "box" that the physical x span, or the physical "runs"
            themselves.
        starts: How many points the projection starts from.
        correlation: The emulator's, as for `BinaryGP`.
        power: Of the power-exponential correlation, from 1 to 2.
    """

    _: KW_ONLY
    measure: str = "box"
    starts: int = 5
    correlation: str = "gaussian"
    power: float = 1.9

    def __post_init__(self) -> None:
        checked = {
            "measure": one_of("measure", self.measure, ("box", "runs")),
            "starts": whole_number("starts", self.starts, 1, 100),
        }
        set_fields(self, checked | correlation_settings(self.correlation, self.power))

    def fit(
        self,
        x: Any,
        y: Any,
        sim_x: Any = None,
        sim_theta: Any = None,
        sim_y: Any = None,
        *,
        simulator: Callable[[np.ndarray, np.ndarray], Any] | None = None,
        bounds: Any = None,
        seed: int = 0,
        progress: bool | None = None,
        device: Any = None,
        precision: str = "float64",
        executor: Executor | None = None,
    ) -> CalibrationFit:
        """Estimate both probabilities, and project one on the other.

        Args:
            x: The settings of the physical trials, a row for each.
            y: Their outcomes: 0 and 1, booleans, or no and yes.
            sim_x: The settings of the simulator's runs. Named columns are matched to those of x.
            sim_theta: The parameters of each run. Column names carry through.
            sim_y: The outcome of each run.
            simulator: In place of runs, a function of x and a vector theta that gives a probability for each
                row.
            bounds: A (low, high) for each parameter, in a list or by name. By default, the range of
                sim_theta.
            seed: The same seed gives the same result.
            progress: Whether to show a progress bar. By default, long fits do in a terminal or notebook.
            device, precision, executor: How it runs, as docs/devices.md describes.
        """
        with running(device, precision, executor, ILL_CONDITIONED):
            problem, rng = Problem(x, y, sim_x, sim_theta, sim_y, simulator, bounds), generator(seed)
            emulator = None if problem.runs is None else self._emulator._fit(problem.runs, progress)
            source: Any = problem.function if emulator is None else Emulator(emulator)
            with serial_blas():
                physical = fit_physical(problem.box.unit(problem.data.inputs), problem.data.response[:, 0])
                projector = Projector(problem, physical, source, *problem.nodes(self.measure, rng))
                return CalibrationFit._of(
                    self, problem, projector, projector.project(self.starts, rng), emulator
                )._announced()

    def simulate(
        self,
        runs: int = 200,
        sim_runs: int = 600,
        *,
        theta: Any = (0.4, 0.6),
        simulator: Callable[[np.ndarray, np.ndarray], Any] | None = None,
        seed: int = 0,
    ) -> Simulation:
        """Draw `(x, y, sim_x, sim_theta, sim_y)`, with one input and the parameters all from 0 to 1.

        The physical trials follow the simulator at `theta`. Its default log-odds are
        4 (theta_0 - 1/2) + 3 theta_1 sin(2 pi x).
        """
        rng, count = generator(seed), np.size(theta) if simulator else 2
        theta, function = per_input("theta", theta, count), Function(simulator or _example, flat=True)
        x = design(whole_number("runs", runs, 1, MAX_PHYSICAL), 1, None, rng)
        settings = design(whole_number("sim_runs", sim_runs, 1, MAX_PHYSICAL), 1 + count, None, rng)
        probs = (
            function.probs(x, theta),
            np.concatenate([function.probs(row[None, :1], row[1:]) for row in settings]),
        )
        y, sim_y = (rng.binomial(1, own.clip(0, 1)) for own in probs)
        return Simulation(x[:, 0], y, settings[:, 0], settings[:, 1:], sim_y)

    @property
    def numpyro_model(self) -> Callable[..., None]:
        """The generative model of both data sets, as a NumPyro function with the arguments of `fit`."""
        from probzoo.models.calibration.generative import numpyro_function

        return numpyro_function(self)

    @property
    def _emulator(self) -> BinaryGP:
        return BinaryGP(0, correlation=self.correlation, power=self.power)


def _example(x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    return scipy.special.expit(4 * (theta[0] - 0.5) + 3 * theta[1] * np.sin(2 * np.pi * x))
