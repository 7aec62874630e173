"""One step of the recurrence in `kernels`, or of its adjoint, for streams fed a sample at a time.

Here the cost is all overhead, so there is no tiling, and tensors come as the addresses of their
contiguous memory: `x` (sequences,), `c` (sequences, order), and two carries.
"""

from typing import Any

import numpy as np

from hippo_torch.backends.numba.kernels import step_numbers
from hippo_torch.backends.numba.simd import pointer, pointer_at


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
    work = np.empty((5, order), degrees.dtype)
    for i in range(order):
        inverse = real(1) / (real(1) + b * degrees[0, i])
        work[0, i], work[1, i] = degrees[0, i] * inverse, degrees[1, i] * inverse
        work[2, i] = real(1) - b * degrees[1, i] * work[1, i]
    own, weight, passed, value, sigmas = work[0], work[1], work[2], work[3], work[4]

    finite = True
    for n in range(sequences):
        high, low, last = n * size, n * size + order, n * size + 2 * order
        if back:
            sigma = real(0)
            for i in range(order):
                value[i] = carry[high + i] + c[n * order + i]
            for i in range(order - 1, -1, -1):
                sigmas[i], sigma = sigma, passed[i] * sigma + weight[i] * value[i]
            for i in range(order):
                final[high + i] = final[low + i] = value[i] - s * (own[i] * value[i] + weight[i] * sigmas[i])
            x[n], final[last] = carry[last] + q * sigma, p * sigma
        else:
            sigma = -(p * carry[last] + q * x[n]) / s
            for i in range(order):
                value[i] = carry[high + i] + carry[low + i]
            for i in range(order):
                sigmas[i], sigma = sigma, passed[i] * sigma + weight[i] * value[i]
            for i in range(order):
                before, rest = carry[high + i], carry[low + i] - s * (own[i] * value[i] + weight[i] * sigmas[i])
                value[i] = after = before + rest
                sigmas[i] = (before - (after - (after - before))) + (rest - (after - before))
                finite &= np.isfinite(after)
            for i in range(order):
                c[n * order + i], final[high + i], final[low + i] = value[i], value[i], sigmas[i]
            final[last] = x[n]
    return finite
