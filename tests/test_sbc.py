"""The calibration experiment, on samplers quick enough for a test. Its control shows that it can fail."""

import pytest

from experiments.zoo import sbc


@pytest.mark.filterwarnings("ignore::probzoo.ProbzooWarning")
@pytest.mark.parametrize("name", ["`VariableSelection`, exact", "`ChangePoint`, exact", "`Segmentation`"])
def test_ranks_are_uniform(name):
    found = sbc.summarise([sbc.replicate(name, seed) for seed in range(1000, 1300)])
    assert min(found["p_values"].values()) > 1e-4 > found["control"]
