"""Values that lie across the threads of a program, one in each lane of a tensor.

Triton gives lane ``n`` to thread ``n % THREADS``. A scan in that order would cross the threads once for each value that
a thread holds. So the values are dealt out such that each thread has consecutive ones, and a scan crosses them once.
"""

# mypy: disable-error-code="no-untyped-def"
# Triton reads annotations as the types of arguments, so only constants have them.

import triton
import triton.language as tl


@triton.jit
def index(LANES: tl.constexpr, THREADS: tl.constexpr):
    """Which value each lane is dealt. The first and the last keep their lanes."""
    lane = tl.arange(0, LANES)
    return lane % THREADS * (LANES // THREADS) + lane // THREADS


@triton.jit
def in_order(dealt, THREADS: tl.constexpr):
    """Values that were dealt out by `index`, back in their own order."""
    return _transposed(dealt, dealt.shape[0] // THREADS)


@triton.jit
def pick(values, lane):
    """The value in one lane, for every thread."""
    return tl.sum(tl.gather(values, tl.full([1], lane, tl.int32), 0))


@triton.jit
def chain(gain, shift, THREADS: tl.constexpr):
    """Pass zero through the dealt maps ``sigma -> gain sigma + shift``: what enters each, and what leaves the last."""
    entering, leaving = _chain_in_order(in_order(gain, THREADS), in_order(shift, THREADS), THREADS)
    return _transposed(entering, THREADS), leaving


@triton.jit
def compose(gain, shift, next_gain, next_shift):
    """Two maps as one."""
    return gain * next_gain, shift * next_gain + next_shift


@triton.jit
def _chain_in_order(gain, shift, THREADS: tl.constexpr):
    """Neighbours are joined in pairs until each thread has one map."""
    MAPS: tl.constexpr = gain.shape[0]
    if MAPS > THREADS:
        first_gain, second_gain = tl.split(tl.reshape(gain, MAPS // 2, 2))
        first_shift, second_shift = tl.split(tl.reshape(shift, MAPS // 2, 2))
        pair_gain, pair_shift = compose(first_gain, first_shift, second_gain, second_shift)
        first, leaving = _chain_in_order(pair_gain, pair_shift, THREADS)
        entering = tl.reshape(tl.join(first, first_gain * first + first_shift), MAPS)
    else:
        lane = tl.arange(0, MAPS)
        _, passed = tl.associative_scan((gain, shift), 0, compose)
        entering = tl.where(lane == 0, 0.0, tl.gather(passed, tl.maximum(lane - 1, 0), 0))
        leaving = pick(passed, MAPS - 1)
    return entering, leaving


@triton.jit
def _transposed(values, ROWS: tl.constexpr):
    SIZE: tl.constexpr = values.shape[0]
    if ROWS > 1 and ROWS < SIZE:
        values = tl.reshape(tl.trans(tl.reshape(values, ROWS, SIZE // ROWS)), SIZE)
    return values
