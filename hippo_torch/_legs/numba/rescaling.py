"""What an exact hold does to the coefficients: ``c += D y``, with ``D = r^A - I``, and no table. All float64.

A step squeezes the history into the share ``r = 1 - e`` of the new interval. Row ``n`` of ``r^A / r``
expands the squeezed basis polynomial ``n`` in the basis, so the rows obey Legendre's recurrence. With
``J`` the tridiagonal matrix of ``a_n = n / sqrt(4 n^2 - 1)``, their differences from the unit vectors obey

    a_(n+1) d_(n+1) = (r J - e) d_n - a_n d_(n-1) - e (J + 1) e_n,       D = r d - e I

which keeps its relative accuracy however short the step. Rows are made `BLOCK` at a time, in a ring of
two such panels, and each panel serves all `members` before the next is made.

Layout. Vectors along the order are padded to `size`, a multiple of `BLOCK`.
"""

import functools
from typing import NamedTuple

import numpy as np

from hippo_torch._common.schemes import Array
from hippo_torch._numba.jit import helper, inlined
from hippo_torch._numba.kinds import ContiguousDoubles1, Pointer
from hippo_torch._numba.simd import (
    BLOCK,
    LINE,
    above,
    aligned,
    below,
    load_block,
    moved,
    pointer,
    store,
    totals,
    zeros_like,
)

_RING = 2 * BLOCK


class Rescaling(NamedTuple):
    size: int
    a: Pointer  # a_n
    inverse: Pointer  # 1 / a
    forcing: Pointer  # (size, 2 BLOCK): the last two blocks of (J + 1) e_(n-1) / a_n
    ramp: Pointer  # (size, 2): the recurrence of `foh`'s weights, for `zoh_foh`
    ring: Pointer  # (_RING, BLOCK + size): rows of d, spaced so that they fall in different cache sets
    y: Pointer  # (members, size)
    change: Pointer  # (members, size)


def padded(order: int) -> int:
    return -(-order // BLOCK) * BLOCK


def work_size(order: int, members: int) -> int:
    return LINE + _RING * (BLOCK + padded(order)) + 2 * members * padded(order)


@functools.lru_cache(16)
def constants(order: int) -> Array:
    """`a`, `inverse`, `forcing` and `ramp`, one after the other."""
    size = padded(order)
    degrees = np.arange(1, size + BLOCK)
    a = np.append(0.0, degrees / np.sqrt(4.0 * degrees**2 - 1))
    inverse = np.append(0.0, 1 / a[1:size])
    forcing = np.zeros((size, 2 * BLOCK))
    rows = degrees[: size - 1]
    for back, entry in enumerate((a[rows], 1.0, a[rows - 1])):
        forcing[rows, BLOCK + rows % BLOCK - back] = entry * inverse[rows]
    n = np.arange(2.0, size)
    rise = np.sqrt((2 * n + 1) * (2 * n + 3))
    fall = (n - 2) * np.sqrt((2 * n + 3) / (2 * n - 1))
    ramp = np.stack([rise, fall]) / (n + 3)
    return np.concatenate([a, inverse, forcing.ravel(), np.zeros(4), ramp.T.ravel()])


@inlined
def new_rescaling(table: ContiguousDoubles1, work: ContiguousDoubles1, order: int, members: int) -> Rescaling:
    """From `constants`, and `work_size` zeros."""
    size = -(-order // BLOCK) * BLOCK
    ring = aligned(work)
    y = moved(ring, _RING * (BLOCK + size))
    a = pointer(table, 0)
    inverse = pointer(table, size + BLOCK)
    forcing = pointer(table, 2 * size + BLOCK)
    ramp = moved(forcing, 2 * BLOCK * size)
    change = moved(y, members * size)
    return Rescaling(size, a, inverse, forcing, ramp, ring, y, change)


@helper
def apply(space: Rescaling, r: float, e: float, members: int) -> None:
    """``change = D y``."""
    for top in range(0, space.size, BLOCK):
        panel = _make_panel(space, top, r, e)
        stride = BLOCK + space.size
        for m in range(members):
            y = moved(space.y, m * space.size)
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zeros_like(load_block(y, 0))
            for at in range(0, top + BLOCK, BLOCK):
                v = load_block(y, at)
                s0 = s0 + v * load_block(panel, at)
                s1 = s1 + v * load_block(panel, at + stride)
                s2 = s2 + v * load_block(panel, at + 2 * stride)
                s3 = s3 + v * load_block(panel, at + 3 * stride)
                s4 = s4 + v * load_block(panel, at + 4 * stride)
                s5 = s5 + v * load_block(panel, at + 5 * stride)
                s6 = s6 + v * load_block(panel, at + 6 * stride)
                s7 = s7 + v * load_block(panel, at + 7 * stride)
            change = r * totals((s0, s1, s2, s3, s4, s5, s6, s7)) - e * load_block(y, top)
            store(space.change, m * space.size + top, change)


@helper
def apply_transposed(space: Rescaling, r: float, e: float, members: int) -> None:
    """``change = D^T y``."""
    for top in range(0, space.size, BLOCK):
        panel = _make_panel(space, top, r, e)
        stride = BLOCK + space.size
        for m in range(members):
            y = moved(space.y, m * space.size + top)
            change = moved(space.change, m * space.size)
            y0 = y[0]
            y1 = y[1]
            y2 = y[2]
            y3 = y[3]
            y4 = y[4]
            y5 = y[5]
            y6 = y[6]
            y7 = y[7]
            store(change, top, -e * load_block(y, 0))
            for at in range(0, top + BLOCK, BLOCK):
                one = y0 * load_block(panel, at) + y1 * load_block(panel, at + stride)
                two = y2 * load_block(panel, at + 2 * stride) + y3 * load_block(panel, at + 3 * stride)
                one = one + y4 * load_block(panel, at + 4 * stride) + y5 * load_block(panel, at + 5 * stride)
                two = two + y6 * load_block(panel, at + 6 * stride) + y7 * load_block(panel, at + 7 * stride)
                store(change, at, load_block(change, at) + r * (one + two))


@inlined
def _row(space: Rescaling, n: int) -> Pointer:
    return moved(space.ring, (n & (_RING - 1)) * (BLOCK + space.size) + BLOCK)


@inlined
def _make_panel(space: Rescaling, top: int, r: float, e: float) -> Pointer:
    """Make the rows from `top` on, as far as the block that holds their diagonal. Returns the first."""
    zeros = zeros_like(load_block(space.a, 0))
    for n in range(top - 2, top + 1):
        store(_row(space, n), top, zeros)
    for n in range(max(1, top), top + BLOCK):
        older = _row(space, n - 2)
        old = _row(space, n - 1)
        new = _row(space, n)
        inverse = space.inverse[n]
        sides = r * inverse
        own = e * inverse
        back = space.a[n - 1] * inverse
        lower = zeros
        block = load_block(old, 0)
        for at in range(0, top + BLOCK, BLOCK):
            upper = load_block(old, at + BLOCK) if at < top else zeros
            mixed = load_block(space.a, at) * below(lower, block) + load_block(space.a, at + 1) * above(block, upper)
            value = sides * mixed - (own * block + back * load_block(older, at))
            if at >= top - BLOCK:
                value = value - e * load_block(space.forcing, (2 * n + 1) * BLOCK + at - top)
            store(new, at, value)
            lower = block
            block = upper
    return _row(space, top)
