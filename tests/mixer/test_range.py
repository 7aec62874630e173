"""The mixer on numbers far from 1."""

import copy

import pytest
import torch

from hippo_torch import LegSMixer
from tests.mixer.support import BACKENDS, CPU_BACKENDS, expected, noise, small
from tests.support import assert_close


def gradients(layer, x, scale=1.0):
    x = x.clone().requires_grad_()
    y = layer(x)
    cotangent = torch.arange(y.numel()).sin().view_as(y).to(y) * scale
    return torch.autograd.grad(y, [x, *layer.parameters()], cotangent)


def exact(layer):
    twin = copy.deepcopy(layer).to("cpu", torch.float64)
    twin.backend = "dense"
    return twin


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("size", [3e5, 1e7, 2.0**31])
def test_input_may_be_as_large_as_raw_int32_samples(backend, size):
    layer = small(backend, 16, 8, torch.float32, keys=4, heads=8)
    x = size * noise(layer, 1, 24).clamp(-1, 1)
    assert_close(layer(x), expected(layer, x))
    for got, want in zip(gradients(layer, x), gradients(exact(layer), x.cpu().double()), strict=True):
        assert_close(got, want, 1e-4)


@pytest.mark.parametrize("backend", CPU_BACKENDS)
def test_a_gate_far_below_zero_is_shut(backend):
    layer, x = LegSMixer(1, backend=backend), torch.full((1, 3, 1), 2.0**31)
    layer.input.weight.data = torch.tensor([[1.0], [1], [-1], [-1]])
    layer.conv.weight.data.abs_()
    assert not layer(x).any()


@pytest.mark.parametrize("backend", CPU_BACKENDS)
@pytest.mark.parametrize(("dtype", "scale"), [(torch.float32, 1e-26), (torch.float64, 1e-290)])
def test_a_tiny_loss_has_the_gradients_of_a_large_one_in_proportion(backend, dtype, scale):
    layer = small(backend, dtype=dtype)
    x = noise(layer, 1, 70)
    for got, want in zip(gradients(layer, x, scale), gradients(layer, x), strict=True):
        assert_close(got / scale, want)


@pytest.mark.parametrize("backend", CPU_BACKENDS)
@pytest.mark.parametrize(("dtype", "scale"), [(torch.float32, 1e-28), (torch.float64, 1e-290)])
@torch.no_grad()
def test_tiny_values_are_remembered(backend, dtype, scale):
    layer = small(backend, dtype=dtype)
    layer.conv.bias[:12] = 0
    x, weight, found = noise(layer, 1, 70), layer.input.weight.clone(), []
    for size in scale, 1e-10:  # silu is linear at both
        layer.input.weight.copy_(size * weight)
        found.append(layer(x, return_state=True)[1].coefficients / size)
    assert_close(*found, 1e-5)
