"""The window layers' step: by its kernel, and exported in stock operations."""

from unittest import mock

import pytest
import torch

from hippo_torch import FouT, LagT, LegT, stock_operations
from hippo_torch._windows import operator
from hippo_torch._windows.system import System
from tests.support import assert_close
from tests.windows_support import expected, expected_gradient

LAYERS = [LegT(5, 3), LegT(70, 400, "zoh"), FouT(32, 50), LagT(1, 20)]


@pytest.mark.parametrize("layer", LAYERS, ids=repr)
@pytest.mark.parametrize("channels", [(), (3, 1)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_steps_take_the_kernel_and_are_the_whole(layer, channels, dtype):
    x, reset = torch.randn(7, 9, *channels, dtype=dtype, requires_grad=True), torch.rand(7, 9) < 0.15
    state, outputs = layer(x[:, :0], return_state=True)[1], []
    with mock.patch.object(operator, "forward", side_effect=AssertionError("the general call")):
        for k in range(9):
            c, state = layer.step(x[:, k], state, reset=reset[:, k])
            outputs.append(c)
    c = torch.stack(outputs, 1)
    cotangent = torch.randn_like(c)
    assert_close(c, expected(layer, x, reset=reset))
    assert_close(torch.autograd.grad(c, x, cotangent)[0], expected_gradient(layer, x, cotangent, reset=reset))


def test_steps_of_one_signal_have_second_derivatives():
    def steps(x):
        return layer.step(x[2], layer.step(x[1], layer.step(x[0])[1])[1])[0].square()

    layer = LegT(3, 20)
    assert torch.autograd.gradgradcheck(steps, torch.randn(3, dtype=torch.float64, requires_grad=True))


def test_steps_do_not_drift_in_a_long_window():
    layer, x, state = LegT(4, 1e5, return_sequences=False), 1 + torch.randn(1, 20_000) / 10, None
    for sample in x.unbind(1):
        c, state = layer.step(sample, state)
    assert_close(c, layer(x.double()), 3e-7)


class Step(torch.nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x, tensors, reset):
        c, state = self.layer.step(x, self.layer.state_from_dict(tensors), reset=reset)
        return c, state.to_dict()


def through_onnx(step, inputs):
    program = torch.onnx.export(step.eval(), inputs, dynamo=True, verbose=False)

    def run(*inputs):
        c, *entries = program(*inputs)
        return c, dict(zip(inputs[1], entries, strict=True))

    return run


def through_export(step, inputs):
    with stock_operations():
        program = torch.export.export(step, inputs)
    assert "hippo_torch" not in program.graph_module.code
    return program.module()


@pytest.mark.parametrize("layer", LAYERS[:2], ids=repr)
@pytest.mark.parametrize("exported", [through_export, pytest.param(through_onnx, marks=pytest.mark.slow)])
def test_a_step_exports_in_stock_operations(layer, exported):
    x, reset = torch.randn(3, 20, 2), torch.rand(3, 20) < 0.1
    tensors = layer(x[:, :0], return_state=True)[1].to_dict()
    step, want = exported(Step(layer), (x[:, 0], tensors, reset[:, 0])), expected(layer, x, reset=reset)
    for k in range(20):
        c, tensors = step(x[:, k], tensors, reset[:, k])
        assert_close(c, want[:, k])


def test_steps_after_a_call_do_not_discretize_again():
    layer, x = LegT(6, 17.25), torch.randn(2, 9)
    state = layer(x[:, :8], return_state=True)[1]
    with mock.patch.object(System, "continuous", side_effect=AssertionError("discretized again")):
        c = layer.step(x[:, 8], state)[0]
    assert_close(c, layer(x)[:, -1])
