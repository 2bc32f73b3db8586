"""The forms that traces come in, and the ways in which they go wrong."""

import numpy as np
import pandas as pd
import pytest

import probzoo as pz
from probzoo.models.kinetics.traces import as_traces

MODEL, DT = pz.BondKinetics(), 1 / 1500
A, B = np.random.default_rng(0).standard_normal((2, 600))
TIMES = np.arange(600) * DT


@pytest.mark.parametrize(
    ("traces", "options"),
    [
        (np.array([A, B]), {"dt": DT}),
        (np.array([A, B]).T, {"dt": DT}),
        (pd.DataFrame({"t1": A, "t2": B}), {"dt": DT}),
        (pd.DataFrame({"Time (s)": TIMES, "a": A, "b": B}), {}),
        (pd.DataFrame({"clock_ms": TIMES * 1000, "a": A, "b": B}), {"time": "clock_ms"}),
        (pd.DataFrame({"time": TIMES.round(3), "a": A, "b": B}), {}),
        (pd.DataFrame({"time": TIMES.round(4), "a": A, "b": B}), {}),
        (pd.DataFrame({"time": np.arange(600), "a": A, "b": B}), {"dt": DT}),
        (pd.DataFrame({"a": A, "b": B}, pd.Timestamp("2024") + pd.to_timedelta(TIMES, "s")), {}),
        (
            pd.DataFrame({"t": np.repeat(TIMES, 2), "id": ["a", "b"] * 600, "x": np.c_[A, B].ravel()}),
            {"by": "id"},
        ),
        ([np.r_[A, np.nan, np.nan], B], {"dt": DT}),
        ([np.r_[B[:300], A, B], np.r_[A[:300], B]], {"dt": DT, "window": (0.2, 0.6)}),
    ],
)
def test_every_form_gives_the_same_traces(traces, options):
    found = as_traces(traces, **{"dt": None, **options})
    np.testing.assert_array_equal(found.split(), [A, B])
    assert found.dt == pytest.approx(DT, rel=2e-3)


def test_dropped_frames_become_missing_and_times_are_kept():
    kept = np.r_[0:100, 101:300, 340:600]
    found = as_traces(pd.Series(A[kept], 7 + TIMES[kept]), None, window=(0.02, None))
    np.testing.assert_array_equal(found.data.values, np.where(np.isin(np.arange(600), kept), A, np.nan)[30:])
    assert (found.dt, *found.origins) == pytest.approx((DT, 7.02))


def test_screening_gives_each_trace_its_reason():
    traces = MODEL.simulate(9, 3, k_on=5, shifts=5, drift=5).traces
    traces[0] *= 2
    traces[1] = 3 * np.random.default_rng(0).standard_normal(4500)
    traces[2][3000:] += 18  # twice the noise, beyond what the start of a bond could explain
    traces[3][1500:1800] -= 30
    traces[4][500], traces[5][100:200] = 1e6, 0
    with pytest.warns(pz.ProbzooWarning) as caught:
        fit = MODEL.fit([*traces, np.ones(500), np.arange(500), A[:5]], DT)
    expected = {
        0: "noise",
        1: "as still as",
        2: "sudden shift of +1",
        3: "sudden",
        9: "constant",
        10: "no noise",
        11: "too short",
    }
    assert list(fit.rejected) == list(expected)
    assert all(fit.rejected[label].startswith(reason) for label, reason in expected.items())
    assert float(fit.rejected[2].split()[-2]) == pytest.approx(2.0, abs=0.01)
    assert fit.screening["masked"][4:9].tolist() == [1, 100, 0, 0, 0]
    assert "101 in all" in str(caught[1].message)
    assert fit.scales == pytest.approx([5.2, 3], rel=0.05)
    assert set(fit.table()["trace"]) == {4, 5, 6, 7, 8}
    fit.plot(traces=[4, 11])


def test_bonds_that_shift_the_probe_far_are_not_taken_for_disturbances():
    fit = MODEL.fit(MODEL.simulate(3, 3, k_on=4, k_off=10, shifts=30).traces, DT)
    assert not fit.rejected
    assert fit.summary().loc["shifts[0]", "estimate"] == pytest.approx(30, abs=0.5)


def test_only_bad_traces_are_refused():
    with pytest.raises(pz.InputError, match=r"No trace is left to fit\. Trace 0: sudden shift"):
        MODEL.fit(MODEL.simulate(4, 4, bad=4).traces, DT)


def test_control_without_bonds_says_so():
    with pytest.warns(pz.ConvergenceWarning, match="No bonds were found"):
        fit = MODEL.fit(list(np.random.default_rng(0).standard_normal((2, 3000))), DT)
    assert not fit.converged
    assert fit.events.empty
    assert fit.rates().index.tolist() == ["likelihood"]
    assert np.isfinite(fit.summary().to_numpy()).all()
    fit.plot()


def test_correlated_noise_taken_as_independent_is_flagged():
    with pytest.warns(pz.ProbzooWarning) as caught:
        pz.BondKinetics("independent").fit(MODEL.simulate(2, 3, k_on=5, correlations=0.3).traces, DT)
    assert any("noise is correlated" in str(warning.message) for warning in caught)


def test_answer_does_not_depend_on_units():
    traces = MODEL.simulate(2, 3, k_on=5, drift=100).traces
    fit, metres = MODEL.fit(traces, DT), MODEL.fit([1e-9 * y + 1e-5 for y in traces], 2 * DT)
    np.testing.assert_allclose([2 * metres.k_off, *metres.scales * 1e9], [fit.k_off, *fit.scales], rtol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MODEL.fit([A, B]), "Give dt"),
        (lambda: MODEL.fit(pd.DataFrame({"time": np.arange(600), "x": A})), "need a unit"),
        (
            lambda: MODEL.fit([pd.Series(A, TIMES), pd.Series(B, 2 * TIMES)]),
            "1500 frames a second, and trace 1 has 750",
        ),
        (
            lambda: MODEL.fit(pd.Series(A, np.r_[TIMES[:300], TIMES[:300]])),
            "backwards in trace 0, at row 300",
        ),
        (lambda: MODEL.fit(pd.Series(A, np.r_[TIMES[:599], 1e9])), "spans more than the limit"),
        (lambda: MODEL.fit(A, 0), "dt must be a number above 0"),
        (lambda: MODEL.fit(A, DT, window=(5, 6)), "No frame lies in the window"),
        (lambda: MODEL.fit(A, DT, window=(2, 1)), "window must be"),
        (lambda: MODEL.fit(A, DT, time="t"), "must be a DataFrame"),
        (lambda: MODEL.fit(pd.DataFrame({"x": A}), time="t"), "no column 't'"),
        (lambda: pz.BondKinetics(lifetime_window=(0.5, 0.1)), "lifetime_window must be"),
        (lambda: pz.BondKinetics(unbound_probability=1), "between 0 and 1"),
        (lambda: pz.BondKinetics(bond_types="auto").numpyro_model(), "needs a number of types"),
        (lambda: MODEL.simulate(k_on=[1, 2], k_off=[1, 2, 3]), "k_on must be one number or 3"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(pz.InputError, match=message):
        call()
