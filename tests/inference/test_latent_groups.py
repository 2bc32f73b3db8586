import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import Lasso

import probzoo as pz
from probzoo.inference import group_lasso

NESTED = [[0, 1], [2, 3], [0, 1, 2, 3, 4, 5], [0, 1, 6], [7], [2, 3, 7, 8, 9]]


def regression(seed, rows=40):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 10)) + rng.normal(size=(rows, 1))
    y = X @ (rng.normal(size=10) * (rng.random(10) < 0.6)) + 0.3 * rng.normal(size=rows)
    return X, y, X.T @ X / rows, X.T @ y / rows


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.sampled_from([6, 40]), st.floats(-5, 0.5))
def test_optimality_conditions_hold(seed, rows, power):
    _, _, gram, moments = regression(seed, rows)
    found = group_lasso(gram, moments, NESTED, 10**power)
    assert found.converged
    scores, rebuilt = moments - gram @ found.coefficients, np.zeros(10)
    for group, norm in zip(NESTED, found.norms, strict=True):
        size, limit = np.linalg.norm(scores[group]), 10**power * len(group) ** 0.5
        assert size == pytest.approx(limit, rel=1e-4) if norm else size <= limit * (1 + 1e-4)
        rebuilt[group] += norm * scores[group] / size  # each latent part points along its score
    np.testing.assert_allclose(found.coefficients, rebuilt, atol=1e-3)


def test_it_matches_proximal_gradient_on_copied_columns():
    X, y, gram, moments = regression(1)
    copies, ends = X[:, np.concatenate(NESTED)], np.cumsum([len(group) for group in NESTED])[:-1]
    rate, latent = 40 / np.linalg.norm(copies, 2) ** 2, np.zeros(copies.shape[1])
    for _ in range(10_000):
        parts = np.split(latent + rate * copies.T @ (y - copies @ latent) / 40, ends)
        latent = np.concatenate(
            [p * max(1 - rate * 0.2 * len(p) ** 0.5 / np.linalg.norm(p), 0) for p in parts]
        )
    found = group_lasso(gram, moments, NESTED, 0.2)
    assert 0 < np.count_nonzero(found.norms) < len(NESTED)
    np.testing.assert_allclose(found.coefficients, np.bincount(np.concatenate(NESTED), latent), atol=1e-5)
    assert group_lasso(gram, moments, NESTED, 0.2, start=found.norms, max_iter=1).converged
    assert not group_lasso(gram, moments, NESTED, 0.2, max_iter=1).converged


def test_single_columns_give_the_lasso():
    X, y, gram, moments = regression(2)
    found = group_lasso(gram, moments, np.arange(10)[:, None], 0.05, weights=np.full(10, 2))
    np.testing.assert_allclose(
        found.coefficients, Lasso(0.1, fit_intercept=False, tol=1e-12).fit(X, y).coef_, atol=1e-5
    )


@pytest.mark.parametrize(
    "change",
    [
        {"gram": np.eye(3)},
        {"gram": -np.eye(10)},
        {"groups": [[10]]},
        {"groups": []},
        {"penalty": 0},
        {"weights": [1]},
    ],
)
def test_bad_input_is_refused(change):
    _, _, gram, moments = regression(0)
    with pytest.raises(pz.InputError):
        group_lasso(**{"gram": gram, "moments": moments, "groups": NESTED, "penalty": 0.1, **change})
