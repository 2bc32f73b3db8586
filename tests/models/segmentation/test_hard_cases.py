import numpy as np
import pytest

import probzoo as pz

STEPS = np.repeat([0.0, 4, 0, 4], 60)


def noisy(seed=0):
    return STEPS + np.random.default_rng(seed).normal(size=len(STEPS))


def test_units_and_row_order_do_not_matter():
    y, positions, names = noisy(), np.arange(240) // 2 % 60 * 100 + 1, np.repeat(["chr2", "chr10"], 120)
    fit, order = pz.Segmentation().fit(y, positions, names), np.random.default_rng(0).permutation(240)
    spelt = np.where(np.arange(240) % 2, names, np.strings.lstrip(names, "chr"))
    other = pz.Segmentation().fit(1e6 + 1e-3 * y[order], positions[order], spelt[order])
    np.testing.assert_allclose((other.mean - 1e6) * 1e3, fit.mean[order], atol=1e-4)
    assert other.log_likelihood == pytest.approx(fit.log_likelihood + 240 * np.log(1e3), abs=1e-3)
    spans = [[name, start, start + 2900] for name in ("chr2", "chr10") for start in (1, 3001)]
    assert other.segments[["chrom", "start", "end"]].to_numpy().tolist() == spans


def test_outliers_make_no_segments_unless_the_plain_fit_is_asked_for():
    y = np.tile(STEPS, 4) + np.random.default_rng(0).normal(size=960)
    y[7::20] += np.resize([15, -15], 48)
    with pytest.warns(pz.ProbzooWarning, match="flickered"):
        fit = pz.Segmentation(3).fit(y)
    assert fit.robust
    np.testing.assert_allclose(fit.segments["start"], np.arange(0, 960, 60), atol=2)
    assert len(pz.Segmentation(3, robust=False).fit(y).segments) > 90


def test_real_rapid_switching_is_left_alone():
    fit = pz.Segmentation().fit(pz.Segmentation(transition=[[0.8, 0.2], [0.2, 0.8]]).simulate(1500).y)
    assert not fit.robust
    np.testing.assert_allclose(np.diag(fit.transition), 0.8, atol=0.06)


def test_ties_collapse_no_state():
    y = np.round(noisy())
    y[100:130] = 4
    assert pz.Segmentation().fit(y).variance.min() > 0.01
    np.testing.assert_allclose(pz.Segmentation().fit(STEPS).mean, STEPS, atol=0.1)


def test_states_may_differ_in_noise_alone():
    y = np.random.default_rng(0).normal(size=240) * (1 + STEPS)
    np.testing.assert_allclose(pz.Segmentation().fit(y).segments["start"], [0, 60, 120, 180], atol=6)


@pytest.mark.parametrize("states", [1, 2])
def test_noise_stays_flat_with_an_honest_band(states):
    fits = [pz.Segmentation(states).fit(noisy(seed) - STEPS) for seed in range(10)]
    assert sum(len(fit.segments) == 1 for fit in fits) >= 7
    margins = [fit.table()["mean_upper"] - fit.mean for fit in fits]
    assert np.median(margins) == pytest.approx(1.96 / np.sqrt(240), rel=0.2)


@pytest.mark.parametrize(
    ("settings", "arguments", "message"),
    [
        ({}, (np.ones(50),), "constant"),
        ({}, ([0, 1],), "fewer than 3"),
        ({"pooled": False}, (noisy(), None, ["a"] * 239 + ["b"]), "loci on b"),
        ({}, (np.append(noisy(), -1e30),), "row 240"),
        ({}, (noisy(), np.arange(9)), "positions has shape"),
        ({}, (noisy(), np.arange(240) / 1e6), "in bases"),
        ({}, (noisy(), np.arange(240) - 1), "negative"),
        ({}, (noisy(), None, [None] + ["a"] * 239), "missing at row 0"),
        ({}, ([noisy(), noisy()], np.arange(480)), "one sequence"),
        ({"method": "exact"}, (np.arange(20_000.0),), "exact method takes"),
        ({"normalise": "log"}, (noisy(),), "no logarithm"),
        ({"shapes": [1, 2]}, (), "above 1"),
        ({"centers": [1, 2, 3]}, (), "shape"),
        ({"components": 20, "newest": 20}, (), "newest"),
        ({"robust": "yes"}, (), "robust"),
    ],
)
def test_bad_input_names_its_cause(settings, arguments, message):
    with pytest.raises(pz.InputError, match=message):
        pz.Segmentation(**settings).fit(*arguments)
