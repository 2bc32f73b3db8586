"""L2 calibration against scikit-learn, the printed sandwich, NumPyro and known truths."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from scipy import special
from sklearn.linear_model import LogisticRegression

import probzoo as pz
from probzoo.kernels.logistic import ridge_path
from probzoo.models.calibration.physical import CORRELATION, fit_physical
from probzoo.models.calibration.problem import Emulator
from tests.zoo import assert_same

MODEL = pz.L2Calibration()
DATA = MODEL.simulate(400, 300, seed=1)


def curve(x):
    return special.expit(np.sin(5 * x) / 2)


def line(x, theta):
    return 0.5 + theta[0] * (x - 0.5)


def trials(x, seed=0):
    return x, np.random.default_rng(seed).random(len(x)) < curve(x)


def test_ridge_path_matches_scikit_learn_and_true_leave_one_out(x64):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(60, 4))
    y = 1.0 * (rng.logistic(size=60) < features[:, 0])
    losses, coefficients, _ = jax.jit(ridge_path)(features, y, np.ones(60), np.outer([10, 2], np.ones(4)))
    peer = LogisticRegression(C=0.5, fit_intercept=False, tol=1e-10)
    np.testing.assert_allclose(coefficients[1], peer.fit(features, y).coef_[0], atol=1e-5)
    kept = ~np.eye(60, dtype=bool)
    left_out = [
        peer.fit(features[rows], y[rows]).predict_log_proba(features[~rows])[0, int(y[~rows][0])]
        for rows in kept
    ]
    assert losses[1] == pytest.approx(-np.mean(left_out), abs=1e-3)


@pytest.mark.parametrize("measure", ["box", "runs"])
def test_a_linear_simulator_gives_least_squares_and_sungs_sandwich(measure):
    x, y = trials(np.linspace(0, 1, 2000))
    fit = pz.L2Calibration(measure=measure).fit(x, y, simulator=line, bounds=[(-1, 1)])
    sandwich = 12 * np.sqrt(np.mean(curve(x) * (1 - curve(x)) * (x - 0.5) ** 2) / 2000)
    assert fit.theta_se[0] == fit.sandwich_se[0] == pytest.approx(sandwich, rel=0.05)
    assert fit.theta[0] == pytest.approx(12 * np.mean((y - 0.5) * (x - 0.5)), abs=0.3 * sandwich)
    assert fit.distance == pytest.approx(
        np.sqrt(np.mean(np.diff(fit.table()[["physical", "calibrated"]]) ** 2)), rel=0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["box", "runs"])
def test_errors_hold_on_an_uneven_design_and_the_measure_sets_the_target(measure):
    x = np.linspace(0, 1, 400) ** 2
    nodes = x if measure == "runs" else np.linspace(0, 1, 400)
    truth = np.mean((curve(nodes) - 0.5) * (nodes - 0.5)) / np.mean((nodes - 0.5) ** 2)
    model = pz.L2Calibration(measure=measure, starts=1)
    fits = [model.fit(*trials(x, seed), simulator=line, bounds=[(-1, 1)]) for seed in range(30)]
    z = np.array([(fit.theta[0] - truth) / fit.theta_se[0] for fit in fits])
    assert abs(z.mean()) < 4 / 30**0.5
    assert abs(z.std() - 1) < 3.5 / 60**0.5


@cache
def emulated():
    return MODEL.fit(*DATA)


@pytest.mark.interface
def test_the_emulator_is_the_fit_of_a_binary_gp_and_is_saved_as_one(tmp_path):
    emulator = emulated().emulator
    assert emulator.model == pz.BinaryGP(0)
    assert_same(
        emulator,
        pz.BinaryGP(0).fit(
            pd.DataFrame(np.column_stack(DATA[2:4]), columns=["x[0]", "theta[0]", "theta[1]"]), DATA.sim_y
        ),
    )
    emulated().save(tmp_path / "fit.nc")
    assert_same(emulator, pz.load(tmp_path / "fit.nc").emulator)


def test_an_emulator_finds_the_truth_and_adds_its_own_error():
    fit = emulated()
    assert (np.abs(fit.theta - [0.4, 0.6]) < 3.5 * fit.theta_se).all()
    assert (fit.theta_se > 1.2 * fit.sandwich_se).all()
    pd.testing.assert_series_equal(
        fit.summary()["upper"] - fit.theta, 1.959964 * fit.summary()["se"], check_names=False
    )


def test_the_emulators_covariance_is_that_of_its_predictions(x64):
    fit = emulated().emulator
    x, theta = np.array([[0.2], [0.2], [0.7]]), np.array([0.4, 0.6])
    covariance, prediction = (
        Emulator(fit._laplace).covariance(x, theta[None], np.eye(3)[None]),
        fit.predict([[*own, *theta] for own in x]),
    )
    np.testing.assert_allclose(np.diag(covariance) ** 0.5, prediction.sd, rtol=0.03)  # it is of first order
    assert covariance[0, 1] == pytest.approx(covariance[0, 0])


@pytest.mark.parametrize(
    ("simulator", "bounds", "message"),
    [
        (line, {"slope": (0.2, 0.9)}, r"on a bound for theta\[slope\]"),
        (
            lambda x, theta: line(x, [theta.sum()]),
            [(-0.5, 0.3)] * 2,
            r"no more than the bounds do about theta\[0\], theta\[1\]",
        ),
        (lambda x, theta: line(x, -(theta**2)), [(-1, 1)], "fits about as well"),
    ],
    ids=["bound", "ridge", "mirror"],
)
def test_doubtful_optima_are_flagged(simulator, bounds, message):
    with pytest.warns(pz.ProbzooWarning) as caught:
        fit = MODEL.fit(*trials(np.linspace(0, 1, 400)), simulator=simulator, bounds=bounds)
    assert pd.Series([str(warning.message) for warning in caught]).str.contains(message).any()
    assert np.isfinite(fit.summary()).all(axis=None)


def test_the_kernel_regression_is_the_mode_of_the_numpyro_function(x64):
    x, y = trials(np.linspace(0, 1, 60), 1)
    y = y | (x < 0.3)
    physical = fit_physical(x[:, None], 1.0 * y)
    level, length, scale = physical.coefficients[0], physical.basis.length, physical.scale
    root = np.linalg.cholesky(CORRELATION(x[:, None], x[:, None], np.array([length])) + 1e-8 * np.eye(60))
    noise = scale * root.T @ (y - physical.probs(x[:, None]))  # the condition for a mode
    at = {"physical_level": level, "kernel_length": length, "kernel_scale": scale, "physical_noise": noise}
    sites = handlers.trace(handlers.substitute(MODEL.numpyro_model, at)).get_trace(
        x, y, simulator=line, bounds=[(-1, 1)]
    )
    np.testing.assert_allclose(sites["y"]["fn"].mean, physical.probs(x[:, None]), atol=1e-3)
    assert float(sites["theta"]["value"][0]) == pytest.approx(
        max(12 * np.mean((physical.probs(x[:, None]) - 0.5) * (x - 0.5)), -1), abs=0.05
    )


def test_names_words_and_units_carry_through():
    x, y, sim_x, sim_theta, sim_y = DATA
    physical, simulated = (pd.DataFrame({"dose": 1e6 * own}) for own in (x, sim_x))
    thetas = pd.DataFrame(sim_theta * [1e-6, 1e3], columns=["on", "off"])
    fit = MODEL.fit(
        physical,
        np.where(y, "yes", "no"),
        sim_x=simulated.assign(other=1),
        sim_theta=thetas,
        sim_y=sim_y == 1,
    )
    np.testing.assert_allclose(fit.theta[["on", "off"]] / [1e-6, 1e3], emulated().theta, atol=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": 0 * DATA.y}, "y is all zeros"),
        ({"sim_y": None}, "Give either"),
        ({"simulator": line}, "Give either"),
        (
            {"sim_theta": np.where(np.arange(300)[:, None] == 4, np.nan, DATA.sim_theta)},
            "sim_theta is missing at row 4",
        ),
        ({"sim_theta": DATA.sim_theta[:9]}, "sim_theta has 9 rows"),
        ({"sim_theta": DATA.sim_theta * [1, 0]}, r"theta\[1\]' constant"),
        ({"sim_x": 60 * DATA.sim_x + 100}, "Check the units"),
        ({"bounds": [(0, 1), (0, 9)]}, "Check the units"),
        ({"bounds": [(0, 1)]}, "each of the 2 parameters"),
        ({"bounds": {"z": (0, 1)}}, "bounds names 'z'"),
    ],
)
def test_mismatched_data_are_refused(changes, message):
    with pytest.raises(pz.InputError, match=message):
        MODEL.fit(**DATA._asdict() | changes)


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        (lambda x, theta: x + 3, "no probability"),
        (lambda x, theta: [0.5], "a probability for each"),
        (lambda x, theta, rng=np.random.default_rng(0): rng.random(len(x)) < 0.5, "two answers"),  # noqa: B008
    ],
)
def test_unusable_simulators_are_refused(simulator, message):
    with pytest.raises(pz.InputError, match=message):
        MODEL.fit(DATA.x, DATA.y, simulator=simulator, bounds=(0, 1))
