import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import probzoo as pz
from experiments.emulation.functions import borehole_split, scores

RNG = np.random.default_rng(0)
X, NEW = RNG.random((600, 2)), RNG.uniform(0.05, 0.95, (6, 2))
GIVEN = {"correlation": "gaussian", "lengths": (0.05, 0.08), "nugget": 1e-4}


def surface(x):
    return np.sin(9 * x[:, 0]) * np.cos(5 * x[:, 1])


Y = surface(X)


def gaussian(a, b, stretch=1):
    lengths = stretch * np.array(GIVEN["lengths"])
    return np.exp(-cdist(a / lengths, b / lengths, "sqeuclidean"))


def variance_at(point, rows):
    cross = gaussian(X[rows], point[None])[:, 0]
    return 1 - cross @ np.linalg.solve(gaussian(X[rows], X[rows]) + 1e-4 * np.eye(len(rows)), cross)


def ordinary_kriging(point, rows, stretch=1):
    """The mean, Student's scale with the nugget, and the restricted log-likelihood."""
    inverse = np.linalg.inv(gaussian(X[rows], X[rows], stretch) + 1e-4 * np.eye(len(rows)))
    cross, total = gaussian(X[rows], point[None], stretch)[:, 0], inverse.sum()
    residuals = Y[rows] - (level := inverse.sum(0) @ Y[rows] / total)
    share = 1 + 1e-4 - cross @ inverse @ cross + (1 - inverse.sum(0) @ cross) ** 2 / total
    variance = residuals @ inverse @ residuals / (len(rows) - 1)
    fit = np.linalg.slogdet(inverse)[1] - np.log(total) - (len(rows) - 1) * np.log(variance)
    return level + cross @ inverse @ residuals, (variance * share) ** 0.5, fit / 2


@pytest.mark.parametrize("search", ["candidates", "exhaustive", "max-distance"])
def test_each_step_takes_the_run_that_lowers_the_variance_most(search):
    chosen = []
    for _ in range(8):
        others = np.setdiff1d(np.arange(600), chosen)
        chosen.append(min(others, key=lambda row: variance_at(NEW[0], [*chosen, row])))
    assert pz.LocalGP(8, search, **GIVEN).fit(X, Y).subdesigns(NEW[:1])[0].tolist() == chosen


def test_nearest_and_candidate_sets_are_measured_in_lengths():
    order = np.argsort(-gaussian(NEW, X), axis=1)
    np.testing.assert_array_equal(pz.LocalGP(8, "nearest", **GIVEN).fit(X, Y).subdesigns(NEW), order[:, :8])
    picked = pz.LocalGP(8, candidates=10, **GIVEN).fit(X, Y).subdesigns(NEW)
    assert all(set(own) < set(near[:10]) for own, near in zip(picked, order, strict=True))


@pytest.mark.parametrize("correlation", ["gaussian", "matern", "exponential", "cubic-spline"])
def test_the_distance_bound_skips_runs_and_changes_nothing(correlation):
    grid = np.indices((50, 50)).reshape(2, -1).T / 49  # with many ties
    points = np.vstack([NEW, grid[1275], [1.1, 0.5]])
    given = {
        "correlation": correlation,
        "lengths": 0.02 if correlation != "cubic-spline" else 0.1,
        "nugget": 0,
    }
    whole, pruned = (
        pz.LocalGP(20, own, **given).fit(grid, surface(grid)) for own in ("exhaustive", "max-distance")
    )
    np.testing.assert_array_equal(pruned.subdesigns(points), whole.subdesigns(points))
    # Under the exponential, four runs of a grid screen off all others, and leave no gain to beat.
    assert correlation == "exponential" or pruned._subdesigns.choose(points, False)[1].mean() < 0.6 * 2500


def test_the_distance_bound_changes_nothing_where_rounding_decides():
    x, y, new, _ = borehole_split(1500, 0)
    given = {"correlation": "gaussian", "lengths": 30, "nugget": 0}
    whole, pruned = (pz.LocalGP(50, own, **given).fit(x, y) for own in ("exhaustive", "max-distance"))
    np.testing.assert_array_equal(pruned.subdesigns(new[:4]), whole.subdesigns(new[:4]))


@pytest.mark.parametrize("search", ["features", "hashing"])
def test_features_skip_more_and_lose_little(search):
    x = np.random.default_rng(1).random((2500, 2))
    given = {"correlation": "gaussian", "lengths": 0.15, "nugget": 1e-4}
    exact, rough, near = (
        pz.LocalGP(12, own, **given).fit(x, surface(x)) for own in ("max-distance", search, "nearest")
    )

    def variance(fit):
        rows = fit.subdesigns(NEW)
        matrices = [
            np.exp(-cdist(*[np.vstack([p, x[r]]) / 0.15] * 2, "sqeuclidean"))
            for p, r in zip(NEW, rows, strict=True)
        ]
        return np.mean([1 / np.linalg.inv(own + 1e-4 * np.diag(np.arange(13) > 0))[0, 0] for own in matrices])

    assert variance(rough) < min(1.3 * variance(exact), variance(near))
    examined, bounded = (own._subdesigns.choose(NEW, False)[1].sum() for own in (rough, exact))
    assert examined < (0.25 if search == "features" else 0.75) * bounded  # 64 bits blur a narrow cone


@pytest.mark.parametrize("refit", [False, True])
def test_a_prediction_is_kriging_on_its_subdesign(refit):
    fit = pz.LocalGP(12, refit=refit, **GIVEN).fit(X, Y)
    prediction, logs = fit.predict(NEW, 0.8), np.log(2) * (np.linspace(-2, 2, 9) if refit else np.zeros(1))
    for number, rows in enumerate(fit.subdesigns(NEW)):
        tried = np.array([ordinary_kriging(NEW[number], rows, np.exp(own)) for own in logs])
        mean, scale, _ = tried[np.argmax(tried[:, 2] + stats.norm.logpdf(logs, 0, 0.5))]
        expected = stats.t(11, mean, fit.inflation * scale)
        np.testing.assert_allclose(
            [own[number] for own in prediction], [mean, expected.std(), *expected.interval(0.8)], rtol=1e-5
        )


@pytest.mark.parametrize("search", ["candidates", "nearest", "max-distance"])
def test_given_every_run_it_is_the_full_process(search):
    full = pz.Kriging("matern", nugget=1e-6).fit(X[:40], Y[:40])
    local = pz.LocalGP(50, search, correlation="matern", lengths=full.lengths, nugget=1e-6).fit(
        X[:40], Y[:40]
    )
    ours, theirs = local.predict(NEW), full.predict(NEW)
    np.testing.assert_allclose(ours.mean, theirs.mean, atol=1e-8)
    np.testing.assert_allclose(ours.sd / local.inflation, theirs.sd / full.inflation, rtol=1e-4)


def test_the_table_leaves_each_run_out():
    table = pz.LocalGP(12, "nearest", **GIVEN).fit(X, Y).table()
    others = np.argsort(-gaussian(X[7:8], X)[0])[1:13]
    assert len(table) == 600
    assert table["loo_mean"][7] == pytest.approx(ordinary_kriging(X[7], others)[0])


def test_lengths_and_noise_are_recovered_and_intervals_cover():
    model = pz.LocalGP(correlation="matern")
    x, y = model.simulate(4000, lengths=[0.05, 0.2], noise=0.1)
    fit = model.fit(x[:3000], y[:3000])
    found = fit.summary()
    np.testing.assert_array_less(
        np.abs(np.log(found["estimate"] / [0.05, 0.2, 0.01])), 4 * found["se"] / found["estimate"]
    )
    assert (found["se"] < 0.25 * found["estimate"]).all()
    assert scores(fit.predict(x[3000:]), y[3000:])[1] == pytest.approx(
        0.95, abs=4 * (0.0475 / 1000 + 0.0475 / 400) ** 0.5
    )


@pytest.mark.slow
def test_detail_too_fine_for_a_scattered_subsample_is_found():
    x = np.random.default_rng(2).random((21_000, 2))
    y = np.sin(90 * x[:, 0]) * np.sin(90 * x[:, 1])
    assert scores(pz.LocalGP().fit(x[300:], y[300:]).predict(x[:300]), y[:300])[0] < 0.01**2


def test_the_numpyro_function_is_the_full_process():
    assert (
        pz.LocalGP(correlation="gaussian", nugget=0.1).numpyro_model
        is pz.Kriging("gaussian", nugget=0.1).numpyro_model
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"size": 3},
        {"search": "rays"},
        {"lengths": -1},
        {"lengths": [1, 2, 3]},
        {"nugget": "auto"},
        {"refit": "no"},
    ],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(pz.InputError, match=next(iter(settings))):
        pz.LocalGP(**settings).fit(X, Y)


def test_a_search_that_would_not_fit_in_memory_is_refused():
    x = np.linspace(0, 1, 120_000)
    with pytest.raises(pz.InputError, match="Use search='candidates'"):
        pz.LocalGP(search="features", features=1000).fit(x, x)
