"""The causal depthwise convolution, and its adjoint, for the rows ``first <= row < stop``.

    y[t] = bias + sum over k of weight[k] x[window[k]]

Layout. `x` and `y` are (batch, length, channels), and `recent` and `following` (batch, taps - 1, channels). `window` is
scratch for the positions of the last real samples, oldest first. Those below zero count from the end of `recent`, and
``-taps`` stands for a sample before the start of the stream.
"""

from hippo_torch._mixer.numba.loops import WIDE, add, at, clear, copy
from hippo_torch._numba.jit import helper, inlined
from hippo_torch._numba.kinds import Flags2, Floats1, Floats2, Floats3, Integers1, Pointer
from hippo_torch._numba.simd import load_pair, pointer, store


def forward(
    x: Floats3, recent: Floats3, weight: Floats2, bias: Floats1, y: Floats3, following: Floats3, real: Flags2,
    starts_stream: Flags2, window: Integers1, first: int, stop: int,
) -> None:  # fmt: skip
    taps, channels = weight.shape
    for row in range(first, stop):
        _begin(window)
        for t in range(x.shape[1]):
            if not at(real, row, t, True):
                continue
            _slide(window, t, at(starts_stream, row, t, False))
            target = pointer(y[row, t], 0)
            total = pointer(bias, 0)
            for k in range(taps):
                if window[k] > -taps:
                    _add_product(target, total, pointer(weight[k], 0), _sample(x, recent, row, window[k]), channels)
                    total = target
        for k in range(1, taps):
            if window[k] > -taps:
                copy(pointer(following[row, k - 1], 0), _sample(x, recent, row, window[k]), channels)
            else:
                clear(pointer(following[row, k - 1], 0), channels)


def adjoint(
    x: Floats3, recent: Floats3, weight: Floats2, grad_y: Floats3, grad_following: Floats3, grad_x: Floats3,
    grad_recent: Floats3, grad_weights: Floats3, real: Flags2, starts_stream: Flags2, window: Integers1, first: int,
    stop: int,
) -> None:  # fmt: skip
    """Adds to `grad_recent`, and to `grad_weights` (batch, taps + 1, channels), whose last tap is the bias."""
    taps, channels = weight.shape
    for row in range(first, stop):
        _begin(window)
        for t in range(x.shape[1]):
            clear(pointer(grad_x[row, t], 0), channels)
            if not at(real, row, t, True):
                continue
            _slide(window, t, at(starts_stream, row, t, False))
            given = pointer(grad_y[row, t], 0)
            add(pointer(grad_weights[row, taps], 0), given, channels)
            for k in range(taps):
                if window[k] > -taps:
                    grad_sample = _sample(grad_x, grad_recent, row, window[k])
                    _add_product(grad_sample, grad_sample, pointer(weight[k], 0), given, channels)
                    grad_tap = pointer(grad_weights[row, k], 0)
                    _add_product(grad_tap, grad_tap, _sample(x, recent, row, window[k]), given, channels)
        for k in range(1, taps):
            if window[k] > -taps:
                add(_sample(grad_x, grad_recent, row, window[k]), pointer(grad_following[row, k - 1], 0), channels)


@helper
def _add_product(target: Pointer, term: Pointer, left: Pointer, right: Pointer, count: int) -> None:
    """``target = term + left right``, where `term` may be `target`."""
    whole = count - count % WIDE
    for i in range(0, whole, WIDE):
        store(target, i, load_pair(term, i) + load_pair(left, i) * load_pair(right, i))
    for i in range(whole, count):
        target[i] = term[i] + left[i] * right[i]


@inlined
def _begin(window: Integers1) -> None:
    for k in range(len(window)):
        window[k] = k - len(window)


@inlined
def _slide(window: Integers1, t: int, opening: bool) -> None:
    for k in range(len(window) - 1):
        window[k] = -len(window) if opening else window[k + 1]
    window[len(window) - 1] = t


@inlined
def _sample(x: Floats3, recent: Floats3, row: int, position: int) -> Pointer:
    return pointer(x[row, position], 0) if position >= 0 else pointer(recent[row, position], 0)
