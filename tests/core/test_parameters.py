import numpy as np
import pytest
from numpyro import distributions, handlers
from scipy import stats

from probzoo.core import parameters
from probzoo.core.parameters import Estimate, Parameter, Units, estimate_table

Z = stats.norm.ppf(0.95)


@pytest.mark.parametrize(
    ("dimension", "expected"),
    [
        ("UNITLESS", [1, 1]),
        ("LEVEL", [13, 13]),
        ("DEVIATION", [3, 3]),
        ("VARIANCE", [9, 9]),
        ("LENGTH", [2, 5]),
        ("SLOPE", [1.5, 0.6]),
        ("DURATION", [0.25, 0.25]),
        ("RATE", [4, 4]),
    ],
)
def test_units_follow_the_dimension(dimension, expected):
    parameter = Parameter("a", dimension=getattr(parameters, dimension))
    units = Units(center=10, response=3, inputs=np.array([2.0, 5.0]), time=0.25)
    np.testing.assert_allclose(parameter.to_user(np.ones(2), units), expected)
    np.testing.assert_allclose(parameter.to_standard(np.array(expected), units), 1)


@pytest.mark.parametrize(
    ("constraint", "expected"),
    [
        ("real", lambda side: 0.2 + side * Z * 0.1),
        ("positive", lambda side: 0.2 * np.exp(side * Z * 0.5)),
        ("probability", lambda side: 1 / (1 + 4 * np.exp(-side * Z * 0.1 / 0.16))),
        ("correlation", lambda side: np.tanh(np.arctanh(0.2) + side * Z * 0.1 / 0.96)),
    ],
)
def test_the_interval_follows_the_constraint(constraint, expected):
    found = Parameter("a", constraint=constraint).interval(0.2, 0.1, 0.9)
    np.testing.assert_allclose(found, [expected(-1), expected(1)])


@pytest.mark.parametrize("ones", [0, 7, 40])
def test_a_probability_with_trials_gets_wilsons_interval(ones):
    share = np.array(ones / 40)
    found = Parameter("p", constraint="probability").interval(
        share, np.sqrt(share * (1 - share) / 40), 0.9, 40
    )
    np.testing.assert_allclose(found, stats.binomtest(ones, 40).proportion_ci(0.9, "wilson"), atol=1e-12)


def test_a_summary_names_each_element():
    slopes = Estimate(Parameter("slopes", ("lag", "input")), np.array([[1.0, 2.0]]), 0.5)
    table = estimate_table([slopes, Estimate(Parameter("b"), 3, 1, bounds=(0, 4))], 0.9, {"input": "xy"})
    assert list(table.index) == ["slopes[0, x]", "slopes[0, y]", "b"]
    np.testing.assert_allclose(table[1:], [[2, 0.5, 2 - Z / 2, 2 + Z / 2], [3, 1, 0, 4]])


def test_a_site_has_the_parameters_name_and_prior():
    scale = Parameter("scale", prior=distributions.HalfNormal)
    assert handlers.trace(handlers.seed(scale.sample, 0)).get_trace(2.0)["scale"]["fn"].scale == 2
