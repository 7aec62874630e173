"""Numbers below the normal range cost some processors a hundred times as much, so none may linger."""

from unittest import mock

import numpy as np
import pytest
import torch

from hippo_torch import LagT, LegS, LegSRNN, LegT
from hippo_torch._numba import activations, jit, kinds, pipeline
from hippo_torch._windows import engine
from tests import windows_support
from tests.support import assert_close, expected

TINY = torch.finfo(torch.float32).tiny
on_x86 = pytest.mark.skipif(pipeline.FlushingPipeline.library is pipeline.Pipeline.library, reason="only x86 flushes")


def subnormals(*tensors):
    return sum(int(((tensor != 0) & (tensor.abs() < TINY)).sum()) for tensor in tensors)


def _sigmoids(values: kinds.ContiguousFloats1) -> None:
    for at in range(len(values)):
        values[at] = activations.sigmoid(values[at])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_sigmoid_reaches_zero_and_one(dtype):
    values = np.array([-np.inf, -1e4, -70, 0, 1e4, np.nan], dtype)
    jit.kernel(_sigmoids, values.dtype)(values)
    np.testing.assert_allclose(values, [0, 0, np.exp(-70), 0.5, 1, np.nan], rtol=1e-6)


@on_x86
def test_an_rnn_on_input_the_size_of_raw_audio_has_no_subnormals_along_the_sequence():
    rnn, x = LegSRNN(8, 32), (1e4 * torch.randn(4, 100, 8)).requires_grad_()
    output = rnn(x)[0]
    output.mean().backward()
    assert not subnormals(output, x.grad)


@on_x86
def test_kernels_take_subnormal_input_for_zero():
    x = (1e-40 * torch.randn(2, 50)).requires_grad_()
    c, state = LegS(8)(x, return_state=True)
    c.backward(1e-40 * torch.randn_like(c))
    assert not subnormals(c, x.grad, state.coefficients)


@pytest.mark.parametrize("layer", [LegT(8, 5), LegT(8, 40, "zoh"), LagT(8, 2)], ids=repr)
def test_a_window_takes_subnormal_input_for_zero_and_fades_to_zero_in_silence(layer):
    assert not layer(1e-40 * torch.randn(2, 200)).any()
    state = layer(1e-25 * torch.randn(2, 50), return_state=True)[1]
    assert state.coefficients.any()
    for _ in range(400):
        c, state = layer.step(torch.zeros(2), state)
        assert not subnormals(c, state.to_dict()["remainder"])
    assert not c.any()


@pytest.mark.parametrize("faint", [False, True])
def test_a_windows_last_coefficients_clean_their_input_only_if_a_stretch_of_it_is_subnormal(faint, monkeypatch):
    layer, x = LegT(8, 700, return_sequences=False), torch.randn(32, 700)
    x[3] = 0
    if faint:
        x[3, 300:370] = 1e-39
    monkeypatch.setattr(engine, "significant", mock.Mock(wraps=engine.significant))
    c = layer(x)
    assert engine.significant.call_count == faint
    assert not c[3].any()
    assert_close(c, windows_support.expected(LegT(8, 700), x)[:, -1])


@pytest.mark.parametrize("flushing", [False, True])
def test_the_callers_floating_point_mode_is_left_alone(flushing):
    x, tiny = torch.randn(2, 50), torch.tensor(TINY)
    if not torch.set_flush_denormal(flushing):
        pytest.skip("this processor has no such mode")
    try:
        for layer in LegS(8), LegT(8, 9):
            layer.step(x[:, 0], layer(x, return_state=True)[1])
            assert bool(tiny / 4 == 0) == flushing
    finally:
        torch.set_flush_denormal(False)


@pytest.mark.parametrize("method", ["bilinear", "foh"])
@pytest.mark.parametrize(("dtype", "size"), [(torch.float32, 2.0**-116), (torch.float64, 2.0**-1012)])
def test_tiny_samples_and_gradients_keep_their_accuracy_beside_ordinary_ones(dtype, size, method, sequences):
    layer = LegS(4, method, return_sequences=sequences)
    sizes = torch.tensor([[size, 1.0], [2.0**100, size]], dtype=dtype)
    x = (torch.randn(2, 3000, 2, dtype=dtype) + 1).requires_grad_()
    tiny = (x.detach() * sizes[:, None]).requires_grad_()
    want = expected(x.detach(), 4, method)
    scale = sizes[:, None, :, None] if sequences else sizes[..., None]
    c = layer(tiny)
    assert_close(c / scale, want if sequences else want[:, -1])

    cotangent = torch.randn_like(c)
    gradient = torch.autograd.grad(c, tiny, cotangent * scale)[0]
    assert_close(gradient / sizes[:, None], torch.autograd.grad(layer(x), x, cotangent)[0])

    state = layer(tiny.detach()[:, :1500], return_state=True)[1]
    state = layer(tiny.detach()[:, 1500:2900], state, return_state=True)[1]
    for sample in tiny.detach()[:, 2900:].unbind(1):
        c, state = layer.step(sample, state)
    assert_close(c / sizes[..., None], want[:, -1])


@pytest.mark.parametrize(("dtype", "size"), [(torch.float32, 1e-24), (torch.float64, 1e-285)])
@pytest.mark.parametrize("window", [10, 1e5])
def test_a_window_keeps_its_accuracy_down_to_the_stated_size(window, dtype, size):
    layer, x, state = LegT(8, window), torch.randn(2, 300, dtype=dtype) + 1, None
    want = windows_support.expected(layer, x)
    assert_close(layer(x * size) / size, want)
    for sample in (x * size).unbind(1):
        c, state = layer.step(sample, state)
    assert_close(c / size, want[:, -1])


def test_an_rnns_gradients_keep_their_accuracy_down_to_the_stated_size():
    rnn, x = LegSRNN(2, 4), torch.randn(2, 200, 2, requires_grad=True)
    want, got = (torch.autograd.grad(rnn(x)[0].sum() * size, x)[0] / size for size in (1, 1e-26))
    assert_close(got, want)
