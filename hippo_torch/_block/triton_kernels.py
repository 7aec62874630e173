"""The block's own kernels for a GPU, each one launch where torch would take many.

`_normalize` is `normalization.normalize` and its adjoint. One program serves one position of a contiguous `c`.

`_tick` and `_tick_back` are `pacing.by_definition` and its gradient. One program serves one row, a block of positions
at a time. All their tensors are contiguous, and in float64 but for the pace and its gradient.
"""

# mypy: disable-error-code="no-untyped-def"
# Triton reads annotations as the types of arguments, so the kernels have none.

import torch
import triton
import triton.language as tl
from torch import Tensor

from hippo_torch._common import schemes
from hippo_torch._legs.triton.launch import launch, unspecialized
from hippo_torch._time import loops

BLOCK = 512
START = tl.constexpr(schemes.START)
RESET = tl.constexpr(schemes.RESET)
PENDING = tl.constexpr(loops.PENDING)
INFINITY = tl.constexpr(float("inf"))


def normalize(c: Tensor, floor: float, scale: Tensor) -> None:
    """Normalize `c`, and fill `scale`."""
    launch(_normalize, scale.numel(), c, c, scale, *c.shape[-2:], 0, floor, BLOCK)


def normalize_adjoint(gradient: Tensor, result: Tensor, scale: Tensor) -> None:
    """Take the `gradient` of the `result` back through `normalize`."""
    launch(_normalize, scale.numel(), result, gradient, scale, *result.shape[-2:], 1, 0.0, BLOCK)


def tick(pace: Tensor, counts: Tensor | None, elapsed: Tensor | None) -> tuple[Tensor, ...]:
    """The growth at each position and the history before it, and the clock after them. None stands for zeros."""
    rows, length = pace.shape
    shapes = pace.shape, pace.shape, (rows,), (rows,)
    results = tuple(pace.new_empty(shape, dtype=torch.float64) for shape in shapes)
    clock = results[2:] if counts is None else (counts, elapsed)  # the kernel needs pointers, even if it reads none
    launch(_tick, rows, pace, *clock, *results, length, int(counts is not None), BLOCK)
    return results


def tick_back(
    pace: Tensor, growth: Tensor, history: Tensor, grad_growth: Tensor, grad_elapsed: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The gradients of the pace and of the time that had elapsed before it."""
    rows, length = pace.shape
    results = torch.empty_like(pace), growth.new_empty(rows)
    given = grad_growth.contiguous(), growth if grad_elapsed is None else grad_elapsed.contiguous()
    launch(_tick_back, rows, pace, growth, history, *given, *results, length, int(grad_elapsed is not None), BLOCK)
    return results


@unspecialized
def _normalize(c, target, scales, channels, order, backwards, FLOOR: tl.constexpr, BLOCK: tl.constexpr):
    position = tl.program_id(0).to(tl.int64)
    size = channels * order
    c += position * size
    target += position * size
    products = tl.zeros([BLOCK], c.dtype.element_ty)
    for start in range(0, size, BLOCK):
        i = start + tl.arange(0, BLOCK)
        scaled = (i < size) & (i % order != 0)
        products += tl.load(c + i, scaled, 0.0) * tl.load(target + i, scaled, 0.0)
    mean = tl.sum(products) / tl.maximum(size - channels, 1)
    if backwards:
        scale = tl.load(scales + position)
        along = mean
    else:
        scale = 1.0 / tl.sqrt(mean + FLOOR)
        along = tl.zeros_like(mean)
        tl.store(scales + position, scale)
    for start in range(0, size, BLOCK):
        i = start + tl.arange(0, BLOCK)
        scaled = (i < size) & (i % order != 0)
        tl.store(target + i, scale * (tl.load(target + i, scaled) - along * tl.load(c + i, scaled)), scaled)


@unspecialized
def _tick(pace, counts, elapsed, growth, history, counts_after, elapsed_after, length, resumed, BLOCK: tl.constexpr):
    row = tl.program_id(0).to(tl.int64)
    count = tl.load(counts + row, resumed != 0, 0.0)
    total = tl.load(elapsed + row, count > 0, 0.0)
    first = tl.where(count > 0, 0, 1)  # the sample that starts a stream is no step
    pace += row * length
    for start in range(0, length, BLOCK):
        k = start + tl.arange(0, BLOCK)
        duration = _duration(pace + k, (k >= first) & (k < length))
        # The history before each step has a sum of its own. Subtracting the step's duration from the sum after it
        # would round a much shorter history away.
        before = total + tl.cumsum(_duration(pace + k - 1, (k > tl.maximum(start, first)) & (k < length)), 0)
        ratio = duration / tl.where(before > 0, before, 1.0)
        without_history = tl.where(duration > 0, INFINITY, 0.0)
        step = tl.where(before > 0, ratio, without_history)
        marker = tl.where(count == PENDING, RESET, START)
        step = tl.where(k < first, marker, step)
        tl.store(growth + row * length + k, step, k < length)
        tl.store(history + row * length + k, before, k < length)
        total += tl.sum(duration)
    tl.store(counts_after + row, tl.maximum(count, 0.0) + length)
    tl.store(elapsed_after + row, total)


@unspecialized
def _tick_back(
    pace, growth, history, grad_growth, grad_after, grad_pace, grad_before, length, continued, BLOCK: tl.constexpr
):
    row = tl.program_id(0).to(tl.int64)
    total = tl.load(grad_after + row, continued != 0, 0.0)  # the gradient of the history after a block
    for start in range(0, length, BLOCK):
        k = length - 1 - start - tl.arange(0, BLOCK)
        at = row * length + k
        live = k >= 0
        before = tl.load(history + at, live, 0.0)
        step = tl.load(growth + at, live, 0.0)
        direct = tl.load(grad_growth + at, before > 0, 0.0) / tl.where(before > 0, before, 1.0)
        to_history = -direct * tl.where(before > 0, step, 0.0)
        to_duration = direct + total + (tl.cumsum(to_history, 0) - to_history)
        v = _level(pace + at, live)
        to_pace = tl.where((v >= 0) & (v <= 255) & (step >= 0), to_duration * (v + 0.5) / 4, 0.0)
        tl.store(grad_pace + at, to_pace.to(v.dtype).to(grad_pace.dtype.element_ty), live)
        total += tl.sum(to_history)
    tl.store(grad_before + row, tl.where(tl.load(growth + row * length) < 0, 0.0, total))


@triton.jit
def _level(pace, live):
    """The ``v`` of `pacing.durations`, before it is clamped."""
    given = tl.load(pace, live, 0.0)
    return 1 + given.to(tl.float64 if given.dtype == tl.float64 else tl.float32) * 0.25


@triton.jit
def _duration(pace, live):
    v = _level(pace, live)
    v = tl.minimum(tl.maximum(tl.where(v != v, 1.0, v), 0.0), 255.0)
    return tl.where(live, v * (1 + v) * 0.5, 0.0).to(tl.float64)
