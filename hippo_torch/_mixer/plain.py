"""The mixer in stock torch operations. This defines it, and the kernels are tested against it."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad, silu

from hippo_torch._mixer.call import FASTEST, KEY_FLOOR, NORM_FLOOR, Call, Carry


def mix(call: Call, horizons: Sequence[float]) -> tuple[Tensor, Tensor, Carry]:
    """The output (batch, length, inner), the scale that the norm gave each position, and the next carry."""
    (_, keys, order, inner), heads, working = call.coefficients.shape, len(horizons), call.coefficients.dtype
    values, gates = call.signals.to(working).chunk(2, 2)
    mixed = torch.cat([values, call.controls.to(working)], 2)
    mixed, recent = convolve(_weighted(call.weight, call.bias), mixed, call.recent, call.real, call.opens)
    value, query, key, pace = mixed.split([inner, keys * order, keys, heads], 2)
    value, key = silu(value), key * (key.square().sum(2, keepdim=True) + KEY_FLOOR).rsqrt()
    v = (1 + pace.to(call.history.dtype)).clamp(0, FASTEST)
    durations = v * (1 + v) / 2 if call.gaps is None else v * (1 + v) / 2 * call.gaps[..., None]
    durations = durations if call.real is None else torch.where(call.real[..., None], durations, 0)

    c, history, reads = call.coefficients, call.history, []
    longest = torch.stack([history.new_full((), horizon) for horizon in horizons])
    for t in range(mixed.shape[1]):
        if call.opens is not None:
            c, history = _emptied(c, call.opens[:, t]), _emptied(history, call.opens[:, t])
        rate = durations[:, t] / (durations[:, t] + (1 + history).clamp(max=longest))
        c = _step(c, key[:, t, :, None] * value[:, t, None], rate.to(working).repeat(1, inner // heads)[:, None])
        history = history + durations[:, t]
        reads.append((query[:, t, :, None] * c.flatten(1, 2)).sum(1))

    y = ((torch.stack(reads, 1) if reads else 0) + call.skip * value) * silu(gates)
    y = y if call.real is None else torch.where(call.real[..., None], y, 0)
    y, scales = normalized(y)
    return y.to(call.signals.dtype), scales, Carry(recent, c, history)


def normalized(y: Tensor) -> tuple[Tensor, Tensor]:
    """`y` over the root mean square of its last axis, and the scale that this gave each position."""
    largest = y.detach().abs().amax(-1, keepdim=True).clamp(min=1)  # the squares of `y` itself may overflow
    y = y / largest
    scales = (y.square().mean(-1, keepdim=True) + NORM_FLOOR / largest.square()).rsqrt()
    return y * scales, (scales / largest).squeeze(-1)


def convolve(
    convolution: Callable[[Tensor], Tensor], x: Tensor, recent: Tensor, real: Tensor | None, opens: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Convolve `x` (batch, length, channels) over the real samples of each stream. Also returns the next `recent`.

    `convolution` maps (batch, channels, length + taps - 1) to (batch, channels, length), as `nn.Conv1d` does.
    """
    (batch, length, _), reach = x.shape, recent.shape[1]
    if length == 0:
        return x, recent
    samples = torch.cat([recent, x], 1)
    if real is None and opens is None:
        return convolution(samples.transpose(1, 2)).transpose(1, 2), samples[:, length:].clone()
    previous = previous_samples(real, opens, reach + 1)
    places = [previous]
    for _ in range(reach - 1):
        last = places[0]
        places.insert(0, torch.where(last < 0, last - 1, previous.gather(1, last.clamp(min=0))))
    rows = torch.arange(batch, device=x.device)[:, None, None]
    earlier = pad(samples, (0, 0, 1, 0))[rows, (torch.stack(places, 2)[..., :reach] + reach + 1).clamp(min=0)]
    windows = torch.cat([earlier[:, :-1], x[:, :, None]], 2).flatten(1, 2)
    y = convolution(windows.transpose(1, 2))[..., :: reach + 1].transpose(1, 2)
    return y if real is None else torch.where(real[..., None], y, 0), earlier[:, -1].clone()


def previous_samples(real: Tensor | None, opens: Tensor | None, taps: int) -> Tensor:
    """(1 or batch, length + 1): where the last real sample before each position, and before the end, lies.

    Positions below zero count from the end of `recent`, and ``-taps`` is before the start of the stream.
    """
    flags = real if real is not None else opens
    assert flags is not None
    latest = torch.arange(flags.shape[1], device=flags.device)[None]
    if real is not None:
        latest = torch.where(real, latest, -1)
        latest = latest if flags.shape[1] == 1 else latest.cummax(1).values  # ONNX has no such scan
    previous = pad(latest, (1, 0), value=-1)
    return previous if opens is None else torch.where(pad(opens, (0, 1)), -taps, previous)


def _weighted(weight: Tensor, bias: Tensor) -> Callable[[Tensor], Tensor]:
    def convolution(x: Tensor) -> Tensor:  # not `conv1d`, which autocast would round
        length = x.shape[2] - len(weight) + 1
        return sum((tap[:, None] * x[..., k : k + length] for k, tap in enumerate(weight)), bias[:, None])

    return convolution


def _step(c: Tensor, written: Tensor, rate: Tensor) -> Tensor:
    """``(I + b A) c' = (I - b A) c + 2 b B written`` with ``b = rate / 2``, by substitution: `approx_bilinear`."""
    sigma, after = -written, []
    for n, coefficient in enumerate(c.unbind(2)):
        degree, root = n + 1, (2 * n + 1) ** 0.5
        change = rate * (degree * coefficient + root * sigma) / (1 + rate * (degree / 2))
        sigma = sigma + root * (coefficient - change / 2)
        after.append(coefficient - change)
    return torch.stack(after, 2)


def _emptied(tensor: Tensor, rows: Tensor) -> Tensor:
    return torch.where(rows.reshape(-1, *[1] * (tensor.ndim - 1)), 0, tensor)
