import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import softmax
from scipy.stats import binomtest, chi2, norm

import probzoo as pz


@pytest.mark.parametrize("states", [2, 3])
def test_memory_statistic_compares_with_the_best_mixture(states):
    transition = np.full((states, states), 0.75 / states) + 0.25 * np.eye(states)
    y = pz.HMM(states).simulate(200, means=4 * np.arange(states), transition=transition).y
    fit = pz.HMM(states).fit(y)

    def mixture(point):
        means, log_scales, log_weights = point.reshape(3, states)
        return -np.log(norm.pdf(y[:, None], means, np.exp(log_scales)) @ softmax(log_weights)).sum()

    null = -minimize(mixture, np.concatenate([4.0 * np.arange(states), np.zeros(2 * states)])).fun
    test, statistic = fit.memory_test(), 2 * (fit.log_likelihood - null)
    assert test.null_log_likelihood == pytest.approx(null, abs=1e-3)
    assert test.statistic == pytest.approx(statistic, abs=2e-3)
    expected = chi2.sf(statistic, 1) / 2 if states == 2 else chi2.sf(statistic, 4)
    assert test.p_value == pytest.approx(expected, rel=1e-2)


def test_memory_test_has_its_size_under_the_null():
    model = pz.HMM(restarts=1)
    draws = (model.simulate(200, transition=[[0.6, 0.4]] * 2, seed=seed).y for seed in range(120))
    p_values = np.array([model.fit(y).memory_test().p_value for y in draws])
    for hits, chance in ((p_values < 0.2, 0.2), (p_values == 1, 0.5)):
        assert binomtest(int(hits.sum()), 120, chance).pvalue > 1e-3


def test_alternation_is_not_memory():
    fit = pz.HMM().fit(pz.HMM().simulate(200, transition=[[0.1, 0.9], [0.9, 0.1]]).y)
    assert fit.memory_test()[:2] == (0, 1)
    with pytest.raises(pz.InputError, match="two states"):
        pz.HMM(1).fit(pz.HMM(1).simulate(200).y).memory_test()


def test_goodness_of_fit_counts_pairs_and_matches_simulation():
    cycle = [[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]]  # not reversible, so the two axes differ
    sequences = pz.HMM(3).simulate([120, 80], transition=cycle).y
    sequences[0][7] = np.nan
    fit = pz.HMM(3).fit(sequences)
    (first, second), row = next(fit.goodness_of_fit().iloc[[10 * 40 + 25]].iterrows())
    pairs = np.vstack([np.column_stack([y[:-1], y[1:]]) for y in sequences])
    pairs = pairs[~np.isnan(pairs).any(1)]
    assert row["empirical"] == pytest.approx(np.mean((pairs <= [first, second]).all(1)))
    long = pz.HMM(3).simulate(200_000, means=fit.means, scales=fit.scales, transition=fit.transition).y
    assert row["fitted"] == pytest.approx(np.mean((long[:-1] <= first) & (long[1:] <= second)), abs=0.005)


def test_short_plot_colours_each_point_by_its_state():
    y = pd.Series(pz.HMM().simulate(200).y, pd.date_range("2020", periods=200), name=r"$\bad{$")
    fit = pz.HMM().fit(y)
    figure = fit.plot(goodness_of_fit=True)
    figure.canvas.draw()
    for state, line in enumerate(figure.axes[0].lines[:2]):
        np.testing.assert_array_equal(line.get_ydata(), y[fit.path == state])
    assert len(figure.axes[3].lines[0].get_xdata()) == 1600


def test_long_plot_is_an_image_with_a_close_up():
    trace, _, close_up, _ = pz.HMM(restarts=1).fit(pz.HMM().simulate(300_000).y).plot().axes
    assert not trace.lines
    image = trace.images[0].get_array()
    low, high = (image[rows][image[rows][..., 3] > 0][:, :3].mean(0) for rows in (np.s_[:60], np.s_[-60:]))
    assert low.argmax() == 2, "blue"
    assert high.argmax() == 0, "orange"
    assert sum(len(line.get_xdata()) for line in close_up.lines[:2]) == 1500
