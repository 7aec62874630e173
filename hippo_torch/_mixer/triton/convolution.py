"""The causal depthwise convolution of the values and the controls, and its adjoint.

    y[t] = bias + sum over k of weight[k] x[the real sample that lies TAPS - 1 - k before t],   and zero at padding

Layout. A program takes `STEPS` positions of some channels of one row. Positions below zero count from the end of
`recent`, and position `length` stands for the next `recent`. `links` lead from each real sample to the one before,
or in the adjoint to the one after, and are absent if all are adjacent.

The controls come out as (batch, padded, controls). The values pass through their silu, and are sorted by head into the
first rows of the stacks, (tasks, stacked, channels). A value that is not finite is stored as zero, which keeps it out
of the other positions' products, and its position is marked in `bad`.
"""

# mypy: disable-error-code="no-untyped-def"
# Triton reads annotations as the types of arguments, so only constants have them.

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from hippo_torch._mixer.call import Call
from hippo_torch._mixer.triton.formulas import flag, is_finite, silu_and_slope
from hippo_torch._mixer.triton.sizes import Sizes, blocks, optional, power_of_two

_STEPS = 16
_LANES = 128
_ADJOINT_TILE = 32  # positions, and channels
_VARYING = ["length", "real", "real_row", "links", "links_row"]


@triton.jit
def _samples(x, recent, row, t, i, wanted, length, WIDTH: tl.constexpr, MIXED: tl.constexpr, TAPS: tl.constexpr):
    wanted = wanted & (t > -TAPS) & (t < length)
    earlier = tl.load(recent + (row * (TAPS - 1) + TAPS - 1 + t) * MIXED + i, wanted & (t < 0), 0.0)
    return earlier + tl.load(x + (row * length + t) * WIDTH + i, wanted & (t >= 0), 0.0).to(earlier.dtype)


@triton.jit
def _convolved(
    x, recent, weight, bias, next_recent, real, real_row, previous, previous_row, row, t, i, inside, length,
    WIDTH: tl.constexpr, MIXED: tl.constexpr, TAPS: tl.constexpr,
):  # fmt: skip
    """Also stores these channels of `next_recent`, unless that is None."""
    source = t
    total = tl.load(bias + i, inside, 0.0)
    for back in tl.static_range(TAPS):
        samples = _samples(x, recent, row, source, i, inside & (t <= length), length, WIDTH, MIXED, TAPS)
        total = total + samples * tl.load(weight + (TAPS - 1 - back) * MIXED + i, inside, 0.0)
        if next_recent is not None and back > 0:
            slot = row * (TAPS - 1) + TAPS - 1 - back + 0 * t
            tl.store(next_recent + slot * MIXED + i, samples, inside & (t == length))
        linked = (source >= 0) & (source <= length) & (t * 0 + previous_row >= 0)
        source = tl.load(previous + row * previous_row + source, linked, source - 1)
    return tl.where(flag(real, real_row, row, t, t < length, True), total, 0.0)


@triton.jit
def _place(length, TILES: tl.constexpr, CHUNK: tl.constexpr, STEPS: tl.constexpr):
    """The program's row, positions and tile of channels, and the padded length."""
    program = tl.program_id(0).to(tl.int64)
    padded = tl.cdiv(length, CHUNK) * CHUNK
    per_row = padded // STEPS + 1
    block = program // TILES
    return block // per_row, block % per_row * STEPS + tl.arange(0, STEPS), (program % TILES).to(tl.int32), padded


@triton.jit
def _by_head(tile, HEADS: tl.constexpr, HEAD_LANES: tl.constexpr, LANES: tl.constexpr):
    """A tile's channels within a head, along the second of three axes, and its heads, along the third."""
    groups: tl.constexpr = (HEADS + HEAD_LANES - 1) // HEAD_LANES
    channel = tile // groups * LANES + tl.arange(0, LANES)
    head = tile % groups * HEAD_LANES + tl.arange(0, HEAD_LANES)
    return channel[None, :, None], head[None, None, :]


@triton.jit(do_not_specialize=_VARYING)
def _controls(
    x, recent, weight, bias, real, real_row, links, links_row, length, y, next_recent,
    INNER: tl.constexpr, MIXED: tl.constexpr, TAPS: tl.constexpr, CHUNK: tl.constexpr, TILES: tl.constexpr,
    STEPS: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    width: tl.constexpr = MIXED - INNER
    row, t, tile, padded = _place(length, TILES, CHUNK, STEPS)
    t = t[:, None]
    i = (tile * LANES + tl.arange(0, LANES))[None, :]
    total = _convolved(
        x, recent + INNER, weight + INNER, bias + INNER, next_recent + INNER, real, real_row, links, links_row,
        row, t, i, i < width, length, width, MIXED, TAPS,
    )  # fmt: skip
    tl.store(y + (row * padded + t) * width + i, total, (t < padded) & (i < width))


@triton.jit(do_not_specialize=_VARYING)
def _values(
    x, recent, weight, bias, real, real_row, links, links_row, length, stacks, bad, next_recent,
    HEADS: tl.constexpr, CHANNELS: tl.constexpr, MIXED: tl.constexpr, TAPS: tl.constexpr, CHUNK: tl.constexpr,
    STACKED: tl.constexpr, TILES: tl.constexpr, STEPS: tl.constexpr, HEAD_LANES: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    row, positions, tile, padded = _place(length, TILES, CHUNK, STEPS)
    t = positions[:, None, None]
    channel, head = _by_head(tile, HEADS, HEAD_LANES, LANES)
    inside = (channel < CHANNELS) & (head < HEADS)
    total = _convolved(
        x, recent, weight, bias, next_recent, real, real_row, links, links_row,
        row, t, channel * HEADS + head, inside, length, 2 * HEADS * CHANNELS, MIXED, TAPS,
    )  # fmt: skip
    value = (total * tl.sigmoid(total)).to(stacks.dtype.element_ty).to(total.dtype)
    if bad is not None:
        finite = is_finite(value)
        all_finite = tl.min(tl.min(finite.to(tl.int32), 2), 1)
        tl.store(bad + row * padded + positions, 1, all_finite == 0)
        value = tl.where(finite, value, 0.0)
    task = (row * padded + t) // CHUNK * HEADS + head
    tl.store(stacks + (task * STACKED + t % CHUNK) * CHANNELS + channel, value, inside & (t < padded))


@triton.jit(do_not_specialize=_VARYING)
def _silu_adjoint(
    x, recent, weight, bias, real, real_row, links, links_row, length, skip, grad_stacks, grad_values, grad_mixed,
    grad_skip, HEADS: tl.constexpr, CHANNELS: tl.constexpr, MIXED: tl.constexpr, TAPS: tl.constexpr,
    CHUNK: tl.constexpr, STACKED: tl.constexpr, TILES: tl.constexpr, STEPS: tl.constexpr, HEAD_LANES: tl.constexpr,
    LANES: tl.constexpr,
):  # fmt: skip
    """`grad_skip` has a row for each block of positions."""
    row, t, tile, padded = _place(length, TILES, CHUNK, STEPS)
    t = t[:, None, None]
    channel, head = _by_head(tile, HEADS, HEAD_LANES, LANES)
    inside = (channel < CHANNELS) & (head < HEADS)
    i = channel * HEADS + head
    total = _convolved(
        x, recent, weight, bias, None, real, real_row, links, links_row,
        row, t, i, inside, length, 2 * HEADS * CHANNELS, MIXED, TAPS,
    )  # fmt: skip
    value, slope = silu_and_slope(total)

    task = (row * padded + t) // CHUNK * HEADS + head
    wanted = inside & (t < length)
    grad_read = tl.load(grad_stacks + (task * STACKED + t % CHUNK) * CHANNELS + channel, wanted, 0.0).to(total.dtype)
    grad_value = tl.load(grad_values + (task * CHUNK + t % CHUNK) * CHANNELS + channel, wanted, 0.0)
    grad_value += grad_read * tl.load(skip + i, inside, 0.0)
    tl.store(grad_mixed + (row * length + t) * MIXED + i, grad_value * slope, wanted)
    block = tl.program_id(0).to(tl.int64) // TILES
    tl.store(grad_skip + block * HEADS * CHANNELS + i, tl.sum(grad_read * value, 0)[None], inside)


@triton.jit(do_not_specialize=_VARYING)
def _adjoint(
    signals, controls, recent, weight, real, real_row, links, links_row, length, grad_y, grad_next_recent,
    grad_signals, grad_controls, grad_recent, grad_weights,
    INNER: tl.constexpr, MIXED: tl.constexpr, TAPS: tl.constexpr, TILE: tl.constexpr,
):  # fmt: skip
    """`grad_weights` is (blocks of positions, TAPS + 1, MIXED), and its last tap is the bias."""
    tiles: tl.constexpr = (MIXED + TILE - 1) // TILE
    program = tl.program_id(0).to(tl.int64)
    block = program // tiles
    per_row = tl.cdiv(length + TAPS - 1, TILE)
    row = block // per_row
    t = (block % per_row * TILE + tl.arange(0, TILE))[:, None] - (TAPS - 1)
    i = ((program % tiles).to(tl.int32) * TILE + tl.arange(0, TILE))[None, :]
    inside = i < MIXED
    is_control = inside & (i >= INNER)
    given = (t >= 0) & (t < length)

    wanted = (t < 0) | flag(real, real_row, row, t, given, True)
    x = _samples(signals, recent, row, t, i, wanted & (i < INNER), length, 2 * INNER, MIXED, TAPS)
    x += _samples(controls - INNER, recent, row, t, i, wanted & is_control, length, MIXED - INNER, MIXED, TAPS)
    target = tl.where(wanted, t, length + 1)
    total = tl.zeros_like(x)
    sums = grad_weights + block * (TAPS + 1) * MIXED + i
    for ahead in tl.static_range(TAPS):
        tap = TAPS - 1 - ahead
        arrives = inside & (target >= 0) & (target < length)
        gradient = tl.load(grad_y + (row * length + target) * MIXED + i, arrives, 0.0)
        total += gradient * tl.load(weight + tap * MIXED + i, inside, 0.0)
        tl.store(sums + tap * MIXED, tl.sum(tl.where(arrives, gradient * x, 0.0), 0)[None, :], inside)
        if ahead == 0:
            tl.store(sums + TAPS * MIXED, tl.sum(gradient, 0)[None, :], inside)
        else:
            slot = row * (TAPS - 1) + tap + 0 * t
            total += tl.load(grad_next_recent + slot * MIXED + i, inside & (target == length), 0.0)
        linked = (target >= -1) & (target < length) & (t * 0 + links_row >= 0)
        target = tl.load(links + row * links_row + target + 1, linked, target + 1)

    place = row * length + t
    tl.store(grad_recent + (row * (TAPS - 1) + TAPS - 1 + t) * MIXED + i, total, inside & (t < 0))
    tl.store(grad_signals + place * 2 * INNER + i, total, given & (i < INNER))
    tl.store(grad_controls + place * (MIXED - INNER) + i - INNER, total, given & is_control)


class Convolved(NamedTuple):
    controls: Tensor
    stacks: Tensor
    recent: Tensor


def forward(sizes: Sizes, call: Call, previous: Tensor | None, dtype: torch.dtype, bad: Tensor | None) -> Convolved:
    """The stacks have that `dtype`. Without `bad`, every value is stored as it is."""
    controls = call.recent.new_empty(sizes.batch, sizes.padded, sizes.controls)
    stacks = call.recent.new_empty(sizes.tasks, sizes.stacked, sizes.channels, dtype=dtype)
    recent = torch.empty_like(call.recent)
    shared = call.recent, call.weight, call.bias, *_links(call, previous), sizes.length

    lanes = min(power_of_two(sizes.controls), _LANES // 2)
    tiles = blocks(sizes.controls, lanes)
    tiling = {"TILES": tiles, "STEPS": _steps(sizes), "LANES": lanes}
    sizes.launch(_controls, _blocks(sizes) * tiles, call.controls, *shared, controls, recent, warps=4, **tiling)
    tiling = _tiling(sizes)
    programs = _blocks(sizes) * tiling["TILES"]
    sizes.launch(_values, programs, call.signals, *shared, stacks, bad, recent, warps=_warps(sizes), **tiling)
    return Convolved(controls, stacks, recent)


def silu_adjoint(
    sizes: Sizes, call: Call, previous: Tensor | None, grad_stacks: Tensor, grad_values: Tensor, grad_mixed: Tensor
) -> Tensor:
    """Fills the values' part of `grad_mixed`, from the skip and the memory, and returns the gradient of `skip`."""
    grad_skip = call.skip.new_empty(_blocks(sizes), sizes.inner)
    inputs = call.signals, call.recent, call.weight, call.bias, *_links(call, previous), sizes.length, call.skip
    gradients = grad_stacks, grad_values, grad_mixed, grad_skip
    tiling = _tiling(sizes)
    sizes.launch(_silu_adjoint, _blocks(sizes) * tiling["TILES"], *inputs, *gradients, warps=_warps(sizes), **tiling)
    return grad_skip.sum(0)


def adjoint(
    sizes: Sizes, call: Call, following: Tensor | None, grad_mixed: Tensor, grad_after: Tensor, grad_signals: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Fills the values' half of `grad_signals`. Returns the gradients of the controls, weight, bias and `recent`."""
    count = sizes.batch * blocks(sizes.length + sizes.taps - 1, _ADJOINT_TILE)
    grad_controls = call.recent.new_empty(call.controls.shape)
    grad_recent = torch.empty_like(call.recent)
    grad_weights = call.recent.new_empty(count, sizes.taps + 1, sizes.mixed)
    inputs = call.signals, call.controls, call.recent, call.weight, *_links(call, following), sizes.length
    gradients = grad_mixed, grad_after, grad_signals, grad_controls, grad_recent, grad_weights
    sizes.launch(_adjoint, count * blocks(sizes.mixed, _ADJOINT_TILE), *inputs, *gradients, TILE=_ADJOINT_TILE)
    return grad_controls, grad_weights[:, :-1].sum(0), grad_weights[:, -1].sum(0), grad_recent


def _links(call: Call, links: Tensor | None) -> tuple[Tensor, int, Tensor, int]:
    device = call.signals.device
    return *optional(call.real, torch.bool, device), *optional(links, torch.int64, device)


def _steps(sizes: Sizes) -> int:
    return 2 if sizes.chunk == 1 else _STEPS


def _warps(sizes: Sizes) -> int:
    return max(2, _steps(sizes) // 2)


def _blocks(sizes: Sizes) -> int:
    """The blocks of positions, in all rows. They go past the padded length, so that one holds position `length`."""
    return sizes.batch * (sizes.padded // _steps(sizes) + 1)


def _tiling(sizes: Sizes) -> dict[str, int]:
    """The constants of a kernel that sorts by head."""
    head_lanes = min(power_of_two(sizes.heads), 8)
    lanes = min(power_of_two(sizes.channels), _LANES // head_lanes)
    tiles = blocks(sizes.heads, head_lanes) * blocks(sizes.channels, lanes)
    return {"TILES": tiles, "STEPS": _steps(sizes), "HEAD_LANES": head_lanes, "LANES": lanes}
