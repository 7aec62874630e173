"""The four-number recurrence and its adjoint, in O(order) per step.

With ``s = a + b``, one step runs through ``i = 1 ... order``:

    sigma  = -(p f + q f') / s                  (once, to start)
    change = (i c_i + B_i sigma) / (1 + b i)
    sigma += B_i (c_i - b change)
    c_i   -= s change

The adjoint is the same sweep with ``i`` and time both running backwards and sigma started at zero.
The sigma that comes out, times ``p`` and ``q``, is the gradient of the step's two samples.

Layout. The chain through sigma is serial, so the vector lanes hold independent chains: `width`
sequences, each cut along the order into `segments` of `depth` coefficients. Each segment runs one
step behind the one that feeds it, so that even a single sequence fills the lanes. The *tape* holds
b, s and sigma for a stretch of time as (step, sequence); at each tick a window of `LANES` entries
slides `width` further along it, and so hands every sigma on to the next segment. Steps with
``s = 0`` pad both ends of the tape and change nothing.

The state is ``high + low``, each a plane of (depth, lane). Increments gather in ``low`` and move up
every `SETTLE` ticks, which keeps float32 from drifting on long streams.
"""

from typing import Any

import numba
import numpy as np

from hippo_torch._backends.numba.simd import (
    BLOCK,
    LANES,
    load,
    load_block,
    load_columns,
    load_repeated,
    pointer,
    prefetch,
    store,
)
from hippo_torch._math.schemes import START

SETTLE = 32
TAPE = 2048  # (step, sequence) entries laid out at a time

PLANES, TRACKS, FIELDS = 5, 7, 7

# No function here owns memory, so none needs Numba's reference counts.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, "fastmath": {"contract"}}
helper: Any = numba.njit(no_cpython_wrapper=True, **OPTIONS)


@helper
def _sweep(planes: Any, b: Any, s: Any, sigma: Any, at: int, size: int, backwards: bool) -> None:
    """One step in every lane."""
    high, low, degrees, roots = planes
    b, s, chain = load(b, at), load(s, at), load(sigma, at)
    row, stride = (size - LANES, -LANES) if backwards else (0, LANES)
    for _ in range(size // LANES):
        i, root = load(degrees, row), load(roots, row)
        c = load(high, row) + load(low, row)
        change = (i * c + root * chain) * (1.0 / (1.0 + b * i))
        chain = chain + root * (c - b * change)
        store(low, row, load(low, row) - s * change)
        row += stride
    store(sigma, at, chain)


@helper
def _settle(high: Any, low: Any, size: int) -> None:
    for row in range(0, size, LANES):
        before, rest = load(high, row), load(low, row)
        after = before + rest
        moved = after - before
        store(high, row, after)
        store(low, row, (before - (after - moved)) + (rest - moved))


@helper
def _write(planes: Any, target: Any, offsets: Any, shift: int, counts: Any, depth: int, ahead: int) -> None:
    """Copy ``counts[lane]`` values of each lane, summed over two planes, to ``target[offsets[lane] + shift :]``."""
    for group in range(0, LANES, BLOCK):
        for i in range(0, depth, BLOCK):
            columns = load_columns(planes, i * LANES + group, LANES)
            for j in range(BLOCK):
                if i + BLOCK <= counts[group + j]:
                    at = offsets[group + j] + shift + i
                    store(target, at, columns[j])
                    prefetch(target, at + ahead)


@helper
def _write_ends(planes: Any, target: Any, offsets: Any, shift: int, counts: Any) -> None:
    """What `_write` leaves when the order is no multiple of `BLOCK`."""
    for lane in range(LANES):
        for i in range(counts[lane] - counts[lane] % BLOCK, counts[lane]):
            target[offsets[lane] + shift + i] = planes[0][i * LANES + lane] + planes[1][i * LANES + lane]


@helper
def _add(
    plane: Any, source: Any, offsets: Any, shift: int, counts: Any, depth: int, ahead: int, stride: int, square: Any
) -> None:
    """The way back from `_write`: add to each lane from a source whose values are `stride` apart."""
    for group in range(0, LANES, BLOCK):
        for i in range(0, depth, BLOCK):
            for j in range(BLOCK):
                at, count = offsets[group + j] + shift + i * stride, counts[group + j] - i
                if count >= BLOCK and stride == 1:
                    store(square, j * BLOCK, load_block(source, at))
                    prefetch(source, at + ahead)
                elif count >= BLOCK and stride == 0:
                    store(square, j * BLOCK, load_repeated(source, at))
                else:
                    store(square, j * BLOCK, load_repeated(square, BLOCK * BLOCK))  # a zero
                    for n in range(min(count, BLOCK)):
                        square[j * BLOCK + n] = source[at + n * stride]
            columns = load_columns((square,), 0, BLOCK)
            for j in range(BLOCK):
                at = (i + j) * LANES + group
                store(plane, at, load_block(plane, at) + columns[j])


@helper
def step_numbers(rule: Any, growth: float) -> tuple[float, float, float, float]:
    """``b, s, p, q``, from the scheme's rule as in `Scheme.numbers`."""
    left = 0.0 if growth == START or growth == np.inf else growth
    right = 1.0 if growth == np.inf else left / (1.0 + left)
    a, b = rule[0] * left + rule[1] * right, rule[2] * left + rule[3] * right
    return b, a + b, rule[4] * left + rule[5] * right, rule[6] * left + rule[7] * right


@helper
def _lay_step(tape: Any, at: int, count: int, rule: Any, growth: float, backwards: bool) -> None:
    """Put one step on `count` entries of the tape. Forwards, p and q come scaled to start sigma."""
    b, s, p, q = step_numbers(rule, growth)
    if s != 0 and not backwards:
        p, q = -p / s, -q / s
    for entry in range(at, at + count):
        tape[0][entry], tape[1][entry], tape[2][entry], tape[3][entry] = b, s, p, q
        tape[4][entry] = growth == START


@helper
def _clear(target: Any, start: int, count: int) -> None:
    for at in range(start, start + count):
        target[at] = 0


def scratch_sizes(depth: int, width: int, length: int) -> tuple[int, int]:
    """The sizes of `work` and `index` for `run`."""
    return (PLANES * depth + 6) * LANES + TRACKS * (min(TAPE, length * width) + 3 * LANES), FIELDS * LANES


def run(
    x: Any,
    carry: Any,
    growth: Any,
    rule: Any,
    states: Any,
    final: Any,
    work: Any,
    index: Any,
    first: int,
    stop: int,
    width: int,
    depth: int,
    backwards: bool,
) -> None:
    """Run the sequences ``first <= batch * channels + channel < stop``.

    Forwards, `x` (batch, length, channels) and `carry` (batch, channels, 2 order + 1) are read, and
    `states` (batch, length, channels, order or 0) and `final` are written. Backwards, each array
    holds gradients: `states` and `carry` (that of the final carry) are read, and `x` and `final`
    (that of the first carry) are written. `growth` is (1 or batch, length); `work` comes zeroed.
    """
    length, channels, order = x.shape[1], x.shape[2], carry.shape[2] // 2
    segments, size, pad = LANES // width, depth * LANES, LANES - width
    row_stride, time_stride = states.strides[0] // x.itemsize, states.strides[1] // x.itemsize
    channel_stride, order_stride = states.strides[2] // x.itemsize, states.strides[3] // x.itemsize
    origin, direction = (length - 1, -1) if backwards else (0, 1)
    tick_stride = direction * time_stride

    at = -work.ctypes.data % 64 // x.itemsize
    high, low, zeros = pointer(work, at), pointer(work, at + size), pointer(work, at + 2 * size)
    degrees, roots = pointer(work, at + 3 * size), pointer(work, at + 4 * size)
    at += PLANES * size
    leading, square = pointer(work, at), pointer(work, at + LANES)
    at, track = at + 5 * LANES, min(TAPE, length * width) + 3 * LANES
    b, s, p = pointer(work, at), pointer(work, at + track), pointer(work, at + 2 * track)
    q, opens = pointer(work, at + 3 * track), pointer(work, at + 4 * track)
    sigma, f = pointer(work, at + 5 * track), pointer(work, at + 6 * track)
    tape, numbers, shared = (b, s, p, q, opens), pointer(rule, 0), len(growth) == 1
    rows, columns, lags = pointer(index, 0), pointer(index, LANES), pointer(index, 2 * LANES)
    in_carry, in_states = pointer(index, 3 * LANES), pointer(index, 4 * LANES)
    counts, due = pointer(index, 5 * LANES), pointer(index, 6 * LANES)
    carried, ended, history = pointer(carry, 0), pointer(final, 0), pointer(states, 0)

    # The highest lanes see each step first. Places past the order keep i = B_i = 0, and pass sigma on.
    for place in range(segments):
        segment = place if backwards else segments - 1 - place
        for i in range(min(depth, order - segment * depth)):
            degree = segment * depth + i + 1
            root = np.sqrt(2.0 * degree - 1.0)
            for at in range(i * LANES + place * width, i * LANES + (place + 1) * width):
                degrees[at], roots[at] = degree, root

    for start in range(first, stop, width):
        members = min(width, stop - start)
        for lane in range(LANES):
            place, member = divmod(lane, width)
            lags[lane] = segments - 1 - place
            below = (place if backwards else lags[lane]) * depth
            rows[lane], columns[lane] = divmod(start + member, channels)
            counts[lane] = max(0, min(depth, order - below)) if member < members else 0
            leading[lane] = 1.0 if below == 0 else 0.0
            in_carry[lane] = (start + member) * carry.shape[2] + below
            in_states[lane] = rows[lane] * row_stride + columns[lane] * channel_stride + below * order_stride
            in_states[lane] += origin * time_stride - lags[lane] * tick_stride
        _clear(high, 0, 2 * size)
        _add(high, carried, in_carry, 0, counts, depth, 0, 1, square)
        if not backwards:
            _add(low, carried, in_carry, order, counts, depth, 0, 1, square)
        # The last slot of `final` follows the latest sample, or the gradient owed to it.
        for m in range(members):
            final[rows[m], columns[m], 2 * order] = carry[rows[m], columns[m], 2 * order]

        for done in range(0, length, TAPE // width):
            steps = min(TAPE // width, length - done)
            begin = origin + direction * done
            _clear(b, -LANES, TRACKS * track)
            for m in range(1 if shared else members):
                clock = 0 if shared else rows[m]
                for n in range(steps):
                    step = growth[clock, begin + direction * n]
                    _lay_step(tape, pad + n * width + m, members if shared else 1, numbers, step, backwards)
            if not backwards:
                for m in range(members):
                    f[pad - width + m] = final[rows[m], columns[m], 2 * order]
                    samples = x[rows[m], begin : begin + steps, columns[m]]
                    for n in range(steps):
                        f[pad + n * width + m] = samples[n]
                    final[rows[m], columns[m], 2 * order] = samples[-1]
                for at in range(pad, pad + steps * width):
                    sigma[at] = p[at] * f[at - width] + q[at] * f[at]

            for tick in range(steps + segments - 1):
                at, shift = tick * width, (done + tick) * tick_stride
                if states.shape[3] and (tick < segments or tick >= steps):
                    for lane in range(LANES):
                        due[lane] = counts[lane] if 0 <= tick - lags[lane] < steps else 0
                if backwards:
                    if states.shape[3]:
                        _add(low, history, in_states, shift, due, depth, 2 * tick_stride, order_stride, square)
                    store(f, at, load(high, 0) + load(low, 0))
                else:
                    store(low, 0, load(low, 0) + load(leading, 0) * load(opens, at) * load(f, at))
                _sweep((high, low, degrees, roots), b, s, sigma, at, size, backwards)
                if states.shape[3] and not backwards:
                    _write((high, low), history, in_states, shift, due, depth, 2 * tick_stride)
                    if order % BLOCK:
                        _write_ends((high, low), history, in_states, shift, due)
                if tick % SETTLE == SETTLE - 1 or tick == steps + segments - 2:
                    _settle(high, low, size)

            for m in range(members if backwards else 0):
                owed, gradients = final[rows[m], columns[m], 2 * order], x[rows[m], :, columns[m]]
                for n in range(steps):
                    at = pad + n * width + m
                    gradients[begin - n] = owed + q[at] * sigma[at] + opens[at] * f[at]
                    owed = p[at] * sigma[at]
                final[rows[m], columns[m], 2 * order] = owed

        for half in range(2):
            planes = low if half and not backwards else high, zeros
            _write(planes, ended, in_carry, half * order, counts, depth, 0)
            _write_ends(planes, ended, in_carry, half * order, counts)
