"""The mixer between its linear layers in stock torch, with its memory in chunks. Autograd can follow all of it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, silu

from hippo_torch._common.exporting import is_dynamic
from hippo_torch._common.operators import without_autocast
from hippo_torch._mixer import convolution
from hippo_torch._mixer.call import FASTEST, KEY_FLOOR, NORM_FLOOR, Call, MixerCarry
from hippo_torch._mixer.dense import chunks
from hippo_torch._time.definition import latest_place, running_sum


class Controls(NamedTuple):
    """What the convolved controls say of each position."""

    query: Tensor  # (batch, length, keys, order)
    key: Tensor  # (batch, length, keys), of about unit length
    duration: Tensor  # (batch, length, heads), in the dtype of the history; zero at padding


def mix(call: Call, horizons: Sequence[float]) -> tuple[Tensor, Tensor, MixerCarry]:
    """The output (batch, length, inner), the scale that the norm gave each position, and the next carry."""
    working = call.coefficients.dtype
    inner = call.coefficients.shape[3]
    values, gates = call.signals.to(working).chunk(2, 2)
    if call.signals.numel() == 0:
        return values.to(call.signals.dtype), values.sum(2), call.carry

    with without_autocast(values.device):
        value, recent_values = convolved(call, values, slice(inner))
        value = silu(value)
        controls, recent_controls = read_controls(call)
        rate, history = rates(controls.duration, call.history, call.starts_stream, horizons)
        read, coefficients = _memory(value, controls, rate.to(working), call.starts_stream, call.coefficients)
        y = torch.addcmul(read, call.skip, value) * silu(gates)
        y, scales = _normalized(without_padding(y, call.real))
    recent = torch.cat([recent_values, recent_controls], 2)
    return y.to(call.signals.dtype), scales, MixerCarry(recent, coefficients, history)


def convolved(call: Call, x: Tensor, channels: slice) -> tuple[Tensor, Tensor]:
    """`x`, which holds those `channels` of the convolution, after it; and their next `recent`."""
    weight = call.weight[:, channels].contiguous()
    return convolution.weighted(
        weight, call.bias[channels], x, call.recent[..., channels], call.real, call.starts_stream
    )


def read_controls(call: Call) -> tuple[Controls, Tensor]:
    """Also returns the next `recent` of the controls' channels."""
    _, keys, order, inner = call.coefficients.shape
    heads = call.history.shape[1]
    controls, recent = convolved(call, call.controls.to(call.coefficients.dtype), slice(inner, None))
    query, key, pace = without_padding(controls, call.real).split([keys * order, keys, heads], 2)
    key = key * (key.square().sum(2, keepdim=True) + KEY_FLOOR).rsqrt()
    v = (1 + pace.to(call.history.dtype)).clamp(0, FASTEST)
    duration = v * (1 + v) / 2
    if call.gaps is not None:
        duration = duration * call.gaps[..., None]
    return Controls(query.unflatten(2, (keys, order)), key, without_padding(duration, call.real)), recent


def rates(
    duration: Tensor, history: Tensor, starts_stream: Tensor | None, horizons: Sequence[float]
) -> tuple[Tensor, Tensor]:
    """Each step's ``growth / (1 + growth)``, shaped as `duration`; and the next history."""
    terms = torch.cat([history[..., None], duration.mT], 2)
    totals = running_sum(terms, None if starts_stream is None else pad(starts_stream, (1, 0))[:, None]).mT
    before = totals[:, :-1] if starts_stream is None else torch.where(starts_stream[..., None], 0, totals[:, :-1])
    horizon = torch.stack([history.new_full((), horizon) for horizon in horizons])  # no copy to a device
    return duration / (duration + (1 + before).clamp(max=horizon)), totals[:, -1].clone()


def without_padding(x: Tensor, real: Tensor | None) -> Tensor:
    return x if real is None else torch.where(real[..., None], x, 0)


def chunk_size(coefficients: Tensor, heads: int, length: int) -> int:
    """The work within a chunk grows with its size, and the work on states falls with it. This balances the two."""
    _, keys, _, inner = coefficients.shape
    size = 16
    while size < 64 and size * size * heads < keys * inner:
        size *= 2
    return size if is_dynamic(length) else min(size, length)


def _memory(
    value: Tensor, controls: Controls, rate: Tensor, starts_stream: Tensor | None, coefficients: Tensor
) -> tuple[Tensor, Tensor]:
    """The chunked memory, for any numbers.

    In a product, zero times NaN would carry a bad number to earlier positions and to the next stream. So bad numbers
    are taken out first, and their streams are set to NaN from there on.
    """
    query, key, _ = controls
    sums = [part.detach().flatten(2).sum(2) for part in (value, query, key, rate)]
    finite = torch.stack(sums).sum(0).isfinite()
    finite_before = coefficients.detach().sum((1, 2, 3)).isfinite()
    broken = _broken(finite_before, finite, starts_stream)[..., None]

    finite = finite[..., None]
    read, coefficients = chunks.memory(
        torch.where(finite, value, 0),
        torch.where(finite[..., None], query, 0),
        torch.where(finite, key, 0),
        torch.where(finite, rate, 0),
        starts_stream,
        torch.where(finite_before[:, None, None, None], coefficients, 0),
        chunk_size(coefficients, rate.shape[2], value.shape[1]),
    )
    return torch.where(broken, math.nan, read), torch.where(broken[:, -1, None, None], math.nan, coefficients)


def _broken(finite_before: Tensor, finite: Tensor, starts_stream: Tensor | None) -> Tensor:
    """(batch, length): whether each position's stream has met a number that is not finite."""
    faults = (~torch.cat([finite_before[:, None], finite], 1)).long()
    totals = faults.cumsum(1)
    if starts_stream is not None:
        totals = totals - (totals - faults).gather(1, latest_place(starts_stream).expand_as(totals))
    return totals[:, 1:] > 0


def _normalized(y: Tensor) -> tuple[Tensor, Tensor]:
    """`y` over the root mean square of its last axis, and the scale that this gave each position."""
    largest = y.detach().abs().amax(2, keepdim=True).clamp(min=1)  # the squares of `y` itself may overflow
    y = y * largest.reciprocal()
    scales = ((y * y).mean(2, keepdim=True) + NORM_FLOOR / largest.square()).rsqrt()
    return y * scales, (scales / largest).squeeze(2)
