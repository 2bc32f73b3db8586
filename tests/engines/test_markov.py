"""The Markov engine, on its own emissions and on one that it has never seen."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import poisson
from numpyro.diagnostics import effective_sample_size
from numpyro.infer.util import potential_energy, unconstrain_fn
from scipy.stats import norm

import probzoo as pz
from probzoo.engines.markov.autoregression import Autoregression
from probzoo.engines.markov.chains import FreeStart, StationaryStart, checked_chain
from probzoo.engines.markov.coordinates import RARE_MOVE, Coordinates
from probzoo.engines.markov.effects import MixedSmoother, Regressions
from probzoo.engines.markov.emission import Emission, Parameters
from probzoo.engines.markov.estimation import Search
from probzoo.engines.markov.gaussian import Gaussian, Normals, _draw_scales
from probzoo.engines.markov.gibbs import relabelled
from probzoo.engines.markov.panel import Panel
from probzoo.engines.markov.priors import Priors
from probzoo.engines.markov.smoothing import Smoother, most_probable_path
from probzoo.kernels import forward_backward, viterbi
from tests.oracles import numerical_hessian, stationary

pytestmark = pytest.mark.usefixtures("x64")


class Poisson(Emission):
    @staticmethod
    def log_densities(rates, y, lags):
        return poisson.logpmf(y, rates)

    @staticmethod
    def sums(rates, y, lags, probs):
        return jnp.stack([probs.sum(0), (probs * y).sum(0)])

    def update(self, rates, statistics):
        return (statistics.sums[:, 1] + 1e-9) / (statistics.counts + 1e-9)

    def pack(self, rates):
        return np.log(rates)

    def unpack(self, points):
        return np.exp(points)

    def starts(self, panel, states, rng):
        while True:
            yield Parameters(np.nanquantile(panel.y, rng.random(states)) + 0.5, *checked_chain(states, None))

    def score(self, rates, statistics):
        return statistics.sums[:, 1] - statistics.counts * rates


@pytest.fixture
def earthquakes(shared_data):
    y = pd.read_csv(shared_data("hmm/earthquakes.csv")).iloc[:, -1].to_numpy(float)
    return Panel(y, np.array([len(y)]))


@pytest.mark.parametrize(("states", "maximum"), [(2, -341.8787), (3, -328.5275)])
def test_a_new_emission_reaches_the_published_maximum_and_decodes_as_hmmlearn(earthquakes, states, maximum):
    best = Search(Poisson(), FreeStart(), earthquakes, np.random.default_rng(0), tol=1e-6).best(states)
    assert best.converged
    assert best.statistics.log_likelihood == pytest.approx(maximum, abs=1e-4)  # the digits published
    peer, counts = pytest.importorskip("hmmlearn.hmm").PoissonHMM(states), earthquakes.y.astype(int)[:, None]
    rates, peer.transmat_, peer.startprob_ = best.parameters
    peer.lambdas_ = rates[:, None]
    assert best.statistics.log_likelihood == pytest.approx(peer.score(counts), abs=1e-8)
    probs = Smoother(Poisson(), earthquakes).state_probs(best.parameters)
    np.testing.assert_allclose(probs, peer.predict_proba(counts), atol=1e-10)
    np.testing.assert_array_equal(
        most_probable_path(Poisson(), earthquakes, best.parameters), peer.predict(counts)
    )


def test_a_new_emission_has_the_errors_of_its_curvature(earthquakes):
    peer, counts = pytest.importorskip("hmmlearn.hmm").PoissonHMM(2), earthquakes.y.astype(int)[:, None]
    best = (
        Search(Poisson(), StationaryStart(), earthquakes, np.random.default_rng(0), tol=1e-9)
        .best(2)
        .parameters
    )
    smoother, base = Smoother(Poisson(), earthquakes), best.take(None)
    local = Coordinates(Poisson(), StationaryStart(), base, smoother.statistics(base), RARE_MOVE)
    errors, identified = local.errors(
        lambda steps: local.score(there := local.displaced(steps), smoother.statistics(there)), np.eye(4)
    )

    def log_likelihood(x):
        peer.lambdas_, peer.transmat_ = x[:2, None], np.array([[1 - x[2], x[2]], [x[3], 1 - x[3]]])
        peer.startprob_ = stationary(peer.transmat_)
        return peer.score(counts)

    point, ours = (np.r_[own.emission, own.transition[0, 1], own.transition[1, 0]] for own in (best, errors))
    covariance = np.linalg.inv(-numerical_hessian(log_likelihood, point, ours / 100))
    np.testing.assert_allclose(ours, np.sqrt(np.diag(covariance)), rtol=1e-3)  # the error of the differences
    assert identified


def long(*values, **options):
    return pytest.param(*values, marks=pytest.mark.slow, **options)


@pytest.mark.parametrize(
    ("lengths", "gap", "guess_holds"),
    [
        pytest.param([20_001, 1, 15_000], 4.0, True, id="guessed edges"),
        pytest.param([20_001, 1, 15_000], 1.7, True, id="guessed from a wide window"),
        pytest.param([20_001, 1, 15_000], 0.1, False, id="long memory"),
        pytest.param([256] * 60, 0.1, True, id="unlinked chunks"),
        long([500_001, 300_000], 4.0, True, id="guessed edges, in wide blocks"),
        long([500_001, 300_000], 0.1, False, id="long memory, in wide blocks"),
    ],
)
def test_e_step_in_blocks_equals_the_sequential_one(lengths, gap, guess_holds):
    transition = np.array([[0.999, 0.001], [0.002, 0.998]])
    y = np.concatenate(pz.HMM().simulate(lengths, means=[0, gap], transition=transition).y)
    y[::17] = np.nan
    panel, normals = Panel(y, np.array(lengths)), Normals(np.array([0, gap]), np.ones(2))
    parameters = Parameters(normals, transition, np.array([0.2, 0.8]))
    log_likelihoods = norm.logpdf(y[:, None], *normals)
    plain = jax.device_get(forward_backward(parameters.initial, transition, log_likelihoods, panel.starts))
    smoother = Smoother(Gaussian(0.0), panel)
    statistics = smoother.statistics(Parameters.stack([parameters] * 2))
    assert (smoother._guesses_to_skip == 0) == guess_holds
    assert statistics.log_likelihood[1] == pytest.approx(plain.log_likelihood, abs=1e-6)
    np.testing.assert_allclose(statistics.moves[1], plain.transition_counts, rtol=1e-8)
    np.testing.assert_allclose(statistics.firsts[1], plain.probs[panel.starts].sum(0), rtol=1e-8)
    squares = np.nansum(plain.probs * (y[:, None] - normals.means) ** 2, axis=0)
    np.testing.assert_allclose(statistics.sums[1, 2], squares, rtol=1e-8)
    np.testing.assert_allclose(smoother.state_probs(parameters), plain.probs, atol=1e-8)


def test_lags_cross_chunks_and_blocks_but_not_sequences_or_gaps():
    lengths, weights = np.array([20_001, 1, 2, 15_000]), np.array([[0, 0.5, -0.2], [4, 0.1, 0.3]])
    model = pz.SwitchingAR(order=2)
    parts = model.simulate(lengths, intercepts=weights[:, 0], coefficients=weights[:, 1:], effect_scale=0).y
    parts[0][::17] = np.nan
    columns = np.vstack([pd.concat([pd.Series(y).shift(lag) for lag in range(3)], axis=1) for y in parts])
    log_likelihoods = norm.logpdf(columns[:, :1], weights[:, 0] + columns[:, 1:] @ weights[:, 1:].T)
    emission, panel = Autoregression((2, 2)), Panel(np.concatenate(parts), lengths, 2)
    parameters = Parameters(Regressions(weights, np.ones(2), np.zeros(())), *checked_chain(2, None))
    chain = parameters.initial, parameters.transition, log_likelihoods, panel.starts
    plain, used = jax.device_get(forward_backward(*chain)), ~np.isnan(columns).any(1)
    np.testing.assert_array_equal(panel.columns.T, columns[used])
    pooled, by_subject = (
        kind(emission, panel).statistics(parameters.take(None)) for kind in (Smoother, MixedSmoother)
    )
    assert pooled.log_likelihood[0] == pytest.approx(plain.log_likelihood, abs=1e-6)
    np.testing.assert_allclose(pooled.sums[0, 1:3], columns[used, 1:].T @ plain.probs[used], rtol=1e-8)
    np.testing.assert_allclose(by_subject.packed, pooled.packed, atol=1e-6)
    np.testing.assert_array_equal(most_probable_path(emission, panel, parameters), viterbi(*chain))


def test_halves_keep_to_their_sequences():
    panel = Panel(np.arange(9.0), np.array([3, 1, 5]))
    even, odd = (panel.half(parity) for parity in (0, 1))
    assert [own.tolist() for own in even.split(even.y)] == [[0, 2], [3], [4, 6, 8]]
    assert [own.tolist() for own in odd.split(odd.y)] == [[1], [5, 7]]


@pytest.mark.parametrize(
    "model",
    [pz.HMM(), pz.HMM(initial="estimated"), pz.SwitchingAR()],
    ids=["stationary", "free start", "effects"],
)
def test_gibbs_draws_satisfy_steins_identities(model):
    """Under a density exp(-U), E[U'] = 0 and E[(x - mean) U'] = 1 in each coordinate. U is NumPyro's."""
    y = model.simulate([25] * 8, scales=[0.5, 0.3], transition=[[0.8, 0.2], [0.3, 0.7]]).y
    y[0][4] = np.nan
    draws = model.sample(y, draws=4000, chains=1, warmup=100).draws

    def terms(draw):
        point = unconstrain_fn(model.numpyro_model, (y,), {}, draw)
        slopes = jax.grad(lambda own: potential_energy(model.numpyro_model, (y,), {}, own))(point)
        return [ravel_pytree(own)[0] for own in (point, slopes)]

    points, slopes = np.array(jax.jit(jax.vmap(terms))({name: own[0] for name, own in draws.items()}))
    for zero in (slopes / slopes.std(0), (points - points.mean(0)) * slopes - 1):
        errors = zero.std(0) / np.sqrt(effective_sample_size(zero[None]))
        np.testing.assert_array_less(np.abs(zero.mean(0)), 4.5 * errors)
        # Or the check could not fail. Intercepts and effects stand in for each other, so theirs is weaker.
        assert errors.max() < (0.2 if "effects" in draws else 0.1)


def test_scale_update_has_the_exact_conditional_for_nearly_empty_states():
    counts, scatters, averages = np.array([[0, 1, 2, 6, 3], [0, 0, 0.5, 9, 0], [0, 0.4, 0, 0, 0]])
    priors = Priors.spanning(-2.0, 2.0)._replace(least_scale=0.05)
    fixed = {"counts": counts, "scatters": scatters, "averages": averages, "means": np.zeros(5)}

    def step(scales, key):
        return (_draw_scales(priors, key, {**fixed, "scales": scales})["scales"],) * 2

    draws = np.log(jax.lax.scan(step, jnp.full(5, 0.06), jax.random.split(jax.random.key(0), 30_000))[1])
    grid = np.linspace(0.05, 4, 400_000)[:, None]
    density = grid**-counts * np.exp(-(scatters + counts * averages**2) / (2 * grid**2)) / (1 + grid**2)
    error = draws.std(0) / np.sqrt(effective_sample_size(draws[None]))
    assert (np.abs(draws.mean(0) - (np.log(grid) * density).sum(0) / density.sum(0)) < 4.5 * error).all()


def test_labels_are_aligned_when_only_scales_differ():
    pivot = Normals(np.array([0, 0.01, 5]), np.array([3.0, 1, 1]))
    draw = Parameters(
        pivot._replace(means=np.array([0.3, -0.2, 5])), np.arange(9.0).reshape(3, 3), np.arange(3.0)
    )
    orders = np.array([[0, 1, 2], [1, 2, 0], [2, 1, 0]])
    shuffled = Parameters.stack([draw.reordered(order) for order in orders]).take(None)
    aligned = relabelled(shuffled, Gaussian.labelling_costs(shuffled.emission, pivot, np.ones(3)))
    for name, expected in draw.by_name().items():
        np.testing.assert_array_equal(aligned.by_name()[name][0], [expected] * 3)


def test_labels_of_regressions_are_aligned_within_an_order():
    """The last two states differ only in their coefficient. The first is as the second, but has no lag."""
    weights, emission = np.array([[0, 0], [0, 0.0], [0, 0.8]]), Autoregression((0, 1, 1))
    draw = Parameters(
        Regressions(weights, np.ones(3), np.ones(())), np.arange(9.0).reshape(3, 3), np.arange(3.0)
    )
    shuffled = Parameters.stack([draw, draw.reordered(np.array([0, 2, 1]))]).take(None)
    grams = np.tile(10 * np.eye(3), (3, 1, 1))
    aligned = relabelled(
        shuffled, emission.labelling_costs(shuffled.emission, np.zeros((1, 2)), draw.emission, grams)
    )
    for name, expected in draw.by_name().items():
        np.testing.assert_array_equal(aligned.by_name()[name][0], [expected] * 2)
