"""One position from the convolution to the norm, in one kernel, for generation. It follows `definition.mix`.

Layout. The tensors come as addresses, since making arrays of them would take longer than the arithmetic. All are
contiguous and shaped as in `Call` without the axis of time, but `weight` is (mixed, taps), as `nn.Conv1d` has it.
Each pass runs along all the channels, so the coefficients are read and written once, in order.
"""

import math

import numpy as np

from hippo_torch._mixer.call import KEY_FLOOR
from hippo_torch._mixer.numba.controls import duration_of, half_rate
from hippo_torch._mixer.numba.loops import clear, copy
from hippo_torch._mixer.numba.norm import normalize
from hippo_torch._mixer.numba.vectors import load_some, sigmoid, store_some
from hippo_torch._numba.jit import helper
from hippo_torch._numba.kinds import Doubles1, Floats1, Pointer
from hippo_torch._numba.simd import LANES, moved, pointer, pointer_at


def scratch_size(inner: int, keys: int, mixed: int) -> int:
    return mixed + (keys + 3) * inner


def forward(
    signals: int, controls: int, weight: int, bias: int, skip: int, recent: int, coefficients: int, history: int,
    y: int, next_recent: int, next_coefficients: int, next_history: int, horizons: Doubles1, scratch: Floats1,
    inner: int, keys: int, order: int, taps: int, first: int, stop: int,
) -> None:  # fmt: skip
    """Serves the rows ``first <= row < stop``."""
    heads = len(horizons)
    shared = keys * order + keys + heads
    mixed = inner + shared
    value = pointer(scratch, 0)
    query = moved(value, inner)
    key = moved(query, keys * order)
    pace = moved(key, keys)
    b = moved(value, mixed)  # for each channel
    for row in range(first, stop):
        inputs = moved(pointer_at(signals, scratch), row * 2 * inner)
        copy(value, inputs, inner)
        copy(query, moved(pointer_at(controls, scratch), row * shared), shared)
        earlier = moved(pointer_at(recent, scratch), row * (taps - 1) * mixed)
        following = moved(pointer_at(next_recent, scratch), row * (taps - 1) * mixed)
        _convolve(value, earlier, following, pointer_at(weight, scratch), pointer_at(bias, scratch), taps, mixed)
        _silu(value, value, inner)
        _make_unit(key, keys)

        for head in range(heads):
            past = pointer_at(history, horizons)[row * heads + head]
            duration = duration_of(pace[head], 1.0)
            pointer_at(next_history, horizons)[row * heads + head] = past + duration
            b[head] = half_rate(duration, past, horizons[head])
        for i in range(heads, inner):
            b[i] = b[i - heads]

        read = moved(pointer_at(y, scratch), row * inner)
        before = moved(pointer_at(coefficients, scratch), row * keys * order * inner)
        after = moved(pointer_at(next_coefficients, scratch), row * keys * order * inner)
        _remember(before, after, read, value, query, key, b, moved(b, inner), keys, order, inner)

        opened = moved(b, inner)
        _silu(opened, moved(inputs, inner), inner)
        skips = pointer_at(skip, scratch)
        for i in range(inner):
            read[i] = (read[i] + skips[i] * value[i]) * opened[i]
        normalize(read, inner)


@helper
def _convolve(
    x: Pointer, recent: Pointer, following: Pointer, weight: Pointer, bias: Pointer, taps: int, mixed: int
) -> None:
    """In place."""
    if taps > 1:
        copy(following, moved(recent, mixed), (taps - 2) * mixed)
        copy(moved(following, (taps - 2) * mixed), x, mixed)
    for i in range(mixed):
        total = bias[i]
        for k in range(taps - 1):
            total += weight[i * taps + k] * recent[k * mixed + i]
        x[i] = total + weight[i * taps + taps - 1] * x[i]


@helper
def _silu(target: Pointer, source: Pointer, count: int) -> None:
    for i in range(0, count, LANES):
        x = load_some(moved(source, i), min(LANES, count - i))
        store_some(moved(target, i), min(LANES, count - i), x * sigmoid(x))


@helper
def _make_unit(key: Pointer, keys: int) -> None:
    total = KEY_FLOOR
    for j in range(keys):
        total += np.float64(key[j]) * key[j]
    for j in range(keys):
        key[j] /= math.sqrt(total)


@helper
def _remember(
    before: Pointer, after: Pointer, read: Pointer, value: Pointer, query: Pointer, key: Pointer, b: Pointer,
    scratch: Pointer, keys: int, order: int, inner: int,
) -> None:  # fmt: skip
    """Takes the step of `definition.step` from `before` to `after`, and lets the query read the result."""
    working = type(b[0])
    inverse = scratch
    sigmas = moved(scratch, inner)
    clear(read, inner)
    for j in range(keys):
        for i in range(inner):
            sigmas[j * inner + i] = -key[j] * value[i]
    for n in range(order):
        degree = working(n + 1)
        root = working(math.sqrt(2 * n + 1))
        for i in range(inner):
            inverse[i] = working(1) / (working(1) + b[i] * degree)
        for j in range(keys):
            source = moved(before, (j * order + n) * inner)
            target = moved(after, (j * order + n) * inner)
            sigma = moved(sigmas, j * inner)
            asked = query[j * order + n]
            for i in range(inner):
                c = source[i]
                half = b[i] * inverse[i] * (degree * c + root * sigma[i])
                sigma[i] += root * (c - half)
                c -= half + half
                target[i] = c
                read[i] += asked * c
