"""What the tools that people train with do to a layer."""

import copy
import pickle
import warnings
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.utils._per_sample_grad import call_for_per_sample_grads
from torch.utils._pytree import tree_map
from torch.utils.checkpoint import checkpoint

from hippo_torch import LegS, LegSBlock, LegSCell, LegSRNN, LegT, compat
from tests.support import assert_close


def chunk_of(kind):
    """A function from a chunk and a state to the output and the next state."""
    if kind == "cell":
        cell = LegSCell(3, 4)
        return lambda x, state: cell(x[:, 1], cell(x[:, 0], state)[1])
    if kind == "selective":
        return partial(LegSBlock(3, 4, selective=True), return_state=True)
    layer = {"rnn": LegSRNN(3, 4), "block": LegSBlock(3, 4), "window": LegT(4, 5), "step": LegS(4)}[kind]
    if kind == "step":
        return lambda x, state: layer.step(x[:, 1], layer.step(x[:, 0], state)[1])
    return layer if kind == "rnn" else lambda x, state: layer(x, state, return_state=True)


@pytest.mark.parametrize("kind", ["rnn", "block", "selective", "cell", "window", "step"])
def test_a_checkpoint_passes_gradients_through_a_state_or_warns(kind):
    chunk, x = chunk_of(kind), torch.randn(2, 4, 3, requires_grad=True)

    def last(reentrant, between=lambda state: state):
        state = checkpoint(chunk, x[:, :2], None, use_reentrant=reentrant)[1]
        return checkpoint(chunk, x[:, 2:], between(state), use_reentrant=reentrant)[0]

    with pytest.warns(RuntimeWarning, match="use_reentrant=False"):
        last(True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        last(True, lambda state: state.detach()).sum().backward()
        whole = chunk(x[:, 2:], chunk(x[:, :2], None)[1])[0]
        assert_close(*(torch.autograd.grad(y.sum(), x)[0] for y in (last(False), whole)))


@pytest.mark.parametrize("revive", [lambda model: model, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_initial_values_survive_a_reset_of_every_module(revive):
    model = nn.ModuleList([LegSBlock(8, selective=True, device="meta"), LegSCell(1, 400, device="meta")])
    block, cell = model = revive(model).to_empty(device="cpu")
    for module in model.modules():
        if hasattr(module, "reset_parameters"):
            module.reset_parameters()
    assert (block.gate.bias == 1).all()
    assert (block.durations(torch.randn(5, 8)) == 1).all()
    assert cell.write.weight[0, 0].abs() > cell.write.weight[0, 1:].abs().max()
    assert type(block.gate) is nn.Linear


@pytest.mark.parametrize("kind", ["block", "selective", "rnn", "time-first rnn"])
def test_per_sample_gradients(kind):
    batch_first = kind != "time-first rnn"
    layer = LegSRNN(3, 4, batch_first=batch_first) if "rnn" in kind else LegSBlock(3, 4, selective=kind == "selective")
    x = torch.randn(2, 5, 3)

    def loss(call, x):
        y = call(x if batch_first else x.transpose(0, 1))
        return (y[0] if "rnn" in kind else y).square().sum()

    loss(call_for_per_sample_grads(layer, batch_size=2, batch_first=batch_first), x).backward()
    for row in range(2):
        wanted = torch.autograd.grad(loss(layer, x[row : row + 1]), list(layer.parameters()))
        got = torch.cat([parameter.grad_sample[row].flatten() for parameter in layer.parameters()])
        assert_close(got, torch.cat([gradient.flatten() for gradient in wanted]))


def test_per_sample_gradients_of_a_cell():
    cell, x = LegSCell(3, 4), torch.randn(2, 3, 3)

    def loss(call, x):
        state = None
        for sample in x.unbind(1):
            y, state = call(sample, state)
        return y.square().sum()

    loss(call_for_per_sample_grads(cell, batch_size=2), x).backward()
    for row in range(2):
        wanted = torch.autograd.grad(loss(cell, x[row : row + 1]), list(cell.parameters()))
        for parameter, gradient in zip(cell.parameters(), wanted, strict=True):
            assert_close(parameter.grad_sample[row], gradient)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("layer", [LegS(4), LegSBlock(3), LegSCell(3, 4), LegSRNN(3, 4), LegT(4, 5), compat.HiPPO(4)])
def test_scripting_is_refused_with_what_to_use(layer):
    with pytest.raises(NotImplementedError, match=r"does not support \w+; use torch.compile"):
        torch.jit.script(nn.Sequential(layer))


def test_what_mixed_precision_does_to_times_and_states_is_named_with_its_remedy():
    layer, x = LegS(4), torch.ones(1, 1001)
    with pytest.warns(RuntimeWarning, match="make them int64, or .* cast_forward_inputs=False"):
        layer(x, times=torch.arange(1001.0).bfloat16())
    cast = tree_map(torch.Tensor.bfloat16, layer(x, return_state=True)[1])
    for call in lambda: layer(x, cast), lambda: layer.step(x[:, 0].bfloat16(), cast):
        with pytest.raises(TypeError, match="cast_forward_inputs=False"):
            call()


def test_the_linear_layers_of_a_time_first_rnn_see_the_batch_second():
    rnn, shapes = LegSRNN(3, 4, batch_first=False), set()
    for layer in rnn.cells[0].write, rnn.cells[0].read:
        layer.register_forward_hook(lambda module, inputs, output: shapes.add(inputs[0].shape[:-1]))
    rnn(torch.randn(5, 2, 3))
    assert shapes == {(1, 2)}
