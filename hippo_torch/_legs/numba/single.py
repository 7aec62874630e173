"""One step of the recurrence in `kernels`, or of its adjoint, for streams fed a sample at a time.

Here the cost is all overhead, so there is no tiling, and tensors come as the addresses of their
contiguous memory: `x` (sequences,), `c` (sequences, order), and two carries. `growth` has one
number, or one for each row of `channels` sequences. `degrees` is ``i`` and ``B_i``, as (2, order).
"""

from typing import NamedTuple

import numpy as np

from hippo_torch._common.schemes import RESET
from hippo_torch._legs.numba.replay_buffer import step_numbers
from hippo_torch._numba.jit import helper, inlined
from hippo_torch._numba.kinds import (
    Array,
    ContiguousDoubles1,
    ContiguousDoubles2,
    ContiguousFloats1,
    ContiguousFloats2,
    Pointer,
)
from hippo_torch._numba.memory import copy
from hippo_torch._numba.simd import moved, pointer, pointer_at

_GROUP = 4  # sequences whose chains hide each other's latency
_PLANES = 5


class _Group(NamedTuple):
    """A row of `order` numbers for each member. With ``e = 1 / (1 + b i)``:"""

    own: Pointer  # i e
    weight: Pointer  # B e
    passed: Pointer  # 1 - b B^2 e
    values: Pointer  # the coefficients
    sigmas: Pointer  # what each adds to sigma, and then the sigma that it meets
    ends: Pointer  # only one number for each member: the sigma that goes in, and then the one that comes out


def work_size(order: int) -> int:
    return _GROUP * (_PLANES * order + 1)


def forward(
    x_at: int,
    before_at: int,
    c_at: int,
    after_at: int,
    growth: ContiguousDoubles1,
    work: ContiguousFloats1,
    sequences: int,
    channels: int,
    degrees: ContiguousFloats2,
    rule: ContiguousDoubles2,
) -> bool:
    """Returns whether the coefficients are finite."""
    order = degrees.shape[1]
    number_type = degrees.dtype.type
    group = _new_group(work, order)
    x = pointer_at(x_at, degrees)
    finite = True
    for first in range(0, sequences, _GROUP):
        members = min(_GROUP, sequences - first)
        for m in range(members):
            n = first + m
            step = _growth_of(growth, n, channels)
            b, s, p, q = step_numbers(pointer(rule, 0), step)
            before = _row(before_at, degrees, n, 2 * order + 1)
            if first == 0 or len(growth) > 1:
                _factors(group, m, degrees, number_type(b))
            _enter(group, m, order, before, moved(before, order))
            drive = p * before[2 * order] + q * x[n]
            group.ends[m] = -drive / s if s != 0 else 0.0
        _chain(group, order, False)
        for m in range(members):
            n = first + m
            step = _growth_of(growth, n, channels)
            before = _row(before_at, degrees, n, 2 * order + 1)
            after = _row(after_at, degrees, n, 2 * order + 1)
            high = moved(group.values, m * order)
            low = moved(group.sigmas, m * order)
            _, s, _, _ = step_numbers(pointer(rule, 0), step)
            _changes(group, m, order, number_type(s))
            if step == RESET:
                for i in range(order):
                    high[i] = low[i] = 0
            else:
                for i in range(order):
                    high[i] = before[i]
                    low[i] = before[order + i] + low[i]
            if step < 0:
                low[0] += x[n]
            finite &= _settle(high, low, order)
            copy(_row(c_at, degrees, n, order), high, order)
            copy(after, high, order)
            copy(moved(after, order), low, order)
            after[2 * order] = x[n]
    return finite


def adjoint(
    x_at: int,
    before_at: int,
    c_at: int,
    after_at: int,
    growth: ContiguousDoubles1,
    work: ContiguousFloats1,
    sequences: int,
    channels: int,
    degrees: ContiguousFloats2,
    rule: ContiguousDoubles2,
) -> None:
    """All four addresses are of gradients: `c` and `after` are read, `x` and `before` written."""
    order = degrees.shape[1]
    number_type = degrees.dtype.type
    group = _new_group(work, order)
    x = pointer_at(x_at, degrees)
    for first in range(0, sequences, _GROUP):
        members = min(_GROUP, sequences - first)
        for m in range(members):
            n = first + m
            if first == 0 or len(growth) > 1:
                b, _, _, _ = step_numbers(pointer(rule, 0), _growth_of(growth, n, channels))
                _factors(group, m, degrees, number_type(b))
            _enter(group, m, order, _row(after_at, degrees, n, 2 * order + 1), _row(c_at, degrees, n, order))
            group.ends[m] = 0
        _chain(group, order, True)
        for m in range(members):
            n = first + m
            step = _growth_of(growth, n, channels)
            _, s, p, q = step_numbers(pointer(rule, 0), step)
            before = _row(before_at, degrees, n, 2 * order + 1)
            after = _row(after_at, degrees, n, 2 * order + 1)
            values = moved(group.values, m * order)
            changes = moved(group.sigmas, m * order)
            if step < 0:  # the sample starts a stream
                x[n] = after[2 * order] + values[0]
                before[2 * order] = 0.0
            else:
                x[n] = after[2 * order] + q * group.ends[m]
                before[2 * order] = p * group.ends[m]
            _changes(group, m, order, number_type(s))
            for i in range(order):
                values[i] = number_type(0) if step == RESET else values[i] + changes[i]
            copy(before, values, order)
            copy(moved(before, order), values, order)


@inlined
def _new_group(work: ContiguousFloats1, order: int) -> _Group:
    size = _GROUP * order
    return _Group(
        own=pointer(work, 0),
        weight=pointer(work, size),
        passed=pointer(work, 2 * size),
        values=pointer(work, 3 * size),
        sigmas=pointer(work, 4 * size),
        ends=pointer(work, 5 * size),
    )


@inlined
def _row(address: int, like: Array, row: int, size: int) -> Pointer:
    return moved(pointer_at(address, like), row * size)


@inlined
def _growth_of(growth: ContiguousDoubles1, sequence: int, channels: int) -> float:
    return growth[sequence // channels if len(growth) > 1 else 0]


@inlined
def _factors(group: _Group, member: int, degrees: ContiguousFloats2, b: float) -> None:
    order = degrees.shape[1]
    one = degrees.dtype.type(1)
    for i in range(order):
        at = member * order + i
        inverse = one / (one + b * degrees[0, i])
        weight = degrees[1, i] * inverse
        group.own[at] = degrees[0, i] * inverse
        group.weight[at] = weight
        group.passed[at] = one - b * degrees[1, i] * weight


@inlined
def _enter(group: _Group, member: int, order: int, first: Pointer, second: Pointer) -> None:
    """Give the member the coefficients ``first + second``."""
    for i in range(order):
        at = member * order + i
        value = first[i] + second[i]
        group.values[at] = value
        group.sigmas[at] = group.weight[at] * value


@helper
def _chain(group: _Group, order: int, backwards: bool) -> None:
    """Pass sigma along the order, for all four members at once."""
    s0 = group.ends[0]
    s1 = group.ends[1]
    s2 = group.ends[2]
    s3 = group.ends[3]
    for place in range(order):
        i = order - 1 - place if backwards else place
        s0 = _pass_on(group, i, s0)
        s1 = _pass_on(group, i + order, s1)
        s2 = _pass_on(group, i + 2 * order, s2)
        s3 = _pass_on(group, i + 3 * order, s3)
    group.ends[0] = s0
    group.ends[1] = s1
    group.ends[2] = s2
    group.ends[3] = s3


@inlined
def _pass_on(group: _Group, at: int, sigma: float) -> float:
    """Note the `sigma` that a coefficient meets, and return the one that the next coefficient does."""
    following = group.passed[at] * sigma + group.sigmas[at]
    group.sigmas[at] = sigma
    return following


@inlined
def _changes(group: _Group, member: int, order: int, s: float) -> None:
    """Replace the member's sigmas with what the step adds to its coefficients."""
    for i in range(order):
        at = member * order + i
        group.sigmas[at] = -s * (group.own[at] * group.values[at] + group.weight[at] * group.sigmas[at])


@inlined
def _settle(high: Pointer, low: Pointer, order: int) -> bool:
    """Move into `high` all that it can hold of `low`. Returns whether it is finite."""
    finite = True
    for i in range(order):
        before = high[i]
        rest = low[i]
        after = before + rest
        taken = after - before
        high[i] = after
        low[i] = (before - (after - taken)) + (rest - taken)
        finite &= np.isfinite(after)
    return finite
