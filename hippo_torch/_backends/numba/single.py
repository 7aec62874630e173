"""One step of the recurrence in `kernels`, or of its adjoint, for streams fed a sample at a time.

Here the cost is all overhead, so there is no tiling, and tensors come as the addresses of their
contiguous memory: `x` (sequences,), `c` (sequences, order), and two carries.
"""

from typing import Any

import numpy as np

from hippo_torch._backends.numba.kernels import helper, step_numbers
from hippo_torch._backends.numba.simd import pointer, pointer_at

_GROUP = 4


@helper
def _chain(passed: Any, weight: Any, values: Any, chains: Any, ends: Any, back: bool) -> None:
    """Run sigma from `ends` through the order and back into `ends`. Four chains hide each other's latency."""
    s0, s1, s2, s3 = ends[0], ends[1], ends[2], ends[3]
    for place in range(len(passed)):
        i = np.uint64(len(passed) - 1 - place if back else place)  # unsigned, so that it needs no wraparound
        gain, share = passed[i], weight[i]
        chains[0, i], chains[1, i], chains[2, i], chains[3, i] = s0, s1, s2, s3
        s0, s1 = gain * s0 + share * values[0, i], gain * s1 + share * values[1, i]
        s2, s3 = gain * s2 + share * values[2, i], gain * s3 + share * values[3, i]
    ends[0], ends[1], ends[2], ends[3] = s0, s1, s2, s3


def run(
    x_at: int,
    carry_at: int,
    c_at: int,
    final_at: int,
    sequences: int,
    degrees: Any,
    rule: Any,
    growth: float,
    back: bool,
) -> bool:
    """Read `x` and `carry`, write `c` and `final`, and say whether they are finite.

    Going `back`, all hold gradients: `c` and `carry` are read, `x` and `final` written.
    `degrees` is ``i`` and ``B_i``, as (2, order) in the working precision.
    """
    order, real = degrees.shape[1], degrees.dtype.type
    size = 2 * order + 1
    x, c = pointer_at(x_at, degrees), pointer_at(c_at, degrees)
    carry, final = pointer_at(carry_at, degrees), pointer_at(final_at, degrees)
    numbers = step_numbers(pointer(rule, 0), growth)
    b, s, p, q = real(numbers[0]), real(numbers[1]), real(numbers[2]), real(numbers[3])
    work = np.zeros((3 + 2 * _GROUP, order), degrees.dtype)
    for i in range(order):
        inverse = real(1) / (real(1) + b * degrees[0, i])
        work[0, i], work[1, i] = degrees[0, i] * inverse, degrees[1, i] * inverse
        work[2, i] = real(1) - b * degrees[1, i] * work[1, i]
    own, weight, passed, values, chains = work[0], work[1], work[2], work[3 : 3 + _GROUP], work[3 + _GROUP :]
    ends = np.zeros(_GROUP, degrees.dtype)

    finite = True
    for first in range(0, sequences, _GROUP):
        members = min(_GROUP, sequences - first)
        for m in range(members):
            n, value = first + m, values[m]
            other, at = (c, n * order) if back else (carry, n * size + order)
            for i in range(order):
                value[i] = carry[n * size + i] + other[at + i]
            ends[m] = real(0) if back else -(p * carry[n * size + 2 * order] + q * x[n]) / s
        _chain(passed, weight, values, chains, ends, back)
        for m in range(members):
            n, value, sigmas = first + m, values[m], chains[m]
            high, low, last = n * size, n * size + order, n * size + 2 * order
            if back:
                for i in range(order):
                    final[high + i] = final[low + i] = value[i] - s * (own[i] * value[i] + weight[i] * sigmas[i])
                x[n], final[last] = carry[last] + q * ends[m], p * ends[m]
                continue
            for i in range(order):
                before, rest = carry[high + i], carry[low + i] - s * (own[i] * value[i] + weight[i] * sigmas[i])
                value[i] = after = before + rest
                sigmas[i] = (before - (after - (after - before))) + (rest - (after - before))
                finite &= np.isfinite(after)
            for i in range(order):
                c[n * order + i], final[high + i], final[low + i] = value[i], value[i], sigmas[i]
            final[last] = x[n]
    return finite
