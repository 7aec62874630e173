"""A mixer's stream in pieces, and its state."""

import io

import pytest
import torch
from torch.utils._pytree import tree_map

from hippo_torch import LegSMixer, LegSMixerState
from tests.mixer.support import BACKENDS, expected, noise, small
from tests.support import assert_close, uneven


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("timed", [False, True])
def test_pieces_give_the_outputs_and_gradients_of_the_whole(backend, timed):
    layer, options = small(backend, conv=4), {}
    x, state, pieces = noise(layer, 2, 10).requires_grad_(), None, []
    if timed:  # the reset at 5 falls on padding that ends its piece
        mask = torch.tensor([[0, 0, 1, 1, 1, 0, 0, 1, 1, 1], [1, 1, 0, 1, 1, 1, 0, 0, 1, 0]]).bool()
        options = {"times": uneven(2, 10), "mask": mask, "reset": torch.arange(10) == torch.tensor([[5], [4]])}
    for steps in slice(0, 1), slice(1, 1), slice(1, 6), slice(6, 7), slice(7, 10):
        y, state = layer(x[:, steps], state, return_state=True, **{k: v[:, steps] for k, v in options.items()})
        pieces.append(y)
    joined = torch.cat(pieces, 1)
    assert_close(joined, expected(layer, x, **options))
    assert_close(*(torch.autograd.grad(y.square().sum(), x)[0] for y in (joined, layer(x, **options))))


@pytest.mark.parametrize("timed", [False, True])
@torch.no_grad()
def test_steps_give_the_whole_and_leave_their_state_alone(timed):
    layer, state, outputs = small(), None, []
    x, options = noise(layer, 2, 9), {"times": uneven(2, 9), "reset": torch.rand(2, 9) < 0.3} if timed else {}
    for k in range(9):
        arguments = x[:, k], state, *(given[:, k] for given in options.values())
        y, state = layer.step(*arguments)
        assert torch.equal(layer.step(*arguments)[0], y)
        outputs.append(y)
    assert_close(torch.stack(outputs, 1), expected(layer, x, **options))


def saved(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("times", [None, torch.arange(8) ** 2, torch.arange(8.0).sqrt()], ids=["even", "int", "float"])
def test_rows_may_be_picked_joined_saved_and_mapped(times):
    layer, order = small(), [2, 0, 0]
    x, (early, late) = noise(layer, 3, 8), (None, None) if times is None else times.split(5)
    first, rest = (layer(rows, times=early, return_state=True)[1] for rows in x[:, :5].split([1, 2]))
    state, want = LegSMixerState.cat([first, rest]), layer(x, times=times)[order, 5:]
    assert state.coefficients.shape == (3, 12, 2, 3)
    for picked in (
        state.select(order).detach(),
        saved(state)[order].to("cpu"),
        tree_map(lambda leaf: leaf[order], state),
        layer.state_from_dict({name: tensor[order] for name, tensor in state.to_dict().items()}),
    ):
        assert_close(layer(x[order, 5:], picked, late), want)
    assert_close(layer(x[order, 5:], state[order].to(torch.float16), late), want, 1e-6)


@pytest.mark.parametrize("rows", [[0], [0, 1]])
@pytest.mark.parametrize("names", [["count"], ["count", "coefficients", "recent", "history"]])
def test_zeros_start_a_stream(rows, names):
    layer = small()
    x = noise(layer, 2, 5)
    tensors = layer(x, return_state=True)[1].detach().to_dict()
    for name in names:
        tensors[name][rows] = 0
    assert_close(layer(x, layer.state_from_dict(tensors))[rows], layer(x)[rows])


@pytest.mark.parametrize("hooked", [False, True])
@pytest.mark.parametrize("masked", [False, True])
def test_the_size_of_a_state_is_constant(hooked, masked):
    layer, sizes = LegSMixer(8), []
    if hooked:
        layer.conv.register_forward_hook(lambda *_: None)
    for length in 1, 300:
        mask = torch.ones(2, length, dtype=torch.bool) if masked else None
        state = layer(torch.randn(2, length, 8), mask=mask, return_state=True)[1]
        sizes.append([part.untyped_storage().nbytes() for part in state._tensors()])
    assert sizes[0] == sizes[1]


@torch.no_grad()
def test_a_dictionary_shares_no_memory_with_the_states_on_either_side():
    layer = small()
    x = noise(layer, 2, 5)
    state = layer(x, return_state=True)[1]
    want, tensors = layer(x, state), state.to_dict()
    again = layer.state_from_dict(tensors)
    for tensor in tensors.values():
        tensor.zero_()
    assert torch.equal(layer(x, state), want)
    assert torch.equal(layer(x, again), want)


def test_a_state_that_does_not_fit_is_refused():
    layer, x = LegSMixer(8), torch.randn(2, 3, 8)
    state = layer(x, return_state=True)[1]
    for call, message in [
        (lambda: layer(x[:1], state), "batch size 2"),
        (lambda: LegSMixer(8, conv=2)(x, state), "state comes from a mixer with"),
        (lambda: LegSMixer(8, 4, keys=8)(x, state), "state comes from a mixer with"),
        (lambda: layer(x, state, times=[4, 5, 6]), "began without times"),
        (lambda: LegSMixerState.cat([state, LegSMixer(8, heads=4)(x, return_state=True)[1]]), "heads"),
        (
            lambda: LegSMixerState.cat([state, LegSMixer(8, expand=4)(x, return_state=True)[1]]),
            "one number of channels",
        ),
        (lambda: LegSMixer(8, conv=2).state_from_dict(state.to_dict()), "'recent' must have shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
