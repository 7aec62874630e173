"""What each kind of call asks of a device without Triton. `test_devices.py` runs this."""

import pytest
import torch

from hippo_torch import FouT, LagT, LegS, LegSBlock, LegSRNN, LegT, legs
from tests.devices.stand_in import NAME, watch
from tests.support import assert_close


def warm_costs(call):
    call()
    with watch() as costs:
        result = call()
    return costs, result


def irregular_call(kind, layer, x):
    """A call of that `kind`, with all its arguments on the device of `x`."""
    batch, length = x.shape
    stamps = torch.arange(length).add(torch.arange(batch)[:, None]).square().add(1000 * torch.arange(length))
    times, lengths = stamps.to(x.device), torch.tensor([3, 4, 2, 4]).to(x.device)
    state, ragged = (layer(x[:, :4], lengths=given, return_state=True)[1] for given in (None, lengths))
    flags = (stamps % 7 == 0).to(x.device)
    return {
        "resumed": lambda: layer(x, state),
        "shared times": lambda: layer(x, times=times[0]),
        "own times": lambda: layer(x, times=times),
        "resumed after lengths": lambda: layer(x, ragged),
        "times, mask and reset": lambda: layer(x, times=times, mask=~flags, reset=flags),
        "step": lambda: layer.step(x[:, 0], state)[0],
    }[kind]


KINDS = ["resumed", "shared times", "own times", "resumed after lengths", "times, mask and reset", "step"]


@pytest.mark.parametrize("method", ["bilinear", "foh"])
@pytest.mark.parametrize(("length", "order"), [(1024, 64), (256, 256)])
def test_a_plain_call_stays_on_the_device(length, order, method, sequences):
    x = torch.randn(4, length).to(NAME)
    costs, _ = warm_costs(lambda: legs(x, order, method, return_sequences=sequences))
    assert (costs.synchronizations, costs.uploads) == (0, 0)
    assert 0 < costs.launches <= (100 if sequences else 4)


def test_a_long_last_state_holds_all_its_weights(budget):
    x = torch.randn(1, 540_000).to(NAME)
    costs, _ = warm_costs(lambda: legs(x, 4, return_sequences=False))
    assert (costs.synchronizations, costs.uploads) == (0, 0)


@pytest.mark.parametrize("method", ["bilinear", "foh"])
@pytest.mark.parametrize("order", [64, 256])
@pytest.mark.parametrize("kind", KINDS)
def test_any_other_call_is_one_trip_to_the_host(kind, order, method, sequences):
    layer, x = LegS(order, method, return_sequences=sequences), torch.randn(4, 1024)
    costs, c = warm_costs(irregular_call(kind, layer, x.to(NAME)))
    assert_close(c, irregular_call(kind, layer, x)())
    state_bytes = 4 * (2 * order + 1) * 4 if kind == "step" else 0
    assert (costs.synchronizations, costs.uploaded_bytes) == (1, c.nbytes + state_bytes)
    assert costs.launches <= 4


@pytest.mark.parametrize(("length", "order"), [(4096, 256), (784, 1024)])
def test_so_is_a_plain_call_whose_tables_pass_the_budget(length, order):
    x = torch.randn(4, length).to(NAME)
    costs, c = warm_costs(lambda: legs(x, order))
    assert (costs.launches, costs.synchronizations, costs.uploaded_bytes) == (0, 1, c.nbytes)


@pytest.mark.parametrize("method", ["bilinear", "foh"])
def test_padding_uses_the_held_tables(method):
    x, lengths = torch.randn(4, 1024).to(NAME), torch.tensor([9, 1024, 500, 0]).to(NAME)
    costs, c = warm_costs(lambda: legs(x, 64, method, lengths=lengths))
    assert costs.synchronizations == 1
    assert costs.uploaded_bytes < c.nbytes / 8


def test_a_compiled_rnn_goes_to_the_host_once_and_not_at_each_step():
    rnn, x = LegSRNN(3, 8).to(NAME), torch.randn(4, 100, 3).to(NAME)
    compiled = torch.compile(rnn, fullgraph=True, backend="aot_eager")
    costs, _ = warm_costs(lambda: compiled(x)[0].sum().backward())
    assert costs.synchronizations == 2
    assert_close(compiled(x)[0], rnn(x)[0])


def test_an_rnn_is_one_trip_too():
    rnn, x = LegSRNN(3, 8).to(NAME), torch.randn(4, 100, 3).to(NAME)
    costs, (y, _) = warm_costs(lambda: rnn(x))
    assert costs.synchronizations == 1
    assert costs.launches <= 10
    assert costs.uploaded_bytes <= 2 * y.nbytes


def test_a_block_launches_few_operations():
    block, x = LegSBlock(16).to(NAME), torch.randn(4, 1024, 16).to(NAME)
    costs, _ = warm_costs(lambda: block(x))
    assert (costs.synchronizations, costs.uploads) == (0, 0)
    assert costs.launches <= 150


@pytest.mark.parametrize("kind", [LegT, FouT, LagT])
def test_the_window_layers_never_leave_the_device(kind, sequences):
    layer, x = kind(8, 20, return_sequences=sequences), torch.randn(4, 200, 3)
    given = x, torch.tensor([9, 200, 150, 0]), torch.rand(4, 200) < 0.8, torch.rand(4, 200) < 0.02

    def run(x, lengths, mask, reset):
        c, state = layer(x.requires_grad_(), lengths=lengths, mask=mask, reset=reset, return_state=True)
        last = layer.step(x[:, 0], state, reset=reset[:, 0])[0]
        return c, last, torch.autograd.grad(c.square().sum() + last.sum(), x)[0]

    there = [tensor.to(NAME) for tensor in given]
    costs, got = warm_costs(lambda: run(*there))
    assert (costs.synchronizations, costs.uploads) == (0, 0)
    for pair in zip(got, run(*given), strict=True):
        assert_close(*pair)
