"""A `Buffer` holds what each step needs and leaves, for a stretch of time, as (step, sequence of the tile).

At each tick a window of `LANES` entries slides `width` further along it, and so hands every sigma on
to the next segment. Steps with ``s = 0`` pad both ends, and change nothing.
"""

from typing import NamedTuple

import numpy as np

from hippo_torch._legs.numba.tile import Tile
from hippo_torch._numba.jit import helper, inlined
from hippo_torch._numba.kinds import ContiguousDoubles2, ContiguousFloats3, Doubles2, Pointer, StridedFloats3
from hippo_torch._numba.memory import clear
from hippo_torch._numba.simd import LANES, moved, pointer, smaller

ENTRIES = 2048  # laid out at a time
TRACKS = 10  # the pointers in a `Buffer`
MARGIN = 3 * LANES  # each track is this much longer than its entries


class Buffer(NamedTuple):
    size: int  # of a track
    b: Pointer  # this and the next three: the numbers of the step, as in the recurrence in `kernels`
    s: Pointer
    p: Pointer
    q: Pointer
    marks: Pointer  # `START` or `RESET` where a stream starts, and else zero
    sigma: Pointer
    f: Pointer  # the sample
    grad_first_sample: Pointer  # for the adjoint: the gradient of a stream's first sample
    along: Pointer  # for the growth's gradient: the products of the forward change with the adjoint's state,
    across: Pointer  # and with the adjoint's change


@helper
def new_buffer(work: Pointer, width: int, length: int) -> Buffer:
    size = -(-smaller(ENTRIES, length * width) // LANES) * LANES + MARGIN
    b = moved(work, LANES)  # the sample before the first step lies ahead of entry 0
    return Buffer(
        size=size,
        b=b,
        s=moved(b, size),
        p=moved(b, 2 * size),
        q=moved(b, 3 * size),
        marks=moved(b, 4 * size),
        sigma=moved(b, 5 * size),
        f=moved(b, 6 * size),
        grad_first_sample=moved(b, 7 * size),
        along=moved(b, 8 * size),
        across=moved(b, 9 * size),
    )


@inlined
def step_numbers(rule: Pointer, growth: float) -> tuple[float, float, float, float]:
    """``b, s, p, q``, from the scheme's rule as in `Scheme.numbers`."""
    left = 0.0 if growth < 0 or growth == np.inf else growth
    right = 1.0 if growth == np.inf else left / (1.0 + left)
    return _combined(rule, left, right)


@inlined
def _combined(rule: Pointer, left: float, right: float) -> tuple[float, float, float, float]:
    a = rule[0] * left + rule[1] * right
    b = rule[2] * left + rule[3] * right
    p = rule[4] * left + rule[5] * right
    q = rule[6] * left + rule[7] * right
    return b, a + b, p, q


@inlined
def _entry(tile: Tile, step: int, member: int) -> int:
    return LANES + (step - 1) * tile.width + member


@helper
def lay_steps(
    buffer: Buffer, tile: Tile, growth: Doubles2, rule: ContiguousDoubles2, members: int, begin: int, steps: int
) -> None:
    """Wipe the buffer, and put the numbers of `steps` steps on it."""
    clear(moved(buffer.b, -LANES), TRACKS * buffer.size)
    numbers = pointer(rule, 0)
    shared = len(growth) == 1
    for m in range(1 if shared else members):
        clock = growth[0 if shared else tile.rows[m], begin : begin + steps]
        for n in range(steps):
            b, s, p, q = step_numbers(numbers, clock[n])
            mark = smaller(clock[n], 0.0)
            first = _entry(tile, n, m)
            if shared:
                for at in range(first, first + members):
                    buffer.b[at] = b
                    buffer.s[at] = s
                    buffer.p[at] = p
                    buffer.q[at] = q
                    buffer.marks[at] = mark
            else:
                buffer.b[first] = b
                buffer.s[first] = s
                buffer.p[first] = p
                buffer.q[first] = q
                buffer.marks[first] = mark


@helper
def lay_samples(
    buffer: Buffer, tile: Tile, x: StridedFloats3, carry: ContiguousFloats3, members: int, begin: int, steps: int
) -> None:
    """Put the samples on the buffer, and start each sigma from them."""
    for m in range(members):
        row = tile.rows[m]
        channel = tile.channels[m]
        if begin:
            buffer.f[_entry(tile, -1, m)] = x[row, begin - 1, channel]
        else:
            buffer.f[_entry(tile, -1, m)] = carry[row, channel, -1]
        samples = x[row, begin : begin + steps, channel]
        for n in range(steps):
            buffer.f[_entry(tile, n, m)] = samples[n]
    zero = x.dtype.type(0)
    for at in range(_entry(tile, 0, 0), _entry(tile, steps, 0)):
        s = buffer.s[at]
        drive = buffer.p[at] * buffer.f[at - tile.width] + buffer.q[at] * buffer.f[at]
        buffer.sigma[at] = -drive / s if s != 0 else zero  # so that a NaN before a reset does not cross it


@helper
def collect_samples(
    buffer: Buffer,
    tile: Tile,
    grad_x: StridedFloats3,
    grad_first: ContiguousFloats3,
    members: int,
    begin: int,
    steps: int,
) -> None:
    """Take the samples' gradients off the buffer.

    A step also adds to the gradient of the sample before it. Between stretches, that waits in the last slot of
    `grad_first`.
    """
    for m in range(members):
        row = tile.rows[m]
        channel = tile.channels[m]
        pending_gradient = grad_first[row, channel, -1]
        gradients = grad_x[row, begin : begin + steps, channel]
        for n in range(steps - 1, -1, -1):
            at = _entry(tile, n, m)
            gradients[n] = pending_gradient + buffer.q[at] * buffer.sigma[at] + buffer.grad_first_sample[at]
            pending_gradient = buffer.p[at] * buffer.sigma[at]
        grad_first[row, channel, -1] = pending_gradient


@helper
def collect_growth(
    buffer: Buffer,
    tile: Tile,
    growth: Doubles2,
    rule: ContiguousDoubles2,
    grad_growth: ContiguousFloats3,
    members: int,
    begin: int,
    steps: int,
) -> None:
    """Take the growth's gradient off the buffer, by the formula in `kernels`."""
    for m in range(members):
        row = tile.rows[m]
        clock = growth[0 if len(growth) == 1 else row, begin : begin + steps]
        gradients = grad_growth[row, begin : begin + steps, tile.channels[m]]
        for n in range(steps):
            at = _entry(tile, n, m)
            db, ds, dp, dq = _combined(pointer(rule, 0), 1.0, 1.0 / (1.0 + clock[n]) ** 2)
            s = buffer.s[at]
            before = buffer.f[at - tile.width]
            sample = buffer.f[at]
            held = (buffer.p[at] * before + buffer.q[at] * sample) / s if s != 0 else 0.0
            drive = dp * before + dq * sample - ds * held
            gradient = db * s * buffer.across[at] - ds * buffer.along[at] + drive * buffer.sigma[at]
            gradients[n] = gradient if 0 <= clock[n] < np.inf else 0.0
