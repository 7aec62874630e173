"""One step of the recurrence in `kernels`, or of its adjoint, for streams fed a sample at a time.

Here the cost is all overhead, so there is no tiling, and tensors come as the addresses of their
contiguous memory: `x` (sequences,), `c` (sequences, order), and two carries. `growth` has one
number, or one for each row of `channels` sequences. `degrees` is ``i`` and ``B_i``, as (2, order).
"""

from typing import Any, NamedTuple

import numpy as np

from hippo_torch._common.schemes import RESET
from hippo_torch._legs.numba.replay_buffer import step_numbers
from hippo_torch._numba.jit import helper, inlined
from hippo_torch._numba.simd import moved, pointer, pointer_at

_GROUP = 4  # sequences whose chains hide each other's latency
_PLANES = 5


class _Group(NamedTuple):
    """A row of `order` numbers for each member. With ``e = 1 / (1 + b i)``:"""

    own: Any  # i e
    weight: Any  # B e
    passed: Any  # 1 - b B^2 e
    values: Any  # the coefficients
    sigmas: Any  # what each adds to sigma, and then the sigma that it meets
    ends: Any  # only one number for each member: the sigma that goes in, and then the one that comes out


def work_size(order: int) -> int:
    return _GROUP * (_PLANES * order + 1)


def forward(
    x_at: int,
    before_at: int,
    c_at: int,
    after_at: int,
    growth: Any,
    work: Any,
    sequences: int,
    channels: int,
    degrees: Any,
    rule: Any,
) -> bool:
    """Returns whether the coefficients are finite."""
    order, real = degrees.shape[1], degrees.dtype.type
    group, x, finite = _new_group(work, order), pointer_at(x_at, degrees), True
    for first in range(0, sequences, _GROUP):
        members = min(_GROUP, sequences - first)
        for m in range(members):
            n, step = first + m, _growth_of(growth, first + m, channels)
            b, s, p, q = step_numbers(pointer(rule, 0), step)
            before = _row(before_at, degrees, n, 2 * order + 1)
            if first == 0 or len(growth) > 1:
                _factors(group, m, degrees, real(b))
            _enter(group, m, order, before, moved(before, order))
            group.ends[m] = -(p * before[2 * order] + q * x[n]) / s if s != 0 else 0.0
        _chain(group, order, False)
        for m in range(members):
            n, step = first + m, _growth_of(growth, first + m, channels)
            before, after = _row(before_at, degrees, n, 2 * order + 1), _row(after_at, degrees, n, 2 * order + 1)
            high, low = moved(group.values, m * order), moved(group.sigmas, m * order)
            _changes(group, m, order, real(step_numbers(pointer(rule, 0), step)[1]))
            if step == RESET:
                for i in range(order):
                    high[i] = low[i] = 0
            else:
                for i in range(order):
                    high[i], low[i] = before[i], before[order + i] + low[i]
            if step < 0:
                low[0] += x[n]
            finite &= _settle(high, low, order)
            _copy(_row(c_at, degrees, n, order), high, order)
            _copy(after, high, order)
            _copy(moved(after, order), low, order)
            after[2 * order] = x[n]
    return finite


def adjoint(
    x_at: int,
    before_at: int,
    c_at: int,
    after_at: int,
    growth: Any,
    work: Any,
    sequences: int,
    channels: int,
    degrees: Any,
    rule: Any,
) -> None:
    """All four addresses are of gradients: `c` and `after` are read, `x` and `before` written."""
    order, real = degrees.shape[1], degrees.dtype.type
    group, x = _new_group(work, order), pointer_at(x_at, degrees)
    for first in range(0, sequences, _GROUP):
        members = min(_GROUP, sequences - first)
        for m in range(members):
            n = first + m
            if first == 0 or len(growth) > 1:
                _factors(group, m, degrees, real(step_numbers(pointer(rule, 0), _growth_of(growth, n, channels))[0]))
            _enter(group, m, order, _row(after_at, degrees, n, 2 * order + 1), _row(c_at, degrees, n, order))
            group.ends[m] = 0
        _chain(group, order, True)
        for m in range(members):
            n, step = first + m, _growth_of(growth, first + m, channels)
            _, s, p, q = step_numbers(pointer(rule, 0), step)
            before, after = _row(before_at, degrees, n, 2 * order + 1), _row(after_at, degrees, n, 2 * order + 1)
            values, changes = moved(group.values, m * order), moved(group.sigmas, m * order)
            x[n] = after[2 * order] + (values[0] if step < 0 else q * group.ends[m])
            before[2 * order] = 0.0 if step < 0 else p * group.ends[m]
            _changes(group, m, order, real(s))
            for i in range(order):
                values[i] = real(0) if step == RESET else values[i] + changes[i]
            _copy(before, values, order)
            _copy(moved(before, order), values, order)


@inlined
def _new_group(work: Any, order: int) -> _Group:
    size = _GROUP * order
    return _Group(
        *(pointer(work, 0), pointer(work, size), pointer(work, 2 * size)),
        *(pointer(work, 3 * size), pointer(work, 4 * size), pointer(work, 5 * size)),
    )


@inlined
def _row(address: int, like: Any, row: int, size: int) -> Any:
    return moved(pointer_at(address, like), row * size)


@inlined
def _growth_of(growth: Any, sequence: int, channels: int) -> float:
    return growth[sequence // channels if len(growth) > 1 else 0]


@inlined
def _factors(group: _Group, member: int, degrees: Any, b: Any) -> None:
    order, one = degrees.shape[1], degrees.dtype.type(1)
    for i in range(order):
        at, inverse = member * order + i, one / (one + b * degrees[0, i])
        weight = degrees[1, i] * inverse
        group.own[at], group.weight[at] = degrees[0, i] * inverse, weight
        group.passed[at] = one - b * degrees[1, i] * weight


@inlined
def _enter(group: _Group, member: int, order: int, first: Any, second: Any) -> None:
    for i in range(order):
        at, value = member * order + i, first[i] + second[i]
        group.values[at], group.sigmas[at] = value, group.weight[at] * value


@helper
def _chain(group: _Group, order: int, backwards: bool) -> None:
    passed, sigmas, ends = group.passed, group.sigmas, group.ends
    s0, s1, s2, s3 = ends[0], ends[1], ends[2], ends[3]
    for place in range(order):
        i0 = order - 1 - place if backwards else place
        i1, i2, i3 = i0 + order, i0 + 2 * order, i0 + 3 * order
        sigmas[i0], s0 = s0, passed[i0] * s0 + sigmas[i0]
        sigmas[i1], s1 = s1, passed[i1] * s1 + sigmas[i1]
        sigmas[i2], s2 = s2, passed[i2] * s2 + sigmas[i2]
        sigmas[i3], s3 = s3, passed[i3] * s3 + sigmas[i3]
    ends[0], ends[1], ends[2], ends[3] = s0, s1, s2, s3


@inlined
def _changes(group: _Group, member: int, order: int, s: Any) -> None:
    """Replace the member's sigmas with what the step adds to its coefficients."""
    for i in range(order):
        at = member * order + i
        group.sigmas[at] = -s * (group.own[at] * group.values[at] + group.weight[at] * group.sigmas[at])


@inlined
def _settle(high: Any, low: Any, order: int) -> bool:
    finite = True
    for i in range(order):
        before, rest = high[i], low[i]
        after = before + rest
        taken = after - before
        high[i], low[i] = after, (before - (after - taken)) + (rest - taken)
        finite &= np.isfinite(after)
    return finite


@inlined
def _copy(target: Any, source: Any, count: int) -> None:
    for i in range(count):
        target[i] = source[i]
