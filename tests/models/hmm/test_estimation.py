"""The maximum, its standard errors and its decoding, against independent answers."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit, logit
from scipy.stats import norm

import probzoo as pz
from tests.oracles import enumerate_paths, hmm_log_likelihood


def two_state_log_likelihood(sequences, point):
    a, b = expit(point[4:6])
    initial = expit(np.array([-1, 1]) * point[6]) if len(point) > 6 else None
    return hmm_log_likelihood(
        sequences, point[:2], np.exp(point[2:4]), np.array([[1 - a, a], [b, 1 - b]]), initial
    )


def coordinates(fit):
    chances = [
        fit.transition[0, 1],
        fit.transition[1, 0],
        *fit.initial[1 : 1 + (fit.model.initial == "estimated")],
    ]
    return np.concatenate([fit.means, np.log(fit.scales), logit(chances)])


@pytest.mark.parametrize(
    ("lengths", "initial"),
    [([200], "stationary"), ([2] * 70 + [1] * 60, "stationary"), ([10] * 20, "estimated")],
    ids=["long", "mostly starts", "free start"],
)
def test_fit_is_the_maximum_and_errors_are_its_curvature(lengths, initial):
    sequences = pz.HMM().simulate(lengths, scales=[1, 0.6], transition=[[0.8, 0.2], [0.3, 0.7]]).y
    sequences[0][1] = np.nan
    fit = pz.HMM(initial=initial, tol=1e-9).fit(sequences)
    point = coordinates(fit)

    def objective(point):
        return -two_state_log_likelihood(sequences, point)

    assert fit.log_likelihood == pytest.approx(-objective(point), abs=1e-8)
    assert minimize(objective, point, options={"maxiter": 3}).fun > -fit.log_likelihood - 1e-6
    steps = 1e-3 * np.eye(len(point))
    hessian = np.zeros_like(steps)
    for i, j in zip(*np.triu_indices(len(point)), strict=True):
        corners = [a * b * objective(point + a * steps[i] + b * steps[j]) for a in (1, -1) for b in (1, -1)]
        hessian[i, j] = hessian[j, i] = sum(corners) / 4e-6
    errors, ours = np.sqrt(np.diag(np.linalg.inv(hessian))), fit.standard_errors
    np.testing.assert_allclose(ours["means"], errors[:2], rtol=1e-3)
    np.testing.assert_allclose(ours["scales"], errors[2:4] * fit.scales, rtol=1e-3)
    np.testing.assert_allclose(np.diag(ours["transition"]), errors[4:6] * fit.transition.prod(1), rtol=1e-3)


def test_sequences_that_never_switch_set_the_stationary_shares():
    noise = np.random.default_rng(0).standard_normal((8, 25))
    fit = pz.HMM().fit([row + 10 * (number >= 6) for number, row in enumerate(noise)])
    np.testing.assert_allclose(fit.initial, [0.75, 0.25], atol=0.01)
    assert np.diag(fit.transition).min() > 0.9999


def test_one_state_has_the_closed_form():
    y = np.random.default_rng(0).normal(5, 2, 200)
    fit = pz.HMM(1).fit(y)
    expected = [[y.mean(), y.std() / np.sqrt(200)], [y.std(), y.std() / np.sqrt(400)]]
    np.testing.assert_allclose(fit.summary()[["estimate", "se"]], expected, rtol=1e-4)
    assert fit.log_likelihood == pytest.approx(norm.logpdf(y, y.mean(), y.std()).sum())


def test_intervals_cover_the_truth():
    truth = pd.Series(
        {"means[0]": 0, "scales[1]": 1, "transition[0, 1]": 0.1, "stationary[0]": 2 / 3, "dwell[1]": 5}
    )
    model, hits = pz.HMM(restarts=1), []
    for seed in range(150):
        summary = model.fit(model.simulate(500, transition=[[0.9, 0.1], [0.2, 0.8]], seed=seed).y).summary(
            0.8
        )
        hits.append(truth.between(summary.loc[truth.index, "lower"], summary.loc[truth.index, "upper"]))
    assert np.abs(np.mean(hits, axis=0) - 0.8).max() < 4 * np.sqrt(0.8 * 0.2 / 150)


def test_decoding_new_data_equals_enumeration():
    fit = pz.HMM(3).fit(pz.HMM(3).simulate(200).y)
    new = [np.array([1.4, 1.7, np.nan, 4.4, 4.6]), np.array([1.5]), np.array([6.0, 1.0])]
    log_likelihoods = norm.logpdf(np.concatenate(new)[:, None], fit.means, fit.scales)
    exact = enumerate_paths(fit.initial, fit.transition, log_likelihoods, np.isin(np.arange(8), [0, 5, 6]))
    table = fit.decode(new)
    np.testing.assert_allclose(table.filter(like="prob_"), exact.state_probs, atol=1e-10)
    np.testing.assert_array_equal(table["state"], exact.paths[exact.path_probs.argmax()])
    assert fit.decode([6.0, 6.0])["state"].tolist() == [2, 2]


def test_a_state_seen_once_in_a_long_trace_is_found():
    y = pz.HMM().simulate(300_000).y
    y[123_456:123_756] = np.random.default_rng(0).normal(9, 1, 300)
    np.testing.assert_allclose(pz.HMM(3).fit(y).means, [0, 3, 9], atol=0.25)


def test_states_are_in_order_of_mean_whatever_the_seed():
    y, path = pz.HMM(3).simulate(1000, means=[5, -5, 0], scales=[0.5, 1, 0.7])
    fits = [pz.HMM(3).fit(y, seed=seed) for seed in range(3)]
    for fit in fits:
        np.testing.assert_allclose(fit.means, fits[0].means, atol=1e-3)
        assert np.mean(fit.path == np.array([2, 0, 1])[path]) > 0.99


@pytest.mark.filterwarnings("ignore:Noise within states")
@pytest.mark.parametrize(
    ("file", "column"), [("geyser.csv", "waiting"), ("rnase_h_optical_trap.csv", "force_pN")]
)
def test_real_data_fit_as_well_as_by_hmmlearn(file, column, shared_data):
    peer = pytest.importorskip("hmmlearn.hmm")
    y = pd.read_csv(shared_data(f"hmm/{file}"))[[column]].to_numpy()
    theirs = [
        peer.GaussianHMM(3, n_iter=200, implementation="scaling", random_state=s).fit(y) for s in range(3)
    ]
    fit = pz.HMM(3, initial="estimated").fit(y)
    assert fit.log_likelihood > max(model.score(y) for model in theirs) - 1e-3
    same = theirs[0]
    same.startprob_, same.transmat_ = fit.initial, fit.transition
    same.means_, same.covars_ = fit.means[:, None], fit.scales[:, None] ** 2
    assert fit.log_likelihood == pytest.approx(same.score(y))
    np.testing.assert_allclose(fit.state_probs, same.predict_proba(y), atol=1e-8)
    np.testing.assert_array_equal(fit.path, same.predict(y))
