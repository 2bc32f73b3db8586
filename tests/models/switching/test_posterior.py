"""The Gibbs sampler against NUTS and against exact conditionals."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive, init_to_value
from numpyro.infer.reparam import LocScaleReparam
from scipy import stats

import probzoo as pz
from probzoo.engines.markov import effects_gibbs
from probzoo.engines.markov.autoregression import Autoregression
from probzoo.engines.markov.effects import MixedSmoother, Regressions
from probzoo.engines.markov.emission import Parameters
from probzoo.engines.markov.panel import Panel
from tests.oracles import assert_same_posterior, stationary, switching_errors, switching_log_likelihood

MODEL = pz.SwitchingAR(order=(1, 0))
TRUTH = {
    "intercepts": [20, 43],
    "coefficients": [0.5, 0],
    "scales": [0.3, 0.5],
    "transition": [[0.8, 0.2], [0.3, 0.7]],
}


@pytest.fixture(scope="module")
def sampled():
    y = MODEL.simulate([25, 20, 30, 2, 22], **TRUTH, effect_scale=0.3).y
    y = [own - 40 for own in y]
    y[0][4] = np.nan
    return y, MODEL.sample(y, draws=1000, chains=2)


@pytest.mark.slow
def test_gibbs_agrees_with_nuts(sampled, x64):
    y, posterior = sampled
    start = init_to_value(values={name: draws[0, -1] for name, draws in posterior.draws.items()})
    # The effect scale may be near zero here, and NUTS cannot enter that funnel with centred effects.
    model = handlers.reparam(MODEL.numpyro_model, {"effects": LocScaleReparam(0)})
    kernel = NUTS(model, init_strategy=start, target_accept_prob=0.9, dense_mass=True, max_tree_depth=6)
    nuts = MCMC(kernel, num_warmup=300, num_samples=4000, progress_bar=False)
    nuts.run(jax.random.key(0), y)
    theirs = {name: np.array(draws) for name, draws in nuts.get_samples(group_by_chain=True).items()}
    assert not posterior.draws["coefficients"][:, :, 1].any()
    assert_same_posterior(posterior.draws["coefficients"][:, :, 0], theirs["coefficients"][:, :, 0])
    assert_same_posterior(np.log(posterior.draws["effect_scale"]), np.log(theirs["effect_scale"]))
    for name in ("intercepts", "scales", "transition", "effects"):
        assert_same_posterior(posterior.draws[name], theirs[name])


def test_pointwise_log_likelihood_leaves_one_response_out(sampled):
    y, posterior = sampled
    draw = {name: draws[1, 7] for name, draws in posterior.draws.items()}
    errors = switching_errors(y[1], draw["intercepts"], draw["coefficients"])
    without = np.where(np.arange(20)[:, None] == 5, np.nan, errors)
    whole, rest = (
        switching_log_likelihood(e, draw["scales"], draw["transition"], draw["effects"][1:2])
        for e in (errors, without)
    )
    column = posterior._observed()[0].tolist().index(25 + 5)
    assert posterior._pointwise_log_likelihood()[1, 7, column] == pytest.approx((whole - rest)[0], abs=1e-8)


def test_posterior_forecasts_are_the_fits_but_wider(sampled):
    y, posterior = sampled
    ours, plug_in = posterior.forecast(3), posterior.fit.forecast(3)
    np.testing.assert_allclose(ours.mean, plug_in.mean, atol=0.2 * plug_in.sd.max())
    assert 1 < ((ours.upper - ours.lower) / (plug_in.upper - plug_in.lower)).mean() < 1.3
    np.testing.assert_allclose(posterior.decode(y[2])["prob_1"], posterior.state_probs[2][:, 1], atol=0.1)


def test_hops_weigh_two_modes_by_their_priors(x64):
    count, noise = 400, 0.1 * np.random.default_rng(0).standard_normal(16)
    panel = Panel(np.tile(2 + noise, count), np.full(count, 16), 0)
    transition = np.array([[0.99, 0.01], [0.01, 0.99]])
    regressions = Regressions(np.array([[1.0], [4.0]]), np.full(2, 0.1), np.array(1.5))
    parameters = Parameters(regressions, transition, stationary(transition))
    data = effects_gibbs.Subjects.of(MixedSmoother(Autoregression((0, 0), has_effects=True), panel))
    effects, hop = np.full(count, 1 + noise.mean()), jax.jit(effects_gibbs.hop, static_argnums=1)
    for key in jax.random.split(jax.random.key(0), 30):
        effects = hop(key, Autoregression, data, parameters, effects)
    densities = stats.norm.pdf(np.array([1, -2]) + noise.mean(), 0, 1.5)
    assert stats.binomtest(int((effects < 0).sum()), count, densities[1] / densities.sum()).pvalue > 1e-4


def test_numpyro_function_draws_what_the_simulator_does():
    values = {name: np.array(value, float) for name, value in TRUTH.items()}
    values["coefficients"] = values["coefficients"][:, None]
    model = handlers.substitute(MODEL.numpyro_model, values)
    theirs = np.array(Predictive(model, num_samples=500)(jax.random.key(0), length=40)["y"])
    ours = np.array(MODEL.simulate([2] * 500, **TRUTH, effect_scale=0).y)
    for statistic in (lambda y: y[:, -1], lambda y: y[:, -1] - y[:, -2]):
        assert stats.ks_2samp(statistic(ours), statistic(theirs)).pvalue > 1e-4
