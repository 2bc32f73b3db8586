from itertools import combinations

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy import stats
from scipy.special import gammaln, softmax

import probzoo as pz
from experiments.selection import wu_design
from probzoo.core.regression import as_regression
from probzoo.inference import Partition, metropolis
from probzoo.inference.subsets import WALKERS, Walk, run_until_precise
from probzoo.models.selection.problem import Problem
from probzoo.models.selection.sampling import InputSpace
from probzoo.models.selection.search import best_additions

RNG = np.random.default_rng(0)
X = RNG.standard_normal((25, 5)) @ (np.eye(5) + 0.4) * [1, 10, 0.1, 1, 1] + [0, 5, 0, -3, 0]
Y = 2 + X @ [1, 0.05, 0, 0, -0.4] + RNG.standard_normal(25)
NEW = 2 * X[:4]
SUBSETS = [list(subset) for size in range(6) for subset in combinations(range(5), size)]


def by_formula(subset, g, intercept):
    """Wu's (2.25), or the same on centred data; and the t distributions of predictions at NEW."""
    if intercept == "shrunk":
        inputs, new = (np.column_stack([np.ones(len(rows)), rows[:, subset]]) for rows in (X, NEW))
        y, freedom, offset, extra = Y, 25, 0, 0
    else:
        inputs, new = (rows[:, subset] - X[:, subset].mean(0) for rows in (X, NEW))
        y, freedom, offset, extra = Y - Y.mean(), 24, Y.mean(), 1 / 25
    covariance, size = g / (1 + g) * np.linalg.inv(inputs.T @ inputs), len(subset)
    slopes = covariance @ inputs.T @ y
    scatter = y @ y - y @ inputs @ slopes
    score = gammaln(size + 1) + gammaln(6 - size) - size / 2 * np.log(1 + g) - freedom / 2 * np.log(scatter)
    scales = np.sqrt(scatter / freedom * (1 + extra + np.sum(new @ covariance * new, axis=1)))
    return score, stats.t(freedom, offset + new @ slopes, scales)


@pytest.mark.parametrize("intercept", ["flat", "shrunk"])
@pytest.mark.parametrize("g", [None, 3.0])
def test_exact_matches_the_formula(g, intercept):
    fit = pz.VariableSelection(g=g, intercept=intercept).fit(X, Y)
    scores, laws = zip(*(by_formula(subset, g or 25, intercept) for subset in SUBSETS), strict=True)
    probs = softmax(scores)
    np.testing.assert_allclose(fit.size_probs, np.bincount(list(map(len, SUBSETS)), probs))
    np.testing.assert_allclose(fit.inclusion_probs, probs @ [np.isin(range(5), subset) for subset in SUBSETS])
    assert fit.best_model.tolist() == SUBSETS[probs.argmax()]
    np.testing.assert_allclose(fit.top_models(32)["probability"], np.sort(probs)[::-1])
    mean, sd, lower, upper = fit.predict(NEW, 0.9)
    np.testing.assert_allclose(mean, probs @ [law.mean() for law in laws])
    np.testing.assert_allclose(mean, fit.intercept + NEW @ fit.coefficients)
    # The sd and the bounds come from resampled models, each of whose weights is off by up to 1 / 4,000.
    np.testing.assert_allclose(
        sd**2, probs @ [law.var() + (law.mean() - mean) ** 2 for law in laws], rtol=0.01
    )
    np.testing.assert_allclose(
        [probs @ [law.cdf(end) for law in laws] for end in (lower, upper)],
        [[0.05] * 4, [0.95] * 4],
        atol=0.001,
    )


def test_summary_matches_independent_draws():
    posterior = pz.VariableSelection().sample(X, Y, draws=10_000)
    drawn, computed = posterior.summary(0.8).drop("size"), posterior.fit.summary(0.8)
    error = drawn["sd"] / np.sqrt(40_000)
    assert (np.abs(drawn["mean"] - computed["estimate"]) < 4.5 * error).all()
    np.testing.assert_allclose(drawn["sd"], computed["sd"], rtol=0.03)  # a rare input has few nonzero draws
    values = np.dstack([posterior.draws[name] for name in ("intercept", "coefficients", "scale")])
    for end, prob in (("lower", 0.1), ("upper", 0.9)):  # 0.007 is 4.7 binomial standard errors
        assert ((values < computed[end].to_numpy()).mean((0, 1)) < prob + 0.007).all()
        assert ((values <= computed[end].to_numpy()).mean((0, 1)) > prob - 0.007).all()


@pytest.mark.parametrize("method", ["pop-samc", "samc", "rjmcmc"])
def test_samplers_agree_with_enumeration_on_real_data(method, shared_data):
    data = pd.read_csv(shared_data("regression/uscrime.csv"))
    exact, fit = (
        pz.VariableSelection(name).fit(data.drop(columns="y"), data["y"]) for name in ("exact", method)
    )
    assert 0 < fit.monte_carlo_error < 0.005
    np.testing.assert_allclose(fit.inclusion_probs, exact.inclusion_probs, atol=4.5 * fit.monte_carlo_error)
    np.testing.assert_allclose(fit.size_probs, exact.size_probs, atol=4.5 * fit.monte_carlo_error)
    # The best models share one estimated factor, and the coefficients average over 4,000 sampled models.
    pd.testing.assert_frame_equal(fit.top_models(), exact.top_models(), rtol=0.03)
    assert (
        np.abs(fit.coefficients - exact.coefficients).to_numpy() < 0.05 * exact.summary()["sd"].iloc[1:-1]
    ).all()


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("method", ["pop-samc", "samc", "rjmcmc"])
def test_the_moves_alone_are_right_without_the_archive(method):
    exact, empty = pz.VariableSelection().fit(X, Y), np.full((WALKERS, 8), 5, np.int32)
    walk = Walk(
        InputSpace.of(exact._problem), method, empty, 0, np.zeros(6), np.ones(6), np.random.default_rng(0)
    )
    subsets, error, problem = run_until_precise(walk, None, lambda: None)
    assert problem is None
    np.testing.assert_allclose(subsets.member_probs()[0], exact.inclusion_probs, atol=4.5 * error)
    np.testing.assert_allclose(subsets.size_probs()[0], exact.size_probs, atol=4.5 * error)


@pytest.mark.usefixtures("x64")
def test_the_moves_visit_all_subsets_equally_under_a_flat_target():
    """Under real data most deaths are accepted anyway, which hides an error in their ratio."""
    space = InputSpace.of(Problem(as_regression(X, Y), 25.0, False)).informed_by(np.array([[0, 1], [0, 5]]))
    sampler = metropolis(
        lambda x: jax.numpy.where(x.score > -np.inf, 0.0, -np.inf),
        space.proposal(),
        Partition(6, lambda x, _: x.size),
    )
    start = sampler.init(jax.vmap(space.at)(np.full((64, 6), 5, np.int32)))
    warm = sampler.run(jax.random.key(0), start, 500)
    shares = (sampler.run(jax.random.key(0), warm, 5000).visits - warm.visits) / 5000
    error = shares.std(0, ddof=1) / 8
    np.testing.assert_array_less(np.abs(shares.mean(0) - stats.binom.pmf(range(6), 5, 0.5)), 4.5 * error)


@pytest.mark.slow
def test_the_thirty_inputs_of_wus_design_are_found():
    fit = pz.VariableSelection().fit(*wu_design.draw(0))
    assert (fit.method, fit.converged) == ("pop-samc", True)
    assert set(wu_design.TRUE_INPUTS) <= set(fit.best_model)
    assert len(fit.best_model) <= 32


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("intercept", ["flat", "shrunk"])
def test_nuts_on_the_numpyro_function_agrees(intercept):
    model = pz.VariableSelection(intercept=intercept)
    kernel = NUTS(model.numpyro_model, init_strategy=init_to_value(values={"level": Y.mean(), "scale": 1.0}))
    mcmc = MCMC(kernel, num_warmup=300, num_samples=3000, progress_bar=False)
    mcmc.run(jax.random.key(0), X, Y)
    fit = model.fit(X, Y)
    ours = {"scale": fit.summary().loc["scale", "estimate"], "level": fit.predict(X.mean(0)).mean[0]}
    for name, theirs in mcmc.get_samples(group_by_chain=True).items():
        assert abs(theirs.mean() - ours[name]) < 4.5 * theirs.std() / np.sqrt(effective_sample_size(theirs))


def test_prediction_intervals_cover_new_observations():
    model, hits = pz.VariableSelection(), []
    for seed in range(30):
        inputs, y = model.simulate(240, seed=seed)
        prediction = model.fit(inputs[:40], y[:40]).predict(inputs[40:])
        hits.append(np.mean((prediction["lower"] < y[40:]) & (y[40:] < prediction.upper)))
    assert np.mean(hits) == pytest.approx(0.95, abs=4 * np.std(hits) / np.sqrt(30))


@pytest.mark.parametrize("inputs", [30, 2100], ids=["from the Gram matrix", "from the columns"])
@pytest.mark.parametrize("size", [0, 2])
def test_the_best_additions_match_least_squares(inputs, size):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((12, inputs)), rng.standard_normal(12)
    parents = np.array([[0, 1], [1, 2]])[:, :size]
    models, unexplained = best_additions(Problem(as_regression(X, y), 10.0, False), parents, 7)

    def by_least_squares(subset):
        chosen = np.column_stack([np.ones(12), X[:, sorted(subset)]])
        return np.var(y - chosen @ np.linalg.lstsq(chosen, y)[0]) / y.var()

    children = {frozenset([*parent, new]) for parent in parents for new in range(inputs) if new not in parent}
    expected = sorted(children, key=by_least_squares)[:7]
    assert [set(model) for model in models] == expected
    np.testing.assert_allclose(unexplained, [by_least_squares(subset) for subset in expected])


@pytest.mark.slow
def test_seeds_agree_where_good_models_are_cut_off(shared_data):
    data = pd.read_csv(shared_data("regression/riboflavin.csv.gz"))
    first, second = (pz.VariableSelection().fit(data.drop(columns="y"), data["y"], seed=n) for n in range(2))
    error = np.hypot(first.monte_carlo_error, second.monte_carlo_error)
    np.testing.assert_allclose(first.inclusion_probs, second.inclusion_probs, atol=4.5 * error)
