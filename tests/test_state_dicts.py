"""States as plain tensors."""

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_map

from hippo_torch import FouT, LegS, LegSBlock, LegSCell, LegSMixer, LegSRNN, LegT
from tests.support import assert_close, expected, uneven

LAYERS = {
    "LegS": lambda: LegS(4),
    "block": lambda: LegSBlock(3, 4),
    "selective block": lambda: LegSBlock(3, 4, selective=True),
    "cell": lambda: LegSCell(3, 4),
    "rnn": lambda: LegSRNN(3, 4, num_layers=2),
    "LegT": lambda: LegT(4, 5),
    "FouT": lambda: FouT(4, 5),
}
each_layer = pytest.mark.parametrize("name", LAYERS)


def run(layer, x, state=None, times=None):
    """The last output and the state."""
    for k, sample in enumerate(x.unbind(1)):
        time = None if times is None else times[:, k]
        if isinstance(layer, LegSRNN):
            y, state = layer(sample[:, None], state, None if time is None else time[:, None])
        else:
            y, state = (layer if isinstance(layer, LegSCell) else layer.step)(sample, state, time)
    return y, state


@each_layer
@pytest.mark.parametrize("kind", ["even", "numbers", "dates"])
def test_rows_may_be_shuffled_stacked_and_zeroed(name, kind):
    layer, x, times = LAYERS[name](), torch.randn(4, 7, 3), None
    if kind != "even" and not name.endswith("T"):
        times = uneven(4, 7) if kind == "numbers" else np.datetime64("2026-01-01") + np.arange(28).reshape(4, 7)

    def part(rows, steps):
        return x[rows][:, steps], None if times is None else times[rows][:, steps]

    def stored(rows, steps):
        samples, stamps = part(rows, steps)
        return run(layer, samples, None, stamps)[1].to_dict()

    older, younger = stored([0, 1], slice(0, 5)), stored([2, 3], slice(3, 5))
    tensors = {key: torch.cat([older[key], younger[key]])[[2, 0, 3]] for key in older}
    for tensor in tensors.values():
        tensor[2] = 0
    state = layer.state_from_dict(tensors | {"observation": x})
    for tensor in tensors.values():
        tensor.zero_()  # the state has its own copy
    samples, stamps = part([2, 0, 3], slice(5, 7))
    got = run(layer, samples, state, stamps)[0]
    for place, (row, start) in enumerate([(2, 3), (0, 0), (3, 5)]):
        samples, stamps = part([row], slice(start, 7))
        assert_close(got[place], run(layer, samples, None, stamps)[0][0])


@each_layer
def test_missing_and_misshapen_entries_are_refused_by_name(name):
    layer = LAYERS[name]()
    tensors = run(layer, torch.randn(2, 3, 3))[1].to_dict()
    for key, tensor in tensors.items():
        named = f"'{key.split('_')[-1]}'"
        with pytest.raises(KeyError, match=f"no entry {named}"):
            layer.state_from_dict({other: value for other, value in tensors.items() if other != key})
        with pytest.raises(ValueError, match=f"{named} must have shape"):
            layer.state_from_dict(tensors | {key: tensor[..., None].expand(*tensor.shape, 9)})
        with pytest.raises(TypeError, match=f"{named} must be"):
            layer.state_from_dict(tensors | {key: tensor.to(torch.complex64)})


@each_layer
def test_gradients_pass_through_the_tensors(name):
    layer, x = LAYERS[name](), torch.randn(2, 6, 3, requires_grad=True)
    resumed = run(layer, x[:, 4:], layer.state_from_dict(run(layer, x[:, :4])[1].to_dict()))[0]
    assert_close(*(torch.autograd.grad(y.square().sum(), x)[0] for y in (resumed, run(layer, x)[0])))


@pytest.mark.parametrize("count", [5, torch.tensor([5, 5])], ids=["shared", "each"])
def test_coefficients_and_a_count_are_an_initial_state_that_can_be_learned(count):
    layer, line = LegS(4, "foh"), torch.linspace(0, 1, 9, dtype=torch.float64) * torch.tensor([[1], [-3]]) + 2

    def resumed(c):
        return layer(line[:, 5:], layer.state_from_dict({"coefficients": c, "count": count}))

    start = layer(line[:, :5])[:, -1].requires_grad_()
    assert_close(resumed(start), expected(line, 4, "foh")[:, 5:])
    assert torch.autograd.gradcheck(resumed, start)
    with pytest.raises(ValueError, match="'count' must hold numbers of samples"):
        layer.state_from_dict({"coefficients": start, "count": 2.5})


def test_a_pending_slope_a_pending_reset_and_a_clock_for_each_channel_are_kept():
    layer, x, flags = LegS(4), torch.randn(2, 3, 2), torch.tensor([[0, 0, 1], [0, 0, 0]]).bool()
    for options in {"lengths": [1, 1], "initial_slope": 3.0}, {"mask": ~flags, "reset": flags}, {"mask": x > 0}:
        _, state = layer(x, **options, return_state=True)
        assert torch.equal(layer(x, layer.state_from_dict(state.to_dict())), layer(x, state))


@pytest.mark.parametrize("channels", [(), (3,)])
def test_a_replay_buffer_may_index_the_leaves_of_a_state(channels):
    layer, x = LegS(4), torch.randn(2, 5, *channels)
    _, state = layer(x, lengths=[5, 2], return_state=True)
    storage = tree_map(lambda leaf: leaf.new_zeros(10, *leaf.shape), tree_map(lambda leaf: leaf[0], state))
    tree_map(lambda held, leaf: held[4:6].copy_(leaf), storage, state)
    assert_close(layer(x[[1, 0]], tree_map(lambda leaf: leaf[[5, 4]], storage)), layer(x, state)[[1, 0]])


@pytest.mark.parametrize("name", [name for name in LAYERS if not name.endswith("T")] + ["mixer"])
@pytest.mark.parametrize("rows", [[1], [0, 1]])
@pytest.mark.parametrize("timed", [False, True])
def test_a_count_of_zero_starts_a_stream_whatever_the_memory_holds(name, rows, timed):
    layer = LegSMixer(3, 2, heads=2) if name == "mixer" else LAYERS[name]()
    x, times = torch.randn(2, 4, 3), uneven(2, 4) if timed else None
    tensors = run(layer, x.flip(1), None, times)[1].to_dict()
    for key, tensor in tensors.items():
        if key.endswith(("count", "hidden")):  # a hidden state is kept, like `h_0`
            tensor[rows] = 0
        elif key.endswith("coefficients"):
            tensor[1] = torch.nan
    got = run(layer, x, layer.state_from_dict(tensors), times + 100 if timed else None)[0]
    assert_close(got[rows], run(layer, x, None, times)[0][rows])


@pytest.mark.parametrize("shape", [(5,), (2, 5), (2, 5, 3)])
def test_coefficients_with_a_count_of_zero_have_no_effect(shape):
    layer, x = LegS(4), torch.randn(shape)
    c = torch.randn(*shape[:1][: len(shape) - 1], *shape[2:], 4, requires_grad=True)
    y = layer(x, layer.state_from_dict({"coefficients": c, "count": 0}))
    assert_close(y, layer(x))
    assert not torch.autograd.grad(y.sum(), c)[0].any()


def test_a_count_of_zero_in_one_channel_starts_that_channel():
    layer, x = LegS(4), torch.randn(1, 6, 2)
    c = layer(x[:, :3])[:, -1]
    tensors = {"coefficients": c, "remainder": 0 * c, "last": x[:, 2], "count": [[3, 0]]}
    y = layer(x[:, 3:], layer.state_from_dict(tensors))
    assert_close(y[:, :, 0], expected(x, 4, "bilinear")[:, 3:, 0])
    assert_close(y[:, :, 1], expected(x[:, 3:], 4, "bilinear")[:, :, 1])


@pytest.mark.parametrize("options", [None, {}, {"num_layers": 2}, {"bidirectional": True}], ids=str)
def test_an_unbatched_cell_or_rnn_takes_its_own_states_dict(options):
    layer = LegSCell(3, 4) if options is None else LegSRNN(3, 4, **options)
    x = torch.randn(3) if options is None else torch.randn(5, 3)
    state = layer(x)[1]
    revived = layer.state_from_dict(state.to_dict())
    assert torch.equal(revived.hidden, state.hidden)
    assert_close(layer(x, revived)[0], layer(x, state)[0])


def test_equal_counts_for_each_channel_keep_their_axis():
    layer, x = LegS(4), torch.randn(2, 5, 3)
    state = layer(x, mask=torch.ones_like(x, dtype=torch.bool), return_state=True)[1]
    revived, joined = layer.state_from_dict(state.to_dict()), type(state).cat([state[0], state[1]])
    for same in state, revived, joined, tree_map(torch.clone, state):
        assert same.to_dict()["count"].tolist() == [[5] * 3] * 2
        c, after = layer.step(x[:, 0], same)
        assert after.to_dict()["count"].tolist() == [[6] * 3] * 2
        assert_close(c, expected(torch.cat([x, x[:, :1]], 1), 4, "bilinear")[:, -1])
