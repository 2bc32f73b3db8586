"""Against enumeration, numerical derivatives, and the truth of simulations."""

import itertools
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import logsumexp

import probzoo as pz
from probzoo.engines.segments import bcmix
from probzoo.models.segmentation.estimation import Problem
from probzoo.models.segmentation.parameters import Hyperparameters
from probzoo.models.segmentation.track import as_placed

TINY = {
    "centers": [0.0, 2.0],
    "spreads": [0.8, 1.5],
    "shapes": [2.5, 1.8],
    "scales": [0.6, 1.1],
    "transition": [[0.8, 0.2], [0.35, 0.65]],
}
MO = TINY | {"centers": [2.0, 4.0], "transition": [[0.99, 0.01], [0.02, 0.98]]}
# Two chromosomes, a missing value, and two rows at one position.
Y = np.array([0.3, -0.4, 1.9, 2.6, np.nan, 1.2, 2.2, 0.1, 0.9])
POSITIONS, CHROMOSOMES = [10, 20, 30, 30, 40, 50, 10, 20, 30], [1] * 6 + [2] * 3
LOCUS = np.array([0, 1, 2, 2, 3, 4, 5, 6, 7])


@cache
def enumerated():
    """Every path, its log joint density, and its expectations of each locus's mean, square and variance."""
    transition, stationary = np.array(TINY["transition"]), np.array([0.35, 0.2]) / 0.55
    paths, logs, moments = np.array(list(itertools.product(range(2), repeat=8))), [], []
    for path in paths:
        steps = [stationary[k] if t in (0, 5) else transition[path[t - 1], k] for t, k in enumerate(path)]
        total, own = np.log(steps).sum(), np.zeros((3, 8))
        segment = np.cumsum((np.diff(path, prepend=-1) != 0) | (np.arange(8) == 5))
        for loci in (segment == number for number in set(segment)):
            z, kappa, g, b = (TINY[name][path[loci][0]] for name in list(TINY)[:4])
            y = Y[loci[LOCUS] & ~np.isnan(Y)]
            shape = np.eye(len(y)) + kappa
            total += stats.multivariate_t.logpdf(y, np.full(len(y), z), b / g * shape, 2 * g) if len(y) else 0
            solved = np.linalg.solve(shape, y - z)
            mean, variance = z + kappa * solved.sum(), (b + (y - z) @ solved / 2) / (g + len(y) / 2 - 1)
            own[:, loci] = np.array([[mean, mean**2 + variance / (1 / kappa + len(y)), variance]]).T
        logs.append(total), moments.append(own)
    return paths, np.array(logs), np.array(moments)


@pytest.mark.parametrize(
    ("method", "tolerance"), [("exact", 1e-8), ("bcmix", 1e-5)]
)  # its history is float32
def test_smoother_equals_enumeration(method, tolerance):
    paths, logs, moments = enumerated()
    weights = np.exp(logs - logsumexp(logs))
    mean, square, variance = np.tensordot(weights, moments, 1)[:, LOCUS]
    fit = pz.Segmentation(method=method, **TINY).fit(Y, POSITIONS, CHROMOSOMES)
    assert fit.log_likelihood == pytest.approx(logsumexp(logs), abs=1e-8)
    np.testing.assert_allclose(fit.state_probs[:, 1], (weights @ paths)[LOCUS], atol=tolerance)
    np.testing.assert_allclose([fit.mean, fit.variance], [mean, variance], atol=tolerance)
    upper = mean + stats.norm.ppf(0.9) * np.sqrt(square - mean**2)
    np.testing.assert_allclose(fit.table(level=0.8)["mean_upper"], upper, atol=tolerance)


def test_draws_follow_the_enumerated_posterior():
    _, logs, moments = enumerated()
    weights, count = np.exp(logs - logsumexp(logs)), 20_000
    posterior = pz.Segmentation(**TINY).sample(Y, POSITIONS, CHROMOSOMES, draws=count // 2, chains=2)
    drawn = posterior._drawn
    states, means, variances = (np.repeat(own, drawn.loci).reshape(count, 8) for own in drawn[3:])
    seen, expected = np.bincount(states @ 2 ** np.arange(8)[::-1], minlength=256), count * weights
    common = expected > 5
    assert stats.chi2.sf(((seen - expected) ** 2 / expected)[common].sum(), common.sum()) > 1e-3
    for own, truth in zip((means, variances), np.tensordot(weights, moments, 1)[::2], strict=True):
        assert (np.abs(own.mean(0) - truth) < 4.5 * own.std(0) / np.sqrt(count)).all()
    last = posterior.segments(1, count // 2 - 1)
    np.testing.assert_array_equal(last["state"].repeat(last["loci"]), states[-1])
    pointwise = posterior._pointwise_log_likelihood()[1, -1]
    density = stats.norm.logpdf(Y, means[-1, LOCUS], np.sqrt(variances[-1, LOCUS]))
    np.testing.assert_allclose(pointwise, density[~np.isnan(Y)])


def test_numpyro_density_equals_enumeration(x64):
    model = pz.Segmentation(method="exact", **TINY).numpyro_model
    found = jax.jit(lambda: log_density(model, (Y, POSITIONS, CHROMOSOMES), {}, {})[0])()
    assert found == pytest.approx(logsumexp(enumerated()[1]), abs=1e-8)


def test_numpyro_draws_have_the_moments_of_simulate():
    model = pz.Segmentation(**TINY | {"shapes": [6, 8], "scales": [2, 9]})
    theirs = np.asarray(Predictive(model.numpyro_model, num_samples=10_000)(jax.random.key(0), length=3)["y"])
    ours = np.array(model.simulate([3] * 10_000).y)
    features = [np.column_stack([y, y**2, y[:, 1:] * y[:, :-1]]) for y in (ours, theirs)]
    assert np.abs(stats.ttest_ind(*features).statistic).max() < 4


def test_bcmix_is_close_to_exact_across_chunks_and_when_memory_runs_out(monkeypatch):
    y = pz.Segmentation(**MO).simulate(700).y
    exact, bounded = (
        pz.Segmentation(method=method, components=20, **MO).fit(y) for method in ("exact", "bcmix")
    )
    assert 0 < np.abs(bounded.mean - exact.mean).mean() < 0.01
    assert np.abs(bounded.state_probs - exact.state_probs).mean() < 0.01
    assert exact.log_likelihood - 1 < bounded.log_likelihood < exact.log_likelihood
    monkeypatch.setattr(bcmix, "_HISTORY_BYTES", 200_000)
    np.testing.assert_array_equal(pz.Segmentation(components=20, **MO).fit(y).mean, bounded.mean)
    # Moving the chunks' ends must change nothing.
    shifted = pz.Segmentation(method="exact", **MO).fit([y[:100], y])
    np.testing.assert_allclose(shifted.mean[1], exact.mean, atol=1e-9)
    np.testing.assert_allclose(shifted.variance[1], exact.variance, atol=1e-9)


@pytest.mark.parametrize("held", [(), ("scales",), ("centers", "shapes")])
def test_exact_em_climbs_to_where_the_likelihood_is_flat(held, x64):
    model = pz.Segmentation(method="exact", **{name: TINY[name] for name in held})
    fit = model.fit(pz.Segmentation(**MO | {"transition": [[0.9, 0.1], [0.1, 0.9]]}).simulate([70, 60]).y)
    ((part, fitted),) = Problem.of(model, fit._data, fit._loci, robust=False).with_parts(fit._hyper)
    coordinates = part.coordinates

    def objective(point):
        hyper = coordinates.hyperparameters(point)
        return part.track.forward(hyper, None).log_likelihood + coordinates.log_prior(hyper)

    def slopes(point):
        return (
            np.array([objective(point + h) - objective(point - h) for h in 1e-5 * np.eye(len(point))]) / 2e-5
        )

    best = coordinates.point(fitted)
    assert np.abs(slopes(best)).max() < 0.1
    point = best + 0.3
    for step in range(4):
        hyper = coordinates.hyperparameters(point)
        sums = part.track.forward(hyper, None).expected()
        if not step:
            np.testing.assert_allclose(coordinates.score(hyper, sums), slopes(point), atol=1e-4)
        point, old = coordinates.point(coordinates.maximise(hyper, sums)), point
        assert objective(old) < objective(point) < objective(best) + 1e-3
    for name in held:
        np.testing.assert_allclose(getattr(fit, name), TINY[name], atol=1e-12)
        assert fit.summary().loc[f"{name}[0]", "se"] == 0


def test_long_track_recovers_the_hyperparameters_and_its_bands_cover():
    truth = pz.Segmentation(**MO).simulate(40_000)
    fit = pz.Segmentation().fit(truth.y)
    summary, table = fit.summary(), fit.table()
    errors = (summary["estimate"] - np.concatenate([np.ravel(own) for own in MO.values()])) / summary["se"]
    assert errors.abs().max() < 3.5
    # About 270 segments of each state, seen almost without doubt.
    assert summary.loc["spreads[0]", "se"] == pytest.approx(fit.spreads[0] * np.sqrt(2 / 267), rel=0.2)
    assert summary.loc["centers[1]", "se"] == pytest.approx(np.sqrt(1.5 * 1.1 / 1.8 / 267), rel=0.2)
    for name in ("mean", "variance"):
        covered = (table[f"{name}_lower"] < getattr(truth, name)) & (
            getattr(truth, name) < table[f"{name}_upper"]
        )
        assert 0.91 < covered.mean() < 0.985
    assert not fit.robust


def test_chromosomes_one_at_a_time_equal_separate_fits():
    tracks = {
        "b": pz.Segmentation(**MO).simulate(600).y,
        "a": 3 + pz.Segmentation(**MO).simulate(500, seed=1).y,
    }
    fit = pz.Segmentation(pooled=False).fit(tracks)
    for number, y in enumerate(tracks.values()):
        alone = pz.Segmentation().fit(y)
        np.testing.assert_allclose(fit.mean[number], alone.mean, atol=0.02)
        for name in Hyperparameters._fields:
            np.testing.assert_allclose(getattr(fit, name)[number], getattr(alone, name), rtol=0.05)
    assert fit.segments["chrom"].unique().tolist() == ["b", "a"]
    assert "centers[1, 0]" in fit.summary().index


def test_coriell_line_has_its_gain_and_its_loss(shared_data):
    table = pz.read_track(shared_data("segmentation/coriell_snijders2001.csv.gz"))
    with pytest.warns(pz.ProbzooWarning, match="flickered"):
        segments = pz.Segmentation(3).fit(table["GM05296"]).segments.query("chrom != '23'")
    assert len(segments) <= 22 + 6
    altered = segments[segments["mean"].abs() > 0.2]
    assert altered[["chrom", "state"]].to_numpy().tolist() == [["10", 2], ["11", 0]]
    known = pd.read_csv(shared_data("segmentation/coriell_known_alterations.csv")).query(
        "cell_line == 'GM05296'"
    )
    np.testing.assert_allclose(altered[["start", "end"]] / 1000, known[["start_kb", "end_kb"]], atol=2500)


def test_the_newest_starts_are_always_kept(x64):
    data = as_placed(pz.Segmentation(**MO).simulate(200).y, None, None, ())
    (part,) = Problem.of(pz.Segmentation(components=20, newest=18, **MO), *data, robust=False).parts
    forward = part.track.forward(
        Hyperparameters(**part.coordinates.held), part.pruning, bcmix.record_for_draws
    )
    lengths = np.sort(next(forward.backwards())[1].recorded[-1][30:200], axis=1)
    assert (lengths[:, :19] == np.arange(1, 20)[:, None]).all()
