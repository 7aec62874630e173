"""A tile: the sequences that the four-number kernels run at once, and how their numbers get in and out.

The vector lanes hold `width` sequences, each cut along the order into `segments` of `depth`
coefficients. The highest lanes hold the lowest segment, and each other segment runs one step behind
the one below it. A *plane* is one number for each (coefficient of a segment, lane). The state is
the sum of two planes, `high` and `low`.
"""

from typing import NamedTuple

import numpy as np

from hippo_torch._numba.jit import helper, inlined
from hippo_torch._numba.kinds import (
    ContiguousFloats3,
    ContiguousIntegers1,
    Floats4,
    IntegerPointer,
    Pointer,
    StridedFloats4,
)
from hippo_torch._numba.memory import clear
from hippo_torch._numba.simd import (
    BLOCK,
    LANES,
    gather_columns,
    larger,
    load,
    load_block,
    load_columns,
    load_repeated,
    moved,
    pointer,
    prefetch,
    smaller,
    store,
)

# A tile takes `PLANES` planes and a `SQUARE` of numbers, and `FIELDS` integers for each lane.
PLANES = 5
SQUARE = 3 * LANES
FIELDS = 7


class Tile(NamedTuple):
    width: int
    depth: int
    segments: int
    order: int
    size: int  # of a plane
    time_stride: int  # of the states, in elements
    order_stride: int
    high: Pointer
    low: Pointer
    zeros: Pointer
    degrees: Pointer  # i, and zero past the order, where a lane only passes sigma on
    roots: Pointer  # B_i, likewise
    square: Pointer  # room to transpose a block
    # The rest have an entry for each lane.
    rows: IntegerPointer
    channels: IntegerPointer
    lags: IntegerPointer  # its segment, which is how many steps it runs behind
    counts: IntegerPointer  # how many of its coefficients lie within the order
    due: IntegerPointer  # the same, but zero at a tick before its first step or after its last
    in_carry: IntegerPointer  # where its coefficients are in a carry
    in_states: IntegerPointer  # and in the states, at tick 0


@helper
def new_tile(
    work: Pointer, index: ContiguousIntegers1, states: StridedFloats4, order: int, width: int, depth: int
) -> Tile:
    """A tile in the zeroed memory `work` and the array `index`."""
    size = depth * LANES
    segments = LANES // width
    tile = Tile(
        width=width,
        depth=depth,
        segments=segments,
        order=order,
        size=size,
        time_stride=states.strides[1] // states.itemsize,
        order_stride=states.strides[3] // states.itemsize,
        high=work,
        low=moved(work, size),
        zeros=moved(work, 2 * size),
        degrees=moved(work, 3 * size),
        roots=moved(work, 4 * size),
        square=moved(work, PLANES * size),
        rows=pointer(index, 0),
        channels=pointer(index, LANES),
        lags=pointer(index, 2 * LANES),
        counts=pointer(index, 3 * LANES),
        due=pointer(index, 4 * LANES),
        in_carry=pointer(index, 5 * LANES),
        in_states=pointer(index, 6 * LANES),
    )
    for place in range(segments):
        below = (segments - 1 - place) * depth
        for i in range(smaller(depth, order - below)):
            root = np.sqrt(2.0 * (below + i) + 1.0)
            for at in range(i * LANES + place * width, i * LANES + (place + 1) * width):
                tile.degrees[at] = below + i + 1
                tile.roots[at] = root
    return tile


@helper
def assign_lanes(tile: Tile, states: StridedFloats4, first: int, members: int) -> None:
    """Give the lanes to `members` sequences, from number `first` on."""
    row_stride = states.strides[0] // states.itemsize
    channel_stride = states.strides[2] // states.itemsize
    for lane in range(LANES):
        place, member = divmod(lane, tile.width)
        lag = tile.segments - 1 - place
        below = lag * tile.depth
        row, channel = divmod(first + member, states.shape[2])
        tile.lags[lane] = lag
        tile.rows[lane] = row
        tile.channels[lane] = channel
        if member < members:
            tile.counts[lane] = larger(0, smaller(tile.depth, tile.order - below))
        else:
            tile.counts[lane] = 0
        tile.in_carry[lane] = (first + member) * (2 * tile.order + 1) + below
        tile.in_states[lane] = (
            row * row_stride + channel * channel_stride + below * tile.order_stride - lag * tile.time_stride
        )


@helper
def read_carry(tile: Tile, carry: ContiguousFloats3, with_low: bool) -> None:
    clear(tile.high, 2 * tile.size)
    _add(tile.high, pointer(carry, 0), tile.in_carry, tile.counts, tile.depth, 0, 1, tile.square)
    if with_low:
        _add(tile.low, pointer(carry, tile.order), tile.in_carry, tile.counts, tile.depth, 0, 1, tile.square)


@helper
def write_carry(tile: Tile, carry: ContiguousFloats3, high: Pointer, low: Pointer) -> None:
    _write((high, tile.zeros), pointer(carry, 0), tile.in_carry, tile.counts, tile.depth, 0, True)
    _write((low, tile.zeros), pointer(carry, tile.order), tile.in_carry, tile.counts, tile.depth, 0, True)


@inlined
def write_states(tile: Tile, states: Floats4, begin: int, tick: int, steps: int) -> None:
    _update_due(tile, tick, steps)
    target = pointer(states, (begin + tick) * tile.time_stride)
    ragged = tile.order % BLOCK != 0
    _write((tile.high, tile.low), target, tile.in_states, tile.due, tile.depth, 2 * tile.time_stride, ragged)


@inlined
def add_states(tile: Tile, states: StridedFloats4, begin: int, tick: int, steps: int) -> None:
    """The way back from `write_states`."""
    _update_due(tile, tick, steps)
    source = pointer(states, (begin + tick) * tile.time_stride)
    ahead = -2 * tile.time_stride
    _add(tile.low, source, tile.in_states, tile.due, tile.depth, ahead, tile.order_stride, tile.square)


@inlined
def settle(tile: Tile) -> None:
    """Move into `high` all that it can hold of `low`."""
    for row in range(0, tile.size, LANES):
        before = load(tile.high, row)
        rest = load(tile.low, row)
        after = before + rest
        taken = after - before
        store(tile.high, row, after)
        store(tile.low, row, (before - (after - taken)) + (rest - taken))


@inlined
def empty_lane(tile: Tile, lane: int) -> None:
    for at in range(lane, tile.size, LANES):
        tile.high[at] = tile.low[at] = 0


@inlined
def _update_due(tile: Tile, tick: int, steps: int) -> None:
    if tick < tile.segments or tick >= steps - 1:
        for lane in range(LANES):
            tile.due[lane] = tile.counts[lane] if 0 <= tick - tile.lags[lane] < steps else 0


@helper
def _write(
    planes: tuple[Pointer, Pointer],
    target: Pointer,
    offsets: IntegerPointer,
    counts: IntegerPointer,
    depth: int,
    ahead: int,
    ragged: bool,
) -> None:
    """Copy ``counts[lane]`` values of each lane, summed over two planes, to ``target[offsets[lane] :]``."""
    for group in range(0, LANES, BLOCK):
        for i in range(0, depth, BLOCK):
            columns = load_columns(planes, i * LANES + group, LANES)
            for j in range(BLOCK):
                if i + BLOCK <= counts[group + j]:
                    at = offsets[group + j] + i
                    store(target, at, columns[j])
                    prefetch(target, at + ahead)
    if ragged:
        for lane in range(LANES):
            for i in range(counts[lane] - counts[lane] % BLOCK, counts[lane]):
                target[offsets[lane] + i] = planes[0][i * LANES + lane] + planes[1][i * LANES + lane]


@helper
def _add(
    plane: Pointer,
    source: Pointer,
    offsets: IntegerPointer,
    counts: IntegerPointer,
    depth: int,
    ahead: int,
    stride: int,
    square: Pointer,
) -> None:
    """The way back from `_write`: add to each lane from a source whose values are `stride` apart."""
    for group in range(0, LANES, BLOCK):
        fewest = depth if stride == 1 else 0  # how many values every lane of the group can load as whole blocks
        for lane in range(group, group + BLOCK):
            fewest = smaller(fewest, counts[lane])
        for i in range(0, depth, BLOCK):
            if i + BLOCK <= fewest:
                columns = gather_columns(moved(source, i), moved(offsets, group))
                for lane in range(group, group + BLOCK):
                    prefetch(source, offsets[lane] + i + ahead)
            else:
                for j in range(BLOCK):
                    at = offsets[group + j] + i * stride
                    _fill_row(square, j, moved(source, at), counts[group + j] - i, stride, ahead)
                columns = load_columns((square,), 0, BLOCK)
            for j in range(BLOCK):
                at = (i + j) * LANES + group
                store(plane, at, load_block(plane, at) + columns[j])


@inlined
def _fill_row(square: Pointer, row: int, source: Pointer, count: int, stride: int, ahead: int) -> None:
    if count >= BLOCK and stride == 1:
        store(square, row * BLOCK, load_block(source, 0))
        prefetch(source, ahead)
    elif count >= BLOCK and stride == 0:
        store(square, row * BLOCK, load_repeated(source, 0))
    else:
        store(square, row * BLOCK, load_repeated(square, BLOCK * BLOCK))  # the number after the block stays zero
        for n in range(smaller(count, BLOCK)):
            square[row * BLOCK + n] = source[n * stride]
