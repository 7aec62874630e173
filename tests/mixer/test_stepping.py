"""The short way of a generation step."""

from unittest import mock

import pytest
import torch

from hippo_torch._mixer import operator
from hippo_torch._runtime import threads
from tests.mixer.support import expected, noise, small
from tests.support import assert_close


@pytest.fixture
def general(monkeypatch):
    """Counts the calls that do not take the short way."""
    monkeypatch.setattr(operator, "mix", mock.Mock(wraps=operator.mix))
    return operator.mix


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("sizes", [{}, {"conv": 1}, {"d_model": 35, "heads": 7, "order": 9, "conv": 5}])
@torch.no_grad()
def test_steps_take_one_kernel_and_agree_with_the_reference(dtype, sizes, general, monkeypatch):
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1)
    layer = small(dtype=dtype, **sizes)
    x = noise(layer, 3, 12)
    state = None
    outputs = []
    for position in x.unbind(1):
        y, state = layer.step(position, state)
        outputs.append(y)
    assert not general.called
    assert_close(torch.stack(outputs, 1), expected(layer, x))
    for name, want in layer(x, return_state=True)[1].to_dict().items():
        assert_close(state.to_dict()[name], want, 1e-5)


@pytest.mark.parametrize(("lengths", "calls"), [([2, 5], 1), ([0, 5], 2)])
@torch.no_grad()
def test_it_follows_prompts_of_different_lengths_once_all_have_begun(lengths, calls, general):
    layer = small()
    x = noise(layer, 2, 7)
    state = layer(x[:, :5], lengths=lengths, return_state=True)[1]
    y, state = layer.step(x[:, 6], layer.step(x[:, 5], state)[1])
    assert general.call_count == calls
    assert state.to_dict()["count"].tolist() == [lengths[0] + 2, 7]
    mask = (torch.arange(7) < torch.tensor(lengths)[:, None]) | (torch.arange(7) >= 5)
    assert_close(y, expected(layer, x, mask=mask)[:, -1])


def test_a_step_that_needs_a_gradient_has_one():
    layer = small()
    x = noise(layer, 2, 1)
    got, want = (
        torch.autograd.grad(y.sum(), layer.skip)[0] for y in (layer.step(x[:, 0])[0], layer(x.repeat(1, 2, 1))[:, 0])
    )
    assert_close(got, want)


@pytest.mark.parametrize("name", ["input", "control", "skip", "conv.bias", "conv.weight"])
@torch.no_grad()
def test_the_kernel_sees_no_tensor_of_the_wrong_size(name):
    layer = small()
    x = noise(layer, 2, 1)
    tensor = layer.get_parameter(f"{name}.weight" if name in ("input", "control") else name)
    tensor.data = tensor.data[:-2]
    with pytest.raises(ValueError, match="in hippo_torch::mixer, "):
        layer.step(x[:, 0])


@torch.no_grad()
def test_tensors_with_other_strides_give_the_same_numbers():
    layer = small()
    x = noise(layer, 2, 1)
    layer.skip.data = layer.skip.data.repeat_interleave(2)[::2]
    assert_close(layer.step(x[:, 0])[0], expected(layer, x)[:, 0])


@pytest.mark.parametrize("name", ["input", "control", "conv", "output"])
@torch.no_grad()
def test_a_hook_runs_once_and_counts(name):
    layer = small()
    x = noise(layer, 2, 4)
    hook = mock.Mock(side_effect=lambda module, given, y: 2 * y)
    getattr(layer, name).register_forward_hook(hook)
    y, _ = layer.step(x[:, 3], layer(x[:, :3], return_state=True)[1])
    assert hook.call_count == 2
    assert_close(y, layer(x)[:, 3])


@torch.no_grad()
def test_a_state_that_does_not_fit_is_refused_as_in_any_call():
    layer = small()
    x = noise(layer, 2, 4)
    state = layer(x, return_state=True)[1]
    with pytest.raises(ValueError, match="batch size 2"):
        layer.step(x[:1, 0], state)
    with pytest.raises(ValueError, match="state comes from a mixer with"):
        small(order=2, keys=3).step(x[:, 0], state)
