"""Awkward runs, for both models of a numeric output."""

import numpy as np
import pandas as pd
import pytest

import probzoo as pz

RNG = np.random.default_rng(0)
X, NEW = RNG.random((28, 2)), RNG.uniform(0.1, 0.9, (40, 2))
both = pytest.mark.parametrize("model", [pz.Kriging(), pz.SubaggedGP()], ids=["kriging", "subagging"])


def surface(x):
    return np.sin(4 * x[:, 0]) + x[:, 1] ** 2


Y = surface(X)


@both
@pytest.mark.parametrize("gap", [0, 1e-10])
def test_repeats_that_agree_change_nothing(model, gap):
    doubled = np.vstack([X, X[:9] + gap])
    fit = model.fit(doubled, surface(doubled))
    np.testing.assert_allclose(list(fit.predict(NEW)), list(model.fit(X, Y).predict(NEW)), atol=1e-4)
    assert len(fit.table()) == 37


@both
@pytest.mark.parametrize("gap", [0, 1e-10])
def test_repeats_that_disagree_are_noise(model, gap):
    doubled = np.vstack([X, X + gap])
    y = surface(doubled) + np.random.default_rng(1).normal(0, 0.05, 56)
    fit = model.fit(doubled, y)
    assert fit.scale * fit.nugget**0.5 == pytest.approx(0.05, rel=4 / 56**0.5)
    assert np.abs(fit.predict(NEW).mean - surface(NEW)).max() < 0.15
    with pytest.raises(pz.InputError, match="Rows 0 and 28 have the same inputs"):
        type(model)(nugget=0).fit(doubled, y)


@both
@pytest.mark.parametrize("count", [10, 200])
def test_a_very_smooth_function_on_even_points(model, count):
    x, new = np.linspace(0, 1, count), np.linspace(0, 1, 77)
    fit = model.fit(x, np.exp(x))
    prediction, kriging = fit.predict(new), isinstance(model, pz.Kriging)
    assert np.abs(prediction.mean - np.exp(new)).max() < (1e-5 if kriging else 1e-3)
    assert np.mean((prediction.lower < np.exp(new)) & (np.exp(new) < prediction.upper)) > 0.9
    assert not kriging or (fit.nugget_rule == "condition number" and 0 < fit.nugget < 1e-12)


@both
def test_units_carry_through(model):
    plain, units = model.fit(X, Y).predict(NEW), np.array([1e-6, 1e6])
    scaled = model.fit((X + 3) * units, 1000 * Y + 1e6).predict((NEW + 3) * units)
    np.testing.assert_allclose((scaled.mean - 1e6) / 1000, plain.mean, atol=1e-5)
    np.testing.assert_allclose(scaled.sd / 1000, plain.sd, rtol=0.01)


@both
def test_constants(model):
    with pytest.raises(pz.InputError, match="y is constant"):
        model.fit(X, np.full(28, 0.1))
    with pytest.raises(pz.InputError, match="no input that varies"):
        model.fit(np.ones((28, 2)), Y)
    with pytest.warns(pz.ProbzooWarning, match="Constant inputs were left out: 1"):
        fit = model.fit(np.insert(X, 1, 7, axis=1), Y)
    np.testing.assert_array_equal(
        fit.predict(np.insert(NEW, 1, 7, axis=1)).mean, model.fit(X, Y).predict(NEW).mean
    )
    assert np.isfinite(fit.summary()).all(axis=None)


@pytest.mark.parametrize(
    "model", [pz.Kriging("matern", "linear"), pz.SubaggedGP()], ids=["kriging", "subagging"]
)
def test_collinear_inputs_and_an_exact_plane(model):
    with pytest.warns(pz.ProbzooWarning, match="get no slope: 2"):
        fit = model.fit(np.column_stack([X, X.sum(1)]), 1 + 2 * X[:, 0])
    np.testing.assert_allclose(fit.summary()["estimate"][:3], [1, 2, 0], atol=1e-8)


@both
def test_names_missing_values_and_far_points(model):
    frame, new = pd.DataFrame(X, columns=["a", "b"]), pd.DataFrame(NEW, columns=["a", "b"])
    fit = model.fit(frame, Y)
    np.testing.assert_array_equal(fit.predict(new[["b", "a"]].assign(c=1)).mean, fit.predict(NEW).mean)
    assert fit.lengths.index.tolist() == ["a", "b"]
    with pytest.raises(pz.InputError, match="missing at row 5, column 'b'"):
        model.fit(frame.mask(frame == X[5, 1]), Y)
    with pytest.warns(pz.ProbzooWarning, match="first row 1, lie well outside"):
        far = fit.predict([[0.5, 0.5], [30, 0.5]])
    assert far.sd[1] > 10 * far.sd[0]


def test_noise_alone_is_flagged():
    with pytest.warns(pz.ProbzooWarning, match="predicted poorly"):
        pz.Kriging().fit(X, np.random.default_rng(0).normal(size=28))


def test_sizes_past_the_limits_are_refused():
    many = np.linspace(0, 1, 5001)
    with pytest.raises(pz.InputError, match=r"up to 5,000\. Use LocalGP, MRFA or SubaggedGP"):
        pz.Kriging().fit(many, many)
    with pytest.raises(pz.InputError, match="sample takes up to 1,000"):
        pz.Kriging().sample(many[:1001], many[:1001])
    with pytest.raises(pz.InputError, match="3 distinct runs"):
        pz.Kriging().fit(np.tile(X[:3], (4, 1)), np.tile(Y[:3], 4))
    with pytest.raises(pz.InputError, match="joint paths take up to"):
        pz.Kriging().fit(X, Y).paths(np.column_stack([many, many]))


@pytest.mark.parametrize(
    "settings",
    [
        {"correlation": "rbf"},
        {"trend": "cubic"},
        {"nugget": -1},
        {"nugget": "yes"},
        {"power": 3},
        {"restarts": 0},
        {"max_length": 0},
    ],
    ids=str,
)
def test_bad_settings_are_named(settings):
    with pytest.raises(pz.InputError, match=next(iter(settings))):
        pz.Kriging(**settings)
