"""What a whole piece does to the history and the coefficients, found without running it.

In the letters of `dense.chunks`, that is ``P[last]`` and ``writes @ value``, and neither needs a query. All the ``M``
of a head are functions of one matrix, and commute. So with ``v[s] = M[last] ... M[s+1] e0``,

    w[last, s] = v[s] - v[s-1]        v[s-1] = M[s] v[s]

and the second is the LegS recurrence on one silent signal, with the steps in reverse. That takes O(order) for each
position and head, where a product of the matrices would take O(order³).
"""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad, silu
from torch.utils.checkpoint import checkpoint

from hippo_torch._common.operators import without_autocast
from hippo_torch._legs import operator as legs
from hippo_torch._legs.interface import Settings
from hippo_torch._mixer.call import Call
from hippo_torch._mixer.dense import chunks, layer, scan
from hippo_torch._mixer.ranks.exchange import Ranks

# The values in one stretch of time. On the CPU they fit the cache; a device has more to gain from few operations.
_STRETCH_ON_CPU = 1 << 18
_STRETCH_ON_DEVICE = 1 << 25


def started(ranks: Ranks, call: Call, horizons: Sequence[float], lasting: Tensor, kept: Tensor) -> Call:
    """`call`, whose `recent` is already true, with the history and the coefficients that the earlier pieces leave.

    `lasting` (batch, length) marks the real samples of each row's last stream, which are all that later pieces see.
    `kept` (ranks, batch) says whether that stream began before a rank's piece.
    """
    batch, keys, order, inner = call.coefficients.shape
    heads = len(horizons)
    needed = ranks.rank < ranks.size - 1 and lasting.numel() > 0

    with without_autocast(call.signals.device):
        durations = call.history  # (batch, heads)
        if needed:
            key, duration = _keys_and_durations(call, lasting)
            durations = duration.sum(1)
        all_durations = ranks.gather_with_gradient(durations)
        history = call.history
        for rank in range(ranks.rank):
            history = torch.where(kept[rank, :, None], history, 0) + all_durations[rank]

        state = chunks.by_head(call.coefficients, heads)  # (batch, heads, order, keys channels)
        written = state
        change = state.new_zeros(batch, heads, order, order)
        if needed:
            rate, _ = layer.rates(duration, torch.where(kept[ranks.rank, :, None], history, 0), None, horizons)
            written = _written(call, key, _without_faded(_responses(rate, order), state.dtype), lasting)
            if ranks.rank > 0:  # no state comes before the first piece
                change = _change(rate, order).to(state.dtype)
        passages = ranks.gather_with_gradient(torch.cat([change, written], 3))

        state = state + passages[:0].sum()  # zero, by which the first rank too takes part in the backward pass
        for rank in range(ranks.rank):
            change, written = passages[rank].split([order, keys * inner // heads], 3)
            state = torch.where(kept[rank, :, None, None, None], state, 0)
            state = scan.passed(scan.Passage(change, written, None), state)
    return call._replace(coefficients=chunks.by_channel(state, keys).contiguous(), history=history)


def _keys_and_durations(call: Call, lasting: Tensor) -> tuple[Tensor, Tensor]:
    """Both are zero but where `lasting`. Most controls are queries, so these are read as from a call of order zero."""
    _, keys, order, inner = call.coefficients.shape

    def without_queries(mixed: Tensor) -> Tensor:
        return torch.cat([mixed[..., :inner], mixed[..., inner + keys * order :]], -1)

    narrow = call._replace(
        controls=call.controls[..., keys * order :],
        weight=without_queries(call.weight),
        bias=without_queries(call.bias),
        recent=without_queries(call.recent),
        coefficients=call.coefficients[:, :, :0],
    )
    controls, _ = layer.read_controls(narrow)
    return layer.without_padding(controls.key, lasting), layer.without_padding(controls.duration, lasting)


def _responses(rate: Tensor, order: int) -> Tensor:
    """``w[last, s]`` as (batch, heads, length, order), from `rate` (batch, length, heads)."""
    first = torch.eye(1, order, dtype=rate.dtype, device=rate.device)
    v, _ = _in_silence(first, pad(rate.flip(1), (0, 0, 1, 0)), all_states=True)  # from v[last] back to v[0]
    v = v.squeeze(3).flip(2)
    return torch.where(rate.mT[..., None].isfinite(), v.diff(dim=2), math.nan)


def _without_faded(responses: Tensor, dtype: torch.dtype) -> Tensor:
    """`responses` in `dtype`, with zero for those so faded that their products would be subnormal, and slow."""
    faded = responses.detach().where(responses.abs() < torch.finfo(dtype).tiny ** 0.5, 0)
    return (responses - faded).to(dtype)  # a step of no length writes nothing, but still has a gradient


def _change(rate: Tensor, order: int) -> Tensor:
    """``P[last] - I``, (batch, heads, order, order)."""
    identity = torch.eye(order, dtype=rate.dtype, device=rate.device)
    _, columns = _in_silence(identity, rate, all_states=False)
    return columns.mT - identity


def _in_silence(start: Tensor, rate: Tensor, all_states: bool) -> tuple[Tensor, Tensor]:
    """What each head's steps make of the coefficients `start` (signals, order), with no input.

    Returns all of them, (batch, heads, length, signals, order), and the last. They have the dtype of the history, in
    which differences between them keep their digits.
    """
    batch, length, heads = rate.shape
    signals, order = start.shape
    rate = torch.where(rate.isfinite(), rate, 0).mT.flatten(0, 1)
    growth = rate / (1 - rate).clamp(min=torch.finfo(rate.dtype).eps)
    silence = rate.new_zeros(batch * heads, length, signals)
    carry = pad(start, (0, order + 1)).repeat(batch * heads, 1, 1)
    settings = Settings(seen=None, order=order, method="approx_bilinear", backend="auto", time_first=False)
    states, carry = legs.forward(silence, carry, growth.contiguous(), settings, all_states)
    return states.unflatten(0, (batch, heads)), carry[..., :order].unflatten(0, (batch, heads))


def _written(call: Call, key: Tensor, responses: Tensor, lasting: Tensor) -> Tensor:
    """``writes @ value``, shaped as a state by head. Backward makes each stretch's values again, so none are kept."""
    batch, _, _, inner = call.coefficients.shape
    size = max((_STRETCH_ON_CPU if key.is_cpu else _STRETCH_ON_DEVICE) // (batch * inner), 64)
    run = _stretch
    if torch.is_grad_enabled():
        run = partial(checkpoint, _stretch, use_reentrant=False, preserve_rng_state=False)

    recent = call.recent[..., :inner]
    parts = []
    stretches = call.signals[..., :inner].split(size, 1), key.split(size, 1), responses.split(size, 2)
    for number, (values, own_key, own_responses) in enumerate(zip(*stretches, strict=True)):
        own = slice(number * size, (number + 1) * size)
        real = None if call.real is None else call.real[:, own]
        starts_stream = None if call.starts_stream is None else call.starts_stream[:, own]
        stretch = call._replace(recent=recent, real=real, starts_stream=starts_stream)
        written, recent = run(stretch, values, own_key, own_responses, lasting[:, own])
        parts.append(written)
    return sum(parts[1:], parts[0])


def _stretch(call: Call, values: Tensor, key: Tensor, responses: Tensor, lasting: Tensor) -> tuple[Tensor, Tensor]:
    """What the `values` before the convolution write, and their next `recent`."""
    batch, heads, _, order = responses.shape
    value, recent = layer.convolved(call, values.to(key.dtype), slice(values.shape[2]))
    if call.real is not None or call.starts_stream is not None:
        value = layer.without_padding(value, lasting)  # a key of zero would not keep a NaN out
    value = silu(value).unflatten(2, (-1, heads)).permute(0, 3, 1, 2).contiguous()  # (batch, heads, length, channels)
    writes = responses.mT.contiguous()[:, :, :, None] * key.mT.contiguous()[:, None, None]  # (..., order, keys, length)
    return (writes.flatten(2, 3) @ value).view(batch, heads, order, -1), recent
