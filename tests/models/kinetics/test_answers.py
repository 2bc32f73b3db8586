"""Bond kinetics against a plain likelihood, the HMM, NUTS, and dwell times counted by hand."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy import stats
from scipy.linalg import expm, logm

import probzoo as pz
from probzoo.models.kinetics.events import Dwells, event_table, sliding_sd_path, survival, survival_slope
from probzoo.models.kinetics.traces import as_traces
from tests.oracles import assert_same_posterior, numerical_hessian, switching_errors, switching_log_likelihood
from tests.zoo import result_of

MODEL, DT = pz.BondKinetics(), 1 / 1500


@cache
def small_fit():
    truth = {"k_on": 25, "k_off": 50, "scales": (5, 2), "shifts": 3, "correlations": (0.5, 0.2)}
    traces = MODEL.simulate(2, 0.6, **truth, drift=10).traces
    traces[0][300:305] = np.nan
    return traces, pz.BondKinetics(drift=6).fit(traces, DT)


def plain_log_likelihood(corrected, x):
    """x holds k_on, k_off, two scales, the shift, two correlations, and the baseline."""
    transition = expm(np.array([[-x[0], x[0]], [x[1], -x[1]]]) * DT)
    intercepts, steps = (x[7] + np.array([0, x[4]])) * (1 - x[5:7]), x[2:4] * np.sqrt(1 - x[5:7] ** 2)
    return sum(
        switching_log_likelihood(switching_errors(y, intercepts, x[5:7, None]), steps, transition)[0]
        for y in corrected
    )


def test_fit_is_the_maximum_and_its_errors_are_the_curvature():
    _, fit = small_fit()
    corrected = [(rows["position"] - rows["drift"]).to_numpy() for _, rows in fit.table().groupby("trace")]
    summary = fit.summary()
    point, errors = np.r_[summary["estimate"], fit._kinetics.means[0] * fit._unit], np.r_[summary["se"], 0.2]
    peak = plain_log_likelihood(corrected, point)
    assert fit.log_likelihood == pytest.approx(peak, abs=1e-6)
    hessian = numerical_hessian(lambda x: plain_log_likelihood(corrected, x), point, errors / 100)
    np.testing.assert_allclose(errors[:-1], np.sqrt(np.diag(np.linalg.inv(-hessian)))[:-1], rtol=0.01)
    # Neither the parameters nor the drift can be bettered.
    assert max(plain_log_likelihood(corrected, point + step) for step in np.diag(errors / 20)) < peak
    for tilt in (-0.15, 0.15):
        assert (
            plain_log_likelihood([corrected[0] + tilt * np.linspace(-1, 1, 900), corrected[1]], point) < peak
        )
    np.testing.assert_allclose(
        fit.k_on_interval, point[0] * np.exp(np.array([-1.96, 1.96]) * errors[0] / point[0]), rtol=1e-3
    )


def test_rates_are_the_logarithm_of_the_hmms_transition_matrix():
    y = MODEL.simulate(1, 4, k_on=100, k_off=200, shifts=8).traces[0]
    fit, hmm = pz.BondKinetics("independent", drift=0).fit(y, DT), pz.HMM().fit(y)
    generator = logm(hmm.transition) / DT
    np.testing.assert_allclose([fit.k_on, fit.k_off], [generator[0, 1], generator[1, 0]], rtol=1e-3)
    assert fit.log_likelihood == pytest.approx(hmm.log_likelihood, abs=1e-3)
    assert np.mean(fit.table()["state"].to_numpy() == hmm.path) > 0.999


def test_wangs_setting_with_drift_correlation_and_bad_traces():
    simulated = MODEL.simulate(20, drift=20, correlations=0.5, bad=3)
    with pytest.warns(pz.ProbzooWarning, match="left out 3 of the 20 traces"):
        fit = MODEL.fit(simulated.traces, simulated.dt)
    assert list(fit.rejected) == simulated.bad.tolist()
    summary, rates = fit.summary(), fit.rates()
    assert (np.abs(summary["estimate"] - [1.4, 26.5, 5.2, 3, 0, 0.5, 0.5]) < 4 * summary["se"]).all()
    assert (rates.loc[["dwell", "sliding_sd"], "k_on_upper"] < fit.k_on).all()  # they miss short bonds
    assert fit.effective_on_rate(200, 50) == pytest.approx(np.r_[fit.k_on, fit.k_on_interval] / 1e4)


def test_drift_does_not_eat_long_bonds():
    simulated = MODEL.simulate(6, k_on=0.7, k_off=1, shifts=15, drift=15)
    fit = MODEL.fit(simulated.traces, DT)
    assert np.abs(fit.table()["drift"] - np.concatenate(simulated.drift)).mean() < 0.3
    assert np.mean(fit.table()["state"] == np.concatenate(simulated.path)) > 0.999
    time = np.linspace(-1, 1, 15000)
    plain = [np.polynomial.Legendre.fit(time, y, 8)(time) for y in simulated.traces]
    assert np.abs(np.subtract(plain, simulated.drift)).std() > 3


def test_bond_types_are_counted_and_told_apart():
    model = pz.BondKinetics("independent", "auto", max_bond_types=2)
    assert model.fit(MODEL.simulate(2, 4, k_on=5).traces, DT).bond_types == 1
    fit = model.fit(MODEL.simulate(2, 6, k_on=[6, 3], k_off=[40, 10], scales=[6, 1, 2.5]).traces, DT)
    summary = fit.summary().iloc[:9]
    truth = [9, 9 / (6 / 40 + 3 / 10), 6, 3, 40, 10, 6, 1, 2.5]
    assert (np.abs(summary["estimate"] - truth) < 4 * summary["se"]).all()
    assert set(fit.events["bond_type"]) == {1, 2}


def test_posterior_is_near_the_normal_one_that_the_curvature_gives():
    """With 100 effective draws or more, 4.5 Monte Carlo errors are 0.45 sd in a mean and 32% in an sd."""
    posterior = result_of("kinetics", "sample")
    drawn, normal = posterior.summary(), posterior.fit.summary()
    assert posterior.converged
    assert ((drawn["mean"] - normal["estimate"]).abs() < 0.45 * normal["se"]).all()
    np.testing.assert_allclose(drawn["sd"], normal["se"], rtol=0.32)


@pytest.mark.slow
def test_posterior_agrees_with_nuts_that_samples_the_drift_too(x64):
    model = pz.BondKinetics(drift=1)
    traces = MODEL.simulate(1, 0.3, k_on=60, k_off=90, scales=(5, 1.5), shifts=3, correlations=0.3).traces
    posterior = model.sample(traces, DT, draws=1500, chains=2)
    fit = posterior.fit
    start = {
        "on_rates": np.array([fit.k_on]),
        "off_rates": np.array([fit.k_off]),
        "unbound_scale": 5.0,
        "drift": np.zeros((1, 2)),
    }
    start |= {"scale_ratios": np.array([0.3]), "shifts": np.array([3.0]), "correlations": np.full(2, 0.3)}
    kernel = NUTS(model.numpyro_model, init_strategy=init_to_value(values=start), max_tree_depth=4)
    nuts = MCMC(kernel, num_warmup=250, num_samples=900, progress_bar=False)
    nuts.run(jax.random.key(0), traces, DT)
    theirs = nuts.get_samples(group_by_chain=True)
    for name, draws in posterior.draws.items():
        assert_same_posterior(draws, np.array(theirs[name]))


def test_sampler_and_numpyro_function_share_their_density(x64):
    """Up to a constant, and the Jacobian from the sites to the sampler's coordinates."""
    from numpyro import handlers
    from numpyro.infer.util import log_density

    from probzoo.models.kinetics.estimation import Likelihood
    from probzoo.models.kinetics.parameters import Kinetics
    from probzoo.models.kinetics.posterior import Target

    y = MODEL.simulate(1, 0.5, k_on=40, k_off=60, scales=(5, 1.5)).traces[0]
    model = pz.BondKinetics(drift=0, screen=False)
    fit, gaps = model.fit(y, DT), []
    sampled = jax.jit(Target(jax.device_put(Likelihood.of(fit._panel).smoother.whole()[0]), 1).log_density)
    density = jax.jit(lambda sites: log_density(handlers.seed(model.numpyro_model, 0), (y, DT), {}, sites)[0])
    for step in np.random.default_rng(0).normal(0, 0.3, (4, 8)) * (np.arange(8) > 0):
        means, scales, correlations, on, off = Kinetics.unpack(point := fit._point + step, 1)
        sites = {"on_rates": on / DT, "off_rates": off / DT, "unbound_scale": scales[0] * fit._unit}
        sites |= {
            "scale_ratios": scales[1:] / scales[0],
            "shifts": np.diff(means) * fit._unit,
            "correlations": correlations,
        }
        sites["drift"] = (fit._drifts - np.median(y)) / fit._unit + means[0]
        jacobian = np.log(on * off * scales[1] * (1 - correlations**2).prod())
        gaps.append(density(sites) + jacobian - sampled(point))
    assert np.ptp(gaps) < 1e-6


def test_events_are_read_off_a_path():
    paths = [[1, 1, 0, 0, 0, 2, 0, 1], [1, 0, 0], [0, 0]]
    traces = as_traces(
        {label: pd.Series(0.0, 5 + np.arange(len(p)) / 2) for label, p in zip("abc", paths, strict=True)},
        None,
    )
    events = event_table(traces, np.concatenate(paths))
    assert events.to_numpy().tolist() == [
        ["a", 1, 5.0, 6.0, 1.0, True, 0.0, True],
        ["a", 2, 7.5, 8.0, 0.5, False, 1.5, False],
        ["a", 1, 8.5, 9.0, 0.5, True, 0.5, False],
        ["b", 1, 5.0, 5.5, 0.5, True, 0.0, True],
    ]
    assert Dwells.of(traces, events, (0, 10)).on_rate(0.95).estimate == 2 / (8 * 0.5)


def test_dwell_analysis_of_true_paths_allows_for_the_window_and_the_ends():
    simulated = MODEL.simulate(2500, 0.3, dt=0.001, k_on=8, k_off=12)
    traces = as_traces(simulated.traces, 0.001)
    events = event_table(traces, np.concatenate(simulated.path))
    dwells = Dwells.of(traces, events, (0.02, 0.2))
    for (estimate, lower, upper), truth in ((dwells.on_rate(0.9999), 8), (dwells.off_rate(0.9999), 12)):
        assert 0.7 * truth < lower < truth < upper < 1.3 * truth
        assert lower < estimate < upper
    assert 1 / (dwells.lifetimes - 0.02).mean() > 1.4 * 12


def test_dwell_intervals_have_their_closed_forms():
    times = np.random.default_rng(0).exponential(0.1, 400)
    dwells = Dwells(times[:10], times[:5], times, 0.0, np.full(400, 1e9))
    exposure = times[:10].sum() + times[:5].sum()
    np.testing.assert_allclose(
        dwells.on_rate(0.95)[1:], stats.chi2.ppf([0.025, 0.975], [20, 22]) / 2 / exposure
    )
    np.testing.assert_allclose(dwells.off_rate(0.95), np.exp([0, -0.098, 0.098]) / times.mean(), rtol=3e-3)
    censored = stats.CensoredData(times[:50], right=times[50:80])
    ordered, logs = survival(times[:50], times[50:80])
    np.testing.assert_allclose(np.exp(logs), stats.ecdf(censored).sf.evaluate(ordered - 1e-12))


def test_survival_slope_has_honest_intervals():
    rates = [survival_slope(times, 0.95) for times in np.random.default_rng(0).exponential(0.1, (500, 200))]
    assert 0.9 < np.mean([lower < 10 < upper for _, lower, upper in rates]) < 0.985


def test_sliding_sd_holds_its_state_between_the_thresholds():
    sizes = np.repeat([5, 4, 3, 4, 5], 100)
    path = sliding_sd_path(sizes * (-1.0) ** np.arange(500), 20, (3.6, 4.6))
    assert path[50::100].tolist() == [0, 0, 1, 1, 0]


def test_tuning_changes_the_events_and_not_the_rates():
    traces = MODEL.simulate(3, 5, k_on=5).traces
    plain, tuned, eager = (
        pz.BondKinetics(unbound_probability=p).fit(traces, DT) for p in (None, "tune", 0.2)
    )
    assert plain.k_off == tuned.k_off == eager.k_off
    assert plain.unbound_probability == pytest.approx(plain.k_off / (plain.k_on + plain.k_off))
    assert len(eager.events) > len(plain.events)
    odd, even, errors = tuned.tuning.to_numpy().T
    assert tuned.unbound_probability == tuned.tuning.index[np.abs(1 - odd / even).argmin()]
    np.testing.assert_allclose(errors, (1 - odd / even) ** 2)
    assert 0.5 < np.median(odd) / plain.rates().loc["dwell", "k_off"] < 1.1


def test_new_traces_are_decoded_like_the_fitted_ones():
    traces, fit = small_fit()
    pd.testing.assert_frame_equal(
        fit.decode(traces).drop(columns="state"), fit.table().drop(columns="state"), atol=0.2
    )


def test_states_that_move_alike_may_each_be_the_bound_one():
    model = pz.BondKinetics("independent", drift=0, screen=False)
    (y,), dt, (path,), *_ = model.simulate(1, 2.0, k_on=10, k_off=40, scales=(1, 1), shifts=10)
    for state in (0, 1):  # exactly the same spread, so that the two readings are about equally likely
        y[path == state] = (y[path == state] - y[path == state].mean()) / y[path == state].std() + 10 * state
    with pytest.warns(pz.ProbzooWarning) as caught:
        draws = model.sample(y, dt, draws=1000, chains=2).draws
    assert any("the other way round" in str(warning.message) for warning in caught)
    upward = draws["shifts"][..., 0] > 0
    assert 0.35 < upward.mean() < 0.65
    assert np.mean(upward == (draws["k_on"] < draws["k_off"])) > 0.99
    assert (draws["scales"][..., 1] <= draws["scales"][..., 0]).all()


def test_a_brief_recording_shows_its_length():
    (y,), *_ = pz.BondKinetics().simulate(1, 3.0, k_on=10, k_off=20, scales=(5, 2))
    assert "0.045 s at" in repr(pz.BondKinetics().fit(y, 1e-5))
