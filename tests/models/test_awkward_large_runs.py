"""Awkward runs, for the two emulators of many runs."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import probzoo as pz

RNG = np.random.default_rng(0)
X, NEW = RNG.random((500, 3)), RNG.uniform(0.05, 0.95, (48, 3))
both = pytest.mark.parametrize("model", [pz.LocalGP(), pz.MRFA()], ids=["local", "mrfa"])


def surface(x):
    return np.sin(4 * x[:, 0]) + x[:, 1] ** 2 * x[:, 2]


Y = surface(X)


@cache
def plain(model):
    return model.fit(X, Y)


@both
def test_repeats_that_agree_change_nothing(model):
    fit = model.fit(np.vstack([X, X[:90] + 1e-11]), np.append(Y, Y[:90]))
    np.testing.assert_allclose(fit.predict(NEW).mean, plain(model).predict(NEW).mean, atol=1e-4)
    assert len(fit.table()) == 590


@both
@pytest.mark.parametrize("sites", [250, 20])
def test_repeats_that_disagree_are_noise(model, sites):
    x = np.tile(np.linspace(0, 1, sites), 4000 // sites)
    fit = model.fit(x, np.random.default_rng(1).normal(np.sin(4 * x), 0.1))
    prediction = fit.predict(x[:sites])
    assert np.abs(prediction.mean - np.sin(4 * x[:sites])).max() < 0.08
    assert np.median(prediction.sd) == pytest.approx(0.1, rel=0.25)


@both
def test_units_and_an_offset_carry_through(model):
    units = np.array([1e-6, 1e6, 1])
    scaled = model.fit((X + 3) * units, Y + 1e6).predict((NEW + 3) * units)
    np.testing.assert_allclose(scaled.mean - 1e6, surface(NEW), atol=1e-3)
    np.testing.assert_allclose(scaled.mean - 1e6, plain(model).predict(NEW).mean, atol=1e-4)


@both
def test_constants(model):
    with pytest.raises(pz.InputError, match="y is constant"):
        model.fit(X, np.ones(500))
    with pytest.warns(pz.ProbzooWarning, match="Constant inputs were left out: 1"):
        fit = model.fit(np.insert(X, 1, 7, axis=1), Y)
    np.testing.assert_allclose(fit.predict(np.insert(NEW, 1, 7, axis=1)).mean, plain(model).predict(NEW).mean)
    assert getattr(fit, "active_inputs", [0, 2, 3]) == [0, 2, 3]
    fit.plot().canvas.draw()


@both
def test_inputs_with_few_levels(model):
    x, new = (np.column_stack([own[:, 0], (own[:, 1:] * [2, 1]).round()]) for own in (X, NEW))
    fit = model.fit(x, surface(x))
    np.testing.assert_allclose(fit.predict(new).mean, surface(new), atol=1e-3)
    if isinstance(model, pz.MRFA):
        with pytest.warns(pz.ProbzooWarning, match="only 3 values of 1"):
            fit.predict([0.5, 0.5, 1])


@both
@pytest.mark.filterwarnings("ignore:These inputs are linear")
def test_collinear_inputs(model):
    x, new = (np.column_stack([own, 2 * own[:, 0], own[:, 1] + own[:, 2]]) for own in (X, NEW))
    fit = model.fit(x, Y)
    np.testing.assert_allclose(fit.predict(new).mean, surface(NEW), atol=0.01)
    assert isinstance(model, pz.LocalGP) or fit.notes[0].endswith("cannot be told apart: 3, 4.")


@both
def test_an_output_that_is_flat_in_most_places(model):
    prediction = model.fit(X, np.maximum(X[:, 0] - 0.8, 0) ** 2).predict(NEW)
    assert np.isfinite(list(prediction)).all()
    np.testing.assert_allclose(prediction.mean, np.maximum(NEW[:, 0] - 0.8, 0) ** 2, atol=1e-3)


@both
@pytest.mark.parametrize("count", [4, 12])
def test_very_few_runs(model, count):
    x = np.linspace(0, 1, count)
    fit = model.fit(x, np.exp(x))
    prediction = fit.predict(middles := (x[1:] + x[:-1]) / 2)
    assert ((prediction.lower < np.exp(middles)) & (np.exp(middles) < prediction.upper)).all()
    assert np.isfinite(fit.table()).all(axis=None)


@both
def test_names_and_points_outside_the_box(model):
    frame, new = (pd.DataFrame(own, columns=["a", "b", "c"]) for own in (X, NEW))
    fit = model.fit(frame, Y)
    np.testing.assert_array_equal(fit.predict(new[["c", "b", "a"]]).mean, fit.predict(NEW).mean)
    with pytest.warns(pz.ProbzooWarning, match="first row 1, lie .*outside"):
        far = fit.predict(points := np.array([[0.5, 0.5, 0.5], [1.4, 0.5, 0.5], [1e6, 0.5, 0.5]]))
    assert (far.sd[1:] > 10 * far.sd[0]).all()
    assert abs(far.mean[1] - surface(points)[1]) < 4 * far.sd[1]
