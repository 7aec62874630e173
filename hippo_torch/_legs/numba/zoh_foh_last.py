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

Arrays and `job` are as in `zoh_foh`.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from hippo_torch._common.schemes import RESET, Array
from hippo_torch._legs.numba import rescaling
from hippo_torch._legs.numba.rescaling import Rescaling, new_rescaling
from hippo_torch._legs.numba.zoh_foh import shares, write_carry
from hippo_torch._numba.jit import helper, inlined
from hippo_torch._numba.simd import BLOCK, lane_sum, load_pair, moved, store, zeros_like

_LANES = 2 * BLOCK
_STRETCH = 16 * _LANES  # samples laid out at a time


class _Space(NamedTuple):
    squeeze: Rescaling
    degrees: int  # how many polynomials
    sums: Any  # (degrees, _LANES)
    moments: Any  # (degrees,)
    weights: Any  # for each sample of a stretch, from the latest back
    z: Any  # the same, after that of the sample that follows the stretch


def work_size(order: int) -> int:
    return rescaling.work_size(order, 1) + (_LANES + 1) * (order + 2) + 2 * _STRETCH + 2 * _LANES


@functools.lru_cache(16)
def constants(order: int) -> Array:
    """``beta_n`` and ``P_n / p_n``."""
    n = np.arange(order + 2.0)
    return np.stack([4 * n * n / (4 * n * n - 1), np.cumprod(np.append(1.0, (2 * n[1:] - 1) / (2 * n[1:])))])


def forward(x: Any, carry: Any, _: Any, final: Any, growth: Any, table: Any, basis: Any, work: Any, job: Any) -> None:
    first, stop, _, hold = job
    length, order = x.shape[1], carry.shape[2] // 2
    space = _workspace(table, work, order, hold)
    for sequence in range(first, stop):
        row, channel = divmod(sequence, x.shape[2])
        clock, samples, given = growth[row if len(growth) > 1 else 0], x[row, :, channel], carry[row, channel]
        opening = _opening(clock)
        for at in range(space.degrees * _LANES):
            space.sums[at] = 0
        walk = (1.0, 0.0, 0.0)
        for latest in range(length - 1, opening - 1, -_STRETCH):
            count = min(_STRETCH, latest - opening + 1)
            walk = _lay(space, clock, opening, latest, count, hold, walk)
            for j in range(count):
                space.weights[j] *= samples[latest - j] if latest >= j else given[-1]
            for at in range(0, count, _LANES):
                _accumulate(space, basis[0], at, hold)
        for n in range(space.degrees):
            space.moments[n] = lane_sum(load_pair(space.sums, n * _LANES)) * basis[1, n]
        for done in range(hold + 1):
            _integrate(space.moments, space.degrees - done)

        c, (r, _, e) = space.squeeze.y, walk
        forgotten = opening >= 0 and clock[opening] == RESET
        for i in range(order):
            c[i] = 0.0 if forgotten else np.float64(given[i]) + given[order + i]
        if opening >= 0:
            c[0] += samples[opening]
        if r > 0:
            rescaling.apply(space.squeeze, r, e, 1)
        for i in range(order):
            squeezed = c[i] + space.squeeze.change[i] if r > 0 else 0.0 * c[i]  # a NaN still spoils all after it
            c[i] = squeezed + space.moments[i] * _scale(i, hold)
        write_carry(final[row, channel], c, samples[-1])


def adjoint(
    grad_x: Any, grad_carry: Any, _: Any, grad_first: Any, growth: Any, table: Any, basis: Any, work: Any, job: Any
) -> None:
    first, stop, _, hold = job
    length, order = grad_x.shape[1], grad_carry.shape[2] // 2
    space = _workspace(table, work, order, hold)
    for sequence in range(first, stop):
        row, channel = divmod(sequence, grad_x.shape[2])
        clock, gradients = growth[row if len(growth) > 1 else 0], grad_x[row, :, channel]
        given, before, opening = grad_carry[row, channel], grad_first[row, channel], _opening(clock)
        for i in range(order):
            space.squeeze.y[i], space.moments[i] = given[i], given[i] * _scale(i, hold)
        for done in range(hold + 1):
            _integrate_transposed(space.moments, order + done + 1)
        for n in range(space.degrees):
            space.moments[n] *= basis[1, n]

        walk, before[-1] = (1.0, 0.0, 0.0), 0
        for k in range(opening):
            gradients[k] = 0
        for latest in range(length - 1, opening - 1, -_STRETCH):
            count = min(_STRETCH, latest - opening + 1)
            walk = _lay(space, clock, opening, latest, count, hold, walk)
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
        forgotten = opening >= 0 and clock[opening] == RESET
        for i in range(order):
            gradient = space.squeeze.y[i] + space.squeeze.change[i] if r > 0 else 0.0
            before[i] = before[order + i] = 0.0 if forgotten else gradient
            if i == 0 and opening >= 0:
                gradients[opening] += gradient


@inlined
def _workspace(table: Any, work: Any, order: int, hold: int) -> _Space:
    squeeze, count = new_rescaling(table, work, order, 1), order + 1 + hold
    sums = moved(squeeze.change, squeeze.size)
    weights = moved(sums, count * _LANES)
    z = moved(weights, _STRETCH)
    return _Space(squeeze, count, sums, moved(z, _STRETCH + 2 * _LANES), weights, z)


@inlined
def _opening(clock: Any) -> int:
    """The latest sample that opens a stream; -1, which stands for the carry's, if there is none."""
    k = len(clock) - 1
    while k >= 0 and clock[k] >= 0:
        k -= 1
    return k


@helper
def _lay(space: _Space, clock: Any, opening: int, latest: int, count: int, hold: int, walk: Any) -> Any:
    """Lay out `count` samples from `latest` back, and zero weights up to a whole vector. Returns the next `walk`.

    That is the position in [0, 1] of the sample to come, the width after it, and the sum of all widths so far.
    """
    position, after, covered = walk
    space.z[0] = 4 * (position + after) - 2
    for j in range(count):
        width = position * shares(clock[latest - j])[1] if latest - j > opening else 0.0
        space.z[j + 1], space.weights[j] = 4 * position - 2, after + width * hold
        position, after, covered = position - width, width, covered + width
    space.z[count + 1] = 4 * position - 2
    for j in range(count, -(-count // _LANES) * _LANES):
        space.z[j + 2] = space.weights[j] = 0
    return position, after, covered


@inlined
def _next_degree(z: Any, beta: float, now: Any, before: Any) -> Any:
    """``p``, and its first and second divided differences, for the next degree."""
    return (
        z[0] * now[0] - beta * before[0],
        z[1] * now[1] + (now[0] - beta * before[1]),
        z[2] * now[2] + (now[1] - beta * before[2]),
    )


@inlined
def _degree_zero(space: _Space, at: int) -> Any:
    """The three nodes of each lane; and degrees 0 and -1, scaled by its weight."""
    z, weights = (
        (load_pair(space.z, at), load_pair(space.z, at + 1), load_pair(space.z, at + 2)),
        load_pair(space.weights, at),
    )
    zeros = zeros_like(weights)
    return z, (weights, zeros, zeros), (zeros, zeros, zeros)


@helper
def _accumulate(space: _Space, beta: Any, at: int, hold: int) -> None:
    z, now, before = _degree_zero(space, at)
    for n in range(1, space.degrees):
        now, before = _next_degree(z, beta[n - 1], now, before), now
        store(space.sums, n * _LANES, load_pair(space.sums, n * _LANES) + (now[2] if hold else now[1]))


@helper
def _evaluate(space: _Space, beta: Any, at: int, hold: int) -> None:
    z, now, before = _degree_zero(space, at)
    total = before[0]
    for n in range(1, space.degrees):
        now, before = _next_degree(z, beta[n - 1], now, before), now
        total = total + space.moments[n] * (now[2] if hold else now[1])
    store(space.weights, at, total)


@inlined
def _scale(i: int, hold: int) -> float:
    """``B``, and a factor of two for each divided difference, since those are in ``z``."""
    return np.sqrt(2.0 * i + 1) * (2 << hold)


@inlined
def _integrate(values: Any, count: int) -> None:
    """In place, `legendre.integrate` of `count` values."""
    previous = -values[0]
    for n in range(count - 1):
        values[n], previous = (values[n + 1] - previous) / (2 * n + 1), values[n]


@inlined
def _integrate_transposed(values: Any, count: int) -> None:
    """The transpose of `_integrate`: from one value fewer to `count`."""
    previous = values[0]
    values[count - 1] = 0
    for n in range(count):
        following = values[n + 1] / (2 * n + 3) if n + 1 < count - 1 else 0.0
        values[n], previous = previous - following, values[n] / (2 * n + 1)
