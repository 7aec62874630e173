"""The last state of `zoh` and `foh`, and its adjoint, in O(order) per sample. All float64.

It is the projection of the held signal: a weighted sum of the samples, plus the old state, squeezed
once. Put the samples at ``y`` in [-1, 1], each after a step of `width` (as a share of the whole).
With ``I`` and ``II`` the first two integrals of ``P_n``, and brackets for divided differences, sample
``k`` has the weight

    zoh:  B_n width_(k+1)             I[y_(k+1), y_k]
    foh:  B_n (width_k + width_(k+1)) II[y_(k+1), y_k, y_(k-1)]

Divided differences have recurrences of their own, so that nothing cancels between close samples.
Those run for the polynomials ``p_(n+1) = z p_n - beta_n p_(n-1)`` of ``z = 2 y``, with a sample in each
vector lane, and the sums are scaled and integrated at the end.

Arrays and `job` are as in `zoh_foh`, but the states are empty, and unused.
"""

import functools
from typing import NamedTuple, TypeAlias

import numpy as np

from hippo_torch._common.schemes import RESET, Array
from hippo_torch._legs.numba import rescaling
from hippo_torch._legs.numba.rescaling import Rescaling, new_rescaling
from hippo_torch._legs.numba.zoh_foh import Job, shares, write_carry
from hippo_torch._numba.jit import helper, inlined
from hippo_torch._numba.kinds import (
    ContiguousDoubles1,
    ContiguousDoubles2,
    ContiguousFloats3,
    Doubles1,
    Doubles2,
    Floats4,
    Lanes,
    Pointer,
    StridedFloats3,
    StridedFloats4,
)
from hippo_torch._numba.memory import clear
from hippo_torch._numba.simd import BLOCK, lane_sum, load_pair, moved, store, zeros_like

_LANES = 2 * BLOCK
_STRETCH = 16 * _LANES  # samples laid out at a time

# On the way back through the samples: the position in [0, 1] of the sample to come, the width after it, and the sum of
# all widths so far.
_Walk: TypeAlias = tuple[float, float, float]
_Triple: TypeAlias = tuple[Lanes, Lanes, Lanes]


class _Space(NamedTuple):
    squeeze: Rescaling
    degrees: int  # how many polynomials
    sums: Pointer  # (degrees, _LANES)
    moments: Pointer  # (degrees,)
    weights: Pointer  # for each sample of a stretch, from the latest back
    z: Pointer  # the same, after that of the sample that follows the stretch


def work_size(order: int) -> int:
    return rescaling.work_size(order, 1) + (_LANES + 1) * (order + 2) + 2 * _STRETCH + 2 * _LANES


@functools.lru_cache(16)
def constants(order: int) -> Array:
    """``beta_n`` and ``P_n / p_n``."""
    n = np.arange(order + 2.0)
    beta = 4 * n * n / (4 * n * n - 1)
    ratios = np.cumprod(np.append(1.0, (2 * n[1:] - 1) / (2 * n[1:])))
    return np.stack([beta, ratios])


def forward(
    x: StridedFloats3,
    carry: ContiguousFloats3,
    states: Floats4,
    final: ContiguousFloats3,
    growth: Doubles2,
    table: ContiguousDoubles1,
    basis: ContiguousDoubles2,
    work: ContiguousDoubles1,
    job: Job,
) -> None:
    first, stop, _, hold = job
    length = x.shape[1]
    order = carry.shape[2] // 2
    space = _workspace(table, work, order, hold)
    for sequence in range(first, stop):
        row, channel = divmod(sequence, x.shape[2])
        clock = growth[row if len(growth) > 1 else 0]
        samples = x[row, :, channel]
        given = carry[row, channel]
        stream_start = _stream_start(clock)
        clear(space.sums, space.degrees * _LANES)
        walk = (1.0, 0.0, 0.0)
        for latest in range(length - 1, stream_start - 1, -_STRETCH):
            count = min(_STRETCH, latest - stream_start + 1)
            walk = _lay(space, clock, stream_start, latest, count, hold, walk)
            for j in range(count):
                sample = samples[latest - j] if latest >= j else given[-1]
                space.weights[j] *= sample
            for at in range(0, count, _LANES):
                _accumulate(space, basis[0], at, hold)
        for n in range(space.degrees):
            space.moments[n] = lane_sum(load_pair(space.sums, n * _LANES)) * basis[1, n]
        for done in range(hold + 1):
            _integrate(space.moments, space.degrees - done)

        c = space.squeeze.y
        r, _, e = walk
        forgotten = stream_start >= 0 and clock[stream_start] == RESET
        for i in range(order):
            c[i] = 0.0 if forgotten else np.float64(given[i]) + given[order + i]
        if stream_start >= 0:
            c[0] += samples[stream_start]
        if r > 0:
            rescaling.apply(space.squeeze, r, e, 1)
        for i in range(order):
            squeezed = c[i] + space.squeeze.change[i] if r > 0 else 0.0 * c[i]  # the product keeps a NaN
            c[i] = squeezed + space.moments[i] * _scale(i, hold)
        write_carry(final[row, channel], c, samples[-1])


def adjoint(
    grad_x: StridedFloats3,
    grad_carry: ContiguousFloats3,
    grad_states: StridedFloats4,
    grad_first: ContiguousFloats3,
    growth: Doubles2,
    table: ContiguousDoubles1,
    basis: ContiguousDoubles2,
    work: ContiguousDoubles1,
    job: Job,
) -> None:
    first, stop, _, hold = job
    length = grad_x.shape[1]
    order = grad_carry.shape[2] // 2
    space = _workspace(table, work, order, hold)
    for sequence in range(first, stop):
        row, channel = divmod(sequence, grad_x.shape[2])
        clock = growth[row if len(growth) > 1 else 0]
        gradients = grad_x[row, :, channel]
        given = grad_carry[row, channel]
        before = grad_first[row, channel]
        stream_start = _stream_start(clock)
        for i in range(order):
            space.squeeze.y[i] = given[i]
            space.moments[i] = given[i] * _scale(i, hold)
        for done in range(hold + 1):
            _integrate_transposed(space.moments, order + done + 1)
        for n in range(space.degrees):
            space.moments[n] *= basis[1, n]

        walk = 1.0, 0.0, 0.0
        before[-1] = 0
        for k in range(stream_start):
            gradients[k] = 0
        for latest in range(length - 1, stream_start - 1, -_STRETCH):
            count = min(_STRETCH, latest - stream_start + 1)
            walk = _lay(space, clock, stream_start, latest, count, hold, walk)
            for at in range(0, count, _LANES):
                _evaluate(space, basis[0], at, hold)
            for j in range(count):
                if latest >= j:
                    gradients[latest - j] = space.weights[j]
                else:
                    before[-1] = space.weights[j]
        gradients[-1] += given[-1]

        r, _, e = walk
        if r > 0:
            rescaling.apply_transposed(space.squeeze, r, e, 1)
        forgotten = stream_start >= 0 and clock[stream_start] == RESET
        for i in range(order):
            gradient = space.squeeze.y[i] + space.squeeze.change[i] if r > 0 else 0.0
            before[i] = before[order + i] = 0.0 if forgotten else gradient
            if i == 0 and stream_start >= 0:
                gradients[stream_start] += gradient


@inlined
def _workspace(table: ContiguousDoubles1, work: ContiguousDoubles1, order: int, hold: int) -> _Space:
    squeeze = new_rescaling(table, work, order, 1)
    count = order + 1 + hold
    sums = moved(squeeze.change, squeeze.size)
    weights = moved(sums, count * _LANES)
    z = moved(weights, _STRETCH)
    moments = moved(z, _STRETCH + 2 * _LANES)
    return _Space(squeeze, count, sums, moments, weights, z)


@inlined
def _stream_start(clock: Doubles1) -> int:
    """The latest sample that starts a stream; -1, which stands for the carry's, if there is none."""
    k = len(clock) - 1
    while k >= 0 and clock[k] >= 0:
        k -= 1
    return k


@helper
def _lay(space: _Space, clock: Doubles1, stream_start: int, latest: int, count: int, hold: int, walk: _Walk) -> _Walk:
    """Lay out `count` samples from `latest` back, and zero weights up to a whole vector. Returns the next `walk`."""
    position, after, covered = walk
    space.z[0] = 4 * (position + after) - 2
    for j in range(count):
        width = 0.0
        if latest - j > stream_start:
            _, e = shares(clock[latest - j])
            width = position * e
        space.z[j + 1] = 4 * position - 2
        space.weights[j] = after + width * hold
        position -= width
        after = width
        covered += width
    space.z[count + 1] = 4 * position - 2
    for j in range(count, -(-count // _LANES) * _LANES):
        space.z[j + 2] = space.weights[j] = 0
    return position, after, covered


@inlined
def _next_degree(z: _Triple, beta: float, now: _Triple, before: _Triple) -> _Triple:
    """``p``, and its first and second divided differences, for the next degree."""
    return (
        z[0] * now[0] - beta * before[0],
        z[1] * now[1] + (now[0] - beta * before[1]),
        z[2] * now[2] + (now[1] - beta * before[2]),
    )


@inlined
def _degree_zero(space: _Space, at: int) -> tuple[_Triple, _Triple, _Triple]:
    """The three nodes of each lane; and degrees 0 and -1, scaled by its weight."""
    z = load_pair(space.z, at), load_pair(space.z, at + 1), load_pair(space.z, at + 2)
    weights = load_pair(space.weights, at)
    zeros = zeros_like(weights)
    return z, (weights, zeros, zeros), (zeros, zeros, zeros)


@helper
def _accumulate(space: _Space, beta: ContiguousDoubles1, at: int, hold: int) -> None:
    z, now, before = _degree_zero(space, at)
    for n in range(1, space.degrees):
        following = _next_degree(z, beta[n - 1], now, before)
        before = now
        now = following
        difference = now[2] if hold else now[1]
        store(space.sums, n * _LANES, load_pair(space.sums, n * _LANES) + difference)


@helper
def _evaluate(space: _Space, beta: ContiguousDoubles1, at: int, hold: int) -> None:
    z, now, before = _degree_zero(space, at)
    total = before[0]
    for n in range(1, space.degrees):
        following = _next_degree(z, beta[n - 1], now, before)
        before = now
        now = following
        difference = now[2] if hold else now[1]
        total = total + space.moments[n] * difference
    store(space.weights, at, total)


@inlined
def _scale(i: int, hold: int) -> float:
    """``B``, and a factor of two for each divided difference, since those are in ``z``."""
    return np.sqrt(2.0 * i + 1) * (2 << hold)


@inlined
def _integrate(values: Pointer, count: int) -> None:
    """In place, `legendre.integrate` of `count` values."""
    previous = -values[0]
    for n in range(count - 1):
        value = values[n]
        values[n] = (values[n + 1] - previous) / (2 * n + 1)
        previous = value


@inlined
def _integrate_transposed(values: Pointer, count: int) -> None:
    """The transpose of `_integrate`: from one value fewer to `count`."""
    previous = values[0]
    values[count - 1] = 0
    for n in range(count):
        following = values[n + 1] / (2 * n + 3) if n + 1 < count - 1 else 0.0
        value = values[n]
        values[n] = previous - following
        previous = value / (2 * n + 1)
