"""The layers around the mixer never wait for a device. `test_wrappers.py` runs this, with the stand-in."""

import copy
import math

import pytest
import torch

from hippo_torch import BidirectionalMixer, MixerAttention
from tests.devices.stand_in import NAME, watch, with_triton
from tests.support import assert_close, uneven

pytest.importorskip("triton")

SIZES = {"keys": 2, "heads": 2, "expand": 4, "conv": 2}
MASK = torch.tensor([[1, 0, 1, 1], [1, 1, 0, 1]])


@pytest.fixture(autouse=True)
def _triton():
    with with_triton():
        yield


@pytest.mark.parametrize("on_host", ["", "lengths", "mask", "times lengths mask reset"])
def test_both_directions_never_wait_wherever_the_arguments_are(on_host):
    layer = BidirectionalMixer(1, 2, **SIZES)
    x = torch.randn(2, 4, 1)
    given = {"times": uneven(2, 4), "lengths": torch.tensor([3, 4]), "mask": MASK, "reset": 1 - MASK}
    moved = {name: tensor if name in on_host.split() else tensor.to(NAME) for name, tensor in given.items()}
    there = copy.deepcopy(layer).to(NAME)
    samples = x.to(NAME)
    with watch() as costs:
        y = there(samples, **moved)
    assert costs.synchronizations == 0
    assert_close(y, layer(x, **given))


@pytest.mark.parametrize("given", [{"lengths": [4, 5]}, {"mask": [[1] * 4, [1, 2, 0, 1]]}])
def test_a_bad_value_on_the_device_turns_its_row_to_nan(given):
    layer = BidirectionalMixer(1, 2, **SIZES)
    x = torch.randn(2, 4, 1)
    want = layer(x[:1])
    y = layer.to(NAME)(x.to(NAME), **{name: torch.tensor(value).to(NAME) for name, value in given.items()})
    assert_close(y[:1], want)
    assert y[1].isnan().all()


def test_attention_never_waits_and_a_wrong_mask_turns_its_row_to_nan():
    layer = MixerAttention(1, 2, causal=True, **SIZES)
    x = torch.randn(2, 4, 1)
    padding = torch.tensor([[0, -math.inf, 0, 0], [0, 0, -1e9, 0]])
    want = layer.mixer(x[:1], mask=padding[:1] == 0)
    x, padding, later = (tensor.to(NAME) for tensor in (x, padding, torch.full((4, 4), -math.inf).triu(1)))
    layer.to(NAME)
    with watch() as costs:
        y, _ = layer(x, x, x, padding, attn_mask=later)
    assert (costs.synchronizations, costs.uploads) == (0, 0)
    assert_close(y[:1], want)
    assert y[1].isnan().all()
