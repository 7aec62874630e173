"""The skip, the gate and the norm, and their adjoint.

    unscaled = (read + skip * value) * silu(gate),   and zero at padding
    y        = unscaled / sqrt(mean(unscaled^2) + NORM_FLOOR)

Layout. A program takes one position, as a tile of (channels of a head, heads), and so undoes the sorting by head of
`reads` (tasks, CHUNK, CHANNELS) and of the stacks. The stream that a chunk goes on with is NaN if its start was bad.
"""

# mypy: disable-error-code="no-untyped-def"
# Triton reads annotations as the types of arguments, so only constants have them.

import torch
import triton
import triton.language as tl
from torch import Tensor

from hippo_torch._mixer.call import NORM_FLOOR, Call
from hippo_torch._mixer.triton.formulas import flag, silu_and_slope
from hippo_torch._mixer.triton.sizes import Sizes, optional, power_of_two

_NORM_FLOOR = tl.constexpr(NORM_FLOOR)


@triton.jit(do_not_specialize=["length", "real", "real_row"])
def _gate(
    signals, skip, real, real_row, length, reads, stacks, streams, bad_starts, y, scales, grad_y, grad_signals,
    grad_stacks, HEADS: tl.constexpr, CHANNELS: tl.constexpr, CHUNK: tl.constexpr, STACKED: tl.constexpr,
    HEAD_LANES: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    """Given `grad_y`, it makes `y` again and stores the gradients of the gate and the read instead."""
    inner: tl.constexpr = HEADS * CHANNELS
    place = tl.program_id(0).to(tl.int64)
    padded = tl.cdiv(length, CHUNK) * CHUNK
    row = place // padded
    t = place % padded + tl.zeros((1, 1), tl.int64)
    position = row * length + place % padded
    channel = tl.arange(0, LANES)[:, None]
    head = tl.arange(0, HEAD_LANES)[None, :]
    inside = (channel < CHANNELS) & (head < HEADS)
    i = channel * HEADS + head
    task = place // CHUNK * HEADS + head
    stacked = (task * STACKED + place % CHUNK) * CHANNELS + channel
    live = inside & flag(real, real_row, row, t, t < length, True)

    read = tl.load(reads + (task * CHUNK + place % CHUNK) * CHANNELS + channel, live, 0.0)
    passed = read + tl.load(skip + i, live, 0.0) * tl.load(stacks + stacked, live, 0.0).to(read.dtype)
    if bad_starts is not None:
        follows_bad_start = tl.load(bad_starts + place // CHUNK) > tl.load(streams + place)
        passed += tl.where(live, tl.where(follows_bad_start, float("nan"), 0.0), 0.0)
    opened, slope = silu_and_slope(tl.load(signals + (2 * position + 1) * inner + i, live, 0.0).to(read.dtype))
    unscaled = passed * opened

    shrink = 1 / tl.maximum(tl.max(tl.abs(unscaled)), 1.0)  # the squares of `unscaled` itself may overflow
    shrunk = unscaled * shrink
    scale = shrink / tl.sqrt(tl.sum(shrunk * shrunk) / inner + _NORM_FLOOR * shrink * shrink)
    normalized = unscaled * scale
    if grad_y is None:
        tl.store(y + position * inner + i, normalized, inside & (t < length))
        tl.store(scales + position, scale, place % padded < length)
    else:
        given = tl.load(grad_y + position * inner + i, live, 0.0).to(read.dtype)
        grad_unscaled = scale * (given - normalized * (tl.sum(normalized * given) / inner))
        tl.store(grad_signals + (2 * position + 1) * inner + i, grad_unscaled * passed * slope, inside & (t < length))
        tl.store(grad_stacks + stacked, grad_unscaled * opened, inside)


def forward(
    sizes: Sizes, call: Call, reads: Tensor, stacks: Tensor, streams: Tensor | None, bad_starts: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The output, and the scale that the norm gave each position."""
    y = call.signals.new_empty(sizes.batch, sizes.length, sizes.inner)
    scales = reads.new_empty(sizes.batch, sizes.length)
    _launch(sizes, call, reads, stacks, streams, bad_starts, y, scales, None, None, None)
    return y, scales


def adjoint(
    sizes: Sizes, call: Call, reads: Tensor, stacks: Tensor, streams: Tensor, bad_starts: Tensor, grad_y: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradient of the signals, with only the gates' half filled; and stacks that begin with the reads'."""
    grad_signals = reads.new_empty(call.signals.shape)
    grad_stacks = torch.empty_like(stacks)
    _launch(sizes, call, reads, stacks, streams, bad_starts, None, None, grad_y, grad_signals, grad_stacks)
    return grad_signals, grad_stacks


def _launch(sizes: Sizes, call: Call, *tensors: Tensor | None) -> None:
    head_lanes = power_of_two(sizes.heads)
    lanes = power_of_two(sizes.channels)
    warps = min(max(head_lanes * lanes // 256, 1), 16)
    inputs = call.signals, call.skip, *optional(call.real, torch.bool, call.signals.device), sizes.length
    sizes.launch(_gate, sizes.batch * sizes.padded, *inputs, *tensors, warps=warps, HEAD_LANES=head_lanes, LANES=lanes)
