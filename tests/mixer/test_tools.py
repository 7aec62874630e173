"""What the tools that people train with do to a mixer."""

import pytest
import torch
from torch import nn
from torch.nn.utils._per_sample_grad import call_for_per_sample_grads

from tests.mixer.support import noise, small
from tests.support import assert_close, uneven


@pytest.mark.parametrize("batch_first", [True, False])
@pytest.mark.parametrize("timed", [False, True])
def test_per_sample_gradients(batch_first, timed):
    layer = small(batch_first=batch_first)
    given = {"x": noise(layer, 2, 5)}
    if timed:
        given |= {"times": uneven(2, 5), "mask": torch.rand(2, 5) < 0.7, "reset": torch.rand(2, 5) < 0.3}

    def loss(call, rows):
        picked = {name: tensor[rows].transpose(0, int(not batch_first)) for name, tensor in given.items()}
        return call(**picked).square().sum()

    loss(call_for_per_sample_grads(layer, batch_size=2, batch_first=batch_first), slice(2)).backward()
    for row in range(2):
        wanted = torch.autograd.grad(loss(layer, slice(row, row + 1)), list(layer.parameters()))
        for parameter, want in zip(layer.parameters(), wanted, strict=True):
            assert_close(parameter.grad_sample[row], want)


@pytest.mark.parametrize("setting", [{"dilation": 2}, {"stride": 2}, {"padding": 1}, {"padding": "same"}])
@pytest.mark.parametrize("change", ["none", "hook", "wrapper"])
def test_a_convolution_that_the_kernels_do_not_do_is_refused(setting, change):
    layer = small()
    x, channels = noise(layer, 1, 8), layer.conv.in_channels
    layer.conv = nn.Conv1d(channels, channels, 3, groups=channels, dtype=x.dtype, **setting)
    if change == "hook":
        layer.conv.register_forward_hook(lambda *_: None)
    if change == "wrapper":
        layer.conv = nn.Sequential(layer.conv)
    with pytest.raises(ValueError, match=f"conv must .*{next(iter(setting))}"):
        layer(x)
    if change != "wrapper":
        with torch.no_grad(), pytest.raises(ValueError, match="conv must have"):
            layer.step(x[:, 0], small()(x, return_state=True)[1])


def test_a_convolution_across_channels_is_called():
    layer = small()
    x, depthwise = noise(layer, 1, 8), layer.conv
    want = layer(x)
    layer.conv = nn.Conv1d(depthwise.in_channels, depthwise.in_channels, 3, dtype=x.dtype)
    layer.conv.weight.data = torch.diag_embed(depthwise.weight.data[:, 0].T, dim1=0, dim2=1)
    layer.conv.bias = depthwise.bias
    assert_close(layer(x), want)
