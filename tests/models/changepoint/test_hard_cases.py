import numpy as np
import pandas as pd
import pytest

import probzoo as pz

STEP = pz.ChangePoint().simulate(200, changes=[80], means=[0, 4]).y


def noise(seed, length=200):
    return np.random.default_rng(seed).standard_normal(length)


@pytest.mark.parametrize("units", [lambda y: y, lambda y: 1000 * y, lambda y: y + 1e8, lambda y: y * 1e-30])
def test_noise_has_no_change_and_a_step_has_one_in_any_units(units):
    fits = [pz.ChangePoint().fit(units(noise(seed))) for seed in range(20)]
    assert np.mean([fit.count_probs[0] for fit in fits]) > 0.85
    assert sum(len(fit.changes) > 0 for fit in fits) <= 1
    fit = pz.ChangePoint().fit(units(STEP))
    assert fit.changes.tolist() == [80]
    np.testing.assert_allclose(fit.change_probs, pz.ChangePoint().fit(STEP).change_probs, atol=1e-6)


def test_missing_values_keep_their_rows():
    rows = np.r_[0, 0, 30, 80, 80, 80, 200]
    gappy, whole = (pz.ChangePoint().fit(y) for y in (np.insert(STEP, rows, np.nan), STEP))
    assert gappy.changes.tolist() == [86]
    np.testing.assert_array_equal(gappy.change_probs, np.insert(whole.change_probs, rows, 0))
    assert gappy.segments()[["start", "end"]].to_numpy().tolist() == [[0, 86], [86, 207]]
    assert np.isfinite(pz.ChangePoint().sample(np.insert(STEP, rows, np.nan)).table()[["mean", "sd"]]).all(
        axis=None
    )


@pytest.mark.parametrize("scale", [0.3, 0.5, 1, 3])
def test_ties_are_no_changes(scale):
    assert (
        sum(len(pz.ChangePoint().fit(np.round(scale * noise(seed))).changes) > 0 for seed in range(20)) <= 1
    )


@pytest.mark.parametrize("prior", ["conjugate", "flat"])
def test_constant_stretches(prior):
    model = pz.ChangePoint(prior=prior)
    assert model.fit(np.repeat([0, 3], 50) + np.tile([0.1 + 0.2, 0.3], 50)).changes.tolist() == [50]
    assert model.fit(np.repeat([0, 3], 50)).changes.tolist() == [50]
    assert model.fit(np.r_[noise(0, 60), np.full(60, 7.0), noise(1, 60)]).changes.tolist() == [60, 120]
    with pytest.warns(pz.ProbzooWarning, match="is constant"):
        fit = model.fit(np.full(50, 0.1))
    assert (len(fit.changes), fit.means.tolist()) == (0, [0.1])


def test_a_small_step_shows_beside_a_huge_one():
    fit = pz.ChangePoint().fit(np.r_[noise(0, 100) + 1e7, STEP])
    assert fit.changes.tolist() == [100, 180]
    np.testing.assert_allclose(fit.variances[1:], [STEP[:80].var(), STEP[80:].var()], rtol=0.05)


def test_dates_carry_through_as_a_column_or_as_the_index():
    frame = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=200), "level": STEP})
    for y in (frame, frame.set_index("day"), frame.set_index("day")["level"]):
        fit = pz.ChangePoint().fit(y)
        assert fit.segments()["label"].tolist() == frame["day"][[0, 80]].tolist()
        assert fit.table().index.name == "day"


def test_the_range_of_counts_needs_no_help():
    y, changes = pz.ChangePoint().simulate(1500, means=np.arange(75) % 2 * 12)
    np.testing.assert_array_equal(pz.ChangePoint().fit(y).changes, changes)


@pytest.mark.parametrize("method", ["exact", "particle", "rjmcmc"])
def test_a_limit_is_reported_only_if_it_binds(method):
    y = pz.ChangePoint().simulate(240, means=[0, 20, 200, 220]).y
    with pytest.warns(pz.ProbzooWarning, match="max_changes=1 binds"):
        assert pz.ChangePoint(method, max_changes=1).fit(y).changes.tolist() == [120]
    assert len(pz.ChangePoint(method, max_changes=6).fit(y).count_probs) == 7


def test_drift_is_reported():
    with pytest.warns(pz.ProbzooWarning, match="Drift"):
        pz.ChangePoint().fit(noise(0, 500).cumsum())


@pytest.mark.parametrize("method", ["exact", "particle", "pop-samc"])
def test_two_points(method):
    fit = pz.ChangePoint(method).fit([1, 2])
    assert fit.count_probs[1] == pytest.approx(fit.change_probs[1])
    assert np.isfinite(fit.segments()).all(axis=None)


def test_a_real_series_has_the_marked_changes(shared_data):
    pace = pd.read_csv(shared_data("changepoint/tcpd_run_log.csv"))["pace"]
    marks = pd.read_csv(shared_data("changepoint/tcpd_annotations.csv")).query("series == 'run_log'")["index"]
    with pytest.warns(pz.ProbzooWarning, match="Drift"):
        changes = pz.ChangePoint().fit(pace).changes
    assert np.abs(marks.dropna().to_numpy()[:, None] - changes).min(1).max() <= 5


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: pz.ChangePoint("exact").fit(np.arange(10_001)), "up to 10,000"),
        (lambda: pz.ChangePoint().fit(np.zeros(2_000_001)), "limit is 2,000,000"),
        (lambda: pz.ChangePoint().fit([STEP, STEP]), "one at a time"),
        (lambda: pz.ChangePoint().fit([1, np.nan]), "at least two"),
        (lambda: pz.ChangePoint().fit(STEP * 1e200), "units"),
        (lambda: pz.ChangePoint().fit(np.insert(STEP, 20, 1e20)), "at row 20"),
        (
            lambda: pz.ChangePoint().fit(pd.Series(STEP, pd.date_range("2020", periods=200)[::-1])),
            "backwards",
        ),
        (lambda: pz.ChangePoint("pelt"), "method"),
        (lambda: pz.ChangePoint(max_changes=-1), "max_changes"),
        (lambda: pz.ChangePoint().simulate(10, changes=[5, 3]), "increasing"),
    ],
)
def test_refusals_name_the_cause(call, cause):
    with pytest.raises(pz.InputError, match=cause):
        call()
