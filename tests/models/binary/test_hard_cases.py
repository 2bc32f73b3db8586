import numpy as np
import pandas as pd
import pytest

import probzoo as pz
from tests.zoo import ZOO

MODEL = pz.BinaryGP()
X, Y, _ = MODEL.simulate(60, 1, slopes=[3, -2], seed=3)
Y, NEW = Y[:, 0], np.random.default_rng(0).uniform(0.1, 0.9, (5, 2))


def probs(inputs=X, outcomes=Y, new=NEW):
    return MODEL.fit(inputs, outcomes).predict(new).mean


def test_one_time_is_plain_classification():
    fit = MODEL.fit(X, Y)
    assert (fit.ar_coefficients.shape, fit.constant_scale, fit.predict(NEW).mean.shape) == ((0,), 0, (5,))
    np.testing.assert_array_equal(probs(outcomes=Y[:, None]), probs()[:, None])


@pytest.mark.parametrize("words", [("no", "yes"), (" No", "YES "), ("FALSE", "TRUE"), (False, True)], ids=str)
def test_labels_may_be_words(words):
    labels = np.array(words)[Y]
    for outcomes in (labels, labels.tolist(), pd.Series(labels), pd.Series(labels, dtype="category")):
        np.testing.assert_array_equal(probs(outcomes=outcomes), probs())


@pytest.mark.parametrize(
    ("outcomes", "message"),
    [
        (0 * Y, "Y is all zeros"),
        (np.where(np.arange(60) == 7, np.nan, Y), "Y is missing at row 7"),
        (["yes"] * 9 + [None] + ["no"] * 50, "Y is missing at row 9"),
        (["yes", "maybe"] * 30, "'maybe' at row 1"),
        (Y + 1, "Y holds 2 at row"),
        (Y[:50], "Y has 50 rows"),
        ([[0, 1]] * 59 + [[1]], "unequal length"),
    ],
)
def test_bad_outcomes_are_refused(outcomes, message):
    with pytest.raises(pz.InputError, match=message):
        MODEL.fit(X, outcomes)


def test_separable_labels_give_finite_answers_and_a_warning():
    with pytest.warns(pz.ProbzooWarning, match="A plane separates"):
        fit = MODEL.fit(X, X[:, 0] > 0.5)
    assert fit.converged
    assert np.isfinite(fit.summary()).all(axis=None)
    np.testing.assert_allclose(fit.predict([[0.2, 0.5], [0.8, 0.5]]).mean, [0, 1], atol=0.02)


def test_units_constants_and_the_order_of_columns_change_nothing():
    units = np.array([1e-6, 1e6])
    frame, new = (pd.DataFrame((own + 3) * units, columns=["a", "b"]).assign(c=2.0) for own in (X, NEW))
    with pytest.warns(pz.ProbzooWarning, match="Constant inputs were left out: 'c'"):
        fit = MODEL.fit(frame, Y)
    np.testing.assert_allclose(fit.predict(new[["c", "b", "a"]]).mean, probs(), atol=1e-7)
    np.testing.assert_allclose(fit.slopes * [*units, 1], [*MODEL.fit(X, Y).slopes, 0], rtol=1e-6)


def test_near_twins_are_replicates():
    outcomes = np.append(Y, 1 - Y[:4])
    exact, near = (probs(np.vstack([X, X[:4] + gap]), outcomes) for gap in (0, 1e-10))
    np.testing.assert_allclose(near, exact, atol=1e-6)


def test_history_is_checked_and_matched_by_name():
    inputs, series = ZOO["binary-gp"].simulate(0)
    inputs, series = pd.DataFrame(inputs, columns=["a", "b"]), pd.DataFrame(series, columns=[*"vwxyz"])
    fit = MODEL.fit(inputs, series)
    pd.testing.assert_frame_equal(
        fit.predict(inputs, series.iloc[:, ::-1]).table(), fit.predict(inputs, series).table()
    )
    for history, message in (
        (series[:5], "a row for each of X's 96"),
        (series[::-1], "different orders"),
        (series * 2, "history holds 2"),
    ):
        with pytest.raises(pz.InputError, match=message):
            fit.predict(inputs, history)


def test_too_many_settings_are_refused():
    with pytest.raises(pz.InputError, match=r"up to 3,000 at 1 time\. .*MRFA"):
        MODEL.fit(np.arange(3001), np.arange(3001) % 2)
    with pytest.raises(pz.InputError, match="up to 707 at 100 times"):
        MODEL.fit(np.arange(800), np.eye(800, 100))
