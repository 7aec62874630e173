"""All states of `zoh` and `foh`, and their adjoint, in O(order^2) per step and with no tables.

    c' = c + D (c - f e_1) + w (f' - f)

``D`` is as in `rescaling`. ``w`` is zero for `zoh`; for `foh` it is the projection of the ramp on the
new piece. Sequences that share a clock run together, up to `most` at a time, and share both. The
state is kept in float64.

Each kernel runs the sequences ``first <= batch * channels + channel < stop``, with arrays as in
`interface.Backend`. `work` comes zeroed.
"""

from typing import TypeAlias

import numpy as np

from hippo_torch._common.schemes import RESET
from hippo_torch._legs.numba import rescaling
from hippo_torch._legs.numba.rescaling import Rescaling, new_rescaling
from hippo_torch._numba.jit import helper, inlined
from hippo_torch._numba.kinds import (
    Array,
    ContiguousDoubles1,
    ContiguousFloats1,
    ContiguousFloats3,
    Doubles1,
    Doubles2,
    Floats4,
    Pointer,
    StridedFloats3,
    StridedFloats4,
)
from hippo_torch._numba.memory import clear, copy
from hippo_torch._numba.simd import (
    BLOCK,
    LINE,
    array_at,
    lane_sum,
    load_block,
    moved,
    pointer,
    pointer_at,
    prefetch,
    store,
)

MOST_MEMBERS = 32

Job: TypeAlias = tuple[int, int, int, int]  # `first`, `stop`, `most`, and the degree of the hold
_Shape: TypeAlias = tuple[int, int, int]  # the batch, the channels and the order


def work_size(order: int, members: int) -> int:
    return rescaling.work_size(order, members) + (members + 1) * rescaling.padded(order)


@inlined
def shares(growth: float) -> tuple[float, float]:
    """How a step divides the new interval: ``r`` for the history, and ``e`` for itself."""
    r = 1.0 / (1.0 + growth)
    e = 1.0 if growth == np.inf else growth * r
    return r, e


@inlined
def write_carry(carry: ContiguousFloats1, c: Pointer, sample: float) -> None:
    """One sequence's carry: `c` in the working dtype, what rounding left out of it, and the last sample."""
    order = len(carry) // 2
    for i in range(order):
        carry[i] = c[i]
    for i in range(order):
        carry[order + i] = c[i] - carry[i]
    carry[2 * order] = sample


def forward(
    x: StridedFloats3,
    carry: ContiguousFloats3,
    states: Floats4,
    final: ContiguousFloats3,
    growth: Doubles2,
    table: ContiguousDoubles1,
    work: ContiguousDoubles1,
    job: Job,
) -> None:
    _forward(x, carry, states, final, growth, table, work, job)


def adjoint(
    grad_x: StridedFloats3,
    grad_carry: ContiguousFloats3,
    grad_states: StridedFloats4,
    grad_first: ContiguousFloats3,
    growth: Doubles2,
    table: ContiguousDoubles1,
    work: ContiguousDoubles1,
    job: Job,
) -> None:
    _adjoint(grad_x, grad_carry, grad_states, grad_first, growth, table, work, job)


def step(
    x_at: int,
    before_at: int,
    c_at: int,
    after_at: int,
    growth: ContiguousDoubles1,
    work: ContiguousDoubles1,
    shape: _Shape,
    table: ContiguousDoubles1,
    like: ContiguousFloats1,
    job: Job,
) -> bool:
    """As `single.forward`. `like` is any array of the samples' dtype."""
    x, before, c, after, clock = _arrays(x_at, before_at, c_at, after_at, growth, shape, like)
    _forward(x, before, c, after, clock, table, work, job)
    finite = True
    values = pointer(c, 0)
    for at in range(c.size):
        finite &= np.isfinite(values[at])
    return finite


def step_back(
    x_at: int,
    before_at: int,
    c_at: int,
    after_at: int,
    growth: ContiguousDoubles1,
    work: ContiguousDoubles1,
    shape: _Shape,
    table: ContiguousDoubles1,
    like: ContiguousFloats1,
    job: Job,
) -> None:
    """As `single.adjoint`."""
    x, before, c, after, clock = _arrays(x_at, before_at, c_at, after_at, growth, shape, like)
    _adjoint(x, after, c, before, clock, table, work, job)


@inlined
def _arrays(
    x_at: int,
    before_at: int,
    c_at: int,
    after_at: int,
    growth: ContiguousDoubles1,
    shape: _Shape,
    like: ContiguousFloats1,
) -> tuple[Array, ...]:
    """A step's memory, as the arrays of a call with one sample."""
    batch, channels, order = shape
    return (
        array_at(pointer_at(x_at, like), (batch, 1, channels)),
        array_at(pointer_at(before_at, like), (batch, channels, 2 * order + 1)),
        array_at(pointer_at(c_at, like), (batch, 1, channels, order)),
        array_at(pointer_at(after_at, like), (batch, channels, 2 * order + 1)),
        array_at(pointer(growth, 0), (len(growth), 1)),
    )


@helper
def _forward(
    x: StridedFloats3,
    carry: ContiguousFloats3,
    states: Floats4,
    final: ContiguousFloats3,
    growth: Doubles2,
    table: ContiguousDoubles1,
    work: ContiguousDoubles1,
    job: Job,
) -> None:
    start, stop, most, hold = job
    length = x.shape[1]
    channels = x.shape[2]
    order = carry.shape[2] // 2
    space, state, ramp = _workspace(table, work, order, most)
    size = space.size
    ahead = states.strides[1] // states.itemsize
    while start < stop:
        clock, members = _next_group(growth, channels, start, stop, most)
        for m in range(members):
            given = carry[divmod(start + m, channels)]
            for i in range(order):
                state[m * size + i] = np.float64(given[i]) + given[order + i]
        for k in range(length):
            if clock[k] > 0:
                row, channel = divmod(start, channels)
                for m in range(members):
                    for at in range(m * size, (m + 1) * size, BLOCK):
                        store(space.y, at, load_block(state, at))
                    for at in range(m * size + order, (m + 1) * size):
                        space.y[at] = 0
                    space.y[m * size] -= _sample_before(x, carry, row, k, channel)
                    row, channel = _following(row, channel, channels)
                r, e = shares(clock[k])
                rescaling.apply(space, r, e, members)
                if hold:
                    _fill_ramp(space, ramp, order, r, e)
            row, channel = divmod(start, channels)
            for m in range(members):
                c = moved(state, m * size)
                sample = np.float64(x[row, k, channel])
                if clock[k] > 0:
                    rise = 0.0
                    if hold:
                        rise = sample - _sample_before(x, carry, row, k, channel)
                    for at in range(0, size, BLOCK):
                        change = load_block(space.change, m * size + at) + rise * load_block(ramp, at)
                        store(c, at, load_block(c, at) + change)
                elif clock[k] < 0:
                    if clock[k] == RESET:
                        clear(c, size)
                    c[0] += sample
                target = pointer(states[row, k, channel], 0)
                copy(target, c, order)
                for i in range(0, order, LINE // states.itemsize):
                    prefetch(target, ahead + i)
                row, channel = _following(row, channel, channels)
        for m in range(members):
            row, channel = divmod(start + m, channels)
            write_carry(final[row, channel], moved(state, m * size), x[row, -1, channel])
        start += members


@helper
def _adjoint(
    grad_x: StridedFloats3,
    grad_carry: ContiguousFloats3,
    grad_states: StridedFloats4,
    grad_first: ContiguousFloats3,
    growth: Doubles2,
    table: ContiguousDoubles1,
    work: ContiguousDoubles1,
    job: Job,
) -> None:
    start, stop, most, hold = job
    length = grad_x.shape[1]
    channels = grad_x.shape[2]
    order = grad_carry.shape[2] // 2
    # A step also adds to the gradient of the sample before it, which is pending until that sample's turn.
    space, pending_gradients, ramp = _workspace(table, work, order, most)
    size = space.size
    ahead = -grad_states.strides[1] // grad_states.itemsize
    stride = grad_states.strides[3] // grad_states.itemsize
    while start < stop:
        clock, members = _next_group(growth, channels, start, stop, most)
        for m in range(members):
            given = grad_carry[divmod(start + m, channels)]
            pending_gradients[m] = given[-1]
            for i in range(size):
                space.y[m * size + i] = given[i] if i < order else 0.0
        for k in range(length - 1, -1, -1):
            row, channel = divmod(start, channels)
            for m in range(members):
                y = moved(space.y, m * size)
                source = pointer(grad_states[row, k, channel], 0)
                for i in range(order):
                    y[i] += source[i * stride]
                for i in range(0, order, LINE // grad_states.itemsize):
                    prefetch(source, ahead + i)
                row, channel = _following(row, channel, channels)
            if clock[k] > 0:
                r, e = shares(clock[k])
                rescaling.apply_transposed(space, r, e, members)
                if hold:
                    _fill_ramp(space, ramp, order, r, e)
            row, channel = divmod(start, channels)
            for m in range(members):
                y = moved(space.y, m * size)
                grad_sample = 0.0
                grad_previous = 0.0
                if clock[k] > 0:
                    grad_sample = _dot(y, ramp, size) if hold else 0.0
                    grad_previous = -space.change[m * size] - grad_sample
                    for at in range(0, size, BLOCK):
                        store(y, at, load_block(y, at) + load_block(space.change, m * size + at))
                elif clock[k] < 0:
                    grad_sample = y[0]
                    if clock[k] == RESET:
                        clear(y, size)
                grad_x[row, k, channel] = pending_gradients[m] + grad_sample
                pending_gradients[m] = grad_previous
                row, channel = _following(row, channel, channels)
        for m in range(members):
            first = grad_first[divmod(start + m, channels)]
            for i in range(order):
                first[i] = first[order + i] = space.y[m * size + i]
            first[-1] = pending_gradients[m]
        start += members


@inlined
def _workspace(
    table: ContiguousDoubles1, work: ContiguousDoubles1, order: int, most: int
) -> tuple[Rescaling, Pointer, Pointer]:
    """The rescaling, room for the states of `most` members, and room for ``w``."""
    space = new_rescaling(table, work, order, most)
    state = moved(space.change, most * space.size)
    return space, state, moved(state, most * space.size)


@inlined
def _next_group(growth: Doubles2, channels: int, start: int, stop: int, most: int) -> tuple[Doubles1, int]:
    """The clock of sequence `start`, and how many from it on run together."""
    if len(growth) == 1:
        return growth[0], min(most, stop - start)
    return growth[start // channels], min(most, stop - start, channels - start % channels)


@inlined
def _following(row: int, channel: int, channels: int) -> tuple[int, int]:
    if channel + 1 < channels:
        return row, channel + 1
    return row + 1, 0


@inlined
def _sample_before(x: StridedFloats3, carry: ContiguousFloats3, row: int, k: int, channel: int) -> float:
    if k == 0:
        return carry[row, channel, -1]
    return x[row, k - 1, channel]


@inlined
def _dot(left: Pointer, right: Pointer, size: int) -> float:
    total = load_block(left, 0) * load_block(right, 0)
    for at in range(BLOCK, size, BLOCK):
        total = total + load_block(left, at) * load_block(right, at)
    return lane_sum(total)


@inlined
def _fill_ramp(space: Rescaling, ramp: Pointer, order: int, r: float, e: float) -> None:
    """``w``. From degree 2 on it is ``4 e r^2 B P''(2 r - 1) / ((n - 1) n (n + 1) (n + 2))``: nothing cancels."""
    y = r - e
    scale = e * r * r
    ramp[0] = e / 2
    if order > 1:
        ramp[1] = e * (2 + y) / np.sqrt(12.0)
    older = 0.0
    old = scale * np.sqrt(1.25)
    for n in range(2, order):
        ramp[n] = old
        new = space.ramp[2 * n] * y * old - space.ramp[2 * n + 1] * older
        older = old
        old = new
