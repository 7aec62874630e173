"""No argument reaches a kernel with a size that does not fit the others."""

import re
from contextlib import nullcontext

import pytest
import torch
from torch.utils._pytree import tree_flatten, tree_unflatten

from hippo_torch import LegS, LegSBlock, LegSCell, LegSRNN, LegT
from hippo_torch._common.guard import Guard
from tests.support import python, uneven
from tests.test_saved import SCHEMAS


@pytest.mark.slow
def test_each_operator_refuses_each_spoiled_argument():
    refused, *tried = python("tests/common/bad_arguments.py").split()
    assert set(tried) == set(SCHEMAS)
    assert int(refused) > 1000


@pytest.mark.parametrize("or_host", [False, True])
def test_a_tensor_on_another_device_is_refused_unless_the_host_may_hold_it(or_host):
    host, meta = torch.ones(2), torch.ones(2, device="meta")
    with pytest.raises(ValueError, match="carry must be on cpu, but is on meta"):
        Guard("legs", host.device).tensor("carry", meta, (2,), host.dtype, or_host)
    with nullcontext() if or_host else pytest.raises(ValueError, match="carry must be on meta, but is on cpu"):
        Guard("legs", meta.device).tensor("carry", host, (2,), host.dtype, or_host)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("length", [5, 20])
@pytest.mark.parametrize("kind", ["mask", "lengths", "times", "selective", "window"])
def test_a_trace_refuses_another_length(kind, length):
    layer, block = LegS(8), LegSBlock(4, 8, selective=True).requires_grad_(False)
    call = {
        "mask": lambda x: layer(x, mask=x[..., 0] > -1),
        "lengths": lambda x: layer(x, lengths=torch.tensor([5, 4, 3])),
        "times": lambda x: layer(x, times=(1 + x[..., 0].sigmoid()).cumsum(1)),
        "selective": block,
        "window": lambda x: LegT(8, 9)(x, lengths=torch.tensor([5, 4, 3])),
    }[kind]
    traced, x = torch.jit.trace(call, torch.randn(3, 12, 4)), torch.randn(3, length, 4)
    try:
        got = traced(x)
    except RuntimeError as error:
        got = str(error)
    assert re.search("traced with|The expanded size", got) if isinstance(got, str) else torch.equal(got, call(x))


@pytest.mark.parametrize("swap", ["hidden size", "input size", "order"])
def test_an_rnn_whose_parts_do_not_fit_is_refused(swap):
    rnn = LegSRNN(4, 32, order=16, num_layers=2)
    if swap == "order":
        rnn.cells[0].memory = LegS(24)
    else:
        rnn.cells[1] = LegSCell(32, 16, 16) if swap == "hidden size" else LegSCell(20, 32, 16)
    with pytest.raises(ValueError, match="parts of a layer must fit"):
        rnn(torch.randn(3, 5, 4))


def test_a_block_whose_parts_do_not_fit_is_refused():
    block = LegSBlock(4, 16)
    block.memory = LegS(24)
    with pytest.raises(ValueError, match="read must have shape"):
        block(torch.randn(3, 5, 4))


@pytest.mark.parametrize("time", [None, 8.0])
def test_a_step_refuses_a_clock_with_other_rows_than_its_carry(time):
    layer, x = LegS(4), torch.randn(5, 3)
    _, state = layer(x, times=time and 3 + uneven(5, 3), lengths=[3, 2, 3, 2, 3], return_state=True)
    (carry, *clock), spec = tree_flatten(state)
    with pytest.raises(ValueError, match="must have shape"):
        layer.step(x[:, 0], tree_unflatten([carry, *(leaf[:3] for leaf in clock)], spec), time)
