import numpy as np
import pandas as pd
import pytest

import probzoo as pz

TREATMENT, CONTROL, CHANGED = pz.PopulationTest().simulate(600, shift=5)


def test_a_missing_value_stays_in_its_row():
    whole, treatment = pz.PopulationTest().fit(TREATMENT, CONTROL), TREATMENT.copy()
    treatment[[0, 300], 1] = treatment[5] = np.nan
    with pytest.warns(pz.ProbzooWarning, match="1 row.* The first is 5"):
        fit = pz.PopulationTest().fit(treatment, CONTROL)
    assert (
        np.flatnonzero(np.isnan(fit.q_values)).tolist()
        == np.flatnonzero(np.isnan(fit.scores)).tolist()
        == [5]
    )
    assert fit.q_values[0] < 0.1 < fit.q_values[300]
    assert np.nanmedian(np.abs(fit.scores - whole.scores)) < 0.02
    assert np.count_nonzero((fit.q_values <= 0.1) != (whole.q_values <= 0.1)) <= 5
    fit.plot()


def test_rows_that_never_vary_change_nothing():
    zeros, plain = np.zeros((900, 3)), pz.PopulationTest().fit(TREATMENT, CONTROL)
    fit = pz.PopulationTest().fit(np.vstack([TREATMENT, zeros]), np.vstack([CONTROL, zeros]))
    np.testing.assert_array_equal(fit.q_values, [*plain.q_values, *[1] * 900])


def test_units_do_not_matter_and_labels_match_rows():
    names = pd.Index([f"g{n}" for n in range(600)], name="gene")
    fit = pz.PopulationTest().fit(
        pd.DataFrame(7 + 1e-4 * TREATMENT, names), pd.DataFrame(7 + 1e-4 * CONTROL, names)[::-1]
    )
    np.testing.assert_allclose(fit.scores, pz.PopulationTest().fit(TREATMENT, CONTROL).scores, atol=1e-5)
    assert fit.calls().index[0] == names[fit.scores.argmax()]
    with pytest.raises(pz.InputError, match="label their rows differently"):
        pz.PopulationTest().fit(pd.DataFrame(TREATMENT, names), pd.DataFrame(CONTROL, names + "x"))


def test_a_one_sided_test_ignores_the_other_side():
    assert (pz.PopulationTest("greater").fit(TREATMENT, CONTROL).q_values[CHANGED] < 0.1).all()
    assert (pz.PopulationTest("less").fit(TREATMENT, CONTROL).q_values[CHANGED] > 0.5).all()


@pytest.mark.parametrize(("treatments", "controls"), [(1, 3), (3, 1), (2, 2)])
def test_few_samples(treatments, controls):
    called = pz.PopulationTest().fit(TREATMENT[:, :treatments], CONTROL[:, :controls]).q_values <= 0.1
    assert called[CHANGED].mean() > 0.7
    assert CHANGED[called].mean() > 0.75


def test_tiling_array_calls_its_peaks_with_a_missing_probe():
    treatment, control, positions, peaks = pz.BoundRegions().simulate(4000, regions=4)
    treatment[2000, 0] = np.nan
    fit = pz.PopulationTest().fit(treatment, control, positions)
    assert fit.smoothing == "window"
    assert (fit.q_values[np.searchsorted(positions, peaks[["start", "end"]].mean(axis=1))] < 0.1).all()
    assert (fit.q_values < 0.1).mean() < 0.06
    assert pz.PopulationTest().fit(treatment, control, 1000 * positions).smoothing == "neighbours"
    fit.plot()


def test_doubtful_input_is_pointed_out():
    with pytest.warns(pz.ProbzooWarning, match="raw intensities"):
        pz.PopulationTest().fit(2 ** (6 + TREATMENT), 2 ** (6 + CONTROL))
    with pytest.warns(pz.ProbzooWarning, match="50 subjects are few"):
        pz.PopulationTest().fit(TREATMENT[-50:], CONTROL[-50:])
    for settings, arguments, message in [
        ({}, (TREATMENT.T, CONTROL.T), "Rows are subjects"),
        ({}, (CONTROL, CONTROL), "are equal"),
        ({"smoothing": "window"}, (TREATMENT, CONTROL), "needs positions"),
        ({"fdr": "permutation"}, (TREATMENT[:, 0], CONTROL[:, 0]), "cannot be permuted"),
        ({"normalise": "log"}, (2**TREATMENT, CONTROL), "control column . is -"),
    ]:
        with pytest.raises(pz.InputError, match=message):
            pz.PopulationTest(**settings).fit(*arguments)
