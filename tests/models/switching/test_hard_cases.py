"""Awkward data give a finite fit or a plain diagnosis."""

import warnings

import numpy as np
import pytest

import probzoo as pz

MODEL = pz.SwitchingAR()


def fit_and_notes(y, model=MODEL):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pz.ProbzooWarning)
        fit = model.fit(y)
        for part in (fit.summary(), fit.table().filter(like="prob"), fit.subjects(), fit.forecast(2).table()):
            assert np.isfinite(part.to_numpy()).all()
    return fit, " ".join(fit.notes)


@pytest.mark.parametrize("shape", [(1, 500), (4, 100)])
def test_random_walk(shape):
    assert "random walk" in fit_and_notes(list(np.random.default_rng(0).standard_normal(shape).cumsum(1)))[1]


def test_strong_but_stationary_memory_is_no_random_walk():
    assert not pz.SwitchingAR(1).fit(pz.SwitchingAR(1).simulate(500, coefficients=[0.9]).y).notes


@pytest.mark.parametrize(("size", "subjects"), [(60, 1), (1e6, 1), (1e12, 1), (1e6, 3)])
def test_huge_outlier_is_named(size, subjects):
    y = MODEL.simulate([100] * subjects).y
    y[0][40] = size
    assert f"The value {size:g} at observation 40 of sequence 0" in fit_and_notes(y)[1]


def test_missing_values_and_tiny_subjects():
    y = MODEL.simulate([60] * 4).y
    y[0][[0, 5, 6, 59]] = np.nan
    fit, notes = fit_and_notes([*y, [1.0, 2.0]])
    assert fit.converged
    assert not notes
    assert fit.effect_sds[-1] > fit.effect_sds[:-1].max()
    more, notes = fit_and_notes([*y, [1.0, 2.0], [3.0], [np.nan] * 3])
    assert "take no part in the fit: 5 and 1 more" in notes
    assert more.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-3)
    np.testing.assert_allclose([more.effects[-1], more.effect_sds[-1]], [0, more.effect_scale], atol=1e-4)


@pytest.mark.parametrize("method", ["quadrature", "mcem"])
def test_subjects_that_are_all_alike_have_no_effects(method):
    y = MODEL.simulate(100).y
    fit, _ = fit_and_notes([y] * 3, pz.SwitchingAR(method=method))
    assert fit.converged
    assert fit.effect_scale == 0
    assert fit.log_likelihood == pytest.approx(3 * MODEL.fit(y).log_likelihood, abs=0.02)
    assert 0 == fit.summary().loc["effect_scale", "lower"] < fit.summary().loc["effect_scale", "upper"] < 1.5


def test_effects_far_larger_than_the_noise():
    simulated = MODEL.simulate([80] * 8, scales=[0.5, 0.5], effect_scale=100)
    fit = MODEL.fit(simulated.y)
    assert np.mean(np.concatenate(fit.path) == np.concatenate(simulated.path)) > 0.98


def test_answer_does_not_depend_on_units():
    y = MODEL.simulate([60] * 4).y
    fit, scaled = MODEL.fit(y), MODEL.fit([1e-6 * own for own in y])
    assert scaled.log_likelihood == pytest.approx(fit.log_likelihood + 236 * np.log(1e6), abs=1e-3)
    np.testing.assert_allclose(scaled.forecast().upper, 1e-6 * fit.forecast().upper, rtol=1e-2)


def test_exact_and_rounded_data_stop_at_a_floor():
    assert "held at a floor" in fit_and_notes(np.arange(100.0))[1]
    fit, notes = fit_and_notes(np.random.default_rng(0).integers(2, size=200))
    assert "held at a floor" in notes
    np.testing.assert_allclose(fit.scales, 12**-0.5)


def test_stopping_early_is_reported():
    with pytest.warns(pz.ConvergenceWarning, match="Raise max_iter or mc_draws"):
        assert (
            not pz.SwitchingAR(method="altman", max_iter=1, mc_draws=5)
            .fit(MODEL.simulate([60] * 4).y)
            .converged
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pz.SwitchingAR(order=(1, 2, 3)), "one for each of the 2 states"),
        (lambda: pz.SwitchingAR(order=-1), "order must be a whole number"),
        (lambda: pz.SwitchingAR(method="em"), "method must be one of"),
        (lambda: MODEL.fit([1.0] * 50), "constant"),
        (lambda: MODEL.fit([1, np.nan, 2, np.nan] * 20), "too few observations whose lags"),
        (lambda: MODEL.fit(np.zeros(14_000_000)), "too many"),
        (lambda: pz.SwitchingAR(method="altman").fit(MODEL.simulate([60_000] * 2).y), "Lower mc_draws"),
        (lambda: MODEL.fit(MODEL.simulate(100).y).forecast(10**6), "too many"),
        (lambda: MODEL.simulate(2000, coefficients=[3, 3]), "overflow"),
        (lambda: pz.SwitchingAR(order=(0, 1)).simulate(coefficients=[0.1, 0.1]), "zero beyond"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(pz.InputError, match=message):
        call()
