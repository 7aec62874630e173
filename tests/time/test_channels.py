"""A mask of the whole shape of the input: each channel gets what it would get alone."""

import io

import pytest
import torch

from hippo_torch import LegS, LegSBlock, LegSState, LegT, WindowState, legs
from tests import windows_support
from tests.support import assert_close, expected, expected_gradient, uneven


def alone(function, x, mask, *rest):
    """`function` for each channel of `x` (batch, length, 2, 2), stacked as the layer would."""
    each = [function(*(given.flatten(2, 3)[:, :, n] for given in (x, mask, *rest))) for n in range(4)]
    return torch.stack([torch.from_numpy(result) for result in each], 2).unflatten(2, (2, 2))


@pytest.mark.parametrize("batch_first", [True, False])
@pytest.mark.parametrize("given", ["", "times", "times reset", "reset lengths"])
def test_each_channel_gets_what_it_would_alone(fast_path, given, batch_first):
    mask, method = torch.rand(3, 9, 2, 2) < 0.6, fast_path.method
    x = fast_path.noise(3, 9, 2, 2).masked_fill(~mask.to(fast_path.device), torch.nan).requires_grad_()
    times, reset = uneven(3, 9) if "times" in given else None, torch.rand(3, 9) < 0.2 if "reset" in given else None
    lengths, layer = [2, 4, 0] if "lengths" in given else None, fast_path.layer(3, batch_first=batch_first)

    def call(part, state, **options):
        laid = [
            None if t is None else t[:, part].transpose(0, 0 if batch_first else 1) for t in (x, times, mask, reset)
        ]
        c, state = layer(laid[0], state, laid[1], mask=laid[2], reset=laid[3], return_state=True, **options)
        return c.transpose(0, 0 if batch_first else 1), state

    first, state = call(slice(4), None, lengths=lengths)
    second, state = call(slice(4, 8), state)
    last, state = layer.step(x[:, 8], state, *(None if t is None else t[:, 8] for t in (times, reset, mask)))
    c, real = torch.cat([first, second, last[:, None]], 1), mask.clone()
    for row, count in enumerate(lengths or []):
        real[row, count:4] = False
    assert_close(c, alone(lambda x, mask: expected(x, 3, method, True, times, mask, reset), x, real))
    assert_close(state.coefficients, last)
    cotangent = torch.randn_like(c)
    want = alone(lambda x, mask, given: expected_gradient(x, given, method, times, mask, reset), x, real, cotangent)
    assert_close(torch.autograd.grad(c, x, cotangent)[0], want)


def test_a_state_with_a_clock_for_each_channel_is_used_like_any_other():
    layer, x, times = LegS(3, "foh", return_sequences=False), torch.randn(3, 8, 2, 2), uneven(3, 8)
    mask = torch.rand(x.shape) < 0.6
    mask[:, 5:], mask[2] = True, True
    _, state = layer(x[:2, :5], times=times[:2, :5], mask=mask[:2, :5], return_state=True)
    state = LegSState.cat([state, layer(x[2:, :5], times=times[2:, :5], return_state=True)[1]])[[2, 0, 1]]
    torch.save(state, file := io.BytesIO())
    state = torch.load(io.BytesIO(file.getvalue()))
    want = alone(lambda x, mask: expected(x, 3, "foh", True, times, mask), x, mask)[[2, 0, 1], -1]
    assert_close(layer(x[[2, 0, 1], 5:], state, times[[2, 0, 1], 5:]), want)


@pytest.mark.parametrize("batch_first", [True, False])
@pytest.mark.parametrize("resets", [0, 0.3])
@pytest.mark.parametrize("kind", windows_support.KINDS)
def test_each_channel_of_a_window_gets_what_it_would_alone(device, kind, resets, batch_first):
    mask, reset, axis = torch.rand(3, 9, 2, 2) < 0.5, torch.rand(3, 9) < resets, 0 if batch_first else 1
    mask[:, 8] = True
    x, layer = torch.randn(mask.shape).masked_fill(~mask, torch.nan), kind(4, 30, batch_first=batch_first)
    x = x.to(device).requires_grad_()
    outputs, state = [], None
    for part in slice(4), slice(4, 4), slice(4, 7):
        samples, real, restart = (given[:, part].transpose(0, axis) for given in (x, mask, reset))
        c, state = layer(samples, state, mask=real, reset=restart, return_state=True)
        outputs.append(c.transpose(0, axis))
    c, state = layer.step(x[:, 7], state, reset=reset[:, 7], mask=mask[:, 7])
    c = torch.cat([*outputs, c[:, None], layer.step(x[:, 8], state, reset=reset[:, 8])[0][:, None]], 1)
    assert_close(c, alone(lambda x, mask: windows_support.expected(layer, x, mask, reset), x, mask))
    cotangent = torch.randn_like(c)
    want = alone(lambda x, mask, to: windows_support.expected_gradient(layer, x, to, mask, reset), x, mask, cotangent)
    assert_close(torch.autograd.grad(c, x, cotangent)[0], want)


def test_a_window_state_with_a_reset_that_waits_in_one_channel_is_used_like_any_other():
    layer, x, reset = LegT(3, 9, return_sequences=False), torch.randn(3, 8, 2, 2), torch.zeros(3, 8, dtype=torch.bool)
    mask = torch.ones(x.shape, dtype=torch.bool)
    mask[0, 4, 1, 0], mask[2, 4], reset[::2, 4] = False, False, True
    _, apart = layer(x[:2, :5], mask=mask[:2, :5], reset=reset[:2, :5], return_state=True)
    _, together = layer(x[2:, :5], mask=mask[2:, :5, 0, 0], reset=reset[2:, :5], return_state=True)
    torch.save(WindowState.cat([apart, together])[[2, 0, 1]], file := io.BytesIO())
    state = layer.state_from_dict(torch.load(io.BytesIO(file.getvalue())).to_dict())
    assert_close(layer(x[[2, 0, 1], 5:], state), layer(x, mask=mask, reset=reset)[[2, 0, 1]])


def test_errors_name_the_users_row_and_the_block_takes_no_such_mask():
    x, times = torch.ones(2, 3, 4), torch.tensor([[0, 1, 2], [0, 2, 1]])
    with pytest.raises(ValueError, match=r"times\[1, 2\] = 1 follows 2"):
        legs(x, 3, times=times, mask=x > 0)
    with pytest.raises(ValueError, match=r"mask must have shape \(2, 3\) or \(2, 3, 4\)"):
        legs(x, 3, mask=x[..., :2] > 0)
    with pytest.raises(ValueError, match=r"mask must have shape \(2, 3\) to match"):
        LegSBlock(4)(x, mask=x > 0)


def test_errors_name_the_only_row_whichever_channel_meets_the_fault():
    mask = torch.tensor([False, False, True]).expand(1, 3, 3)
    with pytest.raises(ValueError, match=r"times\[0, 2\] = 1 follows 2"):
        legs(torch.ones(1, 3, 3), 3, times=[[0, 2, 1]], mask=mask)


def test_a_saved_program_that_has_the_channels_in_its_text_still_names_the_users_row():
    times, count = torch.tensor([[0, 1, 2], [0, 2, 1]]).repeat_interleave(4, 0), torch.zeros(1, dtype=torch.float64)
    with pytest.raises(ValueError, match=r"times\[1, 2\] = 1 follows 2"):
        torch.ops.hippo_torch.clock(times, None, None, None, None, count, None, None, 3, "[{row}, {step}]/4", False, 0)


def test_vmap_takes_times_beside_a_mask_on_each_channel():
    x, mask = torch.randn(2, 3, 5, 2, dtype=torch.float64), torch.rand(2, 3, 5, 2) < 0.7
    times = torch.stack([uneven(3, 5), uneven(3, 5)])

    def call(x, times, mask):
        _, state = legs(x, 3, "foh", times=times, mask=mask, return_state=True)
        return legs(x, 3, "foh", times=times + 100, mask=mask, state=state)

    assert_close(torch.vmap(call)(x, times, mask), torch.stack(list(map(call, x, times, mask))))


@pytest.mark.parametrize("layer", [LegS(3), LegT(3, 9)], ids=["LegS", "LegT"])
def test_bad_lengths_and_resets_are_named_by_the_users_row(layer):
    x = torch.ones(2, 3, 4)
    with pytest.raises(ValueError, match=r"lengths\[1\] = 7"):
        layer(x, mask=x > 0, lengths=[3, 7])
    with pytest.raises(ValueError, match="has 2 in row 1, at sample 2"):
        layer(x, mask=x > 0, reset=[[0, 0, 0], [0, 0, 2]])
