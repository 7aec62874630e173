"""The mixer between its linear layers, a position at a time, as docs/mixer.md gives it.

This is for reading and for tests: every other form must agree with it, and no layer runs it.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import silu

from hippo_torch._mixer.call import FASTEST, KEY_FLOOR, NORM_FLOOR, Call, MixerCarry


def mix(call: Call, horizons: Sequence[float]) -> tuple[Tensor, Tensor, MixerCarry]:
    """The output (batch, length, inner), the scale that the norm gave each position, and the next carry."""
    _, keys, order, inner = call.coefficients.shape
    heads = len(horizons)
    horizon = call.history.new_tensor(horizons)  # (heads,)
    values, gates = call.signals.to(call.coefficients.dtype).chunk(2, 2)
    inputs = torch.cat([values, call.controls.to(values.dtype)], 2)

    carry = call.carry
    outputs = []
    for t in range(inputs.shape[1]):
        if call.starts_stream is not None:
            carry = MixerCarry(*(_in_rows(call.starts_stream[:, t], torch.zeros_like(part), part) for part in carry))

        window = torch.cat([carry.recent, inputs[:, t, None]], 1)  # (batch, taps, mixed)
        convolved = (call.weight * window).sum(1) + call.bias
        value, query, key, pace = convolved.split([inner, keys * order, keys, heads], 1)
        value = silu(value)  # (batch, inner)
        query = query.unflatten(1, (keys, order))
        key = key / (key.square().sum(1, keepdim=True) + KEY_FLOOR).sqrt()  # (batch, keys)

        gap = 1 if call.gaps is None else call.gaps[:, t, None]
        v = (1 + pace.to(horizon.dtype)).clamp(0, FASTEST)
        duration = gap * v * (1 + v) / 2  # (batch, heads)
        growth = duration / (1 + carry.history).clamp(max=horizon)
        rate = (growth / (1 + growth)).to(value.dtype).repeat(1, inner // heads)  # channel i follows head i % heads

        c = step(carry.coefficients, key[:, :, None] * value[:, None], rate[:, None])  # (batch, keys, order, inner)
        read = (query[..., None] * c).sum((1, 2))
        y = (read + call.skip * value) * silu(gates[:, t])

        after = MixerCarry(window[:, 1:], c, carry.history + duration)
        if call.real is not None:  # padding gives zero, and leaves the carry as it was
            y = _in_rows(call.real[:, t], y, torch.zeros_like(y))
            after = MixerCarry(*(_in_rows(call.real[:, t], new, old) for new, old in zip(after, carry, strict=True)))
        outputs.append(y)
        carry = after

    y = torch.stack(outputs, 1).double()  # whose squares do not overflow
    scales = (y.square().mean(2) + NORM_FLOOR).rsqrt()
    return (y * scales[..., None]).to(call.signals.dtype), scales.to(values.dtype), carry


def step(c: Tensor, written: Tensor, rate: Tensor) -> Tensor:
    """``(I + b A) c' = (I - b A) c + 2 b B written`` with ``b = rate / 2``, by substitution: `approx_bilinear`."""
    sigma = -written
    after = []
    for n, coefficient in enumerate(c.unbind(2)):
        degree = n + 1
        root = (2 * n + 1) ** 0.5
        change = rate * (degree * coefficient + root * sigma) / (1 + rate * (degree / 2))
        sigma = sigma + root * (coefficient - change / 2)
        after.append(coefficient - change)
    return torch.stack(after, 2)


def _in_rows(chosen: Tensor, there: Tensor, elsewhere: Tensor) -> Tensor:
    return torch.where(chosen.reshape(-1, *[1] * (there.ndim - 1)), there, elsewhere)
