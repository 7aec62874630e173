"""With Triton, nothing waits for the host. `test_devices.py` runs this, in the process that has the stand-in."""

import copy
from unittest import mock

import pytest
import torch

from hippo_torch import LegS, LegSBlock, LegSMixer, LegSRNN, LegSState, LegT
from hippo_torch._legs import backends
from hippo_torch._runtime import transfer
from tests.devices.stand_in import NAME, watch, with_triton
from tests.support import assert_close, uneven

pytest.importorskip("triton")

LAYERS = {
    "LegS": lambda: LegS(3),
    "foh": lambda: LegS(3, "foh"),
    "block": lambda: LegSBlock(1, 3, channels=1),
    "selective": lambda: LegSBlock(1, 3, channels=1, selective=True),
    "mixer": lambda: LegSMixer(1, 2, keys=2, heads=2, expand=4, conv=2),
    "rnn": lambda: LegSRNN(1, 2),
    "window": lambda: LegT(3, 4),
}
MASK, RESET = torch.tensor([[1, 0, 1, 1], [1, 1, 0, 1]]), torch.tensor([[0, 0, 0, 0], [0, 0, 1, 0]]).bool()


@pytest.fixture(autouse=True)
def _triton():
    with with_triton():
        yield


@pytest.fixture(params=LAYERS)
def layer(request):
    layer = LAYERS[request.param]()
    if getattr(layer, "selective", False):
        layer.pace.weight.data.fill_(1)
    return layer


def call(layer, x, state=None, **options):
    if isinstance(layer, LegT):
        options.pop("times", None)
    return layer(x, state, **options, **{} if isinstance(layer, LegSRNN) else {"return_state": True})


def step(layer, x, state, **options):
    if isinstance(layer, LegSRNN):
        return call(layer, x[:, None], state, **{name: given[:, None] for name, given in options.items()})
    return layer.step(x, state, None if isinstance(layer, LegT) else options.get("times"), options.get("reset"))


def moved(options, device=NAME):
    return {name: given.to(device) for name, given in options.items()}


def train(layer, x, first, second):
    y = call(layer, x, call(layer, x, **first)[1], **second)[0]
    return y, *torch.autograd.grad(y.square().sum(), (x, *layer.parameters()))


@pytest.mark.parametrize("place", [NAME, "cpu"])
@pytest.mark.parametrize("given", ["", "times mask lengths reset"])
def test_training_never_waits_and_gives_the_numbers_of_the_cpu(layer, given, place):
    x, options = torch.randn(2, 4, 1), {"times": uneven(2, 4), "mask": MASK, "reset": RESET}
    first = {name: (options | {"lengths": torch.tensor([3, 4])})[name] for name in given.split()}
    second = first | {"times": first["times"] + 6} if given else {}
    want = train(layer, x.clone().requires_grad_(), first, second)
    arguments = copy.deepcopy(layer).to(NAME), x.to(NAME).requires_grad_(), moved(first, place), moved(second, place)
    if isinstance(layer, LegT):
        train(*arguments)  # for its tables
    with watch() as costs:
        got = train(*arguments)
    assert (costs.synchronizations, costs.uploads) == (0, 2 if given and place == "cpu" else 0)
    assert_close(got[0], want[0])
    assert_close(*(torch.cat([gradient.flatten() for gradient in results[1:]]) for results in (got, want)))


@pytest.mark.parametrize("timed", [False, True])
def test_each_step_asks_the_same_of_the_device_so_that_a_graph_can_replay_it(layer, timed):
    x, times, recordings = torch.randn(2, 4, 1), uneven(2, 4), []
    options = {"times": times, "reset": RESET} if timed else {}
    want, layer, samples, options = call(layer, x, **options)[0], layer.to(NAME), x.to(NAME), moved(options)
    held = call(layer, samples[:, :1], **{name: given[:, :1] for name, given in options.items()})[1].detach().to_dict()
    for k in range(1, 4):
        with watch() as costs, torch.no_grad():
            y, state = step(
                layer,
                samples[:, k].clone(),
                layer.state_from_dict(held),
                **{name: given[:, k].clone() for name, given in options.items()},
            )
            for name, tensor in state.to_dict().items():
                held[name].copy_(tensor)
        assert_close(y.reshape(want[:, k].shape), want[:, k])
        recordings.append(costs.recording)
    assert (costs.synchronizations, costs.uploads) == (0, 0)
    assert recordings[1] == recordings[2]


BAD = {
    "times must not decrease": {"times": torch.tensor([[0, 1, 2, 3], [0, 1, 0, 3]])},
    "lengths must lie": {"lengths": torch.tensor([4, -1])},
    "between 0 and": {"lengths": torch.tensor([4, 5])},
    "mask must hold": {"mask": torch.tensor([[1, 1, 1, 1], [0, 0, 2, 0]])},
    "reset must hold": {"reset": torch.tensor([[0, 0, 0, 0], [0, 7, 0, 1]])},
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_value_raises_on_the_host_and_turns_its_row_to_nan_on_the_device(layer, message):
    if isinstance(layer, LegT) and "times" in BAD[message]:
        pytest.skip("it takes no times")
    x = torch.randn(2, 4, 1)
    want, layer = call(layer, x[:1])[0], layer.to(NAME)
    with pytest.raises(ValueError, match=message):
        call(layer, x.to(NAME), **BAD[message])
    y = call(layer, x.to(NAME), **moved(BAD[message]))[0]
    assert_close(y[:1], want)
    assert y[1].isnan().all()


def test_the_plain_path_of_an_rnn_stays_on_the_device_too():
    rnn, x = LegSRNN(1, 2), torch.randn(2, 4, 1)
    options = {"times": uneven(2, 4), "mask": MASK, "reset": RESET}
    want, arguments = rnn(x, **options)[0], (x.to(NAME), None, *moved(options).values())
    rnn.to(NAME).cells[0].register_forward_hook(lambda *_: None)
    with watch() as costs:
        got = rnn(*arguments[:3], mask=arguments[3], reset=arguments[4])[0]
    assert (costs.synchronizations, costs.uploads) == (0, 0)
    assert_close(got, want)


def test_a_states_clock_follows_its_coefficients():
    layer, x, times = LegS(3), torch.randn(2, 4), uneven(2, 4)
    _, state = layer(x[:, :2], times=times[:, :2], return_state=True)
    there, rest, later = state.to(NAME), x[:, 2:].to(NAME), times[:, 2:].to(NAME)
    assert {tensor.device for tensor in there.to_dict().values()} == {torch.device(NAME)}
    index = torch.tensor([3, 0]).to(NAME)
    with watch() as costs:
        picked = LegSState.cat([there, there]).select(index)
    assert (costs.synchronizations, costs.uploads) == (0, 0)
    want = layer(x, times=times)[:, 2:]
    assert_close(layer(rest.flip(0), picked, later.flip(0)), want.flip(0))
    assert_close(layer(x[:, 2:], there.to("cpu"), times[:, 2:]), want)
    assert_close(layer(rest, copy.copy(there), later), want)
    assert_close(layer(rest, layer(rest[:, :0], return_state=True)[1], later), layer(x[:, 2:], times=times[:, 2:]))


def test_what_a_graph_would_freeze_is_refused(monkeypatch):
    layer, dense, x = LegS(3), LegS(3, backend="dense"), torch.randn(2, 4).to(NAME)
    on_host, mask = dense(x, return_state=True)[1], MASK.to(NAME)
    monkeypatch.setattr(transfer, "capturing", lambda: True)
    for refused, cause in [
        (lambda: layer(x, mask=MASK), "an argument on the host"),
        (lambda: layer.step(x[:, 0], time=3.0), "an argument on the host"),
        (lambda: layer.step(x[:, 0], on_host), "a state whose clock is on the host"),
        (lambda: dense.step(x[:, 0], on_host), "a state whose clock is on the host"),
        (lambda: dense(x, mask=mask), "a call that runs on the host"),
    ]:
        with pytest.raises(RuntimeError, match=f"a CUDA graph cannot capture {cause}"):
            refused()


def test_without_a_c_compiler_a_mixer_takes_its_stock_chunks_and_says_why():
    """Triton builds its launcher at the first launch, and raises this."""
    launch = mock.Mock(side_effect=RuntimeError("Failed to find C compiler. Please specify via CC"))
    layer, x = LAYERS["mixer"](), torch.randn(2, 4, 1)
    want = train(layer, x.clone().requires_grad_(), {}, {})
    with (
        mock.patch("triton.runtime.interpreter.InterpretedFunction.run", launch),
        mock.patch.object(backends, "_proofs", {torch.device(NAME): set()}),
        pytest.warns(RuntimeWarning, match="in place of Triton: .* C compiler") as caught,
    ):
        got = train(layer.to(NAME), x.to(NAME).requires_grad_(), {}, {})
    assert (len(caught), launch.call_count) == (1, 1)
    assert_close(got[0], want[0])
    assert_close(got[1], want[1])
