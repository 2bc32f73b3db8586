"""Input that breaks other libraries gives a finite, sensible fit, or a clear refusal."""

import warnings

import numpy as np
import pandas as pd
import pytest

import probzoo as pz


def noise(size, seed=0):
    return np.random.default_rng(seed).standard_normal(size)


def finite_fit(y, states, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pz.ProbzooWarning)
        fit = pz.HMM(states, max_states=4, **settings).fit(y)
        assert [str(warning.message) for warning in caught] == list(fit.notes)
        probs = fit.table().filter(like="prob_")
        assert np.isfinite(fit.summary().to_numpy()).all()
        fit.plot().canvas.draw()
    assert np.isfinite(fit.log_likelihood)
    assert (fit.scales > 0).all()
    np.testing.assert_allclose(probs.sum(axis=1, skipna=False), 1)
    np.testing.assert_allclose(fit.transition.sum(1), 1)
    return fit


def test_six_states_for_two_small_clusters():
    y = noise(60) + np.repeat([0, 8], 30)
    fit = finite_fit(y, 6)
    np.testing.assert_array_equal(fit.means[fit.path] > 4, y > 4)
    assert fit.log_likelihood > finite_fit(y, 2).log_likelihood
    assert finite_fit(y, "auto").n_states == 2


def test_thirty_copies_and_one_other():
    fit = finite_fit([5.0] * 30 + [4.0], 2)
    np.testing.assert_allclose(fit.means, [4, 5], atol=1e-6)
    assert fit.path.tolist() == [1] * 30 + [0]
    assert "repeated value 5." in fit.notes[1]
    assert finite_fit([5.0] * 30 + [4.0], "auto").n_states <= 2


@pytest.mark.parametrize("states", [2, "auto"])
@pytest.mark.parametrize("level", [0.0, 4.0])
def test_constant_for_half_its_length(states, level):
    fit = finite_fit(np.concatenate([np.full(100, level), noise(100)]), states)
    flat = fit.scales.argmin()
    assert fit.n_states == 2
    np.testing.assert_array_equal(fit.path == flat, np.arange(200) < 100)
    assert fit.scales[1 - flat] == pytest.approx(noise(100).std(), rel=1e-3)
    assert "repeated value" in fit.notes[0]


def test_short_ragged_sequences_with_gaps():
    levels = [np.zeros(1), np.repeat([0.0, 5], [3, 4]), np.repeat([5.0, 0, 5, 0], 10)]
    sequences = [level + 0.4 * noise(len(level)) for level in levels]
    sequences[1][[0, 4]] = sequences[2][[5, 6, 7, 39]] = np.nan
    fit = finite_fit([*sequences, [np.nan, np.nan]], 2)
    assert [probs.shape for probs in fit.state_probs] == [(1, 2), (7, 2), (40, 2), (2, 2)]
    for path, level in zip(fit.path, levels, strict=False):
        np.testing.assert_array_equal(path, level > 0)


def test_a_last_point_far_out():
    y, path = pz.HMM().simulate(200, means=[0, 5])
    y[-1] = 55
    fit = finite_fit(y, 2)
    assert np.mean(fit.path == path) > 0.9
    assert "55 at observation 199" in fit.notes[0]
    chosen, clean = finite_fit(y, "auto"), finite_fit(y[:-1], 2)
    np.testing.assert_allclose(chosen.means, [*clean.means, 55], atol=0.02)
    assert "holds only 1.0 observations" in chosen.notes[0]


def test_an_overflow_code_does_not_hide_the_states():
    y = pz.HMM().simulate(200, means=[0, 5]).y
    y[50] = 9.9e37
    np.testing.assert_allclose(finite_fit(y, "auto").means[:2], [0, 5], atol=0.4)


@pytest.mark.parametrize("states", [3, "auto"])
@pytest.mark.parametrize(("factor", "offset"), [(1e-9, 0), (1, 1e8), (-1e200, 0)])
def test_units_do_not_matter(states, factor, offset):
    y = pz.HMM(3).simulate(200, means=[0, 4, 8], transition=np.full((3, 3), 0.05) + 0.85 * np.eye(3)).y
    plain, moved = finite_fit(y, states), finite_fit(y * factor + offset, states)
    flip = slice(None, None, int(np.sign(factor)))
    np.testing.assert_array_equal(np.arange(3)[flip][moved.path], plain.path)
    np.testing.assert_allclose((moved.means[flip] - offset) / factor, plain.means, atol=1e-3)
    errors = moved.standard_errors["scales"][flip] / abs(factor)
    np.testing.assert_allclose(errors, plain.standard_errors["scales"], rtol=1e-2)
    assert moved.log_likelihood + 200 * np.log(abs(factor)) == pytest.approx(plain.log_likelihood, abs=1e-3)


@pytest.mark.parametrize("states", [2, 3, 4, "auto"])
def test_rounded_durations_do_not_collapse(states, shared_data):
    fit = finite_fit(pd.read_csv(shared_data("hmm/geyser.csv"))["duration"], states)
    assert fit.scales.min() > 0.05
    assert fit.means[0] == pytest.approx(1.95, abs=0.1)


def test_coarse_digitising_adds_no_states():
    assert finite_fit(np.round(pz.HMM().simulate(1000, means=[0, 5]).y / 2), "auto").n_states == 2


def test_levels_without_noise():
    path = pz.HMM().simulate(200).path
    np.testing.assert_array_equal(finite_fit(path, "auto").path, path)


def test_an_iteration_cap_is_flagged():
    with pytest.warns(pz.ConvergenceWarning, match="max_iter=2") as caught:
        fit = pz.HMM(max_iter=2).fit(pz.HMM().simulate(200, means=[0, 1.5]).y)
    assert not fit.converged
    assert caught[0].filename == __file__


def test_correlated_noise_is_flagged():
    y = pz.HMM().simulate(1000, means=[0, 8], scales=[1e-9, 1e-9]).y + np.convolve(
        noise(1001), [1, 1], "valid"
    )
    assert "correlated from point to point (0." in finite_fit(y, 2).notes[0]


def test_a_start_out_of_equilibrium_is_flagged():
    sequences = pz.HMM().simulate([25] * 40, initial=[1, 0], transition=[[0.8, 0.2], [0.2, 0.8]]).y
    assert 'initial="estimated"' in finite_fit(sequences, 2).notes[0]
    fit = finite_fit(sequences, 2, initial="estimated")
    assert not fit.notes
    assert fit.initial[0] > 0.9


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([], "empty"),
        ([np.nan] * 10, "every value is missing"),
        ([0, 1, np.inf, 2, 3], "infinite at row 2"),
        ([3.0] * 10, r"constant \(always 3\)"),
        ([0, 1, 2, np.nan], "too few observations: 3"),
        ([*range(30), 1e300], "1e.300 at observation 30"),
    ],
)
def test_unusable_data_are_refused(y, message):
    with pytest.raises(pz.InputError, match=message):
        pz.HMM().fit(y)


@pytest.mark.parametrize(
    "settings",
    [
        *({"states": states} for states in (0, 2.5, "many", True, 33)),
        *({name: 0} for name in ("max_states", "restarts", "max_iter", "tol")),
        *({name: "other"} for name in ("criterion", "penalty", "fuse", "initial")),
    ],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(pz.InputError, match=next(iter(settings))):
        pz.HMM(**settings)


def test_sizes_past_the_limits_are_refused():
    with pytest.raises(pz.InputError, match="points times states"):
        pz.HMM(32).sample(np.arange(700_000.0))
    with pytest.raises(pz.InputError, match="draws="):
        pz.HMM().sample(noise(10), draws=10**9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"length": 0}, "length"),
        ({"length": []}, "length"),
        ({"means": [1, 2, 3]}, "shape"),
        ({"scales": [1, 0]}, "positive"),
        ({"transition": [[0.5, 0.6], [0.5, 0.5]]}, "sum to 1"),
    ],
)
def test_bad_simulations_are_refused(arguments, message):
    with pytest.raises(pz.InputError, match=message):
        pz.HMM().simulate(**arguments)
