import numpy as np
import pytest

import probzoo as pz


def three_states(seed):
    return pz.HMM(3).simulate([250] * 4, means=[0, 4, 9], transition=0.1 + 0.7 * np.eye(3), seed=seed).y


def equal_means(seed):
    return pz.HMM().simulate([50] * 20, means=[0, 0], scales=[0.6, 2.5], seed=seed).y


THREE, EQUAL_MEANS = three_states(0), equal_means(0)


def test_scores_follow_their_definitions():
    fit = pz.HMM("auto").fit(THREE)
    scores, sizes = fit.scores, np.array([2, 6, 12, 20, 30])
    assert fit.n_states == scores["row_bic"].idxmin() == 3
    assert scores.index.tolist() == [1, 2, 3, 4, 5]
    assert scores.loc[3, "log_likelihood"] == fit.log_likelihood
    for states in (1, 2, 3):
        with pytest.warns(pz.ProbzooWarning) if states < 3 else np.errstate():
            alone = pz.HMM(states).fit(THREE).log_likelihood
        row = scores.loc[states]
        assert row["bic"] == pytest.approx(-2 * alone + sizes[states - 1] * np.log(1000), abs=0.2)
        assert row["aic"] == pytest.approx(-2 * alone + 2 * sizes[states - 1], abs=0.2)
    assert scores.loc[3, "row_bic"] == pytest.approx(-2 * fit.log_likelihood + 6 * np.log(1000 * 1000 / 3))
    gap = fit.goodness_of_fit().eval("empirical - fitted").abs().max()
    rarity = -0.01 * np.log(1000) / np.sqrt(1000) * np.log(fit.initial).sum()
    assert scores.loc[3, "distance"] == pytest.approx(gap + rarity)


@pytest.mark.filterwarnings("ignore::probzoo.ProbzooWarning")
@pytest.mark.parametrize("criterion", ["bic", "aic", "distance"])
def test_other_scores_decide_when_asked(criterion):
    fit = pz.HMM("auto", 5, criterion=criterion).fit(THREE)
    assert fit.n_states == fit.scores[criterion].idxmin() >= 3


def test_noise_alone_has_one_state():
    assert [pz.HMM("auto").fit(pz.HMM(1).simulate(200, seed=seed).y).n_states for seed in range(5)] == [1] * 5


def test_states_that_differ_only_in_scale_are_counted():
    np.testing.assert_allclose(np.sort(pz.HMM("auto").fit(EQUAL_MEANS).scales), [0.6, 2.5], rtol=0.15)


@pytest.mark.filterwarnings("ignore:Noise within")
def test_a_binding_limit_is_reported():
    with pytest.warns(pz.ProbzooWarning, match="max_states=2"):
        assert pz.HMM("auto", 2).fit(THREE).n_states == 2


@pytest.mark.filterwarnings("ignore::probzoo.ProbzooWarning")
@pytest.mark.parametrize(("penalty", "least"), [("scad", 6), ("lasso", 2)])
def test_double_penalty_fuses_spare_states(penalty, least):
    """On seeds 0 to 39, SCAD finds three states 37 times and the lasso 24 times.

    `least` is the count in eight that such a rate reaches with a chance of 98%. The lasso also shrinks the
    large gaps, so a strength that fuses the last spare state often fuses real ones, and is not chosen.
    """
    model, orders = pz.HMM("auto", 5, criterion="penalized", penalty=penalty), []
    for y in map(three_states, range(8)):
        fit = model.fit(y)
        path = fit.scores["states"]
        assert path.iloc[0] > path.iloc[-1]
        assert path[fit.scores["chosen"]].item() == fit.n_states >= 3
        if fit.n_states == 3:
            assert fit.log_likelihood == pytest.approx(pz.HMM(3).fit(y).log_likelihood, abs=0.01)
        # A spare state divides a real one, and hides none: each has a fitted mean within half its scale.
        assert np.abs(fit.means[:, None] - [0, 4, 9]).min(0).max() < 0.5
        orders.append(fit.n_states)
    assert orders.count(3) >= least
    assert np.bincount(orders).argmax() == 3


@pytest.mark.filterwarnings("ignore::probzoo.ProbzooWarning")
def test_the_printed_penalty_sees_scales_and_not_means():
    model = pz.HMM("auto", 5, criterion="penalized", fuse="scale")
    orders = [model.fit(equal_means(seed)).n_states for seed in range(7)]
    assert min(orders) == 2
    assert orders.count(2) >= 6  # it is right on 39 of seeds 0 to 39, so this has a chance of 99%
    assert model.fit(THREE).scores["states"].iloc[-3:].tolist() == [1, 1, 1]


def test_half_sampling_needs_neighbours():
    with pytest.raises(pz.InputError, match="Half-sampling"):
        pz.HMM("auto", criterion="penalized").fit([[value] for value in range(10)])


def test_auto_has_no_generative_model():
    for call in (pz.HMM("auto").numpyro_model, pz.HMM("auto").simulate):
        with pytest.raises(pz.InputError, match="needs a number of states"):
            call()
