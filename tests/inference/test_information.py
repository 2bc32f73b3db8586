import numpy as np
from scipy.stats import binomtest

from probzoo.core.parameters import Parameter
from probzoo.inference.information import standard_errors


def test_errors_of_a_quadratic():
    information, mixing = np.array([[4.0, 1], [1, 2]]), np.array([[1.0, 0, 1], [0, 1, -2]])
    errors, identified = standard_errors(lambda d: -d @ information, lambda d: d @ mixing, 2)
    np.testing.assert_allclose(errors**2, np.diag(mixing.T @ np.linalg.inv(information) @ mixing))
    assert identified


def test_a_flat_direction_is_reported():
    errors, identified = standard_errors(lambda d: -d * [4, 0], lambda d: d, 2)
    assert not identified
    assert errors[0] == 0.5
    assert 10 < errors[1] < np.inf


def test_a_flat_direction_that_moves_nothing_is_harmless():
    assert standard_errors(lambda d: -d * [4, 0], lambda d: d * [1, 1e-6], 2)[1]


def test_interval_is_wilsons_for_a_binomial():
    successes = np.array([0, 3, 50])
    probs = successes / 50
    bounds = Parameter("p", (), "probability").interval(probs, np.sqrt(probs * (1 - probs) / 50), 0.9, 50)
    expected = [binomtest(k, 50).proportion_ci(0.9, "wilson") for k in successes]
    np.testing.assert_allclose(np.transpose(bounds), expected, atol=1e-12)
