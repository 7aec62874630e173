import pytest
import torch

from hippo_torch import reconstruct
from hippo_torch.compat import HiPPO_LegS
from tests.support import assert_close

# The last states that hippo-code's own class gives at order 3, in float32.
THEIRS = {
    "bilinear": [1.1818182, 0.6088420, 0.8110306],
    "backward": [1.0833334, 0.5567306, 0.3859879],
    "forward": [1.3, 0.6062177, 2.3478713],
    "zoh": [1.0833334, 0.6495191, 0.6004257],
}


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize("discretization", THEIRS)
def test_the_numbers_are_hippo_codes(discretization, fast):
    c = HiPPO_LegS(3, discretization=discretization)(torch.tensor([1, 3, -2, 0.5, 4]), fast=fast)
    assert c.shape == (5, 3)
    assert_close(c[-1], THEIRS[discretization], 1e-6)


def test_it_is_time_first_and_has_no_length_cap():
    layer, x = HiPPO_LegS(4, max_length=16), torch.randn(50, 3, 2)
    c = layer(x)
    assert_close(c[:, 1, 0], layer(x[:, 1, 0]))
    assert torch.equal(layer.reconstruct(c), reconstruct(c, 16))


@pytest.mark.parametrize("option", ["measure", "discretization"])
def test_other_measures_and_schemes_are_refused(option):
    with pytest.raises(ValueError, match=f"{option} must be"):
        HiPPO_LegS(4, **{option: "legt"})
