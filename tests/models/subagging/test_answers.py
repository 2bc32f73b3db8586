"""Subagging against the full fit, dense formulas and known truths."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers

import probzoo as pz
from probzoo.core.regression import as_regression
from probzoo.engines.gp.scaling import Problem
from probzoo.models.subagging import estimation

X, Y = pz.SubaggedGP().simulate(900, 3, coefficients=[1, -0.6, 0], seed=1)


def drawn(inputs, **settings):
    model, problem = pz.SubaggedGP(**settings), Problem(as_regression(inputs, np.arange(len(inputs))), True)
    plan = estimation.make_plan(model, problem)
    return plan, estimation.draw(model, problem, plan, np.random.default_rng(0))


def test_latin_blocks_take_each_level_once_and_random_blocks_do_not():
    grid = np.stack(np.meshgrid(*[np.arange(8)] * 3), -1).reshape(-1, 3)

    def is_latin(rows, inputs=3):
        blocks = np.unique(grid[rows, :inputs] // 2, axis=0)
        return len(rows) == 512 / 4 ** (inputs - 1) and np.array_equal(np.sort(blocks.T), [range(4)] * inputs)

    assert all(map(is_latin, drawn(grid, blocks=4, block_inputs="all")[1]))
    assert all(is_latin(rows, 2) for rows in drawn(grid, blocks=4, block_inputs=[1, 0])[1])
    for sampling in ("blocks", "random"):
        _, each = drawn(grid, blocks=4, block_inputs="all", sampling=sampling)
        assert {len(rows) for rows in each} == {32}
        assert sum(map(is_latin, each)) < 5


@pytest.mark.parametrize("shape", [(3000, 1), (3000, 4), (27_000, 9), (2000, 30)], ids=str)
@pytest.mark.parametrize("kind", ["even", "skewed", "two levels", "correlated"])
def test_subsamples_have_a_workable_size_on_any_design(shape, kind):
    even = np.random.default_rng(0).random(shape)
    inputs = {
        "even": even,
        "skewed": np.exp(20 * even),
        "two levels": even < 0.1,
        "correlated": even[:, :1] + 0.05 * even,
    }[kind]
    assert all(100 <= len(np.unique(rows)) == len(rows) <= 450 for rows in drawn(inputs, subsamples=5)[1])


def test_one_block_without_a_penalty_is_the_full_fit(x64):
    model = pz.SubaggedGP("exponential", blocks=1, penalty=0, nugget=0)
    fit = model.fit(X[:60], Y[:60])
    ml, reml = (
        pz.Kriging("exponential", "linear", method=method, nugget=0).fit(X[:60], Y[:60])
        for method in ("ml", "reml")
    )
    np.testing.assert_allclose(fit.coefficients, ml.slopes, atol=3e-3)
    np.testing.assert_allclose(fit.subsample_lengths[0], ml.lengths, rtol=0.1)
    np.testing.assert_allclose(fit.summary()["se"], reml.summary()["se"], rtol=0.1)

    def log_likelihood(lengths):
        at = {"trend": np.array(fit._trend), "scale": ml.scale, "lengths": lengths}
        site = handlers.trace(handlers.substitute(model.numpyro_model, at)).get_trace(X[:60], Y[:60])["y"]
        return site["fn"].log_prob(site["value"])

    assert jax.jit(log_likelihood)(fit.subsample_lengths[0]) == pytest.approx(ml.log_likelihood, abs=0.02)


@pytest.mark.parametrize("method", ["one-step", "penalised"])
def test_the_active_inputs_are_found(method):
    fit = pz.SubaggedGP(method=method, subsamples=8).fit(pd.DataFrame(X * [1, 10, 1], columns=list("abc")), Y)
    assert (fit.selected, fit.correlation, fit.coefficients["c"]) == (["a", "b"], "exponential", 0)
    assert (np.abs(fit.coefficients - [1, -0.06, 0]) < 4 * fit.standard_errors).all()
    assert np.abs(np.log(fit.lengths / [1, 10, 1])).max() < 0.7
    assert fit.table()["subsamples"].sum() == fit.sizes.sum()


def test_a_strong_penalty_selects_nothing_and_a_smooth_surface_gets_matern():
    assert pz.SubaggedGP("exponential", penalty=1000, subsamples=8).fit(X, Y).selected == []
    assert pz.SubaggedGP(subsamples=8).fit(X, np.sin(4 * X).prod(1)).correlation == "matern"


def test_errors_allow_for_the_path_that_subsamples_share():
    """No unbiased estimate beats least squares on all runs, and the subsamples' own spread would claim to."""
    fit = pz.SubaggedGP("exponential", subsamples=8).fit(X, Y)
    matrix = fit.scale**2 * (
        np.exp(-(np.abs(X[:, None] - X) / fit.lengths).sum(2)) + fit.nugget * np.eye(900)
    )
    basis = np.column_stack([np.ones(900), X])
    least = np.sqrt(np.diag(np.linalg.inv(basis.T @ np.linalg.solve(matrix, basis))))[1:]
    assert ((least < fit.standard_errors) & (fit.standard_errors < 1.5 * least)).all()


def test_neighbours_predict_almost_as_all_runs_do(monkeypatch):
    model = pz.SubaggedGP("exponential", subsamples=8)
    dense = model.fit(X[:800], Y[:800]).predict(X[800:])
    monkeypatch.setattr("probzoo.models.subagging.fit._ALL_UP_TO", 0)
    local = model.fit(X[:800], Y[:800]).predict(X[800:])
    assert 0 < np.mean(((local.mean - dense.mean) / dense.sd) ** 2) < 0.15
    assert ((local.sd >= dense.sd) & (local.sd < 1.3 * dense.sd)).all()
    assert 0.5 < np.mean(((Y[800:] - local.mean) / local.sd) ** 2) < 1.7


def test_many_runs_are_simulated_with_the_right_correlation():
    x = np.arange(6000) / 2
    y = pz.SubaggedGP().simulate(X=x, coefficients=0, scale=1).y
    np.testing.assert_allclose(
        [np.mean(y * np.roll(y, lag)) for lag in (0, 1, 4)], np.exp([0, -0.5, -2]), atol=0.12
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"blocks": 20, "block_inputs": "all"}, "too few"),
        ({"block_inputs": ["z"]}, "neither the name"),
        ({"block_inputs": "z"}, "a list of names"),
    ],
)
def test_unworkable_blocks_are_refused(settings, message):
    with pytest.raises(pz.InputError, match=message):
        pz.SubaggedGP(**settings).fit(X, Y)
