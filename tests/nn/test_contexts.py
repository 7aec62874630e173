"""Second derivatives, which run through a layer's definition, inside the contexts that people train in."""

from contextlib import nullcontext

import pytest
import torch
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

from hippo_torch import LegSBlock, LegSRNN
from hippo_torch._common.fused_gradients import gradients_by_definition
from tests.support import assert_close

CONTEXTS = {
    "save_on_cpu": torch.autograd.graph.save_on_cpu,
    "flop counter": lambda: FlopCounterMode(display=False),
    "checkpoint": nullcontext,
}


@pytest.mark.parametrize("context", CONTEXTS)
@pytest.mark.parametrize("kind", ["block", "rnn"])
def test_a_gradient_penalty_equals_that_of_the_plain_path(kind, context):
    layer, leaf = LegSRNN(3, 4) if kind == "rnn" else LegSBlock(3, 4), torch.randn(2, 4, 3, requires_grad=True)

    def loss(x):
        head, state = layer(x[:, :2]) if kind == "rnn" else layer(x[:, :2], return_state=True)
        tail = layer(x[:, 2:], state)
        return head.sum() + (tail[0] if kind == "rnn" else tail).square().sum()

    def penalty_gradients(loss):
        layer.zero_grad()
        x = leaf.clone()
        torch.autograd.grad(loss(x), x, create_graph=True)[0].square().sum().backward()
        return torch.cat([parameter.grad.flatten() for parameter in layer.parameters()])

    with CONTEXTS[context]():
        got = penalty_gradients(
            (lambda x: checkpoint(loss, x, use_reentrant=False)) if context == "checkpoint" else loss
        )
    (layer.cells[0] if kind == "rnn" else layer).write.register_forward_hook(lambda *_: None)
    assert_close(got, penalty_gradients(loss))


@pytest.mark.parametrize("context", [nullcontext, torch.no_grad, torch.inference_mode, *list(CONTEXTS.values())[:2]])
def test_each_input_gets_its_own_share_though_one_led_to_another(context):
    a = torch.tensor(2.0, requires_grad=True)
    inputs = a, 3 * a, torch.tensor(1.0, requires_grad=True)
    given = torch.tensor(1.0), None
    with context():
        found = gradients_by_definition(lambda a, b, _: (a * b, torch.ones(())), inputs, [True] * 3, given)
    assert [gradient.item() for gradient in found] == [6, 2, 0]


def test_a_backward_pass_may_be_mapped_and_differentiated_by_torch_func():
    rnn, x = LegSRNN(3, 4), torch.randn(1, 3, 3, requires_grad=True)
    y = rnn(x)[0]
    cotangents = torch.randn(2, *y.shape)

    def pull_back(cotangent):
        return torch.autograd.grad(y, x, cotangent, retain_graph=True)[0]

    want = torch.stack([pull_back(cotangent) for cotangent in cotangents])
    with torch.autograd.graph.save_on_cpu():
        assert_close(torch.func.vmap(pull_back)(cotangents), want)
    assert_close(torch.func.jvp(pull_back, (cotangents[0],), (cotangents[1],))[1], want[1])
