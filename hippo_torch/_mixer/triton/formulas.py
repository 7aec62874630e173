"""The small formulas that several kernels share."""

# mypy: disable-error-code="no-untyped-def"
# Triton reads annotations as the types of arguments, so only constants have them.

import triton
import triton.language as tl

from hippo_torch._mixer import call

FASTEST = tl.constexpr(call.FASTEST)
KEY_FLOOR = tl.constexpr(call.KEY_FLOOR)


@triton.jit
def silu_and_slope(x):
    share = tl.sigmoid(x)
    return x * share, share + x * share * (1 - share)


@triton.jit
def is_finite(x):
    return tl.abs(x) < float("inf")


@triton.jit
def flag(flags, stride, row, t, wanted, absent: tl.constexpr):
    """``flags[row, t]`` where that is `wanted`, and else False. All flags are `absent` if their `stride` is -1."""
    return wanted & (tl.load(flags + row * stride + t, wanted & (t * 0 + stride >= 0), absent) != 0)


@triton.jit
def key_scale(squared_length):
    return 1 / tl.sqrt(squared_length + KEY_FLOOR)


@triton.jit
def duration_of(pace, gaps, gaps_row, row, t, live):
    """The duration in float64, and its derivatives by the pace and by the gap."""
    gap = tl.load(gaps + row * gaps_row + t, live & (t * 0 + gaps_row >= 0), 1.0)
    free = 1 + pace.to(tl.float64)
    v = tl.where(free < 0, 0.0, tl.where(free > FASTEST, FASTEST, free))  # `clamp` would drop a NaN
    by_gap = tl.where(live, 0.5 * v * (1 + v), 0.0)
    return gap * by_gap, tl.where(live & (v == free), gap * (v + 0.5), 0.0), by_gap


@triton.jit
def horizon_of(head, HORIZONS: tl.constexpr, HEADS: tl.constexpr):
    horizon = tl.zeros(head.shape, tl.float64)
    for each in tl.static_range(HEADS):
        horizon = tl.where(head == each, tl.full(head.shape, HORIZONS[each], tl.float64), horizon)
    return horizon


@triton.jit
def window_of(history, horizon):
    """What a duration is weighed against: ``rate = duration / (duration + window)``."""
    return tl.where(1 + history > horizon, horizon, 1 + history)


@triton.jit
def substitute(c, sigma, rate, n):
    """Coefficient `n` of a step, which takes ``rate * slope`` from `c`. Returns that slope, and the next sigma.

    Sigma starts as minus what the step writes. Run from the last `n` down, this is the transposed step.
    """
    degree = tl.full((), 1, c.dtype) + n
    root = tl.sqrt(2 * degree - 1)
    slope = (degree * c + root * sigma) / (1 + rate * (0.5 * degree))
    return slope, sigma + root * (c - 0.5 * rate * slope)
