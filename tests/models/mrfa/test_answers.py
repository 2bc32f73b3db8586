import tracemalloc
from functools import cache
from itertools import combinations

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import Lasso

import probzoo as pz
from experiments.emulation.functions import ISHIGAMI_SHARES, ishigami, scores
from probzoo.models.mrfa.basis import MAX_LEVEL, univariate_bases, wendland, wendland_functions
from probzoo.models.mrfa.candidates import Block
from probzoo.models.mrfa.path import Path

RNG = np.random.default_rng(0)
X, NEW = RNG.random((1500, 5)), RNG.random((2000, 5))
NOISE = RNG.normal(0, 0.3, 1500)


def truth(x):
    return pz.MRFA().simulate(X=x).y


@cache
def noisy_fit(**settings):
    return pz.MRFA(**settings).fit(X, truth(X) + NOISE)


def test_wendlands_function_is_a_fourfold_integral_of_a_power():
    """Each step is I f(u) = integral from u to 1 of t f(t) dt."""
    t = np.polynomial.Polynomial([0, 1])
    curve, u = (1 - t) ** 5, np.linspace(0, 1, 11)
    for _ in range(4):
        curve = -(t * curve).integ(lbnd=1)
    np.testing.assert_allclose(wendland(np.append(u, 1.5)), np.append(curve(u) / curve(0), 0), atol=1e-9)


@pytest.mark.parametrize(
    "values", [X[:, 0], X[:, 0] ** 3, np.arange(1500) % 3 / 2, np.arange(1500) % 60 / 59]
)
def test_functions_are_orthonormal_at_every_level(values):
    (basis,) = univariate_bases(values[:, None], 0.01)
    assert basis.count(MAX_LEVEL) == min(320, len(set(values)) - 1)
    functions = np.vstack(
        [
            0 * basis.nodes + 1,
            basis.transform @ wendland_functions(basis.nodes, 0.01, basis.transform.shape[1]),
        ]
    )
    # Normalising a combination of norm 1e-10 leaves about six digits.
    np.testing.assert_allclose(functions * basis.roots**2 @ functions.T, np.eye(len(functions)), atol=1e-5)


def test_an_effects_levels_share_no_term():
    bases = univariate_bases(X, 0.01)
    for inputs in ((0,), (0, 1), (0, 1, 2), (0, 1, 2, 3, 4)):
        terms = np.vstack([Block(inputs, level).degrees(bases) for level in range(1, 6)])
        assert len(np.unique(terms, axis=0)) == len(terms) > 20


@pytest.mark.parametrize("penalty", ["bic", "aic", "cv", "least"])
def test_sungs_example_gives_its_three_inputs_and_one_interaction(penalty):
    fit = pz.MRFA(penalty).fit(X, truth(X))
    assert (fit.active_inputs, set(fit.effects["inputs"])) == ([0, 1, 2], {(0,), (1,), (2,), (1, 2)})
    error, covers = scores(fit.predict(NEW), truth(NEW))
    assert error**0.5 < 2e-5
    assert covers > 0.9


def test_ishigamis_shares_and_strong_heredity():
    fit = pz.MRFA().fit(X, ishigami(X))
    shares = dict(zip(fit.effects["inputs"], fit.effects["share"], strict=True))
    assert shares == pytest.approx(dict.fromkeys(shares, 0) | ISHIGAMI_SHARES, abs=0.005)
    levels = dict(zip(fit.effects["inputs"], fit.effects["level"], strict=True))
    assert all(levels[parent] >= levels[0, 2] for parent in combinations((0, 2), 1))


@pytest.mark.parametrize(
    ("hidden", "effect"),
    [
        (lambda x: (x[:, 1] - 0.5) * (x[:, 3] - 0.5), (1, 3)),
        (lambda x: np.cos(60 * np.pi * x[:, 2]) / 5, (2,)),
    ],
)
def test_effects_without_parents_are_found(hidden, effect):
    fit = pz.MRFA().fit(X, hidden(X) + NOISE / 10)
    assert fit.effects["inputs"].iloc[0] == effect
    assert scores(fit.predict(NEW), hidden(NEW))[0] < 0.015**2


def test_noise_alone_selects_nothing():
    fit = pz.MRFA().fit(X, NOISE)
    assert (fit.active_inputs, len(fit.effects), fit.summary().index.tolist()) == (
        [],
        0,
        ["intercept", "scale"],
    )
    np.testing.assert_allclose(fit.predict(NEW[:2], noise=False).sd, NOISE.std(ddof=1) / 1500**0.5, rtol=0.05)
    fit.plot().canvas.draw()


@pytest.mark.parametrize("binary", [False, True])
def test_the_streamed_path_is_optimal_on_the_whole_matrix(binary):
    y = (pz.MRFA(loss="logistic").simulate(X=X).y if binary else (truth(X) + NOISE - 8) / 3.5).astype(float)
    path = Path(pz.MRFA()._settings, X, y, univariate_bases(X, 0.01), binary)
    *_, step = path.follow(path.max_penalty(), 0.008)
    fitted = step.shrunk @ step.basis(X)
    slopes = (
        path.candidates.basis(path.candidates.terms)(X) @ (y - (expit(fitted) if binary else fitted)) / 1500
    )
    ratios = np.sqrt(path.candidates.members @ slopes[1:] ** 2 / path.candidates.members.sum(1)) / 0.008
    slack = 0.3 if binary else 0.004  # the logistic weights are only remade once they matter
    assert abs(slopes[0]) < 0.008 * slack * 3
    assert (ratios < 1 + slack).all()
    np.testing.assert_allclose(ratios[path.norms > 0], 1, atol=slack)


@pytest.mark.parametrize("intervals", ["ridge", "lasso"])
def test_intervals_invert_the_decorrelated_score(intervals):
    """Sung's D.3, as printed, with the intercept's column as Z."""
    fit, point = noisy_fit(intervals=intervals), NEW[:1]
    runs, count = fit._runs, 1500
    matrix, at = fit._basis(runs.inputs).T, fit._basis(runs.box.unit(point))[:, 0]
    ridge = np.diag(fit._root @ fit._root.T - matrix.T @ matrix / count)[1:]
    others = matrix[:, 1:] - at[1:]
    stacked, ones = np.vstack([others, np.diag(np.sqrt(count * ridge))]), np.append(np.ones(count), 0 * ridge)
    w = np.linalg.lstsq(stacked, ones)[0]
    for _ in range(6 * (intervals == "lasso")):  # its penalty is relative to the information
        strength = np.sqrt(np.log(len(at)) / count) * np.mean(1 - others @ w) * count / len(ones)
        w = Lasso(strength, fit_intercept=False, tol=1e-10, max_iter=100_000).fit(stacked, ones).coef_
    decorrelated = 1 - others @ w
    centre = np.mean((runs.response - others @ fit._shrunk[1:]) * decorrelated) / decorrelated.mean()
    expected = stats.t(
        fit._freedom,
        runs.units.center + runs.units.response * centre,
        fit.scale / np.sqrt(decorrelated.sum()),
    )
    prediction = fit.predict(point, noise=False)
    np.testing.assert_allclose(
        [prediction.lower[0], prediction.upper[0]], expected.interval(0.95), atol=0.01 * expected.std()
    )


@pytest.mark.parametrize("penalty", ["bic", "aic", "cv"])
def test_each_rule_takes_its_least_and_finds_the_noise(penalty):
    fit = noisy_fit(penalty=penalty)
    assert fit.penalty == fit.path["penalty"][fit.path[penalty].idxmin()]
    assert fit.scale == pytest.approx(0.3, rel=0.1)
    assert scores(fit.predict(NEW), truth(NEW))[0] < 0.08**2
    assert fit.path["loss"][fit.path["chosen"]].item() == pytest.approx((fit.table()["residual"] ** 2).mean())
    assert penalty != "cv" or fit.path["cv"].min() == pytest.approx(0.09, rel=0.15)


def test_settings_limit_the_model():
    assert noisy_fit(penalty=0.05).penalty == pytest.approx(0.05)
    assert noisy_fit(penalty=100).active_inputs == []
    assert noisy_fit(max_order=1, max_level=1).effects[["level"]].to_dict() == {
        "level": {"0": 1, "1": 1, "2": 1}
    }
    with pytest.warns(pz.ProbzooWarning, match="held back by max_terms"):
        assert noisy_fit(penalty=1e-9, max_terms=40).path["terms"].max() <= 40


def test_the_summarys_errors_match_the_spread_over_new_noise():
    model, rng = pz.MRFA(0.03, max_order=2, max_level=2), np.random.default_rng(3)
    each = [model.fit(X[:500, :3], rng.normal(truth(X[:500]), 0.3)).summary() for _ in range(40)]
    for row in ("intercept", "share[0]", "share[1:2]"):
        estimates, errors = np.transpose([own.loc[row, ["estimate", "se"]] for own in each])
        assert estimates.std(ddof=1) / errors.mean() == pytest.approx(1, abs=3.5 / 78**0.5)


def test_binary_outputs_take_the_logistic_loss():
    x, y = pz.MRFA(loss="logistic").simulate(6000, 5)
    fit = pz.MRFA().fit(x, np.where(y, "yes", "no"))
    assert (fit.binary, fit.active_inputs) == (True, [0, 1, 2])
    error, covers = scores(fit.predict(NEW), expit(truth(NEW) - 8))
    assert error < 0.04**2
    assert covers > 0.8  # one fit's errors move together
    assert not pz.MRFA(loss="squared", max_order=1).fit(x, y).binary
    with pytest.raises(pz.InputError, match="Write outcomes as 0 and 1"):
        pz.MRFA(loss="logistic").fit(x, y + 1)


def test_separable_outcomes_give_a_finite_fit():
    prediction = pz.MRFA().fit(X[:300], X[:300, 0] > 0.5).predict(NEW[:200].clip(0.02, 0.98))
    assert np.isfinite(list(prediction)).all()
    assert np.mean((prediction.mean > 0.5) == (NEW[:200, 0] > 0.5)) > 0.95


def test_memory_does_not_grow_with_runs_times_terms():
    x, y = pz.MRFA().simulate(60_000, 3)
    tracemalloc.start()
    fit = pz.MRFA().fit(x, y)
    fit.predict(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60_000 * len(fit._terms) * 8 / 2


@pytest.mark.slow
def test_the_fit_lies_within_the_numpyro_posterior(x64):
    model, x = pz.MRFA(max_order=1, max_level=2), X[:300, :2]
    y = np.cos(12 * x).sum(1) + NOISE[:300]  # both inputs need both levels, so the two models are the same
    nuts = MCMC(
        NUTS(model.numpyro_model, max_tree_depth=8), num_warmup=300, num_samples=300, progress_bar=False
    )
    nuts.run(jax.random.key(0), x, y)
    drawn, ours = nuts.get_samples(), model.fit(x, y).predict(x, noise=False)
    sd = np.array(drawn["surface"]).std(0)
    assert np.mean((ours.mean - np.array(drawn["surface"]).mean(0)) ** 2 / sd**2) < 1
    assert np.median(ours.sd / sd) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(
    "settings",
    [
        {"penalty": 0},
        {"penalty": "gcv"},
        {"loss": "poisson"},
        {"intervals": "t"},
        {"max_level": 8},
        {"max_terms": 10**6},
    ],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(pz.InputError, match=next(iter(settings))):
        pz.MRFA(**settings)
