import pytest
import torch
from torch import nn

from hippo_torch import LegSBlock
from tests.support import assert_close, uneven


@pytest.fixture(params=["bilinear", "foh"])
def block(request, device):
    return LegSBlock(6, 5, channels=2, method=request.param, device=device)


@pytest.mark.parametrize("timed", [False, True])
def test_steps_and_chunks_equal_the_full_call(block, device, timed):
    x, times = torch.randn(3, 9, 6, device=device, requires_grad=True), uneven(3, 9) if timed else None
    y, state = block(x[:, :4], times=times[:, :4] if timed else None, return_state=True)
    for k in range(4, 9):
        output, state = block.step(x[:, k], state, times[:, k] if timed else None)
        y = torch.cat([y, output[:, None]], 1)
    whole = block(x, times=times)
    assert whole.shape == x.shape
    assert_close(y, whole)
    assert_close(*(torch.autograd.grad(result[:, -1].sum(), x)[0] for result in (y, whole)))


def test_padding_reaches_neither_outputs_nor_gradients(block, device):
    mask = torch.tensor([[0, 1, 1, 0, 1], [1, 1, 0, 0, 0]], device=device).bool()
    x = torch.randn(2, 5, 6, device=device).masked_fill(~mask[..., None], torch.nan)
    y, alone = block(x, mask=mask), torch.cat([block(row[real][None])[0] for row, real in zip(x, mask, strict=True)])
    assert_close(y[mask], alone)
    assert not y[~mask].any()
    assert_close(block(x[1:], lengths=[2]), y[1:])
    assert_close(*(torch.autograd.grad(result.sum(), block.write.weight)[0] for result in (y, alone)))


def test_time_first():
    first, second, x = LegSBlock(6, 5), LegSBlock(6, 5, batch_first=False), torch.randn(2, 7, 6)
    second.load_state_dict(first.state_dict())
    assert_close(second(x.transpose(0, 1), lengths=[3, 7]).transpose(0, 1), first(x, lengths=[3, 7]))


@pytest.mark.slow
def test_outputs_and_gradients_keep_their_scale_at_length_16000():
    block, scales = LegSBlock(16, 32, channels=4), []
    for length in 100, 16_000:
        y = block(torch.randn(8, length, 16))[:, -1]
        gradient = torch.autograd.grad((y * torch.randn_like(y)).sum(), block.write.weight)[0]
        scales.append(torch.stack([y.std(), gradient.std()]))
    assert (scales[1] / scales[0]).log2().abs().max() < 1


@pytest.mark.parametrize("length", [100, 16_000])
@pytest.mark.slow
def test_it_learns_which_half_of_noise_has_the_larger_mean(length):
    model = nn.Sequential(nn.Linear(1, 4), LegSBlock(4, 4, channels=2))
    optimizer, right = torch.optim.Adam(model.parameters(), 0.03), []
    for _ in range(60):
        x = torch.randn(16, length, 1)
        label, logit = x[:, : length // 2].mean((1, 2)) < x[:, length // 2 :].mean((1, 2)), model(x)[:, -1, 0]
        optimizer.zero_grad()
        nn.functional.binary_cross_entropy_with_logits(logit, label.float()).backward()
        optimizer.step()
        right.append((logit > 0) == label)
    assert torch.cat(right[-15:]).float().mean() > 0.75


def test_the_wrong_width_is_refused():
    with pytest.raises(ValueError, match="with 6 features"):
        LegSBlock(6)(torch.ones(2, 3, 5))
