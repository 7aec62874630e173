"""A `Buffer` holds what each step needs and leaves, for a stretch of time, as (step, sequence of the tile).

At each tick a window of `LANES` entries slides `width` further along it, and so hands every sigma on
to the next segment. Steps with ``s = 0`` pad both ends, and change nothing.
"""

from typing import Any, NamedTuple

import numpy as np

from hippo_torch._legs.numba.tile import Tile, clear
from hippo_torch._numba.jit import helper, inlined
from hippo_torch._numba.simd import LANES, moved, pointer, smaller

ENTRIES = 2048  # laid out at a time
TRACKS, MARGIN = 10, 3 * LANES  # each track is this much longer than its entries


class Buffer(NamedTuple):
    size: int  # of a track
    b: Any
    s: Any
    p: Any
    q: Any
    opens: Any  # `START` or `RESET` where a stream opens
    sigma: Any
    f: Any
    opened: Any  # for the adjoint: the gradient of a stream's first sample
    along: Any  # for the growth's gradient: the products of the forward change with the adjoint's state,
    across: Any  # and with the adjoint's change


@helper
def new_buffer(work: Any, width: int, length: int) -> Buffer:
    size = -(-smaller(ENTRIES, length * width) // LANES) * LANES + MARGIN
    b = moved(work, LANES)  # the sample before the first step lies ahead of entry 0
    return Buffer(
        size=size,
        b=b,
        s=moved(b, size),
        p=moved(b, 2 * size),
        q=moved(b, 3 * size),
        opens=moved(b, 4 * size),
        sigma=moved(b, 5 * size),
        f=moved(b, 6 * size),
        opened=moved(b, 7 * size),
        along=moved(b, 8 * size),
        across=moved(b, 9 * size),
    )


@inlined
def step_numbers(rule: Any, growth: float) -> tuple[float, float, float, float]:
    """``b, s, p, q``, from the scheme's rule as in `Scheme.numbers`."""
    left = 0.0 if growth < 0 or growth == np.inf else growth
    return _combined(rule, left, 1.0 if growth == np.inf else left / (1.0 + left))


@inlined
def _combined(rule: Any, left: float, right: float) -> tuple[float, float, float, float]:
    a, b = rule[0] * left + rule[1] * right, rule[2] * left + rule[3] * right
    return b, a + b, rule[4] * left + rule[5] * right, rule[6] * left + rule[7] * right


@inlined
def _entry(tile: Tile, step: int, member: int) -> int:
    return LANES + (step - 1) * tile.width + member


@helper
def lay_steps(buffer: Buffer, tile: Tile, growth: Any, rule: Any, members: int, begin: int, steps: int) -> None:
    """Wipe the buffer, and put the numbers of `steps` steps on it."""
    clear(moved(buffer.b, -LANES), TRACKS * buffer.size)
    numbers, shared = pointer(rule, 0), len(growth) == 1
    for m in range(1 if shared else members):
        clock = growth[0 if shared else tile.rows[m], begin : begin + steps]
        for n in range(steps):
            (b, s, p, q), mark, first = step_numbers(numbers, clock[n]), smaller(clock[n], 0.0), _entry(tile, n, m)
            if shared:
                for at in range(first, first + members):
                    buffer.b[at], buffer.s[at], buffer.p[at], buffer.q[at], buffer.opens[at] = b, s, p, q, mark
            else:
                buffer.b[first], buffer.s[first], buffer.p[first], buffer.q[first] = b, s, p, q
                buffer.opens[first] = mark


@helper
def lay_samples(buffer: Buffer, tile: Tile, x: Any, carry: Any, members: int, begin: int, steps: int) -> None:
    """Put the samples on the buffer, and start each sigma from them."""
    for m in range(members):
        row, channel = tile.rows[m], tile.channels[m]
        buffer.f[_entry(tile, -1, m)] = x[row, begin - 1, channel] if begin else carry[row, channel, -1]
        samples = x[row, begin : begin + steps, channel]
        for n in range(steps):
            buffer.f[_entry(tile, n, m)] = samples[n]
    zero = x.dtype.type(0)
    for at in range(_entry(tile, 0, 0), _entry(tile, steps, 0)):
        s, drive = buffer.s[at], buffer.p[at] * buffer.f[at - tile.width] + buffer.q[at] * buffer.f[at]
        buffer.sigma[at] = -drive / s if s != 0 else zero  # a NaN before a reset must stay there


@helper
def collect_samples(buffer: Buffer, tile: Tile, grad_x: Any, first: Any, members: int, begin: int, steps: int) -> None:
    """Take the samples' gradients off the buffer. The last slot of `first` holds what is owed to the sample before."""
    for m in range(members):
        row, channel = tile.rows[m], tile.channels[m]
        owed, gradients = first[row, channel, -1], grad_x[row, begin : begin + steps, channel]
        for n in range(steps - 1, -1, -1):
            at = _entry(tile, n, m)
            gradients[n] = owed + buffer.q[at] * buffer.sigma[at] + buffer.opened[at]
            owed = buffer.p[at] * buffer.sigma[at]
        first[row, channel, -1] = owed


@helper
def collect_growth(
    buffer: Buffer, tile: Tile, growth: Any, rule: Any, grad_growth: Any, members: int, begin: int, steps: int
) -> None:
    """Take the growth's gradient off the buffer, by the formula in `kernels`."""
    for m in range(members):
        row = tile.rows[m]
        clock = growth[0 if len(growth) == 1 else row, begin : begin + steps]
        gradients = grad_growth[row, begin : begin + steps, tile.channels[m]]
        for n in range(steps):
            at = _entry(tile, n, m)
            db, ds, dp, dq = _combined(pointer(rule, 0), 1.0, 1.0 / (1.0 + clock[n]) ** 2)
            s, before, sample = buffer.s[at], buffer.f[at - tile.width], buffer.f[at]
            held = (buffer.p[at] * before + buffer.q[at] * sample) / s if s != 0 else 0.0
            drive = dp * before + dq * sample - ds * held
            gradient = db * s * buffer.across[at] - ds * buffer.along[at] + drive * buffer.sigma[at]
            gradients[n] = gradient if 0 <= clock[n] < np.inf else 0.0
