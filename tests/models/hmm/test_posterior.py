import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoDelta
from numpyro.infer.util import log_likelihood

import probzoo as pz
from tests.oracles import hmm_log_likelihood


def mean_and_error(values):
    return values.mean((0, 1)), values.std((0, 1)) / np.sqrt(effective_sample_size(values))


def by_mean(draws):
    flipped = draws["means"][..., 0] > draws["means"][..., 1]
    return {
        name: np.where(flipped.reshape(flipped.shape + (1,) * (a.ndim - 2)), np.flip(a, range(2, a.ndim)), a)
        for name, a in jax.device_get(draws).items()
    }


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.filterwarnings("ignore:The sequences do not start")
@pytest.mark.parametrize("initial", ["stationary", "estimated"])
def test_gibbs_agrees_with_nuts(initial):
    """Few points and many starts, so that the priors and the first states matter."""
    model = pz.HMM(initial=initial)
    settings = {"means": [700, 704], "scales": [1, 0.6], "transition": [[0.7, 0.3], [0.3, 0.7]]}
    y = model.simulate([4] * 12, initial=[0.9, 0.1], **settings).y
    y[0][2] = np.nan
    nuts = MCMC(NUTS(model.numpyro_model), num_warmup=500, num_samples=4000, progress_bar=False)
    nuts.run(jax.random.key(0), y)
    theirs, ours = by_mean(nuts.get_samples(group_by_chain=True)), by_mean(model.sample(y, draws=3000).draws)
    assert set(theirs) == set(ours)
    for name in ours:
        # Quantiles test the spread too, and their errors stay honest under heavy tails.
        for cut in np.quantile(ours[name], [0.1, 0.5, 0.9], axis=(0, 1)):
            (a, a_error), (b, b_error) = (mean_and_error(1.0 * (side[name] < cut)) for side in (ours, theirs))
            assert (np.abs(a - b) < 4.5 * np.hypot(a_error, b_error)).all(), name


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("states", [1, 3])
def test_numpyro_density_is_the_fitted_likelihood(states):
    model = pz.HMM(states)
    y = model.simulate([150, 1, 49]).y
    y[0][3] = np.nan
    fit = model.fit(y)
    point = {name: getattr(fit, name)[None] for name in ("means", "scales", "transition")}
    assert log_likelihood(model.numpyro_model, point, y)["y"].item() == pytest.approx(fit.log_likelihood)


@pytest.mark.interface
def test_svi_and_predictive_accept_the_function():
    model = pz.HMM()
    y, function = model.simulate(200, means=[70, 76]).y, model.numpyro_model
    svi = SVI(function, guide := AutoDelta(function), optax.adam(0.05), Trace_ELBO())
    found = guide.median(svi.run(jax.random.key(0), 600, jnp.asarray(y), progress_bar=False).params)
    np.testing.assert_allclose(np.sort(found["means"]), model.fit(y).means, atol=0.05)
    replicas = Predictive(handlers.condition(function, found), num_samples=40)(jax.random.key(1), length=500)[
        "y"
    ]
    assert replicas.shape == (40, 500)
    assert float(replicas[replicas > 73].mean()) == pytest.approx(float(found["means"].max()), abs=0.1)
    assert np.isfinite(jax.jit(lambda y: svi.evaluate(svi.init(jax.random.key(0), y), y))(y))


@pytest.mark.interface
@pytest.mark.filterwarnings("ignore::probzoo.ConvergenceWarning")
def test_pointwise_log_likelihood_leaves_one_out(monkeypatch):
    y = pz.HMM().simulate(200, means=[10, 50], scales=[10, 10]).y
    y[1] = np.nan
    posterior = pz.HMM().sample(y, draws=20, chains=2, warmup=10)
    pointwise = posterior.to_arviz().log_likelihood["y"]
    assert pointwise.shape == (2, 20, 199)
    point = [posterior.draws[name][1, 7] for name in ("means", "scales", "transition")]
    for left_out in (0, 2, 199):
        rest = np.where(np.arange(200) == left_out, np.nan, y)
        expected = hmm_log_likelihood([y], *point) - hmm_log_likelihood([rest], *point)
        assert pointwise.sel(chain=1, draw=7, observation=left_out) == pytest.approx(expected)
    monkeypatch.setattr("probzoo.core.posterior._MAX_POINTWISE_VALUES", 1000)
    with pytest.warns(pz.ProbzooWarning, match="left out"):
        assert not hasattr(posterior.to_arviz(), "log_likelihood")
    assert hasattr(posterior.to_arviz(log_likelihood=True), "log_likelihood")


def test_a_short_run_is_flagged(capsys):
    with pytest.warns(pz.ConvergenceWarning, match="have not converged"):
        posterior = pz.HMM().sample(pz.HMM().simulate(200).y, draws=10, warmup=0, progress=True)
    assert not posterior.converged
    assert "Sampling" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::probzoo.ProbzooWarning")
@pytest.mark.parametrize("y", [[5.0] * 30 + [4.0], [0.0] * 100 + list(np.linspace(-1, 1, 100))])
def test_repeated_values_give_finite_draws(y):
    posterior = pz.HMM().sample(y, draws=100, warmup=50)
    assert all(np.isfinite(draws).all() for draws in posterior.draws.values())
    assert np.isfinite(posterior.state_probs).all()
    assert any("repeated value" in note for note in posterior.notes)


def test_auto_samples_at_the_chosen_number_of_states():
    y, path = pz.HMM().simulate(200, means=[0, 6])
    posterior = pz.HMM("auto").sample(y, draws=200, warmup=50)
    assert posterior.draws["transition"].shape == (4, 200, 2, 2)
    np.testing.assert_array_equal(posterior.table()["state"], path)
    np.testing.assert_array_equal(posterior.decode(y), posterior.table())
