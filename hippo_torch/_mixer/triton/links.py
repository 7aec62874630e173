"""The links between the real samples of a stream, which the convolution follows across padding.

    previous[t]      = the last real position before t,   or -TAPS if t starts a stream
    following[s + 1] = the next real position after s,    or length + 1 if that starts a stream

Layout. A program passes along one row, `LANES` positions at a time. Both results are (1 or batch, length + 1), since
position -1 is the end of `recent`, and position `length` is the next call. `following` is not set at padding.
"""

# mypy: disable-error-code="no-untyped-def"
# Triton reads annotations as the types of arguments, so only constants have them.

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from hippo_torch._mixer.call import Call
from hippo_torch._mixer.triton.formulas import flag
from hippo_torch._mixer.triton.sizes import Sizes, optional

_CHUNKS_AT_A_TIME = 16


@triton.jit
def _later(first, second):
    return tl.maximum(first, second)


@triton.jit(do_not_specialize=["real", "real_row", "starts_stream", "starts_row", "length"])
def _link(
    real, real_row, starts_stream, starts_row, previous, following, length, TAPS: tl.constexpr, LANES: tl.constexpr
):
    row = tl.program_id(0).to(tl.int64)
    latest = tl.full((), -1, tl.int32)
    for first in range(0, length + 1, LANES):
        t = first + tl.arange(0, LANES)
        after_real = flag(real, real_row, row, t - 1, (t > 0) & (t <= length), True)
        source = tl.associative_scan(tl.where(after_real, t - 1, latest), 0, _later)
        latest = tl.max(source)
        opening = flag(starts_stream, starts_row, row, t, t < length, False)
        tl.store(previous + row * (length + 1) + t, tl.where(opening, -TAPS, source), t <= length)
        is_target = flag(real, real_row, row, t, t < length, True) | (t == length)
        tl.store(following + row * (length + 1) + source + 1, tl.where(opening, length + 1, t), is_target)


class Links(NamedTuple):
    """Both are None if all the samples are adjacent."""

    previous: Tensor | None
    following: Tensor | None


def find(sizes: Sizes, call: Call) -> Links:
    rows = max(0 if flags is None else len(flags) for flags in (call.real, call.starts_stream))
    if rows == 0:
        return Links(None, None)
    device = call.signals.device
    previous = torch.empty(rows, sizes.length + 1, dtype=torch.int64, device=device)
    following = torch.empty_like(previous)
    flags = *optional(call.real, torch.bool, device), *optional(call.starts_stream, torch.bool, device)
    sizes.launch(_link, rows, *flags, previous, following, sizes.length, LANES=_CHUNKS_AT_A_TIME * sizes.chunk)
    return Links(previous, following)
