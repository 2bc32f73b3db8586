import numpy as np
import pandas as pd
import pytest

import probzoo as pz

X, Y = pz.VariableSelection().simulate(60, coefficients=[2, -2, 0, 0, 0])
FRAME = pd.DataFrame(X, columns=["a", "b c", "µ", "$d$", "e"])
both_ways = pytest.mark.parametrize("method", ["exact", "pop-samc"])


@both_ways
def test_constant_columns_change_nothing(method):
    with pytest.warns(pz.ProbzooWarning, match="left out: 0, 3"):
        fit = pz.VariableSelection(method).fit(np.insert(X, [0, 2], [1, 0], axis=1), Y)
    plain = pz.VariableSelection(method).fit(X, Y)
    np.testing.assert_allclose(fit.inclusion_probs, np.insert(plain.inclusion_probs, [0, 2], 0))
    assert fit.best_model.tolist() == [1, 2]
    assert np.isfinite(fit.summary()).all(axis=None)


@both_ways
def test_copies_share_their_probability(method):
    with pytest.warns(pz.ProbzooWarning, match="'a' and 'copy' are .* copies"):
        fit = pz.VariableSelection(method).fit(FRAME.assign(copy=3 - 2 * FRAME["a"]), Y)
    np.testing.assert_allclose(
        fit.inclusion_probs[["a", "copy"]], 0.5, atol=1e-9 + 4.5 * fit.monte_carlo_error
    )
    assert fit.inclusion_probs[["a", "copy"]].sum() == pytest.approx(1)


@both_ways
def test_collinear_columns_never_enter_together(method):
    fit = pz.VariableSelection(method).fit(np.column_stack([X, X[:, 0] + X[:, 1]]), Y)
    np.testing.assert_allclose(fit.inclusion_probs[[0, 1, 5]], 2 / 3, atol=1e-6 + 4.5 * fit.monte_carlo_error)
    assert fit.size_probs[6] == 0
    assert np.isfinite(fit.table()).all(axis=None)


@pytest.mark.filterwarnings("ignore:The inputs")
@pytest.mark.parametrize("rank", [1, 2, 5])
def test_many_inputs_of_low_rank(rank):
    inputs = X[:, :rank] @ np.random.default_rng(0).standard_normal((rank, 20))
    exact, fit = (pz.VariableSelection(method).fit(inputs, Y) for method in ("exact", "pop-samc"))
    assert fit.converged
    np.testing.assert_allclose(fit.inclusion_probs, exact.inclusion_probs, atol=4.5 * fit.monte_carlo_error)
    np.testing.assert_allclose(fit.table(), exact.table(), atol=0.05)  # a twentieth of the noise's sd


def test_an_effect_lost_to_near_collinearity_is_reported():
    years = np.linspace(2000, 2020, 60)
    y = ((years - 2010) / 10) ** 3 + 0.02 * X[:, 0]
    with pytest.warns(pz.ProbzooWarning, match="too nearly a combination"):
        pz.VariableSelection().fit(years[:, None] ** [1, 2, 3], y)
    assert pz.VariableSelection().fit((years[:, None] - 2010) ** [1, 2, 3], y).best_model.tolist() == [2]


@pytest.mark.parametrize("inputs", [300, pytest.param(2500, marks=pytest.mark.slow)])
def test_far_more_inputs_than_rows(inputs):
    wide, y = pz.VariableSelection().simulate(40, coefficients=np.r_[3, -3, 3, np.zeros(inputs - 3)])
    assert pz.VariableSelection().fit(wide, y).best_model.tolist() == [0, 1, 2]
    assert pz.VariableSelection().fit(wide[:, :2:-1], y - wide[:, :3] @ [3, -3, 3]).size_probs[0] > 0.9


@pytest.mark.slow
def test_the_range_of_sizes_needs_no_help():
    inputs, y = pz.VariableSelection().simulate(300, coefficients=np.r_[np.ones(55), np.zeros(15)])
    assert set(range(55)) <= set(pz.VariableSelection().fit(inputs, y).best_model)


@pytest.mark.filterwarnings("ignore:The limit")
def test_a_small_g_widens_the_range_to_where_the_mass_is():
    inputs, y = pz.VariableSelection().simulate(40, coefficients=np.zeros(20))
    exact, fit = (pz.VariableSelection(method, g=0.3).fit(inputs, y) for method in ("exact", "pop-samc"))
    np.testing.assert_allclose(fit.size_probs, exact.size_probs, atol=4.5 * fit.monte_carlo_error)


@both_ways
def test_a_perfect_fit(method):
    fit = pz.VariableSelection(method).fit(X, X[:, 0] - X[:, 3])
    assert fit.best_model.tolist() == [0, 3]
    assert np.isfinite(fit.summary()).all(axis=None)


def test_units_do_not_matter():
    plain, moved = (
        pz.VariableSelection().fit(X, Y),
        pz.VariableSelection().fit(X * [1e-170, 1, 1e9, 1, 1] + [0, 1e8, 0, 0, 0], 1000 * Y + 1e8),
    )
    # An offset of 1e8 takes eight of an input's digits.
    np.testing.assert_allclose(moved.inclusion_probs, plain.inclusion_probs, rtol=1e-6)
    np.testing.assert_allclose(moved.table()["upper"], 1000 * plain.table()["upper"] + 1e8, rtol=1e-10)


def test_summary_and_draws_are_in_the_users_units():
    units = np.array([1e-3, 1, 50, 1, 1])
    plain, scaled = (
        pz.VariableSelection().sample(*data, draws=500) for data in ((X, Y), (X * units, 7 * Y + 3))
    )
    for old, new, mean in (
        (plain.summary().drop("size"), scaled.summary().drop("size"), "mean"),
        (plain.fit.summary(), scaled.fit.summary(), "estimate"),
    ):
        np.testing.assert_allclose(new["sd"], old["sd"] * 7 / np.r_[1, units, 1])
        np.testing.assert_allclose(new[mean], old[mean] * 7 / np.r_[1, units, 1] + np.r_[3, np.zeros(6)])
    assert scaled.draws["size"].dtype.kind == "i"


def test_names_carry_through():
    fit = pz.VariableSelection().fit(FRAME, pd.Series(Y, name="price"))
    assert fit.inclusion_probs.index.tolist() == FRAME.columns.tolist()
    assert fit.best_model.tolist() == list(fit.top_models().loc[0, "inputs"]) == ["a", "b c"]
    assert "coefficients[µ]" in fit.summary().index
    assert fit.table().columns[0] == "price"
    shuffled = FRAME.iloc[5:9, ::-1].assign(note="text")
    pd.testing.assert_frame_equal(
        fit.predict(shuffled).table(),
        fit.predict(X[5:9]).table().set_axis(shuffled.index.rename("index")),
        check_index_type=False,
    )
    fit.plot().canvas.draw()


@both_ways
def test_a_binding_limit_is_reported(method):
    with pytest.warns(pz.ProbzooWarning, match="max_size=1 binds"):
        assert len(pz.VariableSelection(method, max_size=1).fit(X, Y).best_model) == 1


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda model: model.fit(FRAME.assign(e=[np.nan, *Y[1:]]), Y), "row 0, column 'e'"),
        (lambda model: model.fit(FRAME.assign(e="x"), Y), r"X\['e'\] holds 'x'"),
        (lambda model: model.fit(FRAME.rename(columns={"e": "a"}), Y), "two columns named 'a'"),
        (lambda model: model.fit(FRAME, pd.Series(Y)[::-1]), "different orders"),
        (lambda model: model.fit(X, Y[1:]), "60 rows"),
        (lambda model: model.fit(X, 0 * Y), "constant"),
        (lambda model: model.fit(X[:3], Y[:3]), "at least 4"),
        (lambda model: model.fit(np.broadcast_to(0, (10**6, 10**3)), Y), "limit"),
        (lambda model: model.fit(np.tile(X, 5), Y), "up to 22"),
        (lambda model: model.fit(FRAME, Y).predict(FRAME.iloc[:, 1:]), "lacks the column 'a'"),
        (lambda model: model.fit(X, Y).predict(X[:, 1:]), "4 columns"),
    ],
)
def test_refusals_name_the_cause(call, cause):
    with pytest.raises(pz.InputError, match=cause):
        call(pz.VariableSelection("exact"))
