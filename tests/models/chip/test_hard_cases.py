import numpy as np
import pytest

import probzoo as pz
from probzoo.engines.genomics.tracks import called_regions

POSITIONS = 1 + 35 * np.arange(250)


def raised(*stretches, height=6):
    y = np.random.default_rng(0).normal(size=250)
    for start, stop in stretches:
        y[start:stop] += height
    return y


def spans(*arguments, **settings):
    return (
        pz.BoundRegions(**settings).fit(*arguments, draws=300).regions[["start", "end"]].to_numpy().tolist()
    )


def test_one_replicate_in_any_units_gives_the_region_and_its_height():
    y = raised((100, 120))
    fit = pz.BoundRegions().fit(50 + 0.01 * y, np.full(250, 3.0), draws=300)
    ((start, end, probes, height, lower, upper, probability),) = fit.regions.to_numpy()
    assert (start, end, probes, probability) == (99, 121, 22, 1)  # a window reaches one probe further
    assert height == pytest.approx(
        0.01 * (y[100:120].mean() - np.delete(y, range(100, 120)).mean()), rel=0.02
    )
    assert (upper - lower) / 2 == pytest.approx(0.0196 * np.sqrt(1 / 20 + 1 / 230), rel=0.2)
    np.testing.assert_array_equal(np.flatnonzero(fit.table()["region"] == 0), range(99, 121))


def test_noise_and_lone_outliers_give_no_region():
    fit = pz.BoundRegions().fit(raised((30, 31), (90, 92), height=30), draws=300)
    assert fit.regions.empty
    assert fit.probe_probs[30] == 1
    fit.plot()


def test_no_region_crosses_a_chromosome_or_a_wide_gap():
    y, later = raised((100, 130)), np.arange(250) >= 115
    assert spans(y, None, POSITIONS) == [[3466, 4551]]
    assert spans(y, None, POSITIONS, np.where(later, "b", "a")) == [[3466, 3991], [4026, 4551]]
    assert spans(y, None, POSITIONS + 2000 * later, merge_gap=5000) == [[3466, 3991], [6026, 6551]]
    assert spans(y, None, POSITIONS + 2000 * later, max_gap=3000) == [[3466, 6551]]


def test_shuffled_repeated_and_missing_rows():
    y = raised((100, 120))
    y[[110, 5]] = np.nan
    fit, order = (
        pz.BoundRegions().fit(y, None, POSITIONS, draws=300),
        np.random.default_rng(0).permutation(250),
    )
    other = pz.BoundRegions().fit(y[order], None, POSITIONS[order], draws=300)
    np.testing.assert_array_equal(other.window_probs, fit.window_probs[order])
    assert fit.probe_probs[110] > 0.99 > 0.05 > fit.probe_probs[5]
    assert spans(np.tile(y, 2), None, np.tile(POSITIONS, 2)) == [[3466, 4201]]


def test_a_region_may_be_very_long_or_very_tall():
    assert spans(raised((50, 130), height=9)) == [[49, 131]]
    assert spans(raised((50, 70), height=3000) + 5 * np.isin(np.arange(250), range(150, 170))) == [
        [49, 71],
        [149, 171],
    ]


def test_filters_drop_and_then_merge():
    passed = np.array([mark == "x" for mark in "xxx.xx.xxx....xxxx.xxx.xxx"])
    starts, breaks = 50 * np.arange(26), np.arange(26) == 23

    def called(*filters):
        return np.transpose(called_regions(passed, breaks, starts, starts + 1, filters)).tolist()

    assert called(3, 0, 0) == [[0, 3], [7, 10], [14, 18], [19, 22], [23, 26]]
    assert called(0, 102, 0) == [[14, 18]]
    assert called(3, 101, 99) == [[0, 3], [7, 10], [14, 22], [23, 26]]
    assert called(3, 101, 249) == [[0, 22], [23, 26]]


def test_short_chains_are_reported():
    with pytest.warns(pz.ConvergenceWarning):
        assert not pz.BoundRegions().fit(raised((100, 120)), draws=10, chains=2).converged


@pytest.mark.parametrize(
    "settings", [{"min_bound": 12}, {"cutoff": 1}, {"variances": "each"}, {"normalise": "mean"}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(pz.InputError, match=next(iter(settings))):
        pz.BoundRegions(**settings)
