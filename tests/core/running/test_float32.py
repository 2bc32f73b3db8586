"""On data long enough for rounding to add up. The contract test has each model on short data."""

import jax
import numpy as np
import pytest

import probzoo as pz
from probzoo.models.hmm import tiles
from probzoo.models.switching import panel
from tests.zoo import ZOO, assert_agree


def long_trace():
    y = pz.HMM().simulate(1_000_000, means=[1e6, 1e6 + 2], transition=[[0.9999, 1e-4], [3e-4, 0.9997]]).y
    y[::1000] = np.nan
    return (y,)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (pz.HMM(), long_trace),
        (pz.HMM("auto"), lambda: (pz.datasets.hopping(),)),
        (pz.HMM("auto", 5, criterion="penalized"), lambda: (pz.HMM(3).simulate(500).y,)),
        (pz.BondKinetics(), lambda: pz.BondKinetics().simulate(10, drift=5, correlations=0.5)[:2]),
        (pz.SwitchingAR(), lambda: (pz.SwitchingAR().simulate([500] * 40).y,)),
        (pz.SwitchingAR(order=2), lambda: (pz.SwitchingAR(order=2).simulate(200_000).y,)),
    ],
)
def test_long_fits_agree(model, data):
    assert_agree(model.fit(*data(), precision="float32"), model.fit(*data()))


@pytest.mark.parametrize("model", [pz.HMM(), pz.SwitchingAR()])
def test_long_posteriors_agree(model):
    y, schedule = model.simulate(50_000).y, {"draws": 400, "chains": 2, "warmup": 50}
    assert_agree(model.sample(y, **schedule, precision="float32"), model.sample(y, **schedule))


def test_the_mixture_gives_the_same_q_values():
    model, groups = pz.PopulationTest(fdr="mixture"), pz.PopulationTest().simulate(5000)[:2]
    narrow, wide = (model.fit(*groups, precision=name).q_values for name in ("float32", "float64"))
    assert 0 < np.abs(narrow - wide).max() < 1e-3


@pytest.mark.parametrize("model", [pz.HMM(), pz.SwitchingAR()])
def test_data_whose_noise_would_be_lost_are_refused(model):
    with pytest.raises(pz.InputError, match="float32 resolves"):
        model.fit(pz.HMM().simulate(500, means=[0, 1e6]).y, precision="float32")


@pytest.mark.parametrize(
    ("name", "module", "kernel"),
    [
        ("hmm", tiles, "smooth_whole"),
        ("switching-ar", panel, "lane_moments"),
        ("kinetics", panel, "lane_moments"),
    ],
)
def test_the_search_is_in_float32_and_its_end_in_float64(name, module, kernel, monkeypatch):
    """Agreement alone would also hold if the setting did nothing."""
    compiled, seen = getattr(module, kernel), []

    def watched(*arguments):
        outcome = compiled(*arguments)
        seen.append(jax.tree.leaves(outcome)[0].dtype)
        return outcome

    monkeypatch.setattr(module, kernel, watched)
    ZOO[name].model.fit(*ZOO[name].simulate(0), precision="float32")
    assert (seen[0], seen[-1]) == (np.float32, np.float64)
