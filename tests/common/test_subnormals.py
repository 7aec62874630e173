"""Numbers below the normal range cost some processors a hundred times as much, so none may linger."""

import numpy as np
import pytest
import torch

from hippo_torch import LagT, LegS, LegSRNN, LegT
from hippo_torch._common import activations, jit, pipeline

TINY = torch.finfo(torch.float32).tiny
on_x86 = pytest.mark.skipif(pipeline.FlushingPipeline.library is pipeline.Pipeline.library, reason="only x86 flushes")


def subnormals(*tensors):
    return sum(int(((tensor != 0) & (tensor.abs() < TINY)).sum()) for tensor in tensors)


def _sigmoids(values):
    for at in range(len(values)):
        values[at] = activations.sigmoid(values[at])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_sigmoid_reaches_zero_and_one(dtype):
    values = np.array([-np.inf, -1e4, -70, 0, 1e4, np.nan], dtype)
    jit.compiled(_sigmoids, f"void(f{values.itemsize}[::1])")(values)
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
    assert not subnormals(c, x.grad, LegS(8).step(x[:, 0], state)[0])


@pytest.mark.parametrize("layer", [LegT(8, 5), LegT(8, 40, "zoh"), LagT(8, 2)], ids=repr)
def test_a_window_takes_subnormal_input_for_zero_and_fades_to_zero_in_silence(layer):
    assert not layer(1e-40 * torch.randn(2, 200)).any()
    state = layer(1e-25 * torch.randn(2, 50), return_state=True)[1]
    assert state.coefficients.any()
    for _ in range(400):
        c, state = layer.step(torch.zeros(2), state)
        assert not subnormals(c, state.to_dict()["remainder"])
    assert not c.any()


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
