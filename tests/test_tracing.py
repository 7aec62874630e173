"""A program that was traced at one point of a stream serves every other: no tracer freezes a tensor's value."""

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

from hippo_torch import LegS, LegSBlock, LegSCell, LegSMixer, LegSRNN, LegT, reconstruct
from tests.support import assert_close, expected

pytestmark = pytest.mark.filterwarnings(
    "ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning", "ignore::FutureWarning"
)

LAYERS = {
    "LegS": lambda: LegS(4),
    "block": lambda: LegSBlock(3, 4),
    "selective block": lambda: LegSBlock(3, 4, selective=True),
    "cell": lambda: LegSCell(3, 4),
    "rnn": lambda: LegSRNN(3, 4),
    "LegT": lambda: LegT(4, 5),
    "mixer": lambda: LegSMixer(3, 2, heads=2),
}


class ByDict(torch.nn.Module):
    """A step of `layer`, with its state as a dictionary."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x, tensors):
        y, state = step(self.layer, x, self.layer.state_from_dict(tensors))
        return y, state.to_dict()


TRACERS = {
    "jit": lambda function, *given: torch.jit.trace(function, given, strict=False, check_trace=False),
    "make_fx": lambda function, *given: make_fx(function)(*given),
    "pre-dispatch": lambda function, *given: make_fx(function, pre_dispatch=True)(*given),
}
COMPILERS = {
    "fullgraph": lambda function, *given: torch.compile(function, fullgraph=True, backend="eager"),
    "strict export": lambda function, *given: torch.export.export(function, given, strict=True).module(),
}
SLOW = [pytest.param(name, marks=pytest.mark.slow) for name in COMPILERS]


def step(layer, x, state, reset=None):
    if isinstance(layer, LegSRNN):
        return layer(x[:, None], state, reset=None if reset is None else reset[:, None])
    return (layer if isinstance(layer, LegSCell) else layer.step)(x, state, reset=reset)


def started(name):
    """A layer, samples (length, batch, features), and the state after the first two."""
    layer, x = LAYERS[name]().requires_grad_(False), torch.randn(6, 2, 3)
    return layer, x, step(layer, x[1], step(layer, x[0], None)[1])[1]


@pytest.mark.parametrize("tracer", TRACERS)
def test_a_traced_step_gives_the_references_coefficients(tracer):
    layer, x = LegS(2), torch.arange(10.0)[None]
    tensors = layer(x[:, :2], return_state=True)[1].to_dict()
    program = TRACERS[tracer](ByDict(layer), x[:, 2], tensors)
    for sample in x[:, 2:].unbind(1):
        c, tensors = program(sample, tensors)
    assert_close(c, expected(x, 2, "bilinear")[:, -1])
    assert tensors["count"].tolist() == [10]


@pytest.mark.parametrize("tracer", [*TRACERS, *SLOW])
@pytest.mark.parametrize("name", LAYERS)
def test_a_traced_step_follows_the_counts_in_its_dict(name, tracer):
    torch.compiler.reset()
    layer, x, state = started(name)
    tensors = state.to_dict()
    program = (TRACERS | COMPILERS)[tracer](ByDict(layer), x[2], tensors)
    for sample in x[2:]:
        got, tensors = program(sample, tensors)
        want, state = step(layer, sample, state)
        assert_close(got, want)
    for key, tensor in tensors.items():
        if key.endswith(("count", "hidden")) or name == "LegT":
            tensor[1] = 0
    got = program(x[0], tensors)[0]
    assert_close(got[0], step(layer, x[0], state)[0][0])
    assert_close(got[1], step(layer, x[0], None)[0][1])


@pytest.mark.parametrize("tracer", TRACERS)
@pytest.mark.parametrize("name", LAYERS)
def test_a_step_that_was_traced_without_a_reset_obeys_one(name, tracer):
    layer, x, state = started(name)
    reset = torch.tensor([False, True])
    program = TRACERS[tracer](lambda x, reset: step(layer, x, state, reset)[0], x[2], torch.zeros_like(reset))
    assert_close(program(x[3], reset), step(layer, x[3], state, reset)[0])


@pytest.mark.parametrize("tracer", ["make_fx", "pre-dispatch"])
@pytest.mark.parametrize("name", LAYERS)
def test_a_traced_step_follows_the_counts_in_its_state(name, tracer):
    layer, x, state = started(name)
    program, traced_state = TRACERS[tracer](lambda x, state: step(layer, x, state), x[2], state), state
    for sample in x[2:]:
        got, traced_state = program(sample, traced_state)
        want, state = step(layer, sample, state)
        assert_close(got, want)


@pytest.mark.parametrize("tracer", TRACERS)
@pytest.mark.parametrize("name", [name for name in LAYERS if name != "cell"])
def test_a_traced_call_follows_its_mask_lengths_resets_and_times(name, tracer):
    layer, x = LAYERS[name]().requires_grad_(False), torch.randn(2, 4, 3)

    def call(x, mask, lengths, reset, times):
        y = layer(x, times=None if name == "LegT" else times, mask=mask, lengths=lengths, reset=reset)
        return y[0] if name == "rnn" else y

    every, even = torch.ones(2, 4, dtype=torch.bool), torch.arange(4.0)
    program = TRACERS[tracer](call, x, every, torch.tensor([4, 4]), ~every, even)
    flags = torch.tensor([[0, 1, 0, 0], [0, 0, 1, 0]]).bool()
    others = x.flip(1), ~flags, torch.tensor([3, 4]), flags.flip(0), even.sqrt()
    assert_close(program(*others), call(*others))


@pytest.mark.parametrize("create_graph", [False, True])
@pytest.mark.parametrize("name", ["LegS", "block", "rnn", "LegT"])
def test_a_traced_backward_pass_follows_its_mask_and_resets(name, create_graph):
    layer, x = LAYERS[name]().requires_grad_(False), torch.randn(2, 4, 3, requires_grad=True)

    def gradient(x, mask, reset):
        y = layer(x, mask=mask, reset=reset)
        return torch.autograd.grad((y[0] if name == "rnn" else y).square().sum(), x, create_graph=create_graph)[0]

    flags = torch.tensor([[0, 1, 0, 0], [0, 0, 1, 0]]).bool()
    program = make_fx(gradient)(x, torch.ones_like(flags), torch.zeros_like(flags))
    assert_close(program(x.detach(), ~flags, flags.flip(0)), gradient(x, ~flags, flags.flip(0)))


@pytest.mark.parametrize("tracer", TRACERS)
def test_traced_rows_and_positions_are_not_frozen(tracer):
    layer, x, state = started("LegS")

    def call(rows, positions):
        return reconstruct(layer.step(x[2], state.select(rows))[0], positions)

    program = TRACERS[tracer](call, torch.tensor([0, 1]), torch.tensor([0.0, 1.0]))
    others = torch.tensor([1, 1]), torch.tensor([0.3, 0.6])
    assert_close(program(*others), call(*others))


@pytest.mark.parametrize("tracer", TRACERS)
def test_a_trace_does_not_take_a_count_of_zero_as_leave_to_begin_with_times(tracer):
    layer, x = LegS(4), torch.randn(2, 3)
    empty = layer(x[:, :0], return_state=True)[1].to_dict()

    def call(x, tensors):
        return layer(x, layer.state_from_dict(tensors), times=[0.0, 1.0, 2.0])

    assert_close(call(x, empty), layer(x))
    with pytest.raises(ValueError, match="a traced program cannot tell that a count is zero"):
        TRACERS[tracer](call, x, empty)
