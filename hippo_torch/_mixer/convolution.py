"""The mixer's causal convolution in stock torch. It skips padding, and sees zeros before the start of a stream."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from hippo_torch._time.definition import latest_place


def weighted(
    weight: Tensor, bias: Tensor, x: Tensor, recent: Tensor, real: Tensor | None, starts_stream: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Convolve each channel of `x` (batch, length, channels) with its taps. Also returns the next `recent`."""
    taps, following = _taps(x, recent, real, starts_stream)
    y = bias
    for factor, tap in zip(weight.unbind(0), taps, strict=True):  # not `conv1d`, which autocast and TF32 would round
        y = torch.addcmul(y, factor, tap)
    return y, following


def by_module(
    module: Callable[[Tensor], Tensor], x: Tensor, recent: Tensor, real: Tensor | None, starts_stream: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The same by a `module` that maps (batch, channels, length + taps - 1) to (batch, channels, length)."""
    length = x.shape[1]
    if length == 0:
        return x, recent
    if real is None and starts_stream is None:
        samples = torch.cat([recent, x], 1)
        return module(samples.mT).mT, samples[:, length:].clone()
    taps, following = _taps(x, recent, real, starts_stream)
    windows = torch.stack(taps, 2).flatten(1, 2)  # end to end, so only each window's last result counts
    return module(windows.mT)[..., :: len(taps)].mT, following


def previous_samples(real: Tensor | None, starts_stream: Tensor | None, taps: int) -> Tensor:
    """(1 or batch, length + 1): where the last real sample before each position, and before the end, lies.

    Positions below zero count from the end of `recent`, and ``-taps`` is before the start of the stream.
    """
    if real is not None:
        previous = latest_place(real) - 1
    else:
        assert starts_stream is not None
        previous = torch.arange(-1, starts_stream.shape[1], device=starts_stream.device)[None]
    return previous if starts_stream is None else torch.where(pad(starts_stream, (0, 1)), -taps, previous)


def _taps(x: Tensor, recent: Tensor, real: Tensor | None, starts_stream: Tensor | None) -> tuple[list[Tensor], Tensor]:
    """What each tap sees, oldest first and shaped as `x`; and the next `recent`."""
    batch, length, channels = x.shape
    earlier = recent.shape[1]
    if earlier == 0:
        return [x], recent
    if real is None and starts_stream is None:
        samples = torch.cat([recent, x], 1)
        return [*(samples.narrow(1, k, length) for k in range(earlier)), x], samples[:, length:].clone()

    previous = previous_samples(real, starts_stream, earlier + 1)
    positions = [previous]
    while len(positions) < earlier:
        later = positions[0]
        positions.insert(0, torch.where(later < 0, later - 1, previous.gather(1, later.clamp(min=0))))

    samples = torch.cat([x.new_zeros(batch, 1, channels), recent, x], 1)  # the zeros lie before any stream
    row_starts = torch.arange(batch, device=x.device)[:, None] * samples.shape[1]
    indices = [row_starts + (position + earlier + 1).clamp(min=0) for position in positions]
    samples = samples.flatten(0, 1)
    taps = [_picked(samples, index[:, :-1]) for index in indices]
    return [*taps, x], _picked(samples, torch.stack([index[:, -1] for index in indices], 1))


def _picked(samples: Tensor, index: Tensor) -> Tensor:
    return samples.index_select(0, index.flatten()).view(*index.shape, samples.shape[1])
