"""The scores of `dense.chunks` over a whole call: the weight of each position's value in each read.

A chunk's own scores lie on the diagonal. Its reads find the rest in a state that has a column for each earlier
position, and in which each of them has written a value of 1.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from hippo_torch._common.operators import without_autocast
from hippo_torch._mixer.call import Call
from hippo_torch._mixer.dense import chunks, layer, scan
from hippo_torch._runtime import capacity
from hippo_torch._time.definition import running_sum

_CHUNK = 32


def check_fits(batch: int, heads: int, length: int, dtype: torch.dtype, device: torch.device) -> None:
    size = batch * heads * length * length * dtype.itemsize
    memory = capacity.in_bytes(device)
    if size > memory:
        raise MemoryError(
            f"attention weights of shape {(batch, heads, length, length)} would take {size / 2**30:,.1f} GiB, but "
            f"{device} has {memory / 2**30:,.1f} GiB; pass a shorter x, or fewer rows"
        )


def weights(call: Call, horizons: Sequence[float]) -> Tensor:
    """(batch, heads, length, length), for a call that starts its streams. Autograd must be off."""
    batch, keys, order, _ = call.coefficients.shape
    length = call.signals.shape[1]
    result = call.coefficients.new_zeros(batch, len(horizons), length, length)
    if result.numel() == 0:
        return result

    with without_autocast(result.device):
        controls, _ = layer.read_controls(call)
        rate, _ = layer.rates(controls.duration, call.history, call.starts_stream, horizons)
        # In a product, a bad number would get into earlier rows. So it is taken out, and its rows are marked after.
        parts = controls.query.flatten(2), controls.key, rate.to(result.dtype)
        finite = torch.cat(parts, 2).isfinite().all(2)  # (batch, length)
        query, key, rate = (torch.where(finite[..., None], part, 0) for part in parts)
        _fill(result, query.unflatten(2, (keys, order)), key, rate, call.starts_stream)
    _mark(result, finite, call.real, call.starts_stream)
    return result


def _fill(result: Tensor, query: Tensor, key: Tensor, rate: Tensor, starts_stream: Tensor | None) -> None:
    batch, length, keys, order = query.shape
    state = result.new_zeros(batch, rate.shape[2], order * keys, 0)  # with a column for each earlier position
    for first in range(0, length, _CHUNK):
        own = slice(first, first + _CHUNK)
        own_starts = None if starts_stream is None else starts_stream[None, :, own]
        chunk = chunks.within(query[None, :, own], key[None, :, own], rate[None, :, own], own_starts)
        result[:, :, own, own] = chunk.scores[0]
        result[:, :, own, :first] = chunk.reads[0] @ state

        silence = scan.Passage(chunk.change, result.new_zeros(()), chunk.kept)
        moved = scan.passed(silence, state.view(*state.shape[:2], order, keys * first))
        state = torch.cat([moved.view(state.shape), chunk.writes[0]], 3)


def _mark(result: Tensor, finite: Tensor, real: Tensor | None, starts_stream: Tensor | None) -> None:
    """Set to NaN what a stream reads of itself, from its first number that is not finite on."""
    places = torch.arange(finite.shape[1], device=finite.device)
    broken = running_sum((~finite).long(), starts_stream) > 0  # (batch, length)
    marked = broken[:, :, None] & (places <= places[:, None])  # (batch, length, length)
    if starts_stream is not None:
        stream = starts_stream.cumsum(1)
        marked &= stream[:, :, None] == stream[:, None]
    if real is not None:
        marked &= real[:, :, None] & real[:, None]
    result.masked_fill_(marked[:, None], math.nan)
