"""Mamba-2 and Gated DeltaNet, as the mixer's baselines."""

import pytest
import torch

from tests.support import assert_close

pytestmark = pytest.mark.slow  # `transformers` takes seconds to import
each_peer = pytest.mark.parametrize("name", ["mamba2", "gated_deltanet"])


@each_peer
def test_the_peers_start_with_short_time_steps(name):
    layer = getattr(pytest.importorskip("peers"), name)(16, 8)
    steps = torch.nn.functional.softplus(layer.dt_bias)
    assert 0.001 <= steps.min() < steps.max() <= 0.1
    assert layer.A_log.exp().max() <= 16


@each_peer
@pytest.mark.parametrize("length", [1, 40, 65, 200])
@pytest.mark.parametrize("in_kernels", [False, True])
def test_the_quick_forms_have_the_outputs_and_gradients_of_transformers(name, length, in_kernels, monkeypatch):
    layer = getattr(pytest.importorskip("peers"), name)(16, 12)
    monkeypatch.setattr("peers._suits_kernels", lambda x: in_kernels)
    layer.A_log.data = torch.linspace(-4, 2, len(layer.A_log))  # from heads that keep all to heads that forget
    layer.dt_bias.data.zero_()
    x = torch.randn(3, length, 16, requires_grad=True)
    cotangent = torch.randn(3, length, 16)

    got = layer(x)
    want = super(type(layer), layer).forward(x)
    assert_close(got, want)
    gradients = (torch.autograd.grad(y, [x, *layer.parameters()], cotangent) for y in (got, want))
    assert_close(*(torch.cat([gradient.flatten() for gradient in found]) for found in gradients))


@pytest.mark.parametrize("wrong", range(5))
def test_the_compiled_scan_refuses_tensors_that_do_not_agree(wrong):
    tensors = [torch.zeros(2, 6, *rest) for rest in [(4,), (4,), (3, 5), (3,), (3,)]]
    tensors[wrong] = tensors[wrong][:, :5]
    with pytest.raises(ValueError, match="must agree"):
        pytest.importorskip("peer_kernels").scan(*tensors)


def test_the_compiled_convolution_refuses_a_weight_of_other_channels():
    with pytest.raises(ValueError, match="does not fit"):
        pytest.importorskip("peer_kernels").convolve(torch.zeros(2, 6, 8), torch.zeros(4, 7))
