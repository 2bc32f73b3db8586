"""On data long enough for rounding to add up. The contract test has each model on short data."""

from functools import partial

import numpy as np
import pytest

import probzoo as pz
from probzoo.core.running.scope import to_host
from tests.zoo import ZOO, assert_agree

slow = partial(pytest.param, marks=pytest.mark.slow)


def long_trace():
    y = pz.HMM().simulate(1_000_000, means=[1e6, 1e6 + 2], transition=[[0.9999, 1e-4], [3e-4, 0.9997]]).y
    y[::1000] = np.nan
    return (y,)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (pz.HMM(), long_trace),
        slow(pz.HMM("auto"), lambda: (pz.datasets.hopping(),)),
        slow(pz.HMM("auto", 5, criterion="penalized"), lambda: (pz.HMM(3).simulate(500).y,)),
        (pz.BondKinetics(), lambda: pz.BondKinetics().simulate(10, drift=5, correlations=0.5)[:2]),
        (pz.SwitchingAR(), lambda: (pz.SwitchingAR().simulate([500] * 40).y,)),
        slow(pz.SwitchingAR(order=2), lambda: (pz.SwitchingAR(order=2).simulate(200_000).y,)),
    ],
)
def test_long_fits_agree(model, data):
    assert_agree(model.fit(*data(), precision="float32"), model.fit(*data()))


@pytest.mark.slow
@pytest.mark.parametrize("model", [pz.HMM(), pz.SwitchingAR()])
def test_long_posteriors_agree(model):
    y, schedule = model.simulate(50_000).y, {"draws": 400, "chains": 2, "warmup": 50}
    assert_agree(model.sample(y, **schedule, precision="float32"), model.sample(y, **schedule))


def test_the_mixture_gives_the_same_q_values():
    model, groups = pz.PopulationTest(fdr="mixture"), pz.PopulationTest().simulate(5000)[:2]
    single, double = (model.fit(*groups, precision=name).q_values for name in ("float32", "float64"))
    assert 0 < np.abs(single - double).max() < 1e-3  # q-values are printed to two digits


@pytest.mark.parametrize("model", [pz.HMM(), pz.SwitchingAR()])
def test_data_whose_noise_would_be_lost_are_refused(model):
    with pytest.raises(pz.InputError, match="float32 resolves"):
        model.fit(pz.HMM().simulate(500, means=[0, 1e6]).y, precision="float32")


@pytest.mark.parametrize("name", ["hmm", "switching-ar", "kinetics"])
def test_the_search_is_in_float32_and_its_end_in_float64(name, replace_everywhere):
    """Agreement alone would also hold if the setting did nothing."""
    data, seen = ZOO[name].simulate(0), []
    replace_everywhere(to_host, lambda values: seen.append(values) or to_host(values))
    ZOO[name].model.fit(*data, precision="float32")
    search = [values.dtype for values in seen if values.ndim == seen[0].ndim]  # decoding gives more axes
    assert (search[0], search[-1]) == (np.float32, np.float64)
