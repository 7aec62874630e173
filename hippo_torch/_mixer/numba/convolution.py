"""The causal depthwise convolution, and its adjoint, for the rows ``first <= row < stop``.

    y[t] = bias + sum over k of weight[k] x[window[k]]

Layout. `x` and `y` are (batch, length, channels), and `recent` and `following` (batch, taps - 1, channels), all with
adjacent channels. `window` holds the positions of the last real samples, oldest first. Those below zero count from
the end of `recent`, and ``-taps`` stands for a sample before the start of the stream.
"""

from hippo_torch._mixer.numba.loops import add, add_product, at, clear, copy
from hippo_torch._numba.jit import inlined
from hippo_torch._numba.kinds import Flags2, Integers1, Pointer, Reals1, Reals2, Reals3
from hippo_torch._numba.simd import pointer


def forward(
    x: Reals3, recent: Reals3, weight: Reals2, bias: Reals1, real: Flags2, opens: Flags2, y: Reals3, following: Reals3,
    window: Integers1, first: int, stop: int,
) -> None:  # fmt: skip
    taps, channels = weight.shape
    for row in range(first, stop):
        _begin(window)
        for t in range(x.shape[1]):
            if not at(real, row, t, True):
                continue
            _slide(window, t, at(opens, row, t, False))
            target = pointer(y[row, t], 0)
            copy(target, pointer(bias, 0), channels)
            for k in range(taps):
                if window[k] > -taps:
                    add_product(target, pointer(weight[k], 0), _sample(x, recent, row, window[k]), channels)
        for k in range(1, taps):
            if window[k] > -taps:
                copy(pointer(following[row, k - 1], 0), _sample(x, recent, row, window[k]), channels)
            else:
                clear(pointer(following[row, k - 1], 0), channels)


def adjoint(
    x: Reals3, recent: Reals3, weight: Reals2, real: Flags2, opens: Flags2, grad_y: Reals3, grad_following: Reals3,
    grad_x: Reals3, grad_recent: Reals3, grad_weights: Reals3, window: Integers1, first: int, stop: int,
) -> None:  # fmt: skip
    """Adds to `grad_recent`, and to `grad_weights` (batch, taps + 1, channels), whose last tap is the bias."""
    taps, channels = weight.shape
    for row in range(first, stop):
        _begin(window)
        for t in range(x.shape[1]):
            clear(pointer(grad_x[row, t], 0), channels)
            if not at(real, row, t, True):
                continue
            _slide(window, t, at(opens, row, t, False))
            given = pointer(grad_y[row, t], 0)
            add(pointer(grad_weights[row, taps], 0), given, channels)
            for k in range(taps):
                if window[k] > -taps:
                    add_product(_sample(grad_x, grad_recent, row, window[k]), pointer(weight[k], 0), given, channels)
                    add_product(pointer(grad_weights[row, k], 0), _sample(x, recent, row, window[k]), given, channels)
        for k in range(1, taps):
            if window[k] > -taps:
                add(_sample(grad_x, grad_recent, row, window[k]), pointer(grad_following[row, k - 1], 0), channels)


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
def _sample(x: Reals3, recent: Reals3, row: int, position: int) -> Pointer:
    return pointer(x[row, position], 0) if position >= 0 else pointer(recent[row, position], 0)
