"""Each head's clock, in float64, and the adjoint.

    history[t] = the sum of the stream's durations before t
    rate[t]    = duration[t] / (duration[t] + min(1 + history[t], horizon))

Layout. Each way takes three launches. A program for each task sums its chunk, a program for each head of each row
passes those sums along the chunks, and a program for each task then finishes its positions. `streams` (chunks, CHUNK)
counts the streams that have opened in a chunk so far, so the one that the chunk goes on with is number zero.
"""

# mypy: disable-error-code="no-untyped-def"
# Triton reads annotations as the types of arguments, so only constants have them.

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from hippo_torch._mixer.call import Call
from hippo_torch._mixer.triton.formulas import duration_of, flag, horizon_of, window_of
from hippo_torch._mixer.triton.sizes import Sizes, optional

_VARYING = ["length", "real", "real_row", "gaps", "gaps_row", "starts_stream", "starts_row"]


@triton.jit
def _place(length, HEADS: tl.constexpr, CHUNK: tl.constexpr):
    """The program's task and row, and its positions within that row and among all padded rows."""
    task = tl.program_id(0).to(tl.int64)
    chunk = task // HEADS
    per_row = tl.cdiv(length, CHUNK)
    return task, chunk // per_row, chunk % per_row * CHUNK + tl.arange(0, CHUNK), chunk * CHUNK + tl.arange(0, CHUNK)


@triton.jit
def _durations(
    controls, real, real_row, gaps, gaps_row, length, HEADS: tl.constexpr, CONTROLS: tl.constexpr, CHUNK: tl.constexpr
):
    task, row, t, place = _place(length, HEADS, CHUNK)
    pace = tl.load(controls + place * CONTROLS + CONTROLS - HEADS + task % HEADS)
    return duration_of(pace, gaps, gaps_row, row, t, flag(real, real_row, row, t, t < length, True))


@triton.jit
def _join(total, _, stream, next_total, next_before, next_stream):
    """Two adjacent runs as one. Each has the sum of its last stream, with and without its last position."""
    carried = tl.where(stream == next_stream, total, 0.0)
    return carried + next_total, carried + next_before, next_stream


@triton.jit
def _sum_in_stream(x, stream, LATER: tl.constexpr):
    """For each position, the sum of `x` over the earlier positions of its stream, or the later ones.

    A difference of running sums would lose digits, and would carry a NaN into the next stream.
    """
    return tl.associative_scan((x, tl.zeros_like(x), stream), 0, _join, reverse=LATER)[1]


@triton.jit(do_not_specialize=_VARYING)
def _totals(
    controls, real, real_row, gaps, gaps_row, length, starts_stream, starts_row, streams, totals,
    HEADS: tl.constexpr, CONTROLS: tl.constexpr, CHUNK: tl.constexpr,
):  # fmt: skip
    task, row, t, place = _place(length, HEADS, CHUNK)
    duration, _, _ = _durations(controls, real, real_row, gaps, gaps_row, length, HEADS, CONTROLS, CHUNK)
    stream = tl.cumsum(flag(starts_stream, starts_row, row, t, t < length, False).to(tl.int32), 0)
    if task % HEADS == 0:
        tl.store(streams + place, stream)
    tl.store(totals + task, tl.sum(tl.where(stream == tl.max(stream), duration, 0.0)))


@triton.jit(do_not_specialize=["per_row", "backward"])
def _along(first, totals, streams, so_far, last, per_row, backward, HEADS: tl.constexpr, CHUNK: tl.constexpr):
    """`so_far` gets the sum that enters each chunk, from the earlier ones, or from the later ones if `backward`."""
    program = tl.program_id(0).to(tl.int64)
    total = tl.load(first + program)
    for turn in range(per_row):
        chunk = program // HEADS * per_row + tl.where(backward != 0, per_row - 1 - turn, turn)
        task = chunk * HEADS + program % HEADS
        added = tl.load(totals + task)
        restarts = tl.load(streams + chunk * CHUNK + CHUNK - 1) > 0
        tl.store(so_far + task, total)
        total = tl.where(restarts, 0.0, total) + added
    tl.store(last + program, total)


@triton.jit(do_not_specialize=_VARYING)
def _rates(
    controls, real, real_row, gaps, gaps_row, length, streams, starts, histories, rates,
    HORIZONS: tl.constexpr, HEADS: tl.constexpr, CONTROLS: tl.constexpr, CHUNK: tl.constexpr,
):  # fmt: skip
    task, _row, _t, place = _place(length, HEADS, CHUNK)
    duration, _, _ = _durations(controls, real, real_row, gaps, gaps_row, length, HEADS, CONTROLS, CHUNK)
    stream = tl.load(streams + place)
    history = tl.where(stream == 0, tl.load(starts + task), 0.0) + _sum_in_stream(duration, stream, False)
    window = window_of(history, horizon_of(task % HEADS, HORIZONS, HEADS))
    own = task * CHUNK + tl.arange(0, CHUNK)
    tl.store(histories + own, history)
    tl.store(rates + own, duration / (duration + window))


@triton.jit
def _rate_adjoint(
    duration, histories, grad_rates, task, HORIZONS: tl.constexpr, HEADS: tl.constexpr, CHUNK: tl.constexpr
):
    """What each rate's gradient gives to its own duration, and to its history."""
    own = task * CHUNK + tl.arange(0, CHUNK)
    history = tl.load(histories + own)
    horizon = horizon_of(task % HEADS, HORIZONS, HEADS)
    window = window_of(history, horizon)
    inverse = 1 / (duration + window)
    common = tl.load(grad_rates + own).to(tl.float64) * inverse
    return common * (window * inverse), tl.where(1 + history <= horizon, -common * (duration * inverse), 0.0)


@triton.jit(do_not_specialize=_VARYING)
def _adjoint_totals(
    controls, real, real_row, gaps, gaps_row, length, streams, histories, grad_rates, totals,
    HORIZONS: tl.constexpr, HEADS: tl.constexpr, CONTROLS: tl.constexpr, CHUNK: tl.constexpr,
):  # fmt: skip
    task, _row, _t, place = _place(length, HEADS, CHUNK)
    duration, _, _ = _durations(controls, real, real_row, gaps, gaps_row, length, HEADS, CONTROLS, CHUNK)
    _, grad_history = _rate_adjoint(duration, histories, grad_rates, task, HORIZONS, HEADS, CHUNK)
    tl.store(totals + task, tl.sum(tl.where(tl.load(streams + place) == 0, grad_history, 0.0)))


@triton.jit(do_not_specialize=_VARYING)
def _adjoint(
    controls, real, real_row, gaps, gaps_row, length, streams, histories, grad_rates, grad_ends, grad_mixed, grad_gaps,
    HORIZONS: tl.constexpr, HEADS: tl.constexpr, CONTROLS: tl.constexpr, MIXED: tl.constexpr, CHUNK: tl.constexpr,
):  # fmt: skip
    task, row, t, place = _place(length, HEADS, CHUNK)
    duration, by_pace, by_gap = _durations(controls, real, real_row, gaps, gaps_row, length, HEADS, CONTROLS, CHUNK)
    grad_duration, grad_history = _rate_adjoint(duration, histories, grad_rates, task, HORIZONS, HEADS, CHUNK)
    stream = tl.load(streams + place)
    grad_duration += _sum_in_stream(grad_history, stream, True)
    grad_duration += tl.where(stream == tl.max(stream), tl.load(grad_ends + task), 0.0)
    head = task % HEADS
    tl.store(grad_mixed + (row * length + t) * MIXED + MIXED - HEADS + head, grad_duration * by_pace, t < length)
    tl.store(grad_gaps + (row * HEADS + head) * length + t, grad_duration * by_gap, t < length)


class Clocks(NamedTuple):
    streams: Tensor  # (chunks, chunk)
    histories: Tensor  # (tasks, chunk), in float64
    rates: Tensor  # (tasks, chunk)
    after: Tensor  # (batch, heads): the next history


def forward(sizes: Sizes, call: Call, controls: Tensor) -> Clocks:
    streams = controls.new_empty(sizes.chunks, sizes.chunk, dtype=torch.int32)
    totals = call.history.new_empty(sizes.tasks)
    histories = call.history.new_empty(sizes.tasks, sizes.chunk)
    rates = controls.new_empty(sizes.tasks, sizes.chunk)
    inputs = _inputs(sizes, call, controls)
    starts_stream = optional(call.starts_stream, torch.bool, controls.device)
    sizes.launch(_totals, sizes.tasks, *inputs, *starts_stream, streams, totals, warps=1)
    starts, after = _pass(sizes, call.history, totals, streams, backward=False)
    sizes.launch(_rates, sizes.tasks, *inputs, streams, starts, histories, rates, warps=1)
    return Clocks(streams, histories, rates, after)


def adjoint(
    sizes: Sizes,
    call: Call,
    controls: Tensor,
    clocks: Clocks,
    grad_rates: Tensor,
    grad_after: Tensor,
    grad_mixed: Tensor,
) -> tuple[Tensor, Tensor]:
    """Fills the paces' part of `grad_mixed`, and returns the gradients of the history and the gaps."""
    totals = call.history.new_empty(sizes.tasks)
    grad_gaps = call.history.new_empty(sizes.batch, sizes.heads, sizes.length)
    inputs = *_inputs(sizes, call, controls), clocks.streams, clocks.histories, grad_rates
    sizes.launch(_adjoint_totals, sizes.tasks, *inputs, totals, warps=1)
    grad_ends, grad_history = _pass(sizes, grad_after, totals, clocks.streams, backward=True)
    sizes.launch(_adjoint, sizes.tasks, *inputs, grad_ends, grad_mixed, grad_gaps, warps=1)
    return grad_history, grad_gaps.sum(1)


def _inputs(sizes: Sizes, call: Call, controls: Tensor) -> tuple[Tensor | int, ...]:
    real = optional(call.real, torch.bool, controls.device)
    gaps = optional(call.gaps, torch.float64, controls.device)
    return controls, *real, *gaps, sizes.length


def _pass(sizes: Sizes, first: Tensor, totals: Tensor, streams: Tensor, backward: bool) -> tuple[Tensor, Tensor]:
    so_far = torch.empty_like(totals)
    last = torch.empty_like(first)
    per_row = sizes.padded // sizes.chunk
    sizes.launch(_along, first.numel(), first, totals, streams, so_far, last, per_row, int(backward), warps=1)
    return so_far, last
