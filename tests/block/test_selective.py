import copy

import pytest
import torch

from hippo_torch import LegSBlock, LegSState
from tests.support import assert_close, uneven


@pytest.fixture
def block():
    block = LegSBlock(3, 5, channels=2, selective=True, dtype=torch.float64)
    block.pace.weight.data.normal_()
    return block


def fixed_twin(block):
    twin = LegSBlock(3, 5, channels=2, method="approx_bilinear", dtype=block.pace.weight.dtype)
    assert twin.load_state_dict(block.state_dict(), strict=False).unexpected_keys == ["pace.weight", "pace.bias"]
    return twin


def noise(*shape):
    return torch.randn(*shape, 3, dtype=torch.float64, requires_grad=True)


def test_durations_start_out_even():
    block, x = LegSBlock(3, 5, channels=2, selective=True), torch.randn(2, 9, 3)
    assert (block.durations(x) == 1).all()
    assert_close(block(x), fixed_twin(block)(x))


@pytest.mark.filterwarnings("ignore:a long step")
@pytest.mark.parametrize("timed", [False, True])
def test_it_is_the_plain_block_on_the_running_sum_of_its_durations(block, timed):
    x, times = noise(2, 9), uneven(2, 9).requires_grad_()
    gaps = times.diff(prepend=times[:, :1]) if timed else 1
    got = block(x, times=times if timed else None)
    want = fixed_twin(block)(x, times=(block.durations(x) * gaps).cumsum(1))
    assert_close(got, want)
    for wanted in x, block.pace.weight, *[times] * timed:
        assert_close(*(torch.autograd.grad(y.sin().sum(), wanted, retain_graph=True)[0] for y in (got, want)))


@pytest.mark.parametrize("timed", [False, True])
def test_steps_chunks_and_saved_states_equal_the_full_call(block, timed, tmp_path):
    x, times = noise(2, 9), 1_790_000_000 * 10**9 + torch.randint(1, 9, (2, 9)).cumsum(1)

    def at(place):
        return times[:, place] if timed else None

    whole = block(x, times=at(slice(9)))
    _, state = block(x[:, :4], times=at(slice(4)), return_state=True)
    _, state = block.step(x[:, 4], state, at(4))
    rest = block(x[:, 5:], state, at(slice(5, 9)))
    assert_close(rest, whole[:, 5:])
    assert_close(*(torch.autograd.grad(y[:, -1].sum(), x)[0] for y in (rest, whole)))
    torch.save(LegSState.cat([state[0], state[1]]), tmp_path / "state.pt")
    with torch.no_grad():
        assert_close(block.step(x[:, 5], torch.load(tmp_path / "state.pt"), at(5))[0], whole[:, 5])


def test_positions_that_last_no_time_leave_no_trace(block):
    x = noise(1, 6).detach()
    blank = (-9 * block.pace.weight / block.pace.weight.square().sum()).detach().expand(1, 5000, 3)
    assert_close(block(torch.cat([x[:, :3], blank, x[:, 3:]], 1))[:, -1], block(x)[:, -1])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32], ids=str)
def test_no_input_overflows_the_clock(dtype):
    block, length = LegSBlock(2, 4, channels=1, selective=True).to(dtype), 10**6 if dtype == torch.float16 else 1000
    block.pace.weight.data.fill_(60_000)  # in float16, the pace itself overflows
    x = torch.randn(1, length, 2).to(dtype).requires_grad_()
    y, state = block(x, return_state=True)
    assert (block.durations(x).min(), block.durations(x).max()) == (0, 32_640)
    assert y.isfinite().all()
    assert block.step(x[:, 0], state)[0].isfinite().all()
    assert torch.autograd.grad(y[:, -1].sum(), x)[0].isfinite().all()


@pytest.mark.slow
def test_in_bfloat16_the_paces_bias_has_no_larger_error_than_its_weights():
    """Its gradient is a sum that cancels, since only the ratios of durations count. So its relative error is large."""
    x, cotangent = torch.randn(2, 1, 100_000, 16).bfloat16()
    narrow = LegSBlock(16, 16, channels=4, selective=True, dtype=torch.bfloat16)
    (weight, bias), (true_weight, true_bias) = (
        torch.autograd.grad(block(x.to(dtype)), list(block.pace.parameters()), cotangent.to(dtype))
        for block, dtype in ((narrow, torch.bfloat16), (copy.deepcopy(narrow).double(), torch.float64))
    )
    assert true_bias.abs() < 1e-10 * true_weight.abs().max()
    assert (bias - true_bias).abs() < (weight - true_weight).abs().max() < 0.02 * true_weight.abs().max()


def test_what_does_not_fit_is_refused(block):
    x, twin = noise(1, 3), fixed_twin(block)
    for method in "bilinear", "foh", "forward_euler":
        with pytest.raises(ValueError, match="stable at any spacing"):
            LegSBlock(3, 4, method=method, selective=True)
    for first, second in (block, twin), (twin, block):
        with pytest.raises(ValueError, match="cannot share a state"):
            second(x, first(x, return_state=True)[1])
    with pytest.raises(ValueError, match="selective=True"):
        twin.durations(x)
