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
from probzoo.engines.gp.laplace import approximate, as_binary_fit
from probzoo.engines.gp.latent import LatentProblem, Terms
from probzoo.engines.gp.settings import ILL_CONDITIONED, correlation_settings
from probzoo.kernels.correlations import Correlation
from probzoo.kernels.latent_process import Process
from probzoo.models.calibration.fit import CalibrationFit
from probzoo.models.calibration.problem import MAX_PHYSICAL, Emulator, Function, Problem
from probzoo.models.calibration.projection import Projector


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
        measure: What the integral is over: the "box" that the physical x span, or the physical "runs".
        starts: How many points the projection starts from.
        correlation: The emulator's, as for `BinaryGP`.
        power: Of the power-exponential correlation, from 1 to 2.

    Example:
        >>> model, line = pz.L2Calibration(starts=2), lambda x, theta: theta * x
        >>> x, y, *_ = model.simulate(400, theta=[0.7], simulator=line)
        >>> fit = model.fit(x, y, simulator=line, bounds=(0, 1))
        >>> print(abs(fit.theta - 0.7) < 3 * fit.theta_se)
        [ True]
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
            simulator: In place of runs, a function of x and a vector theta that gives each row's probability.
            bounds: A (low, high) for each parameter, in a list or by name. By default, sim_theta's range.
            seed: The same seed gives the same result.
            progress: Whether to show a progress bar. By default, long fits do in a terminal or notebook.
            device, precision, executor: How it runs, as docs/devices.md describes.

        Returns:
            The parameters, with their errors and the emulator.
        """
        with running(device, precision, executor, ILL_CONDITIONED):
            problem, rng = Problem(x, y, sim_x, sim_theta, sim_y, simulator, bounds), generator(seed)
            source: Any = problem.function
            emulator = None
            if problem.runs is not None:
                found = approximate(LatentProblem(self._process, Terms(), problem.runs), "laplace", progress)
                source, emulator = Emulator(found), as_binary_fit(found)
            with serial_blas():
                projector = Projector(problem, source, *problem.nodes(self.measure, rng))
                projection = projector.project(self.starts, rng)
                return CalibrationFit._of(self, projector, projection, emulator)._announced()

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

        Args:
            runs, sim_runs: How many physical trials, and how many runs of the simulator.
            theta: The parameters at which the physical trials follow the simulator.
            simulator: As for `fit`. By default its log-odds are 4 (theta_0 - 1/2) + 3 theta_1 sin(2 pi x).
            seed: The same seed gives the same data.

        Returns:
            The arguments of `fit`, in order.
        """
        rng, count = generator(seed), np.size(theta) if simulator else 2
        theta, function = per_input("theta", theta, count), Function(simulator or _example, flat=True)
        x = design(whole_number("runs", runs, 1, MAX_PHYSICAL), 1, None, rng)
        settings = design(whole_number("sim_runs", sim_runs, 1, MAX_PHYSICAL), 1 + count, None, rng)
        probs = function.probs(x, theta)
        sim_probs = np.concatenate([function.probs(row[None, :1], row[1:]) for row in settings])
        y, sim_y = (rng.binomial(1, own.clip(0, 1)) for own in (probs, sim_probs))
        return Simulation(x[:, 0], y, settings[:, 0], settings[:, 1:], sim_y)

    @property
    def numpyro_model(self) -> Callable[..., None]:
        """The generative model of both data sets, as a NumPyro function with the arguments of `fit`."""
        from probzoo.models.calibration.generative import numpyro_function

        return numpyro_function(self._process, self.measure)

    @property
    def _process(self) -> Process:
        return Process(Correlation(self.correlation, self.power), orthogonal=False, constant=False)


def _example(x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    return scipy.special.expit(4 * (theta[0] - 0.5) + 3 * theta[1] * np.sin(2 * np.pi * x))
